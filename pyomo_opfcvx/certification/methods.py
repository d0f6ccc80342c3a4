"""The ways to a lower bound, by name."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_opfcvx.certification.adaptive import bound_adaptively
from pyomo_opfcvx.certification.cases.dual_bound import bound_by_dual_opf
from pyomo_opfcvx.certification.cases.relaxed_opf import Relaxed
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.certification.solve_estimate import SolveEstimate
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.model.formulations import ROPF1, ROPF2, ROPF3, Chordal, Relaxation
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import switch

Method = Callable[[Search], Relaxed | None]

RELAXATIONS = {r.label: r for r in (ROPF3(), ROPF2(split=True), ROPF2(), Chordal(), ROPF1())}
METHODS = (*RELAXATIONS, "adaptive", "dual")


def as_relaxation(relaxation: Any, cuts: bool) -> Relaxation:
    if not isinstance(relaxation, Relaxation):
        relaxation = RELAXATIONS[_known_name(relaxation, RELAXATIONS)]
    return replace(relaxation, cuts=True) if switch("cuts", cuts) else relaxation


def _known_name(name: Any, known: Collection[str]) -> str:
    if not isinstance(name, str) or name.lower() not in known:
        raise OptionError(
            f"relaxation is {name!r}; it must be one of {', '.join(known)}, or an object such as "
            "Chordal(). The SDP is chordal, and certify also takes auto"
        )
    return name.lower()


def prepare(network: Network, relaxation: Any, cuts: bool) -> Method:
    """Check the choice against the network at once, before anything slow has run."""
    if not isinstance(relaxation, Relaxation):
        relaxation = _known_name(relaxation, METHODS)
    if relaxation == "adaptive":
        return partial(bound_adaptively, cuts=cuts)
    if relaxation == "dual":
        if cuts:
            raise OptionError("Dual OPF takes no cuts; use the chordal relaxation for those")
        return bound_by_dual_opf
    chosen = as_relaxation(relaxation, cuts)
    layout = chosen.layout(network.graph)
    return lambda search: search.relax(chosen.label, layout, chosen.cuts)


def stronger_bounds(search: Search, cuts: bool) -> None:
    """The SDP bound if it fits the time and memory, and else as much of it as does."""
    graph, bounds = search.network.graph, search.bounds
    if obstacle := SolveEstimate.of([2] * graph.line_count).obstacle(bounds.budget):
        bounds.notes.append(f"No stronger relaxation was tried: {obstacle}.")
        return
    for relaxation in (Chordal(cuts=cuts), ROPF2(split=True, cuts=cuts)):
        layout = relaxation.layout(graph)
        if not layout.blocks or bounds.should_stop:
            return  # without cycles, ROPF 3 is the SDP
        if search.relax(relaxation.label, layout, cuts, optional=True, stop_early=True):
            return
    bound_adaptively(search, cuts)

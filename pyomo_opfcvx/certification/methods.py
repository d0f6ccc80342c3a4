"""The ways to a lower bound, by name."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_opfcvx.certification.bus_cut_rounds import bound_with_bus_cuts
from pyomo_opfcvx.certification.cases.dual_bound import bound_by_dual_opf
from pyomo_opfcvx.certification.cases.problem import CaseProblem
from pyomo_opfcvx.certification.layouts import layout_with_stars, strongest_that_fits
from pyomo_opfcvx.certification.problem import Problem
from pyomo_opfcvx.certification.relaxation.relaxed_problem import Relaxed
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.model.formulations import RELAXATIONS, Chordal, Relaxation, split_name
from pyomo_opfcvx.network.options import switch

Method = Callable[[Search], Relaxed | None]

METHODS = (*RELAXATIONS, "adaptive", "dual")


def canonical_method(name: Any) -> str:
    """The name under which results list this method, such as chordal+cuts for SDP+cuts."""
    plain, cuts = split_name(name, METHODS, "relaxation")
    if plain == "dual" and cuts:
        raise OptionError("Dual OPF takes no cuts; use the chordal relaxation for those")
    return f"{plain}+cuts" if cuts else plain


def prepare(problem: Problem, relaxation: Any, cuts: bool, optional: bool = False) -> Method:
    """Check the choice against the problem at once, before anything slow has run."""
    cuts = switch("cuts", cuts)
    if not isinstance(relaxation, Relaxation):
        name, named_cuts = split_name(relaxation, METHODS, "relaxation")
        cuts |= named_cuts
        canonical_method(f"{name}+cuts" if cuts else name)
        if name == "adaptive":
            return partial(_bound_adaptively, cuts=cuts)
        if name == "dual":
            if not isinstance(problem, CaseProblem):
                raise OptionError("Dual OPF is for network data; chordal gives a model its bound")
            return partial(bound_by_dual_opf, problem)
        relaxation = RELAXATIONS[name]
    chosen = replace(relaxation, cuts=True) if cuts else relaxation
    if chosen.cuts and isinstance(chosen, Chordal):
        return partial(bound_with_bus_cuts, label=chosen.label, optional=optional)
    if isinstance(chosen, Chordal):
        return lambda s: s.relax(chosen.label, layout_with_stars(s, 0 * s.stars), optional=optional)
    layout = chosen.layout(problem.graph)
    return lambda search: search.relax(chosen.label, layout, chosen.cuts, optional)


def _bound_adaptively(search: Search, cuts: bool) -> Relaxed | None:
    layout, largest, _ = strongest_that_fits(search, search.bounds.budget)
    if cuts:
        return bound_with_bus_cuts(search, "adaptive+cuts", largest, optional=False)
    return search.relax("adaptive", layout)

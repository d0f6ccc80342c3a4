"""The formulations: what ties the entries of W together, (4f)-(4g)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from pyomo.core import Block, cos, sin

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.model.cones import add_cones
from pyomo_opfcvx.model.equations import add_inequalities, product_variables
from pyomo_opfcvx.model.expressions import add_constraints, add_variables
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.cliques import chordal_cliques
from pyomo_opfcvx.network.cuts import Domain, current_cuts, voltage_cuts
from pyomo_opfcvx.network.cycles import named_cycle_basis, short_cycle_basis, triangles
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.limits import angle_sectors
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import whole_number


class Formulation(ABC):
    name: ClassVar[str]

    @abstractmethod
    def couple(self, block: Block, network: Network) -> None:
        """Add the sub-block `coupling`, which holds all that this formulation adds."""


@dataclass(frozen=True)
class AC(Formulation):
    """The exact, nonconvex problem: W = VV*, with polar voltages `vm` and `va`."""

    name: ClassVar[str] = "ac"

    def couple(self, block: Block, network: Network) -> None:
        graph, keys = network.graph, network.graph.keys
        vm = add_variables(block, "vm", block.buses, network.v_min, network.v_max)
        va = add_variables(block, "va", block.buses)
        for bus, angle in zip(network.references.tolist(), network.reference_angles.tolist()):
            va[bus].fix(angle)
        block.coupling = coupling = Block()
        angles = [va[i] - va[j] for i, j in graph.ends]
        shifted = np.flatnonzero(graph.shifted)
        for k, shift in zip(shifted, add_variables(block, "shift", [keys[k] for k in shifted])):
            angles[k] = angles[k] + shift
        squares = (w == v**2 for w, v in zip(block.vmsq.values(), vm))
        add_constraints(coupling, "vmsq_definition", block.buses, squares)
        sizes = [vm[i] * vm[j] for i, j in graph.ends]
        for name, part in (("c", cos), ("s", sin)):
            products = zip(block.component(name).values(), sizes, angles)
            relations = (product == size * part(angle) for product, size, angle in products)
            add_constraints(coupling, f"{name}_definition", keys, relations)
        lower, upper = (
            [None if np.isinf(limit) else limit for limit in side.tolist()]
            for side in network.angle_limits
        )
        limited = np.flatnonzero(np.isfinite(network.angle_limits).any(axis=0))
        ranges = ((lower[k], angles[k], upper[k]) for k in limited)
        add_constraints(coupling, "angle_limit", [keys[k] for k in limited], ranges)


@dataclass(frozen=True)
class Relaxation(Formulation):
    """A convex formulation: a choice of the groups of buses on which W must be PSD.

    `cuts=True` adds valid inequalities from the voltage, angle and flow limits.
    """

    cuts: bool = field(default=False, kw_only=True)

    @abstractmethod
    def groups(self, graph: Graph) -> Sequence[Sequence[int]]:
        """The groups of buses. Every line in none of them gets a 2x2 block."""

    @property
    def label(self) -> str:
        return f"{self.name}+cuts" if self.cuts else self.name

    def layout(self, graph: Graph) -> Layout:
        return Layout.covering(graph, self.groups(graph))

    def couple(self, block: Block, network: Network) -> None:
        layout = self.layout(network.graph)
        block.coupling = coupling = Block()
        graph, products = network.graph, product_variables(block, network)
        add_cones(coupling, graph, layout, products)
        add_inequalities(
            coupling, angle_sectors(graph, *network.angle_limits), graph.keys, products
        )
        if self.cuts:
            domain = Domain.of(network)
            add_inequalities(coupling, voltage_cuts(graph, domain), graph.keys, products)
            add_inequalities(
                coupling, current_cuts(network, domain), network.branches.names, products
            )


@dataclass(frozen=True)
class ROPF1(Relaxation):
    """One dense PSD block for each island. Islands above `max_buses` are refused."""

    name: ClassVar[str] = "ropf1"
    max_buses: int = field(default=60, kw_only=True)

    def groups(self, graph: Graph) -> Sequence[Sequence[int]]:
        if (largest := np.bincount(graph.island).max()) > whole_number(
            "max_buses", self.max_buses, 1
        ):
            raise OptionError(
                f"ROPF1 needs a dense block of {largest} buses, and more than {self.max_buses} "
                "take too much time and memory; Chordal (--relaxation chordal) gives the same bound"
            )
        return [np.flatnonzero(graph.island == k).tolist() for k in range(graph.island_count)]


@dataclass(frozen=True)
class Chordal(Relaxation):
    """A PSD block for each clique of a chordal extension: ROPF 1's value, at sparse cost."""

    name: ClassVar[str] = "chordal"

    def groups(self, graph: Graph) -> Sequence[Sequence[int]]:
        return chordal_cliques(graph.rigid)


@dataclass(frozen=True)
class ROPF2(Relaxation):
    """A PSD block for each cycle of a basis: short cycles, or `cycles` as lists of bus names.

    `split=True` replaces each cycle's block by 3x3 blocks, which is much cheaper on long cycles.
    """

    name: ClassVar[str] = "ropf2"
    cycles: Sequence[Sequence[object]] | None = None
    split: bool = field(default=False, kw_only=True)

    @property
    def label(self) -> str:
        return super().label.replace(self.name, "ropf2-split") if self.split else super().label

    def groups(self, graph: Graph) -> Sequence[Sequence[int]]:
        given = self.cycles
        basis = short_cycle_basis(graph) if given is None else named_cycle_basis(graph, given)
        return [part for cycle in basis for part in triangles(cycle)] if self.split else basis


@dataclass(frozen=True)
class ROPF3(Relaxation):
    """A 2x2 block, which is a second-order cone, for each line."""

    name: ClassVar[str] = "ropf3"

    def groups(self, graph: Graph) -> Sequence[Sequence[int]]:
        return []


RELAXATIONS = {r.label: r for r in (ROPF3(), ROPF2(split=True), ROPF2(), Chordal(), ROPF1())}
_ALIASES = {"soc": "ropf3", "socp": "ropf3", "sdp": "chordal"}


def split_name(name: Any, known: Collection[str], argument: str) -> tuple[str, bool]:
    """The known name that this one stands for, and whether it ends in +cuts."""
    spelled = name.strip().lower() if isinstance(name, str) else ""
    plain = _ALIASES.get(plain := spelled.removesuffix("+cuts"), plain)
    if isinstance(name, type):
        raise OptionError(f"{argument} is the class {name.__name__}; write {name.__name__}()")
    if "," in spelled:
        raise OptionError(f"{argument} is {name!r}; name one, or use compare or study for several")
    if plain not in known:
        raise OptionError(
            f"{argument} is {name!r}; it must be one of {', '.join(known)}, with or without "
            "+cuts, or an object such as Chordal(). soc is ropf3, and sdp is chordal"
        )
    return plain, spelled.endswith("+cuts")


def as_relaxation(chosen: Any, argument: str = "the formulation") -> Relaxation:
    if isinstance(chosen, Relaxation):
        return chosen
    name, cuts = split_name(chosen, RELAXATIONS, argument)
    return replace(RELAXATIONS[name], cuts=cuts)


def as_formulation(chosen: Any) -> Formulation:
    if isinstance(chosen, Formulation):
        return chosen
    name, cuts = split_name(chosen, [AC.name, *RELAXATIONS], "the formulation")
    if name == AC.name and cuts:
        raise OptionError("the AC formulation is exact, so it takes no cuts")
    return AC() if name == AC.name else as_relaxation(chosen)

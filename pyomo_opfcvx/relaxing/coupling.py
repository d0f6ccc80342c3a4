"""Fill one network's sub-block `coupling` with a relaxation's cones, limits and cuts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyomo.core import Block, Constraint, Var

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model import cut_sources
from pyomo_opfcvx.model.equations import add_inequalities
from pyomo_opfcvx.model.expressions import add_constraints, add_variables
from pyomo_opfcvx.model.formulations import Relaxation
from pyomo_opfcvx.model.staleness import Snapshot
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.limits import Inequalities, angle_sectors
from pyomo_opfcvx.relaxing.angle_ranges import AngleRanges
from pyomo_opfcvx.relaxing.definitions import checked_definitions
from pyomo_opfcvx.relaxing.magnitudes import Magnitudes
from pyomo_opfcvx.relaxing.networks import RELAXED_MARK, Site
from pyomo_opfcvx.relaxing.products import Products, with_lines

_CONES = ("line", "psd", "c_fill", "s_fill", "reverse_c", "reverse_s")


class Coupling:
    """Only `install` changes the model, and whatever can be refused comes before it.

    `replaced` are the constraints that the new cones stand in for. `retired` are the variables
    that have no meaning afterwards: the voltages, or the fill entries of earlier cones.
    `frozen` are the components that the translation took as they are now.
    """

    def __init__(self, site: Site, formulation: Relaxation) -> None:
        self.site, self.formulation = site, formulation
        self.replaced, self.retired = checked_definitions(site), site.voltage_variables
        self.magnitudes, self.angles = Magnitudes(site), AngleRanges(site)
        self.frozen: list[Node] = []
        if site.has_cones:
            earlier = site.block.coupling
            if (mark := earlier.component(RELAXED_MARK)) is not None:
                mark.body()  # raises if the earlier translation is out of date
            self.retired = [*earlier.c_fill.values(), *earlier.s_fill.values()]
            for name in cut_sources.cut_names(site.products.graph):
                self.replaced += getattr(earlier, name, {}).values()

    def is_limit_of_the_data(self, source: Node) -> bool:
        """Whether this is an AC block's own angle limit, which relaxations leave out if wide."""
        network = self.site.network
        if network is None or source.ctype is not Constraint:
            return False
        if source.parent_component() is not self.site.block.coupling.component("angle_limit"):
            return False
        i, j = map(network.graph.bus_index.__getitem__, source.index())
        built = [side[network.graph.line_between[i, j]] for side in network.angle_limits]
        return [source.lb, source.ub] == [None if np.isinf(end) else end for end in built]

    def lay_out(self) -> None:
        """Choose the cones, once the angle ranges are settled. The formulation may refuse."""
        graph, coupling = self.site.products.graph, self.site.block.component("coupling")
        index = graph.bus_index
        earlier = [(index[i], index[j]) for i, j in getattr(coupling, "c_distant", ())]
        self.graph = with_lines(graph, [*self.angles.distant_pairs, *earlier])
        self.layout = self.formulation.layout(self.graph)

    def install(self) -> None:
        site, block = self.site, self.site.block
        for constraint in self.replaced:
            constraint.deactivate()
        if block.component("coupling") is None:
            block.coupling = Block()
        if site.has_cones:
            for name in (*_CONES, *cut_sources.cut_names(site.products.graph)):
                block.coupling.del_component(name)
        products = self._products()
        products.add_cones(block.coupling, self.layout)
        if site.is_exact:
            self._add_limits(products)
        if self.formulation.cuts:
            self._add_cuts(products)
        if site.network is not None:
            block.formulation = self.formulation
        for variable in self.retired:
            if not variable.fixed:
                # Solvers refuse a constant without a value, so a later use cannot go unnoticed.
                variable.fix(None)
        self._guard()

    def _guard(self) -> None:
        """Make solvers refuse the model after a change that the translation cannot follow."""
        coupling = self.site.block.coupling
        if coupling.component(RELAXED_MARK) is None:
            snapshot = Snapshot(
                coupling,
                "since opfcvx.relax translated it; make the change in the AC model and relax a "
                "new copy with create_using, or state it in vmsq, c and s",
            )
            snapshot.forbid_changing([*self.site.voltage_variables, *self.frozen])
            snapshot.install(RELAXED_MARK)

    def _products(self) -> Products:
        """The site's products, and those of pairs that are limited but that no line joins."""
        products, coupling = self.site.products, self.site.block.coupling
        if not isinstance(coupling.component("c_distant"), Var):
            for name in ("c_distant", "s_distant"):
                add_variables(coupling, name, self.graph.keys[products.graph.line_count :])
        c, s = (
            [*products.c, *coupling.c_distant.values()],
            [*products.s, *coupling.s_distant.values()],
        )
        return replace(products, graph=self.graph, c=c, s=s)

    def _add_limits(self, products: Products) -> None:
        coupling, relations = self.site.block.coupling, self.magnitudes.relations()
        add_constraints(coupling, "magnitude_limit", relations, relations.values())
        sectors = _sectors(self.graph, self.angles.limits(self.graph.ends))
        add_inequalities(coupling, sectors, self.graph.keys, products.variables)

    def _add_cuts(self, products: Products) -> None:
        block, network = self.site.block, self.site.network
        squared, sources = products.squared_limits, list(cut_sources.sector_rows(block))
        angles = cut_sources.angles_within(sources, products.c, products.s)
        for bus, limit in getattr(block.coupling, "magnitude_limit", {}).items():
            if limit.active and limit.body is products.vmsq[k := self.graph.bus_index[bus]]:
                ends = np.array([limit.lb, limit.ub], dtype=float)
                squared[:, k] = np.fmax(squared[0, k], ends[0]), np.fmin(squared[1, k], ends[1])
                sources.append(limit)
        domain = Domain.within(np.sqrt(np.maximum(squared, 0)), angles)
        products.add_cuts(block.coupling, domain)
        if network is not None:
            sources += cut_sources.add_current_cuts(block, network, domain)
        cut_sources.guard_cuts(block.coupling, products.vmsq, sources)


def _sectors(graph: Graph, limits: Array) -> dict[str, Inequalities]:
    """The two half-planes of a fixed angle also admit its opposite, so that needs a third."""
    fixed = np.flatnonzero(limits[0] >= limits[1])
    facing = np.array([0 * fixed, 0 * fixed, -np.cos(limits[0, fixed]), -np.sin(limits[0, fixed])])
    third = Inequalities(graph.line_rows(facing, fixed), np.zeros(len(fixed)), fixed)
    return angle_sectors(graph, *limits) | {"angle_fixed": third}

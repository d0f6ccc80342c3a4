"""The transformation `opfcvx.relax`."""

from __future__ import annotations

import logging
import math
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Objective, Transformation

from pyomo_opfcvx.algebra.cones import Cones
from pyomo_opfcvx.algebra.forms import Columns, Node, active_constraints, active_objective
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.angle_ranges import AngleRanges
from pyomo_opfcvx.model.block import OPFBlockData, network_of
from pyomo_opfcvx.model.equations import add_inequalities
from pyomo_opfcvx.model.expressions import add_constraints, add_variables
from pyomo_opfcvx.model.formulations import Chordal, Relaxation
from pyomo_opfcvx.model.magnitudes import Magnitudes, uses
from pyomo_opfcvx.model.products import require_relaxation
from pyomo_opfcvx.model.sites import Site, find_sites
from pyomo_opfcvx.network.cuts import Domain, current_cuts
from pyomo_opfcvx.network.limits import Inequalities, angle_sectors

logger = logging.getLogger("pyomo_opfcvx")


class Relax(Transformation):
    """Replace each network's nonconvex voltage equations by a relaxation's cones."""

    def _apply_to(
        self,
        model: Block,
        formulation: Relaxation | None = None,
        data: Any = None,
        drop_unsupported: bool = False,
    ) -> None:
        dropped = relax(model, formulation or Chordal(), data, drop_unsupported)
        if dropped:
            logger.warning(
                "opfcvx.relax dropped %s; the bound is valid without", ", ".join(dropped)
            )


def relax(model: Block, formulation: Relaxation, data: Any, drop_unsupported: bool) -> list[str]:
    """Relax in place, and return the names of what was dropped. An error leaves the model as it was."""
    require_relaxation(formulation)
    with PauseGC():
        plan = _Plan(model, find_sites(model, data), formulation)
        if plan.unsupported and not drop_unsupported:
            (_, reason), others = plan.unsupported[0], len(plan.unsupported) - 1
            raise ModelError(
                f"{reason}{f' (and {others} more cannot be kept)' if others else ''}. With "
                "drop_unsupported=True it is left out, which still gives a valid bound"
            )
        plan.carry_out()
    model.opfcvx_dropped = list(dict.fromkeys(component.name for component, _ in plan.unsupported))
    return model.opfcvx_dropped


class _Plan:
    """What must change, worked out before anything does."""

    def __init__(self, model: Block, sites: list[Site], formulation: Relaxation) -> None:
        self.sites, self.formulation = sites, formulation
        self.magnitudes, self.angles = Magnitudes(sites), [AngleRanges(site) for site in sites]
        self.unsupported: list[tuple[Node, str]] = []
        self.replaced: list[Node] = [c for site in sites for c in site.definitions]
        self.translations: dict[tuple[str, int], Node] = {}
        self._voltages = {id(v) for site in sites for v in site.voltage_variables}
        self._site_of = {
            id(v): angles for angles in self.angles for v in angles.site.voltage_variables
        }
        self._checker = Cones()
        skipped = set(map(id, self.replaced))
        for constraint in active_constraints(model):
            if id(constraint.parent_component()) not in skipped:
                self._plan_constraint(constraint)
        self.objective, self.new_objective = active_objective(model), None
        if self.objective is not None:
            self._plan_objective(self.objective)
        self._plan_bounds()
        for site in sites:
            if not isinstance(formulation, Chordal):
                formulation.groups(site.products.graph)  # a size or a basis may be refused
            if site.block.component("coupling") is not None and not _owns_coupling(site):
                raise ModelError(
                    f"{site.block.coupling.name} is in the way of the cones; rename it"
                )

    def carry_out(self) -> None:
        self.magnitudes.tighten_squares()
        for component in [
            *self.replaced,
            *(c for c, _ in self.unsupported if c.ctype is Constraint),
        ]:
            component.deactivate()
        if self.new_objective is not None:
            self.objective.set_value(self.new_objective)
        for site, angles in zip(self.sites, self.angles):
            _couple(site, angles, self.formulation)
            for variable in site.voltage_variables:
                if not variable.fixed:
                    variable.set_value(None)  # it is in no constraint now, and would go stale
        if self.translations:
            add_constraints(
                self.sites[0].block.coupling,
                "translated",
                self.translations,
                self.translations.values(),
            )

    def _plan_constraint(self, constraint: Node) -> None:
        voltage = uses(constraint.expr, self._voltages)
        try:
            if voltage is None:
                self._checker.add_constraint(constraint)
                return
            angles = self._site_of[id(voltage)]
            coupling = angles.site.block.component("coupling")
            is_own = coupling is not None and constraint.parent_component() is coupling.component(
                "angle_limit"
            )
            if not angles.add_constraint(constraint, is_own):
                relations = self.magnitudes.relations(constraint)
                for relation in relations:
                    self._check(constraint, Constraint(expr=relation), self._checker.add_constraint)
                self.translations |= {(constraint.name, k): r for k, r in enumerate(relations)}
            self.replaced.append(constraint)
        except ModelError as refusal:
            self.unsupported.append((constraint, str(refusal)))

    def _plan_objective(self, objective: Node) -> None:
        if uses(objective.expr, self._voltages) is None:
            self._checker.add_objective(objective)
            return
        self.new_objective = self.magnitudes.rewrite(objective.expr)
        trial = Objective(expr=self.new_objective, sense=objective.sense)
        self._check(objective, trial, self._checker.add_objective)

    def _check(self, original: Node, translated: Node, add: Any) -> None:
        translated.construct()
        kind = original.ctype.__name__.lower()
        if (left := uses(translated.expr, self._voltages)) is not None:
            raise ModelError(
                f"{kind} {original.name} uses {left.name} in a way that has no exact form in W"
            )
        try:
            add(translated)
        except ModelError:
            raise ModelError(
                f"{kind} {original.name} is not convex in the squared voltages"
            ) from None

    def _plan_bounds(self) -> None:
        for variable in [*self.magnitudes.refused, *(v for a in self.angles for v in a.refused)]:
            reason = f"the bounds or fixed value of {variable.name} have no exact form in W"
            self.unsupported.append((variable, reason))
        for angles in self.angles:
            for found in angles.ranges.values():
                for source in () if found.is_convex else found.sources:
                    reason = f"{source.name} leaves an angle a range above 180°, which is not convex in W; limit it on both sides"
                    self.unsupported.append((source, reason))


def _owns_coupling(site: Site) -> bool:
    return isinstance(site.block, OPFBlockData) or hasattr(site.block.coupling, "layout")


def _couple(site: Site, angles: AngleRanges, formulation: Relaxation) -> None:
    """Put the cones in a new `coupling`. An earlier one stays beside it, with its limits."""
    block, graph = site.block, site.products.graph
    if (earlier := block.component("coupling")) is not None:
        block.del_component(earlier)
        block.add_component(unique_component_name(block, "earlier_coupling"), earlier)
    block.coupling = coupling = Block()
    distant = [
        pair
        for pair, found in angles.ranges.items()
        if found.is_convex and pair not in graph.line_between
    ]
    keys = [(graph.buses[i], graph.buses[j]) for i, j in distant]
    products = site.products.with_lines(
        distant, *(add_variables(coupling, f"{part}_distant", keys) for part in "cs")
    )
    graph, limits = products.graph, angles.limits(products.graph.ends)
    add_inequalities(coupling, _sectors(graph, limits), graph.keys, products.variables)
    products.couple(coupling, formulation, _with_egret_limits(site, limits))
    if isinstance(block, OPFBlockData):
        block.formulation = formulation
        if formulation.cuts and _has_its_flow_limits(block):
            network, count = network_of(block), site.products.graph.line_count
            domain = Domain.within(products.voltage_limits, limits[:, :count])
            add_inequalities(
                coupling,
                current_cuts(network, domain),
                network.branches.names,
                site.products.variables,
            )


def _sectors(graph: Any, limits: Array) -> dict[str, Inequalities]:
    """The two half-planes of a fixed angle also admit its opposite, so that needs a third."""
    fixed = np.flatnonzero(limits[0] >= limits[1])
    facing = np.array([0 * fixed, 0 * fixed, -np.cos(limits[0, fixed]), -np.sin(limits[0, fixed])])
    third = Inequalities(graph.line_rows(facing, fixed), np.zeros(len(fixed)), fixed)
    return angle_sectors(graph, *limits) | {"angle_fixed": third}


def _with_egret_limits(site: Site, limits: Array) -> Array:
    """Add what Egret's own rows, tan(lower) c <= s <= tan(upper) c, say about each angle."""
    products, tangents = site.products, np.full(limits.shape, np.inf) * [[-1], [1]]
    line_of = {id(s): line for line, s in enumerate(products.s)}
    for name in ("ineq_angle_diff_branch_lb", "ineq_angle_diff_branch_ub"):
        component = site.block.component(name)
        for constraint in (
            () if component is None else filter(lambda c: c.active, component.values())
        ):
            columns = Columns()
            form, lower, upper = columns.constraint_form(constraint)
            weights = {id(columns.variables[k]): weight for k, weight in form.merged().items()}
            line = next((line_of[key] for key in weights if key in line_of), None)
            if line is None or form.terms or form.constant or (lower, upper) != (-math.inf, 0):
                continue
            on_s, on_c = weights.pop(id(products.s[line])), weights.pop(id(products.c[line]), 0.0)
            if not weights:
                side = int(on_s > 0)
                tangents[side, line] = (max, min)[side](tangents[side, line], -on_c / on_s)
    both = np.isfinite(tangents).all(axis=0) & (tangents[0] < tangents[1])
    narrower = np.diff(np.arctan(tangents), axis=0)[0] < limits[1] - limits[0]
    return np.where(both & narrower, np.arctan(tangents), limits)


def _has_its_flow_limits(block: OPFBlockData) -> bool:
    """Whether the apparent-power limits, from which the current cuts follow, are as built."""
    network = network_of(block)
    squared = network.branches.rating[network.branches.limited] ** 2
    return network.options.flow_limit == "apparent" and all(
        len(limits) == len(squared)
        and all(
            c.active and c.ub is not None and c.ub <= ub for c, ub in zip(limits.values(), squared)
        )
        for limits in (block.flow_limit_from, block.flow_limit_to)
    )

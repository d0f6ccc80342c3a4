"""Fill one network's sub-block `coupling` with a relaxation's variables, cones, limits and cuts."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model import cut_sources
from pyomo_opfcvx.model.expressions import add_constraints, add_variables
from pyomo_opfcvx.model.formulations import ROPF3, Relaxation
from pyomo_opfcvx.model.staleness import IDLE_SUFFIX, inputs_of, range_of
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.relaxing.loosening.draft import relation
from pyomo_opfcvx.relaxing.products import Products
from pyomo_opfcvx.relaxing.reading.networks import RECORD
from pyomo_opfcvx.relaxing.sites import Site, half_planes
from pyomo_opfcvx.relaxing.translation import Translation

_CONES = ("line", "psd", "c_fill", "s_fill", "reverse_c", "reverse_s")


class Coupling:
    """Whatever can be refused is refused on making one. The methods change the model."""

    def __init__(self, site: Site, translation: Translation, formulation: Relaxation) -> None:
        self.site, self.translation, self.formulation = site, translation, formulation
        self.graph = site.graph()
        self.layout = (formulation if site.buses else ROPF3()).layout(self.graph)
        self.nodes = translation.symbols.nodes
        declared, owner = translation.declared, site.block
        known = next((found for found in declared.known if found.block is owner), None)
        self.network = None if known is None else known.network
        self.block: Any = next((c for c in declared.couplings if c.parent_block() is owner), None)
        self.had_cones = self.block is not None
        if self.network is not None:
            self.block = owner.coupling
        elif known is not None and self.block is None and hasattr(owner, "coupling"):
            raise ModelError(f"{owner.coupling.name} is in the way of the cones; rename it")
        self._limits: list[Node] = []  # the rows made here that cuts may build on

    def add_variables(self) -> None:
        """The products that the model has no variables for."""
        if self.block is None:
            self.block = Block()
            self.site.block.add_component(
                unique_component_name(self.site.block, "coupling"), self.block
            )
        missing: dict[str, dict[Any, int]] = defaultdict(dict)
        for name, bus in zip(self.graph.buses, self.site.buses):
            missing["vmsq"][name] = bus.square
        for key, line in zip(self.graph.keys, self.site.lines):
            suffix = "_distant" if line.is_distant else ""
            missing[f"c{suffix}"][key], missing[f"s{suffix}"][key] = line.c, line.s
        for name, members in missing.items():
            if new := {key: s for key, s in members.items() if self.nodes[s] is None}:
                ends = np.array([self.translation.ranges.declared(s) for s in new.values()]).T
                ends[1] = np.maximum(ends[0], ends[1])  # a contradiction is left to a row
                variables = add_variables(self.block, self._name(name), new, *ends)
                for symbol, variable in zip(new.values(), variables):
                    self.nodes[symbol] = variable

    def add_rows(self) -> None:
        block, count, lines = self.block, len(self.site.buses), len(self.site.lines)
        for name in (*_CONES, *cut_sources.cut_names(self.graph)) if self.had_cones else ():
            block.del_component(name)
            block.del_component(name + IDLE_SUFFIX)
        own = [self.nodes[symbol] for symbol in self.site.products]
        products = Products(self.graph, own[:count], own[count:][:lines], own[count:][lines:], {})
        products.add_cones(block, self.layout)
        self._add_limits()
        if self.formulation.cuts and lines:
            self._add_cuts(products)
        # A plain copy of the graph, since this is cloned and pickled with the model.
        setattr(block, RECORD, replace(products, graph=replace(self.graph)))

    def _name(self, name: str) -> str:
        return unique_component_name(self.block, name)

    def _add_limits(self) -> None:
        translation, families = self.translation, defaultdict(dict)  # type: ignore[var-annotated]
        for name, bus in zip(self.graph.buses, self.site.buses):
            lower, upper = translation.products.squares.get(bus, (0.0, math.inf))
            least, most = _lasting_range(square := self.nodes[bus.square])
            if lower > max(least, 0) or upper < most:
                families["magnitude_limit"][name] = relation(lower, square, upper)
        for key, line in zip(self.graph.keys, self.site.lines):
            for name, form in half_planes(line, translation.products).items():
                body = translation.symbols.expression(form, self.nodes.__getitem__)
                families[name][key] = relation(
                    0.0 if name == "angle_fixed" else -math.inf, body, 0.0
                )
        for name in ("magnitude_limit", "angle_min", "angle_max"):
            if self.block.component(name) is None:
                families.setdefault(name, {})
        for name, relations in families.items():
            add_constraints(self.block, name := self._name(name), relations, relations.values())
            self._limits += self.block.component(name).values()

    def _add_cuts(self, products: Products) -> None:
        translation, site = self.translation, self.site
        squared, sources = products.squared_limits, list(self._limits)
        position = {bus.square: k for k, bus in enumerate(site.buses)}
        limits = [
            (position[bus.square], translation.products.squares.get(bus)) for bus in site.buses
        ]
        for row in translation.open_rows:
            slopes = translation.symbols.slopes(row.body) or {}
            # A limit with a parameter in it is left free to be swept.
            is_limit = len(slopes) == 1 and row.source.ctype is Constraint
            if is_limit and slopes.keys() <= position.keys() and not [*inputs_of(row.source.expr)]:
                ((square, slope),) = slopes.items()
                limits.append((position[square], row.limits(slope)))
                sources.append(row.source)
        for k, ends in limits:
            if ends is not None:
                squared[:, k] = max(squared[0, k], ends[0]), min(squared[1, k], ends[1])
        rows = (
            row for line in site.lines for row in translation.products.sector_rows.get(line, ())
        )
        sources += [row.source for row in rows if not row.is_bounds]
        angles = np.array(list(map(translation.products.angle_limits, site.lines))).T
        angles[:, angles[1] - angles[0] > math.pi] = [[-math.inf], [math.inf]]
        domain = Domain.within(np.sqrt(np.maximum(squared, 0)), angles)
        products.add_cuts(self.block, domain)
        if self.network is not None:
            # An island that is tied to a bus outside the block belongs to another site.
            found = dict(zip(map(id, products.vmsq), domain.voltage.T))
            voltage = [found.get(id(w), (0.0, math.inf)) for w in site.block.vmsq.values()]
            own = Domain.within(np.array(voltage).T, np.zeros((2, 0)))
            sources += cut_sources.add_current_cuts(site.block, self.network, own)
        cut_sources.guard_cuts(self.block, products.vmsq, sources)


def _lasting_range(variable: Node) -> tuple[float, float]:
    """The bounds, unless a parameter can move them or a fixed value overrides them."""
    are_numbers = {type(variable.lower), type(variable.upper)} <= native_types
    return range_of(variable) if are_numbers and not variable.fixed else (-math.inf, math.inf)

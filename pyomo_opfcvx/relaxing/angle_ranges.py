"""Collect a model's limits on angle differences, which a relaxation imposes on W instead."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_opfcvx.algebra.forms import Node, constant_value, is_constant
from pyomo_opfcvx.algebra.polynomials import Expander
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model.staleness import range_of
from pyomo_opfcvx.relaxing.networks import Site

Pair = tuple[int, int]
_ROUNDING = 1e-12


@dataclass
class AngleRange:
    lower: float = -math.inf
    upper: float = math.inf
    sources: list[Node] = field(default_factory=list)

    @property
    def is_convex(self) -> bool:
        return self.upper - self.lower <= math.pi


@dataclass(frozen=True)
class _Limit:
    """lower <= Σ weight * angle <= upper, over buses' angles and lines' shifts."""

    buses: dict[int, float]
    shifts: dict[int, float]
    lower: float
    upper: float
    source: Node

    def plus(self, bus: int, weight: float, angle: float) -> _Limit:
        """The same limit, with a multiple of a known angle added to every side."""
        buses = self.buses | {bus: self.buses.get(bus, 0.0) + weight}
        lower, upper = self.lower + weight * angle, self.upper + weight * angle
        return replace(self, buses=_nonzero(buses), lower=lower, upper=upper)


class AngleRanges:
    """Give it the constraints, then call `settle`.

    `ranges` then holds the range of the angle of W by pair of buses, a line's in its own order.
    `refused` holds the variables and constraints that do not limit one such angle.
    """

    def __init__(self, site: Site) -> None:
        self.site, self.graph = site, site.products.graph
        self.ranges: dict[Pair, AngleRange] = {}
        self.refused: list[Node] = []
        self.constraints: list[Node] = []
        self._limits: list[_Limit] = []
        self._datum: dict[int, tuple[int, float]] = {}  # island -> a bus, and its known angle
        self._buses = {id(v): {bus: 1.0} for bus, v in enumerate(site.va)}
        self._buses |= {id(v): {i: 1.0, j: -1.0} for (i, j), v in site.dva.items()}
        self._shifts = {id(v): line for line, v in site.shift.items()}
        self._expander = Expander(self._buses.keys() | self._shifts.keys())
        for variable in [*site.va, *site.dva.values(), *site.shift.values()]:
            lower, upper = range_of(variable)
            if lower > -math.pi or upper < math.pi:  # wider bounds only say which turn is meant
                self._add({id(variable): 1.0}, lower, upper, variable)

    def take(self, constraint: Node) -> bool:
        """Take a constraint if it is linear in this network's angles, and in nothing else."""
        lower, body, upper = constraint.to_bounded_expression(True)
        terms = self._expander.expand(body)
        if any(len(monomial) > 1 or not is_constant(a) for monomial, a in terms.items()):
            return False
        offset = constant_value(terms.pop((), 0))
        self._add(
            {monomial[0]: constant_value(a) for monomial, a in terms.items()},
            -math.inf if lower is None else lower - offset,
            math.inf if upper is None else upper - offset,
            constraint,
        )
        self.constraints.append(constraint)
        return True

    def settle(self) -> None:
        for limit in self._limits:
            if len(limit.buses) == 1 and not limit.shifts and limit.lower == limit.upper:
                ((bus, weight),) = limit.buses.items()
                self._datum.setdefault(self.graph.island[bus], (bus, limit.lower / weight))
        for limit in self._limits:
            if not (self._place(limit) or self._place(self._without_fixed(limit))):
                self.refused.append(limit.source)

    @property
    def distant_pairs(self) -> list[Pair]:
        """The limited pairs that no line joins."""
        lines = self.graph.line_between
        return [
            pair for pair, found in self.ranges.items() if found.is_convex and pair not in lines
        ]

    def limits(self, pairs: list[Pair]) -> Array:
        found = [self.ranges.get(pair, AngleRange()) for pair in pairs]
        return np.array([[r.lower for r in found], [r.upper for r in found]])

    def _add(self, weights: dict[int, float], lower: float, upper: float, source: Node) -> None:
        buses: dict[int, float] = {}
        for key, weight in weights.items():
            for bus, sign in self._buses.get(key, {}).items():
                buses[bus] = buses.get(bus, 0.0) + sign * weight
        shifts = {self._shifts[key]: w for key, w in weights.items() if key in self._shifts}
        self._limits.append(_Limit(_nonzero(buses), _nonzero(shifts), lower, upper, source))

    def _without_fixed(self, limit: _Limit) -> _Limit:
        if limit.source.is_variable_type():
            return limit  # a fixed value would cancel against itself
        for bus, weight in limit.buses.items():
            if (variable := self.site.va[bus]).fixed:
                limit = limit.plus(bus, -weight, variable.value)
        return limit

    def _place(self, limit: _Limit) -> bool:
        graph = self.graph
        if len(limit.buses) == 1:
            ((bus, weight),) = limit.buses.items()
            if (datum := self._datum.get(graph.island[bus])) is None:
                return False
            limit = limit.plus(datum[0], -weight, datum[1])
        if not limit.buses:
            return not limit.shifts and limit.lower - _ROUNDING <= 0 <= limit.upper + _ROUNDING
        if len(limit.buses) != 2 or math.fsum(limit.buses.values()) != 0:
            return False
        i, j = sorted(limit.buses)
        line = graph.line_between.get((i, j))
        pair = (i, j) if line is None else graph.ends[line]
        weight = limit.buses[pair[0]]
        shift_in_w = {line: weight} if line is not None and graph.shifted[line] else {}
        if limit.shifts != shift_in_w or graph.island[i] != graph.island[j]:
            return False
        found = self.ranges.setdefault(pair, AngleRange())
        lower, upper = (limit.lower / weight, limit.upper / weight)[:: 1 if weight > 0 else -1]
        found.lower, found.upper = max(found.lower, lower), min(found.upper, upper)
        found.sources.append(limit.source)
        return True


def _nonzero(weights: dict[int, float]) -> dict[int, float]:
    return {key: weight for key, weight in weights.items() if weight}

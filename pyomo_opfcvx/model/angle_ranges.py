"""Collect a model's limits on angle differences, which a relaxation imposes on W instead."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_opfcvx.algebra.forms import Columns, Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model.sites import Site

_UNLIMITED = -math.inf, math.inf


@dataclass
class AngleRange:
    lower: float = -math.inf
    upper: float = math.inf
    sources: list[Node] = field(default_factory=list)  # those of the user's, to blame or drop

    @property
    def is_convex(self) -> bool:
        return self.upper - self.lower <= math.pi + 1e-12


class AngleRanges:
    """The range of the angle of W for each pair of buses; a line's pair is in its own order."""

    def __init__(self, site: Site) -> None:
        self.site, self.graph = site, site.products.graph
        self.ranges: dict[tuple[int, int], AngleRange] = {}
        self.refused: list[Node] = []
        # Each angle variable as a sum of bus angles (by bus) and shifts (by ~line).
        self._meaning: dict[int, dict[int, float]] = {
            id(v): {k: 1.0} for k, v in enumerate(site.va)
        }
        self._meaning |= {id(v): {i: 1.0, j: -1.0} for (i, j), v in site.dva.items()}
        self._meaning |= {id(v): {~line: 1.0} for line, v in site.shift.items()}
        self._datum: dict[int, int] = {}
        for bus, variable in enumerate(site.va):
            if variable.fixed:
                self._datum.setdefault(self.graph.island[bus], bus)
        for variable in [*site.va, *site.dva.values(), *site.shift.values()]:
            self._add_bounds(variable)

    def add_constraint(self, constraint: Node, is_network_limit: bool) -> bool:
        """Take a constraint if it limits one angle difference. The network's own may be loosened."""
        columns = Columns()
        form, lower, upper = columns.constraint_form(constraint)
        terms: dict[int, float] = {}
        for column, coefficient in form.merged().items():
            if (meaning := self._meaning.get(id(columns.variables[column]))) is None:
                return False
            for key, sign in meaning.items():
                terms[key] = terms.get(key, 0.0) + sign * coefficient
        limits = lower - form.constant, upper - form.constant
        return not form.terms and self._add(
            terms, *limits, None if is_network_limit else constraint
        )

    def limits(self, pairs: list[tuple[int, int]]) -> Array:
        found = [self.ranges.get(pair, AngleRange()) for pair in pairs]
        return np.array([[r.lower for r in found], [r.upper for r in found]])

    def _add_bounds(self, variable: Node) -> None:
        ends = (variable.value,) * 2 if variable.fixed else variable.bounds
        lower, upper = (default if end is None else end for end, default in zip(ends, _UNLIMITED))
        if upper - lower < 2 * math.pi - 1e-12 or math.isinf(lower) != math.isinf(upper):
            if not self._add(dict(self._meaning[id(variable)]), lower, upper, variable):
                self.refused.append(variable)

    def _add(self, terms: dict[int, float], lower: float, upper: float, source: Node) -> bool:
        graph, terms = self.graph, {key: weight for key, weight in terms.items() if weight}
        shifts = {~key: terms.pop(key) for key in list(terms) if key < 0}
        # A fixed angle has left the expression as a constant; bring it back as a variable.
        for line, weight in shifts.items():
            for bus, sign in zip(graph.ends[line], (1, -1)):
                if bus not in terms and (fixed := self.site.va[bus]).fixed:
                    terms[bus] = sign * weight
                    lower, upper = (end + sign * weight * fixed.value for end in (lower, upper))
        if len(terms) == 1:
            ((bus, weight),) = terms.items()
            datum = self._datum.get(graph.island[bus])
            if datum is None or datum == bus:
                return datum == bus and not shifts
            terms[datum] = -weight
            lower, upper = (end - weight * self.site.va[datum].value for end in (lower, upper))
        if len(terms) != 2 or not math.isclose(*(w * s for w, s in zip(terms.values(), (1, -1)))):
            return False
        i, j = sorted(terms)
        line = graph.line_between.get((i, j))
        pair = (i, j) if line is None else graph.ends[line]
        weight = terms[pair[0]]
        if shifts != ({line: weight} if line is not None and graph.shifted[line] else {}):
            return False
        found = self.ranges.setdefault(pair, AngleRange())
        lower, upper = sorted((lower / weight, upper / weight))
        found.lower, found.upper = max(found.lower, lower), min(found.upper, upper)
        found.sources += [] if source is None else [source]
        return True

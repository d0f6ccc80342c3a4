"""Everything that an operator chooses besides voltages, as one vector."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, box_minimum
from pyomo_opfcvx.errors import CaseError, OptionError
from pyomo_opfcvx.io.cost_curves import points_in_use
from pyomo_opfcvx.network.costs import Costs
from pyomo_opfcvx.network.elements import Element, Elements, number
from pyomo_opfcvx.network.options import BusSelection, ProblemOptions

# People write limits like 1e10 to mean "none". Solvers and bounds work better without them,
# leaving them out only relaxes the problem, and the AC check still applies them.
HUGE = 1e5

KINDS = ("pg", "qg", "dcpf", "dcqf", "dcqt", "p_over", "q_over")


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Generator outputs, DC line set points and over-delivered power, in per unit.

    The buses receive `injection @ x + fixed_injection` (complex), and x must satisfy its limits
    and `capability @ x <= capability_limit`, with equality where `capability_is_equality`.
    """

    columns: Mapping[str, Mapping[str, int]]  # kind -> element name -> position in x
    lower: Array
    upper: Array
    injection: Sparse
    fixed_injection: Array
    capability_names: list[tuple[str, str]]
    capability: Sparse
    capability_limit: Array
    capability_is_equality: Array
    costs: Costs

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """The kind and element name at each position."""
        return [(kind, name) for kind, names in self.columns.items() for name in names]

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The limits, with huge ones made infinite."""
        return _without_huge(self.lower, self.upper)

    def supply_range(self) -> Array:
        """What each bus can receive: [least or most, active or reactive, bus]."""
        entries, (lower, upper) = self.injection.tocoo(), self.box
        ranges = np.empty((2, 2, self.injection.shape[0]))
        for side, sign in enumerate((1, -1)):
            for power, gains in enumerate((entries.data.real, entries.data.imag)):
                least = box_minimum(sign * gains, lower[entries.col], upper[entries.col])
                ranges[side, power] = sign * np.bincount(entries.row, least, ranges.shape[2])
        return ranges

    def positions(self, kind: str) -> Array:
        return np.fromiter(self.columns[kind].values(), dtype=int)


def read_dispatch(
    elements: Elements, bus_index: Mapping[str, int], options: ProblemOptions
) -> Dispatch:
    table = _Table(elements.base_mva)
    generators, dc_lines = elements.in_service("generator"), elements.in_service("dc_branch")
    by_cost = options.objective == "cost"
    if by_cost:
        _require_costs(elements.name, generators)
    for name, unit in generators.items():
        cost = unit.get("p_cost") if by_cost else _linear_cost(1.0)
        table.add("pg", name, _limits(unit, "p"), {bus_index[unit["bus"]]: 1}, cost)
    for name, unit in generators.items():
        cost = unit.get("q_cost") if by_cost else None
        table.add("qg", name, _limits(unit, "q"), {bus_index[unit["bus"]]: 1j}, cost)
    fixed_injection = np.zeros(len(bus_index), dtype=complex)
    for name, line in dc_lines.items():
        start, end = bus_index[line["from_bus"]], bus_index[line["to_bus"]]
        rating = number(line, "rating_long_term", np.inf)
        limits = number(line, "p_min", -rating), number(line, "p_max", rating)
        gains = {start: -1.0}
        gains[end] = gains.get(end, 0) + 1 - number(line, "loss_factor", 0.0)
        table.add("dcpf", name, limits, gains, line.get("p_cost") if by_cost else None)
        fixed_injection[end] -= number(line, "loss_constant", 0.0) / elements.base_mva
    for side, bus in (("qf", "from_bus"), ("qt", "to_bus")):
        for name, line in dc_lines.items():
            limits = number(line, f"{side}_min", 0.0), number(line, f"{side}_max", 0.0)
            table.add(f"dc{side}", name, limits, {bus_index[line[bus]]: 1j}, None)
    penalty = _linear_cost(options.oversatisfy_penalty)
    for kind, selection, gain in (
        ("p_over", options.oversatisfy_active, -1),
        ("q_over", options.oversatisfy_reactive, -1j),
    ):
        for bus in _selected(selection, bus_index):
            table.add(kind, bus, (0.0, np.inf), {bus_index[bus]: gain}, penalty)

    rules = [
        (name, *rule)
        for name, unit in generators.items()
        for rule in _capability_rules(unit, elements.from_matpower)
    ]
    capability = sp.lil_array((len(rules), len(table.limits)))
    for row, (name, _, on_p, on_q, _) in enumerate(rules):
        capability[row, [table.columns["pg"][name], table.columns["qg"][name]]] = on_p, on_q
    lower, upper = np.array(table.limits).reshape(-1, 2).T / elements.base_mva
    return Dispatch(
        columns=table.columns,
        lower=lower,
        upper=upper,
        injection=sp.csr_array(
            (table.gains, (table.buses, table.variables)), (len(bus_index), len(lower)), complex
        ),
        fixed_injection=fixed_injection,
        capability_names=[rule[:2] for rule in rules],
        capability=capability.tocsr(),
        capability_limit=np.array([rule[4] for rule in rules]) / elements.base_mva,
        capability_is_equality=np.array([rule[1] == "power_factor" for rule in rules], bool),
        costs=Costs.from_egret(table.costs, elements.base_mva, *_without_huge(lower, upper)),
    )


@dataclass
class _Table:
    base_mva: float
    columns: dict[str, dict[str, int]] = field(default_factory=lambda: {k: {} for k in KINDS})
    limits: list[tuple[float, float]] = field(default_factory=list)
    buses: list[int] = field(default_factory=list)
    variables: list[int] = field(default_factory=list)
    gains: list[complex] = field(default_factory=list)
    costs: dict[int, Any] = field(default_factory=dict)

    def add(
        self,
        kind: str,
        name: str,
        limits: tuple[float, float],
        gains: Mapping[int, complex],
        cost: Any,
    ) -> None:
        position = self.columns[kind][name] = len(self.limits)
        self.limits.append(limits)
        self.buses += gains
        self.variables += [position] * len(gains)
        self.gains += gains.values()
        if cost is not None:
            self.costs[position] = _within(cost, limits)


def _without_huge(lower: Array, upper: Array) -> tuple[Array, Array]:
    return np.where(lower < -HUGE, -np.inf, lower), np.where(upper > HUGE, np.inf, upper)


def _limits(unit: Element, power: str) -> tuple[float, float]:
    # A unit with no p_min can be turned down to zero, as in Egret's unit commitment.
    least = 0.0 if power == "p" else -np.inf
    return number(unit, f"{power}_min", least), number(unit, f"{power}_max", np.inf)


def _within(cost: Mapping[str, Any], limits: tuple[float, float]) -> Mapping[str, Any]:
    """A curve may be concave beyond the limits, where it would drag its convex hull down."""
    if cost["cost_curve_type"] != "piecewise":
        return cost
    points = sorted({(float(power), float(value)) for power, value in cost["values"]})
    return {**cost, "values": points_in_use(points, *limits)}


def _linear_cost(slope: float) -> dict[str, Any]:
    return {"cost_curve_type": "polynomial", "values": {1: slope}}


def without_cost(generators: Mapping[str, Element]) -> list[str]:
    """The generators whose power is free for want of a cost. Renewables need none."""
    return [
        name
        for name, unit in generators.items()
        if unit.get("p_cost") is None and unit.get("generator_type") != "renewable"
    ]


def _require_costs(case: str, generators: Mapping[str, Element]) -> None:
    if without_cost(generators) and all(u.get("p_cost") is None for u in generators.values()):
        raise CaseError(
            f"{case}: the case has no costs; to minimise total generation instead, use "
            '--objective generation (in Python, objective="generation")'
        )


def _selected(selection: BusSelection, bus_index: Mapping[str, int]) -> list[str]:
    if isinstance(selection, bool):
        return list(bus_index) if selection else []
    for bus in selection:
        if bus not in bus_index:
            raise OptionError(f"over-satisfaction is asked at {bus!r}, not a bus in service")
    return sorted(selection, key=bus_index.__getitem__)


def _capability_rules(
    unit: Element, from_matpower: bool
) -> Iterator[tuple[str, float, float, float]]:
    """Yield (rule, a, b, limit) for each a P + b Q <= limit on a generator, in MW."""
    (p_min, p_max), (q_min, q_max) = _limits(unit, "p"), _limits(unit, "q")
    # MATPOWER's dispatchable load: a negative generator that keeps its power factor.
    if from_matpower and p_min < 0 == p_max and (q_min == 0) != (q_max == 0):
        q_limit = q_min or q_max
        if not np.isfinite([p_min, q_limit]).all():
            raise CaseError(
                f"the dispatchable load at bus {unit['bus']} has an infinite limit, "
                "so its power factor is undefined"
            )
        norm = np.hypot(p_min, q_limit)
        yield "power_factor", q_limit / norm, -p_min / norm, 0.0
    p1, p2 = number(unit, "pc1", 0.0), number(unit, "pc2", 0.0)
    if p1 != p2:
        for rule, side, sign in (("upper", "max", 1.0), ("lower", "min", -1.0)):
            q1, q2 = number(unit, f"qc1_{side}", 0.0), number(unit, f"qc2_{side}", 0.0)
            slope = (q2 - q1) / (p2 - p1)
            scale = sign / np.hypot(1.0, slope)
            yield rule, -slope * scale, scale, (q1 - slope * p1) * scale

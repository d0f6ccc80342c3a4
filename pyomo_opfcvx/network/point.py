"""AC operating points, and their check against the network data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.network import Network

FEASIBILITY_TOLERANCE = 1e-6
_LARGEST_ANGLE = 1e6  # radians; sums of larger ones are rounded by more than the check allows


@dataclass(frozen=True, eq=False)
class Point:
    """Voltages, the dispatch vector, and each line's controllable shift; per unit and radians."""

    vm: Array
    va: Array
    dispatch: Array
    shift: Array

    def line_angles(self, network: Network) -> Array:
        return self.va[network.graph.from_bus] - self.va[network.graph.to_bus] + self.shift

    def products(self, network: Network) -> Array:
        return network.graph.products(self.vm, self.line_angles(network))

    def within_limits(self, network: Network) -> Point:
        """With each power that is just outside its limits put on them. Even that little can be
        worth much at a penalty's price."""
        nearest = np.clip(self.dispatch, network.dispatch.lower, network.dispatch.upper)
        is_near = np.abs(nearest - self.dispatch) <= FEASIBILITY_TOLERANCE
        return replace(self, dispatch=np.where(is_near, nearest, self.dispatch))

    def cost(self, network: Network) -> float:
        return float(network.dispatch.costs.of(self.dispatch).sum())


@dataclass(frozen=True)
class Violation:
    amount: float
    where: str

    @property
    def is_tolerable(self) -> bool:
        return self.amount <= FEASIBILITY_TOLERANCE


def flat_start(network: Network) -> Point:
    lower, upper = network.dispatch.box
    finite = np.isfinite(lower) & np.isfinite(upper)
    middle = (np.where(finite, lower, 0) + np.where(finite, upper, 0)) / 2
    return Point(
        vm=np.clip(1.0, network.v_min, network.v_max),
        va=network.reference_angles[network.graph.island],
        dispatch=np.clip(middle, lower, upper),
        shift=np.zeros(network.graph.line_count),
    )


def over_delivery(network: Network, point: Point) -> dict[str, dict[str, float]]:
    """The MW and MVAr that each bus receives beyond its load, where that is more than noise."""
    excess: dict[str, dict[str, float]] = {}
    for kind, unit in (("p_over", "mw"), ("q_over", "mvar")):
        for bus, position in network.dispatch.columns[kind].items():
            if (amount := point.dispatch.item(position)) > 10 * FEASIBILITY_TOLERANCE:
                excess.setdefault(bus, {"mw": 0.0, "mvar": 0.0})[unit] = amount * network.base_mva
    return excess


def branch_state(network: Network, point: Point) -> tuple[Array, Array, Array]:
    """Power and current at both ends ([end, branch]), and the current in the series impedance.

    This works from Ohm's law, and shares no coefficient with the models that it checks.
    """
    branches = network.branches
    voltage = point.vm * np.exp(1j * point.va)
    ratio = branches.ratio * np.exp(-1j * branches.direction * point.shift[branches.line])
    inner, far = voltage[branches.from_bus] / ratio, voltage[branches.to_bus]
    series = (inner - far) / branches.impedance
    near_current = series + branches.shunts[0] * inner
    far_current = -series + branches.shunts[1] * far
    power = np.array([inner * near_current.conj(), far * far_current.conj()])
    return power, np.array([near_current / ratio.conj(), far_current]), series


def phase_shifts(network: Network, point: Point) -> dict[str, float]:
    """Each shifter's angle in degrees, in the direction in which its line was named."""
    turned = np.degrees(np.angle(np.exp(1j * point.shift)))
    return {
        name: float(sign * turned[line]) + 0.0 for name, (line, sign) in network.shifters.items()
    }


def surplus(network: Network, point: Point) -> Array:
    """The complex power that arrives at each bus and is not accounted for."""
    power = branch_state(network, point)[0]
    left = network.dispatch.injection @ point.dispatch - network.demand
    left = left - network.shunt.conj() * point.vm**2
    np.subtract.at(left, network.branches.from_bus, power[0])
    np.subtract.at(left, network.branches.to_bus, power[1])
    return left


def worst_violation(network: Network, point: Point) -> Violation:
    """The largest violation of any constraint, in per unit (radians for angles)."""
    if not all(np.isfinite(v).all() for v in (point.vm, point.va, point.dispatch, point.shift)):
        return Violation(np.inf, "a value that is not finite")
    if np.abs(np.append(point.va, point.shift)).max() > _LARGEST_ANGLE:
        return Violation(np.inf, "range of an angle")
    worst = Violation(0.0, "nothing")
    with np.errstate(over="ignore", invalid="ignore"):
        for excess, describe in _excesses(network, point):
            excess = np.where(np.isnan(excess), np.inf, excess)
            if excess.size and excess.max() > worst.amount:
                worst = Violation(float(excess.max()), describe(int(excess.argmax())))
    return worst


def _excesses(network: Network, point: Point) -> Iterator[tuple[Array, Callable[[int], str]]]:
    graph, branches, dispatch = network.graph, network.branches, network.dispatch
    left = surplus(network, point)
    yield np.abs(left.real), lambda k: f"active power balance at bus {graph.buses[k]}"
    yield np.abs(left.imag), lambda k: f"reactive power balance at bus {graph.buses[k]}"
    yield (
        np.maximum(network.v_min - point.vm, point.vm - network.v_max_given),
        lambda k: f"voltage limit at bus {graph.buses[k]}",
    )
    yield (
        np.maximum(dispatch.lower - point.dispatch, point.dispatch - dispatch.upper),
        lambda k: "limit on {}[{}]".format(*dispatch.labels[k]),
    )
    beyond = dispatch.capability @ point.dispatch - dispatch.capability_limit
    yield (
        np.where(dispatch.capability_is_equality, np.abs(beyond), beyond),
        lambda k: "capability of generator {} ({})".format(*dispatch.capability_names[k]),
    )
    power, current, series = branch_state(network, point)
    loading = {
        "apparent": np.abs(power).max(axis=0),
        "active": power.real.max(axis=0),
        "current": np.abs(current).max(axis=0),
        "voltage-difference": np.abs(series),
    }[network.options.flow_limit]
    yield loading - branches.rating, lambda k: f"flow limit of branch {branches.names[k]}"
    angle = branches.direction * point.line_angles(network)[branches.line]
    yield (
        np.maximum(branches.angle_min - angle, angle - branches.angle_max),
        lambda k: f"angle limit of branch {branches.names[k]}",
    )
    # No tolerance here: on a strong line, even a tiny shift steers a real flow.
    yield (
        np.where(graph.shifted | (point.shift == 0), 0.0, np.inf),
        lambda k: f"a phase shift on line {graph.line_name(k)}, which has no shifter",
    )

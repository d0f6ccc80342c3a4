"""Which ranges are worth narrowing, by probes or by a split, given a relaxed solution."""

from __future__ import annotations

import math

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.relaxation.relaxed_problem import Relaxed, RelaxedProblem
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain, series_flow
from pyomo_opfcvx.proof.narrowing import Probe, Split
from pyomo_opfcvx.proof.voltage_dual import FAMILIES

_UNPRICED = 0.1  # of a typical price, for an excess that no cut holds yet
_UNPROBED = 0.3  # how near a cut is taken to be while it lacks a range


def narrowest(circuit: Circuit, quantity: str) -> float:
    """Narrower ranges leave the solver too thin a set, and gain nothing at certifiable gaps."""
    return {"voltage": 1e-4, "angle": 1e-5}.get(quantity, 1e-3 * circuit.graph.power_scale)


def coordinates(circuit: Circuit, domain: Domain, products: Array) -> dict[str, Array]:
    """Where a relaxed solution lies in each of the domain's ranges."""
    graph, (squared, mutual) = circuit.graph, circuit.graph.split(products)
    local = np.array([squared[graph.from_bus], squared[graph.to_bus], mutual.real, mutual.imag])
    flow, injection = (series_flow(graph) * local).sum(axis=0), circuit.injection @ products
    middle = np.where(np.isfinite(domain.angle), domain.angle, 0).mean(axis=0)
    return {
        "voltage": np.sqrt(np.maximum(squared, 0)),
        "angle": middle + np.angle(mutual * np.exp(-1j * middle)),
        "active": flow.real,
        "reactive": flow.imag,
        "bus_active": injection.real,
        "bus_reactive": injection.imag,
    }


Range = tuple[str, int]  # a quantity, and its bus or line


@np.errstate(all="ignore")
def worth_of_ranges(
    relaxation: RelaxedProblem, relaxed: Relaxed, domain: Domain
) -> dict[str, Array]:
    """About how far the bound would rise if each range shrank to the solution's own value.

    The relaxation gains from each current that is larger than its power and voltage allow. Where
    a cut holds that current, its multiplier is the price of the excess. Elsewhere the excess
    counts for more the nearer its cut is to holding it.
    """
    assert relaxed.products is not None
    circuit, multipliers = relaxation.dual.circuit, relaxed.multipliers
    graph, at = circuit.graph, coordinates(circuit, domain, relaxed.products)
    squared, mutual = graph.split(relaxed.products)
    on_lines = dict(zip(FAMILIES, multipliers.inequalities[:, : graph.line_count]))
    looseness = np.maximum(squared[graph.from_bus] * squared[graph.to_bus] - np.abs(mutual) ** 2, 0)
    currents, has_cut = relaxation.blocks.squared_currents
    bus_excess = (
        squared * (currents @ relaxed.solution.x) - at["bus_active"] ** 2 - at["bus_reactive"] ** 2
    )
    worth = {"voltage": np.zeros(graph.bus_count)}
    for prefix, bus, excess, strength, prices in (
        (
            "",
            graph.from_bus,
            looseness * np.abs(graph.admittance) ** 2,
            np.abs(graph.admittance),
            on_lines["loss_low"] + on_lines["loss_high"],
        ),
        (
            "bus_",
            np.arange(graph.bus_count),
            np.maximum(bus_excess, 0) * has_cut,
            circuit.strength,
            multipliers.bus_cuts[:4].sum(axis=0),
        ),
    ):
        powers = [
            (at[prefix + name], *domain.range_of(prefix + name)) for name in ("active", "reactive")
        ]
        slack = _slack_of_cut(powers, squared[bus], *domain.voltage[:, bus] ** 2)
        total, is_unknown = slack.sum(axis=0), ~np.isfinite(slack.sum(axis=0))
        nearness = np.where(is_unknown, _UNPROBED, np.minimum(excess / total, 1))
        gain = (
            excess
            / strength
            * (prices + _UNPRICED * nearness * relaxation.price / graph.power_scale)
        )
        shares = np.where(is_unknown, [[0.5], [0.5], [0.1]], slack / total)
        active, reactive, voltage = np.nan_to_num(gain * shares)
        worth |= {f"{prefix}active": active, f"{prefix}reactive": reactive}
        worth["voltage"] += np.bincount(bus, voltage, graph.bus_count)
    lifted = (
        looseness / 2 * (on_lines["lifted_low"] + on_lines["lifted_high"] + on_lines["wide_angle"])
    )
    worth["voltage"] += sum(
        np.bincount(end, lifted / 3, graph.bus_count) for end in (graph.from_bus, graph.to_bus)
    )
    is_wide = ~(np.ptp(domain.angle, axis=0) <= np.pi)
    worth["angle"] = lifted / 3 + is_wide * worth["active"] / 2
    for name, ends in circuit.rated.items():
        prices = multipliers.inequalities[FAMILIES.index(name), ends.owners]
        bus = np.where(ends.end, graph.to_bus[ends.line], graph.from_bus[ends.line])
        low, high = domain.voltage[:, bus] ** 2
        slack = ends.rating**2 * (
            1 / low + 1 / high - squared[bus] / (low * high) - 1 / squared[bus]
        )
        worth["voltage"] += np.bincount(
            bus, np.nan_to_num(prices * ends.impedance * slack, posinf=0), graph.bus_count
        )
    return {
        q: np.where(np.ptp(domain.range_of(q), axis=0) > narrowest(circuit, q), x, 0)
        for q, x in worth.items()
    }


def _slack_of_cut(powers: list[tuple[Array, ...]], u: Array, low: Array, high: Array) -> Array:
    """What the ranges of P, Q and u = |V|² each let u |I|² exceed P² + Q² by."""
    of_voltage, slack = np.zeros(len(u)), []
    for x, lower, upper in powers:
        slack.append(np.maximum((x - lower) * (upper - x), 0))
        chord, (least, most) = x**2 + slack[-1], np.sort([lower**2, upper**2], axis=0)
        curve = np.where(np.isfinite(high), (u - low) * (high - u) / (low * high), u / low - 1)
        sides = [
            (chord - least) * (u / low - 1) + least * curve,
            (most - chord) * (1 - u / high) + most * curve,
        ]
        of_voltage += np.maximum(np.fmin(*sides), 0)
    return np.array([*slack, of_voltage])


def probes_of(chosen: Range, domain: Domain, at: float) -> list[tuple[Probe, int]]:
    """The probes of one range, each with the side (0 or 1) that it moves."""
    quantity, element = chosen
    headings = [1.0, -1.0]
    if quantity == "angle":
        lower, upper = domain.angle[:, element].tolist()
        headings = [at] if upper - lower > math.pi else [lower + math.pi / 2, upper - math.pi / 2]
    return [(Probe(quantity, element, heading), side) for side, heading in enumerate(headings)]


def best_ranges(worth: dict[str, Array], count: int) -> list[Range]:
    labels = [(quantity, k) for quantity, values in worth.items() for k in range(len(values))]
    values = np.concatenate(list(worth.values()))
    return [labels[k] for k in np.argsort(-values)[:count].tolist() if values[k] > 0]


def split_of(chosen: Range, domain: Domain, at: float) -> Split:
    """Between the solution's value and the middle, so that both halves exclude the solution."""
    lower, upper = domain.range_of(chosen[0])[:, chosen[1]]
    inside = np.clip(at, lower, upper)
    return Split(
        *chosen, float((inside + (lower + upper) / 2) / 2 if upper - lower < np.inf else inside)
    )

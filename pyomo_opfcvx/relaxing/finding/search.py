"""The order in which the styles of voltage are looked for."""

from __future__ import annotations

import math
from collections import defaultdict
from statistics import median

from pyomo_opfcvx.algebra.polynomials import single
from pyomo_opfcvx.relaxing.finding import polar, real, rectangular
from pyomo_opfcvx.relaxing.finding.currents import eliminate_currents
from pyomo_opfcvx.relaxing.finding.definitions import Definitions
from pyomo_opfcvx.relaxing.finding.rectangular import Pair, Quadratic
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses
from pyomo_opfcvx.relaxing.reading.rows import Row

_PER_UNIT = 0.5, 2.0  # voltages in this range are not rescaled


def find_voltages(model: Definitions, buses: Buses, is_hinted: bool) -> list[Row]:
    """Add to the buses. Return the laws, such as Σ I = 0, that are linear in their voltages."""
    model.open_polar_factors()
    polar.angle_units(model, buses)
    floor = rectangular.floors(model)
    if not is_hinted:
        polar.find_polar(model, buses, {part for pair in floor for part in pair})
    polar_variables = buses.variables - buses.by_part.keys()
    model.open_angles(buses.by_angle.keys() - buses.by_part.keys())
    cones = real.branch_equations(model, model.nonlinear_rows())
    in_cones = {id(row) for row, _ in cones}

    def quadratics() -> list[Quadratic]:
        if not rectangular.has_products(model, polar_variables):
            return []
        rows = [row for row in model.nonlinear_rows() if id(row) not in in_cones]
        return rectangular.quadratics(model, rows, polar_variables)

    forms, defined = quadratics(), len(model.values)
    voltages = _likely_voltages(model, buses, forms, {} if is_hinted else floor)
    factors = {y for table, _ in forms for x in table.keys() & voltages for y in table[x]}
    laws = eliminate_currents(model, buses, voltages, factors)
    if len(model.values) > defined:
        forms = quadratics()
    if buses.by_part or not is_hinted:
        rectangular.find_rectangular(model, buses, forms, {} if is_hinted else floor)
    rectangular.name_moduli(model, buses)
    real.find_real(model, buses, forms)
    real.find_squared_magnitudes(model, buses, [cone for _, cone in cones])
    rectangular.orient(model, buses)
    _anchor_angles(model, buses)
    _choose_bases(model, buses, floor)
    return laws


def _likely_voltages(
    model: Definitions, buses: Buses, forms: list[Quadratic], floor: dict[Pair, float]
) -> set[int]:
    """The factors of products that stay away from zero, or are set, which currents are not."""
    multiplied = {x for table, _ in forms for x, row in table.items() if len(row) > (x in row)}
    found = set(buses.by_part)
    families = {model.family(s) for pair in floor if multiplied & set(pair) for s in pair}
    found |= {s for pair in floor for s in pair if model.family(s) in families}
    found |= {s for s in multiplied if model.ranges[s][0] > 0}
    families = set(map(model.family, found))
    pinned = (s for s in multiplied if model.ranges.pinned(s) is not None)
    return found | {s for s in pinned if model.family(s) in families}


def _anchor_angles(model: Definitions, buses: Buses) -> None:
    for bus in buses.all:
        if bus.angle is not None and bus.parts is None:
            radians = buses.radians.setdefault(bus.angle, 1.0)
            if (known := model.ranges.pinned(bus.angle)) is not None:
                model.ranges.use(single(bus.angle))
                buses.known_angles.setdefault(bus.angle, bus)
                buses.by_angle.pop(bus.angle, None)
                bus.angle, bus.phase = None, radians * known


def _choose_bases(model: Definitions, buses: Buses, floor: dict[Pair, float]) -> None:
    """Bring voltages in other units to about 1, where the cones are well scaled."""
    sizes: dict[Bus, float] = {}
    by_family: dict[int, list[float]] = defaultdict(list)
    free = [(bus, s) for s, bus in buses.by_magnitude.items() if bus.name is None]
    for bus, symbol in free:
        size = floor.get((min(bus.parts), max(bus.parts)), 0.0) / 0.95 if bus.parts else 0.0
        lower, upper = model.ranges[symbol]
        if lower > 0 and not bus.is_rectangular and (upper < 3 * lower or not size):
            middle = (lower + upper) / 2 if upper < 3 * lower else 0.0
            size = middle**bus.exponent / bus.base
        if 0 < size < math.inf:
            sizes[bus] = size
            by_family[model.family(symbol)].append(size)
    typical = {family: median(found) for family, found in by_family.items()}
    for bus, symbol in free:
        size = sizes.get(bus) or typical.get(model.family(symbol), 1.0)
        if not _PER_UNIT[0] <= size <= _PER_UNIT[1]:
            bus.base *= size

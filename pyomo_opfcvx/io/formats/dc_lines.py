"""PSS/E's two-terminal DC lines, frozen at their schedule as taps are at their setting.

powerio gives them no losses and no reactive power, though a converter draws about half as many
MVAr as it carries MW. Voltages here are in kV, currents in kA and impedances in ohms.
"""

import math

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.assembly import Assembly
from pyomo_opfcvx.io.formats.raw_sections import RawFile, Record
from pyomo_opfcvx.io.notes import listed

_BRIDGE = 3 * math.sqrt(2) / math.pi  # DC volts of an unloaded bridge for each AC volt


def add_dc_lines(case: Assembly, raw: RawFile) -> None:
    records, capacitor = raw.sections["TWO-TERMINAL DC"], 16 + (raw.revision >= 35)
    if len(records) % 3:
        raise CaseError(f"{case.source}, line {records[-1].line}: a DC line needs three lines")
    for control, rectifier, inverter in zip(records[::3], records[1::3], records[2::3]):
        if any(control.fields[1:2]) and control.number(1, 1):
            if rectifier.number(capacitor, 0) or inverter.number(capacitor, 0):
                case.refuse("DC lines with commutating capacitors", f"line {control.line}")
            try:
                _add_line(case, control, rectifier, inverter)
            except (ValueError, ArithmeticError):
                raise CaseError(
                    f"{case.source}, line {control.line}: this DC line has a field that is not a "
                    "number, or a schedule that its converters cannot carry"
                ) from None
    if names := case.elements["dc_branch"]:
        case.notes.append(
            "DC lines keep their scheduled power, and their converters draw the reactive power "
            f"that they do at the file's voltages: {listed(names)}."
        )


def _add_line(case: Assembly, control: Record, rectifier: Record, inverter: Record) -> None:
    mode, resistance, demand, scheduled, _, compounding = _numbers(control, 1, [0.0] * 6)
    if mode not in (1, 2) or (mode == 2 and scheduled <= 0):
        raise ValueError
    if scheduled <= 0:  # as written from formats that know only the power
        current, volts, powers = 0.0, (0.0, 0.0), (abs(demand), abs(demand))
    else:
        # The scheduled voltage is held at `compounding` ohms from the inverter.
        drops = resistance - compounding, -compounding
        if mode == 2:
            current = abs(demand) / 1000
        else:  # a negative demand is measured at the inverter
            root = math.sqrt(scheduled**2 + 4 * drops[demand < 0] * abs(demand))
            current = 2 * abs(demand) / (scheduled + root)
        volts = scheduled + drops[0] * current, scheduled + drops[1] * current
        powers = volts[0] * current, volts[1] * current
    buses = [f"{record.number(0, 0):.0f}" for record in (rectifier, inverter)]
    magnitudes = [case.elements["bus"].get(bus, {}).get("vm", 1.0) for bus in buses]
    qf = -powers[0] * _reactive_share(rectifier, magnitudes[0], volts[0], current, 1)
    qt = -powers[1] * _reactive_share(inverter, magnitudes[1], volts[1], current, -1)
    fixed = {"p": powers[0], "qf": qf, "qt": qt}
    case.add(
        "dc_branch",
        "_".join([*buses, control.fields[0].strip("'\" ").upper()]),
        from_bus=buses[0],
        to_bus=buses[1],
        loss_constant=powers[0] - powers[1],
        pf=powers[0],
        qf=qf,
        qt=qt,
        **{f"{key}_{side}": value for key, value in fixed.items() for side in ("min", "max")},
    )


def _reactive_share(converter: Record, vm: float, volts: float, current: float, sign: int) -> float:
    """tan φ of a line-commutated converter. `sign` is 1 for a rectifier, -1 for an inverter."""
    defaults = [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0]
    bridges, most, least, resistance, reactance, base, ratio, tap = _numbers(converter, 1, defaults)
    if not current:
        return math.tan(math.radians(least))
    needed = volts / bridges + (3 * reactance / math.pi + 2 * sign * resistance) * current
    available = _BRIDGE * vm * base * ratio / tap
    angle = math.acos(needed / available) if available > needed else 0.0
    # In a file that was not solved, the converter's tap would bring the angle into its range.
    angle = max(min(angle, math.radians(most or 90)), math.radians(least))
    end = math.acos(math.cos(angle) * (1 - 6 * reactance * current / (math.pi * needed)))
    if end - angle < 1e-6:
        return math.tan(angle)
    swing = 2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)
    return swing / (math.cos(2 * angle) - math.cos(2 * end))


def _numbers(record: Record, start: int, defaults: list[float]) -> list[float]:
    fields = record.fields[start:] + [""] * len(defaults)
    return [float(field) if field else default for field, default in zip(fields, defaults)]

"""A test of the reading: the voltages and outputs that a file holds should balance its network."""

import cmath
import math
from typing import Any

from pyomo_opfcvx.io.assembly import admittances
from pyomo_opfcvx.io.notes import add_notes

# Files print voltages to about five digits and angles to four decimals of a degree, and each
# admittance at a bus turns that rounding into power.
_VOLTAGE_ROUNDING = 2e-5
_SOLVER_TOLERANCE_MVA = 0.5
# PSS/E gives both ends of such a line one voltage, which hides its flow.
_JUMPER_REACTANCE = 1e-4


def note_mismatch(data: dict[str, Any]) -> None:
    """Say where validated data with a state, not a flat start, fail to balance."""
    base = data["system"]["baseMVA"]

    def live(kind: str) -> dict[str, dict[str, Any]]:
        return {k: e for k, e in data["elements"].get(kind, {}).items() if e["in_service"]}

    buses = live("bus")
    if len({bus["va"] for bus in buses.values()}) == 1:
        return
    voltage = {name: cmath.rect(bus["vm"], math.radians(bus["va"])) for name, bus in buses.items()}
    left = dict.fromkeys(buses, 0j)
    allowed = dict.fromkeys(buses, _SOLVER_TOLERANCE_MVA)
    for unit in live("generator").values():
        left[unit["bus"]] += complex(unit["pg"], unit["qg"])
    for load in live("load").values():
        left[load["bus"]] -= complex(load["p_load"], load["q_load"])
    for shunt in live("shunt").values():
        at = voltage[shunt["bus"]]
        left[shunt["bus"]] -= complex(shunt["gs"], -shunt["bs"]) * at * at.conjugate()
    for line in live("dc_branch").values():
        left[line["from_bus"]] += complex(-line["pf"], line["qf"])
        left[line["to_bus"]] += complex(line["pf"] - line["loss_constant"], line["qt"])
    for branch in live("branch").values():
        y_ff, y_ft, y_tf, y_tt = admittances(branch)
        ends = branch["from_bus"], branch["to_bus"]
        for (near, far), own, mutual in ((ends, y_ff, y_ft), (ends[::-1], y_tt, y_tf)):
            current = own * voltage[near] + mutual * voltage[far]
            left[near] -= base * voltage[near] * current.conjugate()
            allowed[near] += base * abs(mutual) * _VOLTAGE_ROUNDING
            if not branch["resistance"] and abs(branch["reactance"]) <= _JUMPER_REACTANCE:
                allowed[near] = math.inf
    size = {name: math.hypot(power.real, power.imag) for name, power in left.items()}
    if off := [name for name in buses if size[name] > allowed[name]]:
        worst = max(off, key=size.__getitem__)
        note = (
            f"The file's own voltages and outputs do not balance at {len(off)} of {len(buses)} "
            f"buses, by {size[worst]:.3g} MVA at bus {worst}. That is harmless if it was "
            "saved unsolved; if it was solved, the network here differs from that tool's."
        )
        add_notes(data["system"], [note])

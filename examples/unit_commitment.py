"""Egret's unit commitment, with an AC network in each hour in place of its copper plate."""

import logging

import pyomo.environ as pyo
from egret.models.unit_commitment import create_tight_unit_commitment_model

import pyomo_opfcvx as opf

HOURS, LOAD = [1, 2], [0.7, 1.0]
# Least and most MW, $/MWh, and $/h for running at all.
UNITS = {
    "1": (50, 220, 10, 0),
    "2": (20, 60, 20, 400),
    "3": (10, 40, 30, 100),
    "4": (0, 10, 50, 0),
    "5": (0, 10, 50, 0),
}
OPTIONAL = ["2", "3"]

logging.getLogger("pyomo.core").setLevel(logging.ERROR)  # Egret's builder warns of its defaults
data = opf.read_case("pglib_opf_case14_ieee")
data.data["system"].update(time_keys=[str(hour) for hour in HOURS], time_period_length_minutes=60)
for load in data.data["elements"]["load"].values():
    for kind in ("p_load", "q_load"):
        load[kind] = {"data_type": "time_series", "values": [load[kind] * share for share in LOAD]}
for name, (least, most, price, running) in UNITS.items():
    unit = data.data["elements"]["generator"][name]
    curve = [(p, running + price * p) for p in (least, most)]
    unit["p_cost"] = {"data_type": "cost_curve", "cost_curve_type": "piecewise", "values": curve}
    unit.update(p_min=least, p_max=most, q_min=-30, q_max=60, startup_cost=[(1, 50.0)])
    unit.update(initial_status=1, initial_p_output=least, min_up_time=1, min_down_time=1)
    for limit in ("ramp_up_60min", "ramp_down_60min", "startup_capacity", "shutdown_capacity"):
        unit[limit] = most
    if name not in OPTIONAL:
        unit["fixed_commitment"] = 1

m = create_tight_unit_commitment_model(data, network_constraints="copperplate_power_flow")
m.grid, m.link = opf.OPFBlock(HOURS), pyo.ConstraintList()
for hour in HOURS:
    m.TransmissionBlock[hour].deactivate()
    grid = m.grid[hour]
    grid.build(data, opf.AC(), period=str(hour))
    for unit in grid.generators:
        on, (least, most) = m.UnitOn[unit, hour], grid.qg[unit].bounds
        grid.pg[unit].setlb(0)
        m.link.add(grid.pg[unit] == m.PowerGenerated[unit, hour])
        m.link.add(grid.qg[unit] >= least * on)
        m.link.add(grid.qg[unit] <= most * on)

print(f"relaxed cost: {opf.bound(m).lower_bound:.2f} $")
certificate = opf.certify(m, close_gap=True, time_limit=120)
print(f"verdict: {certificate.verdict}")
print(f"cost: {certificate.upper_bound:.2f} $")
for unit in OPTIONAL:
    print(f"hours of unit {unit}: {sum(round(m.UnitOn[unit, hour].value) for hour in HOURS)}")

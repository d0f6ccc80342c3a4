"""A day of the IEEE 30-bus network, with a battery and ramp limits that couple its hours."""

import math

import pyomo.environ as pyo

import pyomo_opfcvx as opf

BUS, POWER, ENERGY, EFFICIENCY, RAMP = "5", 0.2, 0.8, 0.95, 0.15  # per unit, and hours


def day_of_loads(hours):
    """The case as Egret time series, with loads from 60% at 04:00 to 100% at 16:00."""
    data = opf.read_case("pglib_opf_case30_ieee")
    data.data["system"]["time_keys"] = list(hours)
    shape = [0.8 - 0.2 * math.cos(2 * math.pi * (t - 4) / 24) for t in hours]
    for load in data.data["elements"]["load"].values():
        for key in ("p_load", "q_load"):
            load[key] = {"data_type": "time_series", "values": [load[key] * f for f in shape]}
    return data


def build(periods):
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, periods - 1)
    data = day_of_loads(m.hours)
    m.grid = opf.OPFBlock(m.hours)
    m.charge = pyo.Var(m.hours, bounds=(0, POWER))
    m.discharge = pyo.Var(m.hours, bounds=(0, POWER))
    m.stored = pyo.Var(m.hours, bounds=(0, ENERGY))
    for t in m.hours:
        m.grid[t].build(data, opf.AC(), period=t)
        m.grid[t].p_injection[BUS] = m.discharge[t] - m.charge[t]

    @m.Constraint(m.hours)
    def storage(m, t):
        gain = EFFICIENCY * m.charge[t] - m.discharge[t] / EFFICIENCY
        return m.stored[t] == m.stored[m.hours.prevw(t)] + gain

    @m.Constraint(m.hours, list(m.grid[0].generators))
    def ramp(m, t, unit):
        return -RAMP, m.grid[t].pg[unit] - m.grid[m.hours.prevw(t)].pg[unit], RAMP

    m.cost = pyo.Objective(expr=sum(m.grid[t].cost for t in m.hours))
    return m


if __name__ == "__main__":
    model = build(24)
    certificate = opf.certify(model)
    prices = [hour.data["elements"]["bus"][BUS]["lmp"] for hour in certificate.solution.values()]
    print(f"verdict: {certificate.verdict}")
    print(f"cost: {certificate.upper_bound:.2f} $")
    print(f"lower bound: {certificate.lower_bound:.2f} $")
    print(f"most stored: {100 * max(model.stored[t].value for t in model.hours):.1f} MWh")
    print(f"lowest price: {min(prices):.2f} $/MWh")
    print(f"highest price: {max(prices):.2f} $/MWh")

"""An N-1 secure dispatch: after the loss of any branch, a small redispatch must be enough."""

import pyomo.environ as pyo

import pyomo_opfcvx as opf

data = opf.read_case("pglib_opf_case14_ieee")
for load in data.data["elements"]["load"].values():
    load["p_load"] *= 0.6
    load["q_load"] *= 0.6
# Branch 14 is the only link to bus 8.
outages = [name for name in data.data["elements"]["branch"] if name != "14"]
REDISPATCH = 0.05  # per unit

m = pyo.ConcreteModel()
m.normal = opf.OPFBlock()
m.normal.build(data, opf.AC())
m.cost = pyo.Objective(expr=m.normal.cost)
print(f"cost without security: {opf.certify(m).upper_bound:.2f} $/h")

m.outage = opf.OPFBlock(outages)
for name in outages:
    damaged = data.clone()
    damaged.data["elements"]["branch"][name]["in_service"] = False
    m.outage[name].build(damaged, opf.AC())


@m.Constraint(outages, m.normal.generators)
def redispatch(m, name, unit):
    return -REDISPATCH, m.outage[name].pg[unit] - m.normal.pg[unit], REDISPATCH


certificate = opf.certify(m)
print(f"verdict: {certificate.verdict}")
print(f"cost: {certificate.upper_bound:.2f} $/h")
print(f"lower bound: {certificate.lower_bound:.2f} $/h")

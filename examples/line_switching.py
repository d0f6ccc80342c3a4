"""A hand-written polar model in which lines can be opened, certified as it stands."""

import pyomo.environ as pyo

import pyomo_opfcvx as opf

impedance = {(1, 2): 0.01 + 0.10j, (2, 3): 0.01 + 0.10j, (1, 3): 0.01 + 0.05j}
rating = {(1, 2): 2.0, (2, 3): 2.0, (1, 3): 0.5}
load, price = {1: 0j, 2: 0.3 + 0.1j, 3: 1.2 + 0.3j}, {1: 1000, 3: 3000}
ends = [*impedance, *((j, i) for i, j in impedance)]

m = pyo.ConcreteModel()
m.v = pyo.Var(list(load), bounds=(0.95, 1.05), initialize=1)
m.theta = pyo.Var(list(load), initialize=0)
m.theta[1].fix()
m.pg, m.qg = pyo.Var(list(price), bounds=(0, 2)), pyo.Var(list(price), bounds=(-1, 1))
m.p, m.q = pyo.Var(ends), pyo.Var(ends)
m.closed = pyo.Var(list(impedance), domain=pyo.Binary, initialize=1)

m.flow, m.limit, m.balance = pyo.ConstraintList(), pyo.ConstraintList(), pyo.ConstraintList()
for i, j in ends:
    line = min(i, j), max(i, j)
    y, angle = 1 / impedance[line], m.theta[i] - m.theta[j]
    real = m.v[i] ** 2 - m.v[i] * m.v[j] * pyo.cos(angle)
    imag = -m.v[i] * m.v[j] * pyo.sin(angle)
    m.flow.add(m.p[i, j] == m.closed[line] * (y.real * real + y.imag * imag))
    m.flow.add(m.q[i, j] == m.closed[line] * (y.real * imag - y.imag * real))
    m.limit.add(m.p[i, j] ** 2 + m.q[i, j] ** 2 <= rating[line] ** 2)
for bus, demand in load.items():
    for made, flow, taken in ((m.pg, m.p, demand.real), (m.qg, m.q, demand.imag)):
        leaving = sum(flow[end] for end in ends if end[0] == bus)
        m.balance.add(dict(made).get(bus, 0) - leaving == taken)
m.cost = pyo.Objective(expr=sum(price[bus] * m.pg[bus] for bus in price))

m.closed.fix(1)
print(f"cost with all lines: {opf.certify(m).upper_bound:.2f} $/h")
m.closed.unfix()
certificate = opf.certify(m, close_gap=True, time_limit=120)
print(f"verdict: {certificate.verdict}")
print(f"cost: {certificate.upper_bound:.2f} $/h")
for (i, j), closed in m.closed.items():
    print(f"line {i}-{j}: {'closed' if round(closed.value) else 'open'}")

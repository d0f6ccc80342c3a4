"""A model written from scratch in the entries of W = VV*, which gets its cones from us."""

import pyomo.environ as pyo

import pyomo_opfcvx as opf

impedance = {(1, 2): 0.04 + 0.20j, (2, 3): 0.10 + 0.10j, (1, 3): 0.02 + 0.30j}
admittance = {line: 1 / z for line, z in impedance.items()}
load = {1: 0j, 2: 0.6 + 0.2j, 3: 0.4 + 0.1j}


def build(formulation):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(list(load), bounds=(0.9**2, 1.05**2))
    m.c, m.s = pyo.Var(list(impedance)), pyo.Var(list(impedance))
    m.p, m.q = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(-2, 2))  # the generator at bus 1

    m.balance = pyo.ConstraintList()
    for bus, demand in load.items():
        p, q = (m.p, m.q) if bus == 1 else (0, 0)
        for line, y in admittance.items():
            if bus in line:  # conj(y) (|V|² - V conj(V_other)) leaves the bus
                real, imag = m.w[bus] - m.c[line], -m.s[line] if bus == line[0] else m.s[line]
                p, q = p - (y.real * real + y.imag * imag), q - (y.real * imag - y.imag * real)
        m.balance.add(p == demand.real)
        m.balance.add(q == demand.imag)

    m.cones = opf.voltage_cones(m.w, m.c, m.s, formulation, admittance=admittance)
    m.generation = pyo.Objective(expr=m.p)
    return m


for formulation in (opf.ROPF3(), opf.Chordal()):
    model = build(formulation)
    pyo.assert_optimal_termination(pyo.SolverFactory("opfcvx.clarabel").solve(model))
    print(f"{formulation.name}: {pyo.value(model.generation):.6f} per unit")

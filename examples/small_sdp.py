"""The Lovász number of the pentagon, which is the square root of five.

maximise    the sum of all entries of X
subject to  trace(X) = 1,  X[i, j] = 0 on every edge,  X positive semidefinite
"""

import math

import pyomo.environ as pyo

import pyomo_opfcvx as opf

nodes = range(5)
edges = [(i, (i + 1) % 5) for i in nodes]

model = pyo.ConcreteModel()
model.x = pyo.Var([(i, j) for i in nodes for j in nodes if i <= j])
X = [[model.x[min(i, j), max(i, j)] for j in nodes] for i in nodes]

model.trace = pyo.Constraint(expr=sum(X[i][i] for i in nodes) == 1)
model.edge = pyo.Constraint(edges, rule=lambda _, i, j: X[i][j] == 0)
model.psd = opf.PSDConstraint(expr=X)
model.total = pyo.Objective(expr=sum(map(sum, X)), sense=pyo.maximize)

results = pyo.SolverFactory("opfcvx.clarabel").solve(model)
pyo.assert_optimal_termination(results)

print(f"Lovasz number of the pentagon: {pyo.value(model.total):.6f}")
print(f"proved to be at most:          {results.problem.upper_bound:.9f}")
print(f"square root of five:           {math.sqrt(5):.9f}")

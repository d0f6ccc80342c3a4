"""Add an emissions cap to a model that Egret built, then relax it and certify it."""

import pyomo.environ as pyo
from egret.models.acopf import create_psv_acopf_model

import pyomo_opfcvx as opf

data = opf.read_case("pglib_opf_case14_ieee")
base_mva = data.data["system"]["baseMVA"]
tonnes_per_mwh = {"1": 1.0, "2": 0.4}

model, _ = create_psv_acopf_model(data)
model.emissions = pyo.Expression(
    expr=sum(rate * base_mva * model.pg[unit] for unit, rate in tonnes_per_mwh.items())
)
model.cap = pyo.Constraint(expr=model.emissions <= 255)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

relaxed = pyo.TransformationFactory("opfcvx.relax").create_using(model)
pyo.assert_optimal_termination(pyo.SolverFactory("opfcvx.clarabel").solve(relaxed))
print(f"relaxed cost: {pyo.value(relaxed.obj):.2f} $/h")

certificate = opf.certify(model)
print(f"verdict: {certificate.verdict}")
print(f"cost: {certificate.upper_bound:.2f} $/h")
print(f"emissions: {pyo.value(model.emissions):.2f} t/h")
print(f"carbon price: {-model.dual[model.cap]:.2f} $/t")

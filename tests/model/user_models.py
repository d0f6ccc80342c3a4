"""Models as users build them, and ways to solve them."""

from functools import cache

import pyomo.environ as pyo
from egret.models import acopf

import pyomo_opfcvx as opf

CASE5, CASE14 = "pglib_opf_case5_pjm", "pglib_opf_case14_ieee"
# From an independent matrix-level implementation.
AC5, SDP5, SOC5 = 17551.8908, 16635.7815, 14999.7161
AC14, SDP14, SOC14 = 2178.08041, 2178.08043, 2175.70458

_read = cache(opf.read_case)


def case(name):
    return _read(name).clone()


def own(data, formulation=None, **options):
    model = pyo.ConcreteModel()
    model.grid = opf.OPFBlock()
    model.grid.build(data, formulation or opf.AC(), **options)
    model.obj = pyo.Objective(expr=model.grid.cost)
    return model


def polar(data, **options):
    return acopf.create_psv_acopf_model(data, **options)[0]


def rectangular(data, **options):
    return acopf.create_rsv_acopf_model(data, **options)[0]


def grid_of(model):
    return getattr(model, "grid", model)


def relaxed(model, data=None, formulation=None, **options):
    transformation = pyo.TransformationFactory("opfcvx.relax")
    return transformation.create_using(model, formulation=formulation, data=data, **options)


def relax(model, data=None, formulation=None, **options):
    transformation = pyo.TransformationFactory("opfcvx.relax")
    transformation.apply_to(model, formulation=formulation, data=data, **options)
    return model


def solve(model, solver="opfcvx.clarabel"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def solve_locally(model):
    return solve(model, "opfcvx.ipopt")


def structure(model):
    """Everything about a model but the values of its free variables."""
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective))
    return (
        [component.name for component in model.component_objects()],
        [(row.name, row.active, str(row.expr)) for row in rows],
        [(e.name, str(e.expr)) for e in model.component_data_objects(pyo.Expression)],
        [(v.name, v.bounds, v.fixed and v.value) for v in model.component_data_objects(pyo.Var)],
    )


def values(model):
    return [variable.value for variable in model.component_data_objects(pyo.Var)]

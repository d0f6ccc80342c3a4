"""Every feasible point of a model, lifted, is a point of its relaxation with the same cost."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_opfcvx.algebra.polynomials import Point
from pyomo_opfcvx.relaxing.lifting import Lifting, lift
from pyomo_opfcvx.relaxing.rewriting.identities import product_values
from pyomo_opfcvx.relaxing.translation import Translation
from tests.model.user_models import CASE5, case, solve_locally
from tests.relaxing import written_models as written
from tests.relaxing.test_styles import every_model


def random_case(seed):
    """The 5-bus case with random impedances, transformers, shunts and a parallel branch."""
    data, draw = case(CASE5), random.Random(seed).uniform
    elements = data.data["elements"]
    branches = elements["branch"]
    branches["7"] = branches["1"] | {"from_bus": "2", "to_bus": "1"}
    for branch in branches.values():
        branch.update(
            resistance=draw(0, 0.01) * (draw(0, 1) < 0.7),
            reactance=draw(0.02, 0.05),
            rating_long_term=5000.0,
            angle_diff_min=-draw(20, 60),
            angle_diff_max=draw(20, 60),
        )
        if draw(0, 1) < 0.4:
            branch.update(
                transformer_tap_ratio=draw(0.97, 1.03), transformer_phase_shift=draw(-2, 2)
            )
    elements["shunt"] = {"1": {"bus": "2", "gs": draw(0, 5), "bs": draw(-20, 20)}}
    return data


def violation(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    bounds = ((v.lb, v.value, v.ub) for v in model.component_data_objects(pyo.Var))
    ends = [*((row.lb, pyo.value(row.body), row.ub) for row in rows), *bounds]
    return max(
        max(0 if low is None else low - x, 0 if high is None else x - high) for low, x, high in ends
    )


def assert_point_is_kept(model, tolerance):
    assert violation(model) <= tolerance
    lifting = Lifting(translation := Translation(model))
    assert not translation.refused
    nodes, meanings = translation.symbols.nodes, translation.envelopes.meanings
    point = Point(
        translation.symbols,
        lambda s: point.value(meanings[s]) if s in meanings else nodes[s].value,
    )
    product_values(translation.buses, point)
    for symbol, variable in translation.draft.variables.items():
        variable.set_value(point[symbol], skip_validation=True)
    assert all(own.value == pytest.approx(copy.value) for own, copy in lifting.counterparts)
    assert violation(lifting.model) <= 100 * tolerance
    assert pyo.value(lifting.model.cost) == pytest.approx(pyo.value(model.cost), abs=tolerance)
    products = np.array([variable.value for variable in lifting.products])
    squared, mutual = lifting.graph.split(products)
    assert abs(mutual) ** 2 == pytest.approx(
        squared[lifting.graph.from_bus] * squared[lifting.graph.to_bus]
    )
    return lifting, products


@every_model
def test_a_local_solution_for_a_random_cost(style, build):
    seed = sum(map(ord, build.__name__))
    model, draw = build(random_case(seed)), random.Random(seed).uniform
    model.cost.expr = sum(draw(1, 2) * model.pg[k] + draw(0, 0.1) * model.qg[k] for k in model.pg)
    solve_locally(model)
    assert_point_is_kept(model, 1e-4 if build is written.polar_units else 1e-6)


def at_a_random_point(seed):
    """A model with random devices, at a random point, which its loads are then made to balance."""
    rng = random.Random(seed)
    devices = {
        name: rng.sample("1234567", rng.randrange(4)) for name in ("taps", "shifters", "switches")
    }
    model = written.polar(
        random_case(seed), **devices, zip_loads=rng.random() < 0.5, steps=rng.choice([0, 3])
    )
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed:
            lower, upper = (-0.1, 0.1) if variable.lb is None else variable.bounds
            inside = (
                rng.uniform(lower, upper) if variable.is_continuous() else rng.randint(lower, upper)
            )
            variable.set_value(rng.choice([lower, upper, inside, inside]))
    for k in getattr(model, "step", ()):
        model.tap[k].set_value(pyo.value(model.stepped[k].expr.args[1]), skip_validation=True)
    for row in model.flow.values():
        row.expr.args[0].set_value(pyo.value(row.expr.args[1]))
    loads = [load[bus] for bus in model.v for load in (model.pd, model.qd)]
    for load, row in zip(loads, model.balance.values()):
        excess = row.expr.args[0] - row.expr.args[1]
        load.set_value(0)
        without = pyo.value(excess)
        load.set_value(1)
        load.set_value(without / (without - pyo.value(excess)))
    # Some of what was free is now set, by each of the ways to say so.
    settable = [*model.v.values(), *model.t.values(), *model.tap.values(), *model.on.values()]
    for variable in rng.sample([*settable, *model.shift.values()], rng.randrange(5)):
        if (way := rng.randrange(3)) == 0:
            variable.fix()
        elif way == 1:
            variable.bounds = variable.value, variable.value
        else:
            model.limit.add(2 * variable == 2 * variable.value)
    return model


@pytest.mark.parametrize("seed", range(40))
def test_a_random_point_with_random_devices(seed):
    model = at_a_random_point(seed)
    lifting, products = assert_point_is_kept(model, 1e-10)
    angles = np.angle(lifting.graph.split(products)[1])
    assert (lifting.angle_limits[0] - 1e-9 <= angles).all()
    assert (angles <= lifting.angle_limits[1] + 1e-9).all()

    # The way back gives the same point.
    if lifting.graph.island_count == 1:
        for variable in [*model.v.values(), *model.t.values()]:
            variable.set_value(variable.value if variable.fixed else 0.5, skip_validation=True)
        lifting.set_voltages(products)
        assert violation(model) < 1e-8


def test_a_lifting_does_not_depend_on_the_values():
    def text(lifting):
        rows = [str(row.expr) for row in lifting.model.rows.values()]
        return rows, [(v.name, v.bounds) for v in lifting.model.x.values()], lifting.graph.buses

    model = at_a_random_point(3)
    first = text(lift(model))
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(variable.value if variable.fixed else None)
    assert text(lift(model.clone())) == first

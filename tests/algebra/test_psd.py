"""PSDConstraint as a Pyomo component."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.solvers.support import new_model, solve, solve_optimally


def arrow(model, k):
    """PSD exactly when |x[k]| <= k / sqrt(2)."""
    x = model.x[k]
    return [[k, x, x], [x, k, 0], [x, 0, k]]


def indexed_model():
    model = new_model()
    model.x = pyo.Var([1, 2])
    model.psd = opf.PSDConstraint([1, 2], rule=arrow)
    model.cost = pyo.Objective(expr=-model.x[1] - model.x[2])
    return model


@pytest.mark.parametrize(
    "copy",
    [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))],
    ids=["original", "clone", "pickle"],
)
def test_indexed_and_copied(copy):
    original = indexed_model()
    model = copy(original)
    solve_optimally(model)
    assert [model.x[1].value, model.x[2].value] == approx([0.5**0.5, 2**0.5])
    assert isinstance(model.psd, opf.PSDConstraint)
    assert model is original or original.x[1].value is None


def test_abstract_model_with_rules_for_every_part():
    model = pyo.AbstractModel()
    model.x = pyo.Var()
    model.psd = opf.PSDConstraint(
        [1, 2],
        real=lambda m, k: [[5, 3], [None, 5]] if k == 1 else pyo.Constraint.Skip,
        imag=lambda m, k: [[0, m.x], [-m.x, 0]],
        scaling=lambda m, k: [[1, 0], [1j, k]],
    )
    model.cost = pyo.Objective(rule=lambda m: -m.x)
    instance = model.create_instance()
    solve_optimally(instance)
    assert list(instance.psd) == [1] and instance.x.value == approx(4)


@pytest.mark.parametrize("keyword", ["real", "expr", "rule"])
def test_scalar_from_numpy_with_a_mutable_parameter(keyword):
    model = new_model(t=None)
    model.shift = pyo.Param(initialize=0, mutable=True)
    matrix = np.eye(3) * (model.t + model.shift) - np.ones((3, 3))
    model.psd = opf.PSDConstraint(**{keyword: (lambda m: matrix) if keyword == "rule" else matrix})
    model.cost = pyo.Objective(expr=model.t)
    for model.shift in (0, 1):
        solve_optimally(model)
        assert model.t.value == approx(3 - model.shift.value)


def test_its_value_is_the_smallest_eigenvalue_and_it_prints():
    model = new_model(x=None)
    model.x.value = 4
    model.psd = opf.PSDConstraint(real=[[1, 3], [3, 1]], imag=[[0, model.x], [None, 0]])
    assert pyo.value(model.psd.body) == approx(-4)
    model.pprint(stream := io.StringIO())
    assert "smallest_eigenvalue(1, 1, 3, x)" in stream.getvalue()


def test_deactivating_one_index():
    model = indexed_model()
    model.x.setub(9)
    model.psd[2].deactivate()
    solve_optimally(model)
    assert model.x[2].value == approx(9)


@pytest.mark.parametrize(("entry", "condition"), [(0.3, "optimal"), (0.31, "infeasible")])
def test_a_matrix_whose_variables_are_all_fixed(entry, condition):
    model = new_model(x=None)
    model.x.fix(entry)
    model.psd = opf.PSDConstraint(real=[[0.1, model.x], [None, 0.9]])
    assert solve(model).solver.termination_condition == condition


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda x: {}, "needs its matrix once"),
        (lambda x: {"real": [[x]], "expr": [[x]]}, "needs its matrix once"),
        (lambda x: {"real": x}, "square"),
        (lambda x: {"real": []}, "square"),
        (lambda x: {"real": [x, x]}, "square"),
        (lambda x: {"real": [[x, 1]]}, "square"),
        (lambda x: {"real": [[x]], "imag": np.zeros((2, 2))}, "imag must be a square"),
        (lambda x: {"real": [[1, x], [2 * x, 1]]}, "not Hermitian"),
        (lambda x: {"real": np.eye(2), "imag": [[0, x], [x, 0]]}, "not Hermitian"),
        (lambda x: {"real": [[1]], "imag": [[x]]}, "not Hermitian"),
        (lambda x: {"real": [[1, None], [x, 1]]}, r"real\[0\]\[1\] must be a real"),
        (lambda x: {"real": [[1, 1j], [-1j, x]]}, "must be a real"),
        (lambda x: {"real": [[1, x], ["x", 1]]}, r"real\[1\]\[0\] must be a real"),
        (lambda x: {"real": [[x >= 0]]}, "must be a real"),
        (lambda x: {"real": [[1, x], [x, 1]], "scaling": np.ones((2, 2))}, "invertible"),
        (lambda x: {"real": [[x]], "scaling": [[np.nan]]}, "invertible"),
        (lambda x: {"real": [[x]], "scaling": [[1j]]}, "real scaling"),
    ],
)
def test_bad_matrices(keywords, message):
    model = new_model(x=None)
    with pytest.raises(opf.ModelError, match=message):
        model.psd = opf.PSDConstraint(**keywords(model.x))


def test_entries_must_be_linear():
    model = new_model(x=None)
    model.psd = opf.PSDConstraint(real=[[1, model.x**2], [None, 1]])
    with pytest.raises(opf.ModelError, match="psd.*linear entries"):
        solve(model)


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_other_solvers_refuse_it(name):
    pytest.importorskip("highspy")
    model = indexed_model()
    model.x.setub(9)
    with pytest.raises(Exception, match="(?i)eigenvalue|degree"):
        pyo.SolverFactory(name).solve(model)
    assert model.x[1].value is None


@pytest.mark.parametrize("suffix", ["nl", "lp", "mps"])
def test_writers_refuse_it_and_say_what_to_use(tmp_path, suffix):
    with pytest.raises(opf.ModelError, match="PSD constraint.*opfcvx.interior"):
        indexed_model().write(str(tmp_path / f"model.{suffix}"))


@pytest.mark.parametrize("suffix", ["gms", "bar"])
def test_text_writers_pass_on_a_function_that_their_solver_lacks(tmp_path, suffix):
    indexed_model().write(str(path := tmp_path / f"model.{suffix}"))
    assert path.read_text().count("smallest_eigenvalue(") == 2

import ast
from pathlib import Path

import pytest

import pyomo_opfcvx as opf

PACKAGE = Path(opf.__file__).parent
LAYERS = [
    "presentation",
    "io",
    "network",
    "proof",
    "algebra",
    "solvers",
    "model",
    "relaxing",
    "theory",
    "certification",
    "studies",
    "cli",
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def modules_used_by(layer):
    return {name for path in (PACKAGE / layer).rglob("*.py") for name in imported_modules(path)}


def layers_used_by(layer):
    return {n.split(".")[1] for n in modules_used_by(layer) if n.startswith("pyomo_opfcvx.")}


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[: LAYERS.index("proof") + 1])
def test_the_proof_rests_on_no_model_and_no_solver(layer):
    libraries = {name.split(".")[0] for name in modules_used_by(layer)}
    assert not libraries & {"pyomo", "casadi", "clarabel", "mosek", "numba"}


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    assert not layers_used_by(layer) & set(LAYERS[LAYERS.index(layer) + 1 :])


@pytest.mark.parametrize("layer", ["algebra", "solvers"])
def test_solvers_know_nothing_of_power_systems(layer):
    assert not layers_used_by(layer) & {"io", "network", "proof", "model"}


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in opf.__all__ if getattr(opf, name).__name__ != name] == []
    assert [name for name in opf.__all__ if f"`{name}" not in reference] == []

import ast
from pathlib import Path

import pytest

import pyomo_opfcvx as opf

PACKAGE = Path(opf.__file__).parent
LAYERS = [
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


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pyomo_opfcvx."):
            yield node.module.split(".")[1]


def layers_used_by(layer):
    return {name for path in (PACKAGE / layer).rglob("*.py") for name in imported_layers(path)}


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    assert not layers_used_by(layer) & set(LAYERS[LAYERS.index(layer) + 1 :])


@pytest.mark.parametrize("layer", ["algebra", "solvers"])
def test_solvers_know_nothing_of_power_systems(layer):
    assert not layers_used_by(layer) & {"io", "network", "model"}


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in opf.__all__ if getattr(opf, name).__name__ != name] == []
    assert [name for name in opf.__all__ if f"`{name}" not in reference] == []

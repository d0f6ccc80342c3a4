"""Damaged input gives valid data or `CaseError`: no other exception, and no warning.

Set OPFCVX_FUZZ_ROUNDS for a longer run.
"""

import copy
import io
import json
import os
import random
import re
from math import inf, nan

import numpy as np
import pytest
import scipy.io
from egret.data.model_data import ModelData

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import read_case, validate
from pyomo_opfcvx.io.matlab.functions import _FUNCTIONS
from tests.io.other_tools import written
from tests.io.support import (
    INPUTS,
    RING,
    flattened,
    piecewise,
    polynomial,
    ring_data,
    ring_struct,
    series,
)

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = int(os.environ.get("OPFCVX_FUZZ_ROUNDS", "600"))
PIECES = [
    *"[](){}',;:=%#\"\n\t-+*/^~&|.@\\\0é",
    *re.findall(r"\S+", "... end if else function return NaN Inf 1e999 0 -1 mpc mpc.bus %{ %}"),
]
ATOMS = [
    *re.findall(r"\S+", "0 1 2 -1 0.5 1e308 NaN Inf [] {} '' 'bus' true end : mpc x x{1} (1:0)"),
    *("mpc.bus", "mpc.gen", "[1 2]", "[2; 1]", "{1, 'a'}", "zeros(0, 3)", "[true false]"),
]
OPERATORS = re.findall(r"\S+", "+ - * / .* ./ ^ .^ : < == & | && ||")
TARGETS = ["x", "x", "x.a", "mpc.bus", "mpc.gen", "mpc.gencost", "mpc.version", "mpc.bus_name"]
ODD_VALUES = [
    *(None, True, 0, -1, 1e308, nan, inf, -inf, 10**400, "", "1", "isolated", [], {}, [[1], 2]),
    *(series(), series(1, 2), {"data_type": "time_series"}, {"data_type": []}, [{"a": 1}]),
    *(polynomial(1, 1e308, 1e308, 1e308, 1e-308), piecewise((-1e308, 1e308), (1e308, -1e308))),
]


def mutated(content, rng, pieces):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 0, 1, 1, 1, 5, 40])
        content = content[:start] + rng.choice([b"", *pieces]) + content[end:]
    return content


def expression(rng, depth=2):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(ATOMS)
    a, b, c = (expression(rng, depth - 1) for _ in range(3))
    arguments = rng.choice([a, a, f"{a}, {b}", f"{a}, {b}, {c}"])
    return rng.choice(
        [
            f"({a} {rng.choice(OPERATORS)} {b})",
            f"{rng.choice(sorted(_FUNCTIONS))}({arguments})",
            f"{rng.choice(TARGETS)}({arguments})",
            *(f"[{a}, {b}]", f"[{a}; {b}]", f"{{{a}; {b}}}", f"~{a}'"),
        ]
    )


def damaged_text(rng):
    content = (INPUTS / rng.choice(["kw_and_ohms.m", "utf16.m", "continued_rows.m"])).read_bytes()
    return mutated(content, rng, [piece.encode() for piece in PIECES]), "a.m"


def random_program(rng):
    a, b = expression(rng, 1), expression(rng, 1)
    target = rng.choice(TARGETS) + rng.choice(["", "", f"({a})", f"({a}, {b})", f"{{{a}}}"])
    return f"{RING}x = {rng.choice(ATOMS)}; {target} = {expression(rng)};", "a.m"


def damaged_json(rng):
    return mutated(json.dumps(ring_data()).encode(), rng, [p.encode() for p in PIECES]), "a.json"


def damaged_mat(rng):
    file = io.BytesIO()
    case = ring_struct() | {"bus_name": np.array(list("abcde"), dtype=object)}
    scipy.io.savemat(file, {"mpc": case}, do_compression=rng.random() < 0.2)
    content = bytearray(file.getvalue())
    for _ in range(rng.randint(1, 3)):
        content[rng.randrange(128, len(content))] = rng.choice([0, 1, 14, 255, rng.randrange(256)])
    return bytes(content), "a.mat"


def is_read(read, *arguments):
    try:
        read(*arguments)
    except CaseError:
        return False
    return True


@pytest.mark.parametrize("make", [damaged_text, random_program, damaged_json, damaged_mat])
def test_files(read_text, make):
    rng = random.Random(make.__name__)
    outcomes = {is_read(read_text, *make(rng)) for _ in range(ROUNDS)}
    assert outcomes == {True, False}


@pytest.mark.parametrize("token", ["psse", "powerworld", "powermodels-json"])
def test_files_that_powerio_parses(read_text, tmp_path, token):
    pytest.importorskip("powerio")
    path = written(INPUTS / "ring.m", token, tmp_path)
    content = (INPUTS.parent / "town.raw" if token == "psse" else path).read_bytes()
    rng, pieces = random.Random(token), [piece.encode() for piece in (*PIECES, "1e308", "1e-320")]
    damaged = (mutated(content, rng, pieces) for _ in range(ROUNDS // 3))
    assert {is_read(read_text, text, path.name) for text in damaged} == {True, False}


@pytest.mark.parametrize("table", ["bus", "gen", "branch"])
def test_whatever_is_read_from_tables_passes_the_validator(table):
    # The reader screens whole tables to save time, and must let nothing more through.
    clean = ring_struct()
    clean["gen"] = np.hstack([clean["gen"], np.zeros((2, 11))])
    clean["branch"][-1, 2] = 0
    outcomes = set()
    for column in range(clean[table].shape[1]):
        for value in (nan, inf, -inf, 0, 1e-200, -1, 0.5, 4, 1000, -1000):
            case = copy.deepcopy(clean)
            case[table][-1, column] = value
            outcomes.add(readable := is_read(read_case, case))
            assert not readable or is_read(validate, read_case(case)), (column, value)
    assert outcomes == {True, False}


@pytest.mark.parametrize("make", [ring_data, ring_struct])
def test_dictionaries(make):
    rng = random.Random(0)
    clean = make()
    if "system" in clean:
        clean["system"]["time_keys"] = [1, 2]
    paths = list(flattened(clean))
    outcomes = set()
    for _ in range(ROUNDS):
        owner = data = copy.deepcopy(clean)
        path = rng.choice(paths)
        *parents, key = path[: rng.choice([1, 2, 3, 4, 9, 9, 9])]
        for parent in parents:
            owner = owner[parent]
        owner[key] = copy.deepcopy(rng.choice([*ODD_VALUES, np.ones(2), np.ones((2, 2, 2)), 1j]))
        outcomes |= {is_read(read_case, data), is_read(validate, ModelData(data))}
    assert outcomes == {True, False}

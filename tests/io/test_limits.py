"""Small files that ask for much are refused before they get it."""

import gzip
import tracemalloc

import numpy as np
import pytest
import scipy.io

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import limits, read_case
from tests.io.support import RING, edited, ring_data


@pytest.mark.parametrize(
    "code",
    [
        "x = " + "(" * 10_000 + "1" + ")" * 10_000,
        "x = " + "[" * 10_000,
        "if 1\n" * 1000,
        "x" + ".a" * 1000 + " = 1;",
        "x.a = 1;" + "x.a = x;" * 1000,
        "x = 1:1e15;",
        "x = 0:1e-320:1;",
        "x = zeros(1e5);",
        "x = zeros(1e300, 0);",
        "x = repmat(1:9, 1e5, 1e5);",
        "x = (1:1e5)' + (1:1e5);",
        "x = (1:1e5)' * (1:1e5);",
        "x = mpc.bus(ones(1, 1e5), ones(1, 1e5));",
        "mpc.bus(1e6, 1e6) = 1;",
    ],
    ids=lambda code: code[:20],
)
def test_refused_with_little_memory(read_text, code):
    tracemalloc.start()
    try:
        with pytest.raises(CaseError, match="limit"):
            read_text(RING + code)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "code",
    [
        "x = 1;" + "x = [x x];" * 99,
        "x = 'a';" + "x = [x x];" * 99,
        "x.a = 1;" + "x.a = x; x.b = x;" * 14,
    ],
    ids=["matrix", "text", "struct"],
)
def test_doubling_runs_out_of_budget(read_text, monkeypatch, code):
    monkeypatch.setattr(limits, "BASE_ENTRIES", 100_000)
    with pytest.raises(CaseError, match="computes more than its limit"):
        read_text(RING + code)


def test_long_and_deep_expressions_within_the_limits(read_text):
    every_level = "0||1&&0|1&1<1:1+0*-1^(" * limits.MAX_NESTING + "1" + ")" * limits.MAX_NESTING
    assert read_text(f"{RING}x = {every_level};") == ring_data()
    base = "(" * limits.MAX_NESTING + "100" + ")" * limits.MAX_NESTING + "+0" * 5000
    assert read_text(edited(("A = 100", f"A = {'-' * 5000}{base}"))) == ring_data()


def test_the_token_limit_spares_plain_rows(read_text, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TOKENS", 500)
    assert read_text(RING + "x = [\n" + "1 2 3;\n" * 5000 + "];") == ring_data()
    with pytest.raises(CaseError, match="limit of 500 tokens"):
        read_text(RING + "x = 1;" * 200)


def test_size_counts_after_unpacking(read_text, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    padded = (RING + " " * 10_000).encode()
    for content in (padded, gzip.compress(padded)):
        with pytest.raises(CaseError, match="larger than the limit"):
            read_text(content)
    scipy.io.savemat(tmp_path / "a.mat", {"bus": np.zeros((100, 100))}, do_compression=True)
    with pytest.raises(CaseError, match="larger than the limit"):
        read_case(tmp_path / "a.mat")


def test_deep_json_and_cyclic_data(read_text):
    with pytest.raises(CaseError, match="nested deeper"):
        read_text("[" * 100_000, "deep.json")
    data = ring_data()
    data["system"]["self"] = data
    with pytest.raises(CaseError, match="nested deeper"):
        read_case(data)

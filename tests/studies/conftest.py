import pytest

import pyomo_opfcvx as opf
from tests.studies.support import CASES, KEYWORDS, renamed_ring

HOSTILE_BUS = '</script><img src=x onerror="window.hacked=1">$\\x$'
HOSTILE_NAMES = [
    "007",
    "NA",
    "=1+1",
    "'quoted",
    "<script>window.hacked=1</script>",
    "a|b & 50% _c_ #1 {x} ~^\\input [l](u) `t` *s*",
    "$\\undefined$ 電網\nnext",
    "../../up",
]


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    return opf.study(CASES, out, **KEYWORDS), out


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    out = tmp_path_factory.mktemp("hostile")
    cases = [renamed_ring(name, HOSTILE_BUS) for name in HOSTILE_NAMES]
    return opf.study(cases, out, relaxations="ropf3", starts=2), out, cases

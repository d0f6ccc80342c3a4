"""`verify` accepts what is true, and nothing else."""

import base64
import copy
import json
import math
import subprocess
import sys
import zlib

import numpy as np
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.networks import DATA, OVERLOADED, RING, RING_COST, at_most, edited, random_network

STORED = DATA / "certificates"
PJM, PJM_COST = "pglib_opf_case5_pjm", 17551.8908


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text())


@pytest.fixture
def recheck(tmp_path):
    def run(document, case=RING, **options):
        (path := tmp_path / "certificate.json").write_text(json.dumps(document))
        return opf.verify(path, case, **options)

    return run


@pytest.mark.parametrize(
    ("name", "case", "verdict", "upper"),
    [
        ("plain", RING, "certified", RING_COST),
        ("cuts_and_shifters", f"{PJM}__sad", "certified", None),
        ("infeasible", OVERLOADED, "infeasible", None),
        ("tree", PJM, "certified", PJM_COST),
    ],
)
def test_files_of_version_1_still_verify(name, case, verdict, upper):
    """These files are never to be regenerated: every release must accept them as they are."""
    result = opf.verify(STORED / f"{name}.json", case)
    assert (result.valid, result.verdict, stored(name)["version"]) == (True, verdict, 1)
    assert result.lower_bound == approx(stored(name)["lower_bound"])
    assert upper is None or result.upper_bound == approx(upper)


@pytest.mark.parametrize(
    "options", [{}, {"shifters": "all", "flow_limit": "current"}, {"oversatisfy": True}], ids=str
)
@pytest.mark.parametrize(
    "method", ["auto", "ropf3", "ropf2", "ropf2-split", "ropf1", "chordal", "adaptive", "dual"]
)
def test_every_bound_method_verifies(tmp_path, method, options):
    data, path = random_network(3), tmp_path / "certificate.json"
    results = [opf.certify(data, relaxation=method, **options)]
    if method != "auto":
        results.append(opf.bound(data, method, cuts=method != "dual", **options))
    for result in results:
        result.save(path)
        checked = opf.verify(path, data)
        assert (checked.valid, checked.verdict) == (True, result.verdict)
        assert checked.lower_bound == approx(result.lower_bound, rel=1e-12)
        assert checked.zero_duality_gap == result.zero_duality_gap


def change(document, path, new):
    *parents, last = path
    for key in parents:
        document = document[key]
    document[last] = new(document[last]) if callable(new) else new


@pytest.mark.parametrize(
    ("path", "new", "reason"),
    [
        (["lower_bound"], lambda bound: bound + 0.01, "lower bound"),
        (["lower_bound"], math.inf, "not finite"),
        (["lower_bound"], math.nan, "not finite"),
        (["upper_bound"], lambda cost: cost - 0.01, "costs"),
        (["upper_bound"], math.inf, "not finite"),
        (["verdict"], "infeasible", "verdict"),
        (["point"], None, "costs"),
        (["multipliers"], None, "lower bound"),
        (["multipliers", "active_balance", 1], lambda price: price + 1, "lower bound"),
        (["multipliers", "cost_weight"], 0.5, "lower bound"),
        (["multipliers", "cost_weight"], -1, "lower bound"),
        (["multipliers", "factor", "real", 0], lambda entry: 1.01 * entry, "lower bound"),
        (["point", "vm", 1], lambda vm: vm + 1e-5, "power balance"),
        (["point", "va", 2], lambda va: va + 1e-5, "power balance"),
        (["point", "dispatch", 0], lambda pg: pg - 1e-4, "power balance"),
        (["point", "shift", 0], 1e-9, "no shifter"),
        (["point", "va"], [1e17] * 5, "range of an angle"),
        (["problem", "oversatisfy_active"], True, "other problem options"),
        (["problem", "shifters"], ["1-9"], "does not fit"),
    ],
)
def test_tampering_is_rejected(recheck, path, new, reason):
    change(document := stored("plain"), path, new)
    result = recheck(document)
    assert (result.valid, result.verdict, result.lower_bound) == (False, "inconclusive", None)
    assert reason in result.reason


def test_a_loose_tolerance_is_stated(recheck):
    assert "at a tolerance of 0.5" in recheck(stored("plain") | {"tol": 0.5}).reason


def test_an_understated_violation_is_rejected(recheck):
    change(document := stored("plain"), ["point", "vm", 4], lambda vm: vm + 5e-8)
    assert "largest violation" in recheck(document).reason


def test_altered_phase_shifts_are_rejected(recheck):
    document = stored("cuts_and_shifters")
    document["phase_shifts"] = {line: angle + 1 for line, angle in document["phase_shifts"].items()}
    assert "phase shifts" in recheck(document, f"{PJM}__sad").reason


@pytest.mark.parametrize("claim", [{"verdict": "certified"}, {"gap": 0.0}])
def test_an_open_gap_cannot_be_claimed_closed(recheck, tmp_path, claim):
    opf.certify(PJM, "chordal").save(path := tmp_path / "open.json")
    assert not recheck(json.loads(path.read_text()) | claim, PJM)


@pytest.mark.parametrize(("name", "case"), [("tree", PJM), ("cuts_and_shifters", f"{PJM}__sad")])
def test_cuts_and_branching_do_not_show_a_zero_duality_gap(recheck, name, case):
    assert "zero duality gap" in recheck(stored(name) | {"zero_duality_gap": True}, case).reason


@pytest.mark.parametrize(
    "other",
    [
        lambda: edited(RING, "load", "load_2", p_load=70.001),
        lambda: edited(RING, "branch", "3", in_service=False),
        lambda: edited(RING, "bus", "4", v_min=0.9),
        lambda: PJM,
    ],
)
def test_another_network_is_rejected(other):
    assert "another network" in opf.verify(STORED / "plain.json", other()).reason


def test_a_ray_proves_nothing_about_a_feasible_network(recheck):
    assert not recheck(stored("infeasible") | {"fingerprint": stored("plain")["fingerprint"]})


def test_options_that_are_given_must_agree_with_the_file():
    assert opf.verify(STORED / "plain.json", RING, flow_limit="apparent")
    assert not opf.verify(STORED / "plain.json", RING, flow_limit="active")


def test_the_stored_tree_has_both_tightening_and_branching():
    nodes = stored("tree")["tree"]
    assert any(node["split"] for node in nodes)
    assert any("probes" in step for node in nodes for step in node["steps"])


def test_a_tree_with_a_leaf_missing_is_rejected(recheck):
    change(document := stored("tree"), ["tree"], lambda nodes: nodes[:-1])
    assert "lower bound" in recheck(document, PJM).reason


def paths(node, path=()):
    """The path of everything in a JSON document."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield (*path, key)
        yield from paths(node[key], (*path, key))


def test_no_doctored_tree_proves_more_than_the_optimum(recheck):
    """With the claims withdrawn, `verify` reports whatever the doctored steps prove."""
    random = np.random.default_rng(0)
    claims = dict.fromkeys(["point", "upper_bound", "lower_bound", "gap"]) | {"verdict": "bounded"}
    original, bounds = stored("tree") | claims, []
    fields = ("cutoff", "at", "heading", "element", "quantity", "multipliers")
    places = {name: [path for path in paths(original) if path[-1] == name] for name in fields}

    def rescaled(text):
        numbers = np.frombuffer(zlib.decompress(base64.b64decode(text))).copy()
        numbers[0] *= random.choice([0, -1, 0.5, 2, 1e-320])
        return base64.b64encode(zlib.compress(numbers.tobytes())).decode()

    changes = {
        "cutoff": lambda _: [None, 1.01 * PJM_COST, 1e300, 0][random.integers(4)],
        "at": lambda at: at + random.choice([0.01, -1, 7, 1e17]),
        "heading": lambda heading: -heading,
        "element": lambda element: (element + 1) % 5,
        "quantity": lambda _: str(random.choice(["voltage", "angle", "active", "reactive"])),
        "multipliers": lambda text: text and rescaled(text),
    }
    for name in fields * 3:
        document = copy.deepcopy(original)
        for k in random.integers(len(places[name]), size=2):
            change(document, places[name][k], changes[name])
        bounds.append(recheck(document, PJM).lower_bound)
    assert any(bounds)
    assert all(at_most(bound, PJM_COST, 1e-8) for bound in bounds if bound is not None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "case", "count"), [("plain", RING, 300), ("tree", PJM, 20)])
def test_damaged_files_get_an_answer_or_our_own_error(recheck, name, case, count):
    random, original, data = np.random.default_rng(0), stored(name), opf.read_case(case)
    junk = [None, "x", [], {}, [[1]], -1, 1e308, 10**400, math.nan, True, 2.5]
    places, rejected = list(paths(original)), 0
    for _ in range(count):
        document = copy.deepcopy(original)
        change(document, places[random.integers(len(places))], junk[random.integers(len(junk))])
        try:
            result = recheck(document, data)
        except opf.CertificateError:
            continue
        json.dumps(result.to_dict(), allow_nan=False)
        rejected += not result.valid
        assert not result.valid or at_most(result.lower_bound, original["upper_bound"])
    assert rejected > 0


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "not valid JSON"),
        (b"\xff\xfe\x00", "not valid JSON"),
        (b"[" * 100_000, "not valid JSON"),
        (b'{"format": "pyomo-opfcvx certificate", "vers', "not valid JSON"),
        (b"[1]", "not a certificate"),
        (b'{"format": "pyomo-opfcvx certificate", "version": 99}', "upgrade"),
    ],
    ids=range(6),
)
def test_files_that_are_no_certificates(tmp_path, content, reason):
    (path := tmp_path / "file.json").write_bytes(content)
    with pytest.raises(opf.CertificateError, match=reason):
        opf.verify(path, RING)


def test_verify_loads_no_solver_and_no_model():
    script = (
        "import sys, pyomo_opfcvx as opf; assert opf.verify(*sys.argv[1:]); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, STORED / "tree.json", PJM]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"clarabel", "casadi", "mosek", "pyomo_opfcvx.model.block"} & set(loaded)


def test_a_result_verifies_without_a_file():
    assert opf.verify(opf.certify(RING), RING).verdict == "certified"
    with pytest.raises(opf.CertificateError, match="comes first"):
        opf.verify(opf.read_case(RING), "certificate.json")


def test_hidden_over_delivery_is_found(recheck):
    document = json.loads(opf.certify("case9", oversatisfy=True).to_json())
    assert document["oversatisfaction"]
    assert recheck(document, "case9").valid
    assert "over-delivers" in recheck(document | {"oversatisfaction": {}}, "case9").reason


@pytest.mark.parametrize(
    ("name", "case"), [("version2_cuts", PJM), ("version2_tree", f"{PJM}__api")]
)
def test_files_of_version_2_still_verify(name, case):
    """These files are never to be regenerated either."""
    result = opf.verify(STORED / f"{name}.json", case)
    assert (result.valid, result.verdict, stored(name)["version"]) == (True, "certified", 2)


@pytest.mark.filterwarnings("error")
def test_no_doctored_tree_of_version_2_proves_more_than_the_optimum(recheck):
    random, original = np.random.default_rng(0), stored("version2_tree")
    case, optimum = opf.read_case(f"{PJM}__api"), original["upper_bound"]
    claims = dict.fromkeys(["point", "upper_bound", "lower_bound", "gap"]) | {"verdict": "bounded"}

    def with_new_head(text):
        packed = base64.b64decode(text)
        head = np.frombuffer(packed[:32]).copy()
        head[random.integers(4)] = random.choice([0, -1, 0.5, 2, 1e-320, 1e160, math.inf])
        return base64.b64encode(head.tobytes() + packed[32:]).decode()

    changes = {
        "cutoff": lambda _: [None, 1.01 * optimum, 1e306, 0][random.integers(4)],
        "least": lambda least: least + 10,
        "heading": lambda heading: -heading,
        "quantity": lambda _: str(
            random.choice(["voltage", "angle", "bus_active", "bus_reactive"])
        ),
        "multipliers": lambda text: text and with_new_head(text),
    }
    bounds = []
    for name in [*changes] * 6:
        document = copy.deepcopy(original) | claims
        places = [path for path in paths(document) if path[-1] == name]
        for k in random.integers(len(places), size=3):
            change(document, places[k], changes[name])
        bounds.append(recheck(document, case).lower_bound)
    assert any(bounds)
    assert all(at_most(bound, optimum, 1e-8) for bound in bounds if bound is not None)

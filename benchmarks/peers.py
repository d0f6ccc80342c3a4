"""The other ways to an OPF solution or bound in Python. Each returns its value, or a failure."""

import contextlib
import io
import logging

import numpy as np
import pyomo.environ as pyo
from egret.models.acopf import create_psv_acopf_model
from pypower.api import ppoption, runopf

from pyomo_opfcvx.solvers.control import Budget, Stop
from pyomo_opfcvx.solvers.local.ipopt import open_session

logging.disable(logging.WARNING)  # importing Egret's relaxations prints Coramin's deprecations
from egret.models.ac_relaxations import create_soc_relaxation  # noqa: E402

logging.disable(logging.NOTSET)


def egret_polar(data):
    return _with_our_ipopt(create_psv_acopf_model(data)[0])


def egret_soc(data):
    return _with_our_ipopt(create_soc_relaxation(data, use_linear_relaxation=False)[0])


def _with_our_ipopt(model):
    """The same IPOPT, options and translation as ours, and no time spent on checking the answer."""
    found = open_session(model).solve(Budget(), {})
    found.load()
    converged = found.stop in (Stop.CONVERGED, Stop.NEARLY_CONVERGED)
    return pyo.value(model.obj) if converged else f"failed: {found.message}"


def pypower_case(data):
    """PGLib data as PYPOWER's tables. This is not timed."""
    elements = data.data["elements"]
    buses = {
        name: [int(name), {"PQ": 1, "PV": 2, "ref": 3}[bus["matpower_bustype"]], 0, 0, 0, 0, 1]
        + [bus["vm"], bus["va"], 1, 1, bus["v_max"], bus["v_min"]]
        for name, bus in elements["bus"].items()
    }
    for kind, keys, start in (("load", ("p_load", "q_load"), 2), ("shunt", ("gs", "bs"), 4)):
        for element in elements.get(kind, {}).values():
            buses[element["bus"]][start : start + 2] = map(element.get, keys)
    units = elements["generator"].values()
    unit_keys = "bus pg qg q_max q_min vg mbase in_service p_max p_min"
    branch_keys = (
        "from_bus to_bus resistance reactance charging_susceptance rating_long_term none none "
        "transformer_tap_ratio transformer_phase_shift in_service angle_diff_min angle_diff_max"
    )

    def table(rows, keys):
        return np.array([[float(row.get(key) or 0) for key in keys.split()] for row in rows])

    costs = [[2, 0, 0, 3, *(u["p_cost"]["values"].get(p, 0) for p in (2, 1, 0))] for u in units]
    return {
        "version": "2",
        "baseMVA": data.data["system"]["baseMVA"],
        "bus": np.array(list(buses.values()), dtype=float),
        "gen": table(units, unit_keys + " none" * 11),
        "branch": table(elements["branch"].values(), branch_keys),
        "gencost": np.array(costs, dtype=float),
    }


def pypower(case):
    with contextlib.redirect_stdout(io.StringIO()):
        result = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    return result["f"] if result["success"] else "failed: did not converge"

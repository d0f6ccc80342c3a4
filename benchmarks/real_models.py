"""Certify other projects' Pyomo models, unedited: opf-potpourri and pyflow-acdc.

They are not dependencies, and potpourri needs an older pandas, so give them their own environment:

    python -m venv real && real/bin/pip install opf-potpourri pyflow-acdc ".[cases]"
    real/bin/python benchmarks/real_models.py [NAME ...]
"""

import contextlib
import io
import logging
import sys
import time
import warnings

from common import Table, hardware, percent

import pyomo_opfcvx as opf

FEEDER, PERIODS, TIME_LIMIT = "1-LV-rural1--0-sw", 4, 120


def pyflow(name):
    import pyflow_acdc

    grid, _ = pyflow_acdc.cases[name]()
    return pyflow_acdc.optimal_pf(grid, ObjRule={"Energy_cost": 1}, build_only=True)[0]


def potpourri(periods=None, taps=None):
    import simbench
    from potpourri.models.ACOPF_base import ACOPF
    from potpourri.models_multi_period.ACOPF_multi_period import ACOPF_multi_period

    net = simbench.get_simbench_net(FEEDER)
    net.trafo["tap_changer_type"] = "Ratio"
    problem = ACOPF(net) if periods is None else ACOPF_multi_period(net, toT=periods, fromT=0)
    problem.add_OPF()
    if taps is not None:
        problem.enable_oltc(mode=taps)
    problem.add_voltage_deviation_objective()
    return problem.model


def potpourri_pglib(name):
    from potpourri.benchmarks.pglib import load_pglib_case
    from potpourri.models.ACOPF_base import ACOPF
    from potpourri.models.cost_objective import add_poly_cost_objective

    from pyomo_opfcvx.io import case_path

    problem = ACOPF(load_pglib_case(case_path(name)))
    problem.add_OPF(thermal_limit="mva", angle_limits=True)
    add_poly_cost_objective(problem)
    return problem.model


MODELS = {
    "pyflow-14": lambda: pyflow("pglib_opf_case14_ieee"),
    "pyflow-39-acdc": lambda: pyflow("case39_acdc"),
    "potpourri-14": lambda: potpourri_pglib("pglib_opf_case14_ieee"),
    "potpourri": potpourri,
    "potpourri-taps": lambda: potpourri(taps="continuous"),
    "potpourri-steps": lambda: potpourri(taps="discrete"),
    "potpourri-periods": lambda: potpourri(PERIODS),
    "potpourri-periods-taps": lambda: potpourri(PERIODS, "continuous"),
}


def quietly(build):
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        return build()


def main(names):
    print(hardware())
    columns = "style", "buses", "loosened", "verdict", "lower", "upper", "gap %", "seconds"
    table = Table("real_models", "model", *columns)
    for name in names:
        model = quietly(MODELS[name])
        found, started = opf.inspect(model), time.perf_counter()
        result = opf.certify(model, close_gap=bool(found.integers), time_limit=TIME_LIMIT)
        seconds = time.perf_counter() - started
        bounds = (
            "-" if x is None else f"{x:.7g}" for x in (result.lower_bound, result.upper_bound)
        )
        facts = found.style, found.buses, len(found.loosened), result.verdict
        table.add(name, *facts, *bounds, percent(result.gap), f"{seconds:.1f}")


if __name__ == "__main__":
    main(sys.argv[1:] or MODELS)

"""Register the solvers with both of Pyomo's factories. Their modules load on first use."""

from functools import partial
from typing import Any

from pyomo.common.factory import Factory
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.opt import SolverFactory

_SOLVERS = {
    "interior": "Our interior-point method, with a recomputed valid bound",
    "clarabel": "Clarabel, with a recomputed valid bound",
    "mosek": "MOSEK, with a recomputed valid bound",
    "ipopt": "IPOPT, as an executable or from the casadi wheel",
}


def _solver(engine: str, **keywords: Any) -> Any:
    if engine == "ipopt":
        from pyomo_opfcvx.solvers.local.ipopt import IpoptSolver

        return IpoptSolver(**keywords)
    from pyomo_opfcvx.solvers.conic.pyomo_solver import ConicSolver

    return ConicSolver(engine, **keywords)


def _contrib_solver(engine: str, **keywords: Any) -> Any:
    from pyomo_opfcvx.solvers.contrib_interface import ContribSolver

    own = {"executable": keywords.pop("executable", None)} if engine == "ipopt" else {}
    return ContribSolver(_solver(engine, **own), **keywords)


for _engine, _doc in _SOLVERS.items():
    SolverFactory.register(f"opfcvx.{_engine}", _doc)(partial(_solver, _engine))
    # Its own `register` wants a class, and would replace the entry above with a wrapper.
    Factory.register(ContribFactory, f"opfcvx.{_engine}", _doc)(partial(_contrib_solver, _engine))

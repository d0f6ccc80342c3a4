"""Register the solvers with Pyomo. Their modules load on first use, to keep start-up short."""

from typing import Any

from pyomo.opt import SolverFactory


@SolverFactory.register("opfcvx.clarabel", doc="Clarabel, with a recomputed valid bound")
def _clarabel(**keywords: Any) -> Any:
    from pyomo_opfcvx.solvers.conic.pyomo_solver import ConicSolver

    return ConicSolver("clarabel", **keywords)


@SolverFactory.register("opfcvx.interior", doc="Our interior-point method, with a valid bound")
def _interior(**keywords: Any) -> Any:
    from pyomo_opfcvx.solvers.conic.pyomo_solver import ConicSolver

    return ConicSolver("interior", **keywords)


@SolverFactory.register("opfcvx.mosek", doc="MOSEK, with a recomputed valid bound")
def _mosek(**keywords: Any) -> Any:
    from pyomo_opfcvx.solvers.conic.pyomo_solver import ConicSolver

    return ConicSolver("mosek", **keywords)


@SolverFactory.register("opfcvx.ipopt", doc="IPOPT, as an executable or from the casadi wheel")
def _ipopt(**keywords: Any) -> Any:
    from pyomo_opfcvx.solvers.local.ipopt import IpoptSolver

    return IpoptSolver(**keywords)

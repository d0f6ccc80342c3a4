"""What `tee` prints."""

from __future__ import annotations

from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis
from pyomo_opfcvx.solvers.interior.progress import Measures
from pyomo_opfcvx.solvers.interior.standard_form import StandardForm


def heading(form: StandardForm, analysis: Analysis, threads: int) -> None:
    blocks, side = sum(map(len, form.bases)), max((t.shape[1] for t in form.bases), default=0)
    print(
        f"opfcvx interior-point method: {form.matrix.shape[1]} variables, {form.equations} "
        f"equations, {form.inequalities} inequalities, {len(form.cone_sizes)} second-order cones, "
        f"{blocks} PSD blocks" + (f" of side up to {side}" if blocks else "")
    )
    print(
        f"factorisation: {len(analysis.pivots)} fronts, {analysis.operations:.1e} operations, "
        f"{threads} thread{'s' * (threads > 1)}"
    )
    print(f"iter {'cost':>15} {'bound':>15} {'gap':>8} {'primal':>8} {'dual':>8}  steps")


def iteration(number: int, now: Measures, unit: float, steps: tuple[float, float]) -> None:
    print(
        f"{number:4} {now.cost * unit:15.8e} {now.bound * unit:15.8e} {now.gap:8.1e} "
        f"{now.primal_error:8.1e} {now.dual_error:8.1e}  {steps[0]:.2f} {steps[1]:.2f}",
        flush=True,
    )


def ending(stop: Stop, iterations: int) -> None:
    print(f"The solver {stop.value} after {iterations} iterations.")

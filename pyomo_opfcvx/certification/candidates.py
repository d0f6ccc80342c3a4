"""Operating points that have been checked, and the IPOPT settings that lead to them."""

from dataclasses import dataclass
from typing import Any

from pyomo_opfcvx.network.point import Violation

# Far from a solution, a large barrier saves iterations. Near one, a small barrier keeps IPOPT
# from wandering back to where a cold start leads.
COLD_START = {"mu_init": 10.0, "max_iter": 600}
WARM_START = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6, "max_iter": 200}
# IPOPT's usual widening of every limit, under which published costs are computed. It is far
# within the feasibility tolerance, except on tiny squared ratings; EXACT is for when it matters.
USUAL_WIDENING = {"bound_relax_factor": 1e-8}
EXACT = WARM_START | {"bound_relax_factor": 1e-12}


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point in its problem's own form, with its true cost and its largest violation."""

    point: Any
    cost: float
    violation: Violation
    multipliers: Any = None  # if it is a converged local solution
    status: str = ""

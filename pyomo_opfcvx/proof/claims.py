"""Set what a certificate claims against what has been recomputed, for a case or a model alike."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pyomo_opfcvx.errors import CaseError, OptionError
from pyomo_opfcvx.network.options import nonnegative
from pyomo_opfcvx.network.point import Violation
from pyomo_opfcvx.proof.verdict import ZERO_GAP, relative_gap, verdict_for
from pyomo_opfcvx.results import Result, strict_json

# Another machine may round the same sums differently. The figures reported are this machine's.
AGREEMENT = 1e-9


@dataclass(frozen=True, kw_only=True)
class Verification(Result):
    """Whether a certificate's claims hold. Every figure is recomputed."""

    valid: bool
    reason: str
    case: str
    verdict: str = "inconclusive"
    upper_bound: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    max_violation: float | None = None
    bound_method: str | None = None
    zero_duality_gap: bool = False
    tol: float | None = None
    problem: dict[str, Any] | None = None
    steps_checked: int = 0
    seconds: float = 0.0

    def __bool__(self) -> bool:
        return self.valid


class Rejected(Exception):
    """Carries the sentence that says why."""


@dataclass(frozen=True, kw_only=True)
class Recomputed:
    upper: float = math.inf
    violation: Violation | None = None  # None if there is no point
    zero_margin: float = 0.0
    lower: float
    steps: int
    is_dual_bound: bool
    faults: Iterable[str] = ()  # in what the certificate says of its point


def verification(name: str, check: Callable[[], dict[str, Any]], started: float) -> Verification:
    """Run a check of untrusted content, which may fail in any of these ways."""
    try:
        found = strict_json(check())
    except Rejected as error:
        found = {"valid": False, "reason": str(error)}
    except (CaseError, OptionError) as error:
        found = {"valid": False, "reason": f"The certificate does not fit this network: {error}."}
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        reason = f"The certificate is damaged ({type(error).__name__}: {error})."
        found = {"valid": False, "reason": reason}
    return Verification(case=name, seconds=time.perf_counter() - started, **found)


def judge(claims: dict[str, Any], facts: Recomputed) -> dict[str, Any]:
    """The fields of a verification that succeeds. Raises `Rejected` for any overstatement."""
    for key in ("upper_bound", "lower_bound", "gap", "max_violation"):
        if claims[key] is not None and not math.isfinite(claims[key]):
            raise ValueError(f"{key} is not finite")
    tol, violation = nonnegative("tol", claims["tol"]), facts.violation
    if violation is not None and not violation.is_tolerable:
        raise refusal(f"the point violates the {violation.where} by {violation.amount:.1e}")
    upper, lower = facts.upper, facts.lower
    leeway = AGREEMENT if claims["verdict"] == "certified" else 0.0
    verdict = verdict_for(upper, lower, facts.zero_margin, tol + leeway)
    if violation is None and math.isfinite(lower) and claims["verdict"] == "bounded":
        verdict = "bounded"  # a lower bound alone
    has_gap = verdict in ("certified", "bounded") and violation is not None
    gap = max(relative_gap(upper, lower, facts.zero_margin), 0.0) if has_gap else math.inf
    found = {
        "verdict": verdict,
        "upper_bound": upper,
        "lower_bound": min(lower, upper) if has_gap else lower,
        "gap": gap,
        "max_violation": None if violation is None else violation.amount,
        "zero_duality_gap": facts.is_dual_bound and gap <= ZERO_GAP + AGREEMENT,
    }
    for fault in _overstatements(claims, found, facts):
        raise refusal(fault)
    # The file chooses its own tolerance, so "certified" says little without it.
    within = f", at a tolerance of {tol:g}" if verdict == "certified" else ""
    return found | {
        "valid": True,
        "reason": f"The point and the bounds hold, and the verdict is {verdict}{within}.",
        "bound_method": claims["bound_method"],
        "tol": tol,
        "steps_checked": facts.steps,
    }


def _overstatements(
    claims: dict[str, Any], found: dict[str, Any], facts: Recomputed
) -> Iterator[str]:
    """Each comparison is written so that a NaN fails it."""
    cost, claimed = found["upper_bound"], claims["upper_bound"]
    noise = 1e-3 * facts.zero_margin
    if claimed is not None and not abs(claimed - cost) <= AGREEMENT * abs(claimed) + noise:
        yield f"the point costs {cost:.10g}, not {claimed:.10g}"
    bound, claimed = found["lower_bound"], claims["lower_bound"]
    size = abs(cost) if math.isfinite(cost) else 0.0
    if claimed is not None and not claimed <= bound + AGREEMENT * max(abs(claimed), size) + noise:
        yield f"the multipliers prove a lower bound of {bound:.10g}, not {claimed:.10g}"
    for key, name in (("max_violation", "largest violation"), ("gap", "gap")):
        if None in (claims[key], found[key]) or claims[key] >= found[key] - 2 * AGREEMENT * max(
            abs(claims[key]), 1
        ):
            continue
        between = f" between {cost:.8g} and {bound:.8g}" if key == "gap" else ""
        yield f"the {name}{between} is {found[key]:.3g}, not {claims[key]:.3g}"
    yield from facts.faults
    if claims["verdict"] != found["verdict"]:
        yield f"the evidence supports the verdict {found['verdict']}, not {claims['verdict']}"
    if claims["zero_duality_gap"] and not found["zero_duality_gap"]:
        yield "the evidence does not show a zero duality gap"


def refusal(fault: str) -> Rejected:
    return Rejected(f"The certificate does not hold: {fault}.")

"""Recheck a certificate file from the network data alone: no solver, and no Pyomo model."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo_opfcvx.errors import CaseError, OptionError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import ProblemOptions, nonnegative
from pyomo_opfcvx.network.point import Point, over_delivery, phase_shifts, worst_violation
from pyomo_opfcvx.proof.certificate_file import Evidence, read_document, read_evidence
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers
from pyomo_opfcvx.proof.fingerprint import fingerprint, stored_problem
from pyomo_opfcvx.proof.tree import Node, cost_bound, replay
from pyomo_opfcvx.proof.verdict import ZERO_GAP, gap_scale, relative_gap, verdict_for
from pyomo_opfcvx.results import Result, strict_json

# Another machine may round the same sums differently. The figures reported are this machine's.
_AGREEMENT = 1e-9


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


def verify(certificate: Any, case: Any, **options: Any) -> Verification:
    """Recheck a certificate, or the file that it saved, against a case.

    The problem options come from the file. Any that are given here must agree with it.
    """
    started = time.perf_counter()
    document = read_document(certificate)
    data = read_case(case)
    name = data.data["system"].get("model_name", "the network")
    ProblemOptions.from_keywords(options)  # a mistyped option is the caller's error

    def rejected(reason: str) -> Verification:
        return Verification(
            valid=False, reason=reason, case=name, seconds=time.perf_counter() - started
        )

    try:
        network = Network.from_model_data(data, ProblemOptions.from_keywords(document["problem"]))
        if fingerprint(network) != document["fingerprint"]:
            return rejected("The certificate is about another network, or other problem options.")
        asked = ProblemOptions.from_keywords(document["problem"] | options)
        wanted = stored_problem(Network.from_model_data(data, asked) if options else network)
        for key, value in wanted.items():
            if value != document["problem"][key]:
                return rejected(
                    f"The certificate has {key}={document['problem'][key]}, not {value}."
                )
        found = _recheck(document, read_evidence(document, network))
    except (CaseError, OptionError) as error:
        return rejected(f"The certificate does not fit this network: {error}.")
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        return rejected(f"The certificate is damaged ({type(error).__name__}: {error}).")
    return Verification(case=name, seconds=time.perf_counter() - started, **strict_json(found))


def _recheck(claims: dict[str, Any], evidence: Evidence) -> dict[str, Any]:
    network, point, proof = evidence.network, evidence.point, evidence.proof
    for key in ("upper_bound", "lower_bound", "gap", "max_violation"):
        if claims[key] is not None and not math.isfinite(claims[key]):
            raise ValueError(f"{key} is not finite")
    tol = nonnegative("tol", claims["tol"])
    unit = network.dispatch.costs.unit(*network.dispatch.box)
    violation = None if point is None else worst_violation(network, point)
    if violation is not None and not violation.is_tolerable:
        return _refusal(f"the point violates the {violation.where} by {violation.amount:.1e}")

    upper = math.inf if point is None else point.cost(network)
    lower, steps = _proved_bound(network, proof)
    leeway = _AGREEMENT if claims["verdict"] == "certified" else 0.0
    verdict = verdict_for(upper, lower, unit, tol + leeway)
    if point is None and math.isfinite(lower) and claims["verdict"] == "bounded":
        verdict = "bounded"  # a lower bound alone
    has_gap = verdict in ("certified", "bounded") and point is not None
    gap = max(relative_gap(upper, lower, unit), 0.0) if has_gap else math.inf
    is_dual_bound = isinstance(proof, Multipliers) and not proof.uses_cuts
    found = {
        "verdict": verdict,
        "upper_bound": upper,
        "lower_bound": min(lower, upper) if has_gap else lower,
        "gap": gap,
        "max_violation": None if violation is None else violation.amount,
        "zero_duality_gap": is_dual_bound and gap <= ZERO_GAP + _AGREEMENT,
    }
    if fault := next(_overstatements(claims, found, evidence, unit), None):
        return _refusal(fault)
    # The file chooses its own tolerance, so "certified" says little without it.
    within = f", at a tolerance of {tol:g}" if verdict == "certified" else ""
    return found | {
        "valid": True,
        "reason": f"The point and the bounds hold, and the verdict is {verdict}{within}.",
        "bound_method": claims["bound_method"],
        "tol": tol,
        "problem": network.options.to_dict(),
        "steps_checked": steps,
    }


def _proved_bound(network: Network, proof: Multipliers | Node | None) -> tuple[float, int]:
    if proof is None:
        return -math.inf, 0
    if isinstance(proof, Node):
        return replay(network, proof)
    domain = Domain.of(network) if proof.uses_cuts else None
    return cost_bound(DualFunction(network, domain), proof), 1


def _overstatements(
    claims: dict[str, Any], found: dict[str, Any], evidence: Evidence, unit: float
) -> Iterator[str]:
    """Each comparison is written so that a NaN fails it."""
    cost, claimed = found["upper_bound"], claims["upper_bound"]
    if claimed is not None and not abs(claimed - cost) <= _AGREEMENT * gap_scale(claimed, unit):
        yield f"the point costs {cost:.10g}, not {claimed:.10g}"
    bound, claimed = found["lower_bound"], claims["lower_bound"]
    if claimed is not None and not claimed <= bound + _AGREEMENT * gap_scale(claimed, unit):
        yield f"the multipliers prove a lower bound of {bound:.10g}, not {claimed:.10g}"
    for key, name in (("max_violation", "largest violation"), ("gap", "gap")):
        if None not in (claims[key], found[key]) and not claims[key] >= found[key] - 2 * _AGREEMENT:
            yield f"the {name} is {found[key]:.3g}, not {claims[key]:.3g}"
    if evidence.point is not None:
        yield from _misdescriptions(claims, evidence.network, evidence.point)
    if claims["verdict"] != found["verdict"]:
        yield f"the evidence supports the verdict {found['verdict']}, not {claims['verdict']}"
    if claims["zero_duality_gap"] and not found["zero_duality_gap"]:
        yield "the evidence does not show a zero duality gap"


def _misdescriptions(claims: dict[str, Any], network: Network, point: Point) -> Iterator[str]:
    shifts, claimed = phase_shifts(network, point), claims["phase_shifts"] or {}
    errors = (math.remainder(claimed[line] - angle, 360) for line, angle in shifts.items())
    if claimed.keys() != shifts.keys() or not all(abs(error) <= _AGREEMENT for error in errors):
        yield "the point has other phase shifts"
    if (claims["oversatisfaction"] or {}) != over_delivery(network, point):
        yield "the point over-delivers other amounts of power"


def _refusal(fault: str) -> dict[str, Any]:
    return {"valid": False, "reason": f"The certificate does not hold: {fault}."}

"""Recheck a certificate file from the network data alone: no solver, and no Pyomo model."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from os import PathLike
from typing import Any

from pyomo_opfcvx.certification.certificate_file import Evidence, read_document, read_evidence
from pyomo_opfcvx.certification.chain import Node, cost_bound, replay
from pyomo_opfcvx.certification.dual_function import DualFunction, Multipliers
from pyomo_opfcvx.certification.fingerprint import fingerprint
from pyomo_opfcvx.certification.gaps import ZERO_GAP, gap_scale, relative_gap, verdict_for
from pyomo_opfcvx.certification.result import Report, strict_json
from pyomo_opfcvx.errors import CaseError, OptionError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import ProblemOptions, nonnegative
from pyomo_opfcvx.network.point import phase_shifts, worst_violation

# Another machine may round the same sums differently. The figures reported are this machine's.
_AGREEMENT = 1e-9


@dataclass(frozen=True, kw_only=True)
class Verification(Report):
    """Whether a certificate's claims hold. Every figure is recomputed, and none copied."""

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


def verify(certificate: str | PathLike[str], case: Any, **options: Any) -> Verification:
    """Recheck a file from `Certificate.save` against a case.

    The problem options come from the file. Any that are given here must agree with it.
    """
    started = time.perf_counter()
    document, data = read_document(certificate), read_case(case)
    name = data.data["system"].get("model_name", "the network")
    asked = ProblemOptions.from_keywords(options)

    def rejected(reason: str) -> Verification:
        return Verification(
            valid=False, reason=reason, case=name, seconds=time.perf_counter() - started
        )

    try:
        network = Network.from_model_data(data, ProblemOptions.from_keywords(document["problem"]))
        if fingerprint(network) != document["fingerprint"]:
            return rejected("The certificate is about another network, or other problem options.")
        if options and fingerprint(Network.from_model_data(data, asked)) != document["fingerprint"]:
            return rejected(
                f"The certificate is about other problem options: {document['problem']}."
            )
        found = _recheck(document, read_evidence(document, network))
    except (CaseError, OptionError) as error:
        return rejected(f"The certificate does not fit this network: {error}.")
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        return rejected(f"The certificate is damaged ({type(error).__name__}: {error}).")
    return Verification(case=name, seconds=time.perf_counter() - started, **strict_json(found))


def _same_angles(claimed: dict[str, float] | None, found: dict[str, float]) -> bool:
    return all(
        abs(math.remainder(angle - found[line], 360)) <= _AGREEMENT
        for line, angle in (claimed or {}).items()
    )


def _recheck(claims: dict[str, Any], evidence: Evidence) -> dict[str, Any]:
    network, point, proof = evidence.network, evidence.point, evidence.proof
    tol, unit = (
        nonnegative("tol", claims["tol"]),
        network.dispatch.costs.unit(*network.dispatch.box),
    )
    for key in ("upper_bound", "lower_bound", "gap", "max_violation"):
        if claims[key] is not None and not math.isfinite(claims[key]):
            raise ValueError(f"{key} is not finite")
    faults, upper, violation = [], math.inf, None
    if point is not None:
        violation = worst_violation(network, point)
        if violation.is_tolerable:
            upper = point.cost(network)
        else:
            faults.append(f"the point violates the {violation.where} by {violation.amount:.1e}")
        stated = claims["max_violation"]
        if not faults and stated is not None and stated < violation.amount - _AGREEMENT:
            faults.append(f"the largest violation is {violation.amount:.1e}, not {stated:.1e}")
        if not faults and not _same_angles(claims["phase_shifts"], phase_shifts(network, point)):
            faults.append("the point has other phase shifts")
    lower, steps = -math.inf, 0
    if isinstance(proof, Node):
        lower, steps = replay(network, proof)
    elif proof is not None:
        domain = Domain.of(network) if proof.uses_cuts else None
        lower, steps = cost_bound(DualFunction(network, domain), proof), 1

    verdict = verdict_for(upper, lower, unit, tol + _AGREEMENT * (claims["verdict"] == "certified"))
    if point is None and math.isfinite(lower) and claims["verdict"] == "bounded":
        verdict = "bounded"  # a lower bound alone
    has_gap = verdict in ("certified", "bounded") and point is not None
    gap = max(relative_gap(upper, lower, unit), 0.0) if has_gap else math.inf
    is_dual_bound = isinstance(proof, Multipliers) and not proof.uses_cuts

    if (
        (claimed := claims["upper_bound"]) is not None
        and not faults
        and not (abs(claimed - upper) <= _AGREEMENT * gap_scale(claimed, unit))
    ):
        faults.append(f"the point costs {upper:.10g}, not {claimed:.10g}")
    if (claimed := claims["lower_bound"]) is not None and not (
        claimed <= lower + _AGREEMENT * gap_scale(claimed, unit)
    ):
        faults.append(f"the multipliers prove a lower bound of {lower:.10g}, not {claimed:.10g}")
    if not faults and claims["gap"] is not None and not claims["gap"] >= gap - 2 * _AGREEMENT:
        faults.append(f"the gap is {gap:.3g}, not {claims['gap']:.3g}")
    if not faults and claims["verdict"] != verdict:
        faults.append(f"the evidence supports the verdict {verdict}, not {claims['verdict']}")
    if (
        not faults
        and claims["zero_duality_gap"]
        and not (is_dual_bound and gap <= ZERO_GAP + _AGREEMENT)
    ):
        faults.append("the evidence does not show a zero duality gap")
    if faults:
        return {"valid": False, "reason": f"The certificate does not hold: {'; '.join(faults)}."}
    # The file chooses its own tolerance, so "certified" says little without it.
    within = f", at a tolerance of {tol:g}" if verdict == "certified" else ""
    return {
        "valid": True,
        "reason": f"Every claim of the certificate holds; its verdict is {verdict}{within}.",
        "verdict": verdict,
        "upper_bound": upper,
        "lower_bound": min(lower, upper) if has_gap else lower,
        "gap": gap,
        "max_violation": None if violation is None else violation.amount,
        "bound_method": claims["bound_method"],
        "zero_duality_gap": is_dual_bound and gap <= ZERO_GAP,
        "tol": tol,
        "problem": network.options.to_dict(),
        "steps_checked": steps,
    }

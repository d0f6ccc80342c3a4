"""Recheck a certificate file from the network data alone: no solver, and no Pyomo model."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from egret.data.model_data import ModelData

from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import ProblemOptions
from pyomo_opfcvx.network.point import Point, over_delivery, phase_shifts, worst_violation
from pyomo_opfcvx.network.ranges import whole_domain
from pyomo_opfcvx.proof.certificate_file import CaseEvidence
from pyomo_opfcvx.proof.claims import (
    AGREEMENT,
    Recomputed,
    Rejected,
    Verification,
    judge,
    refusal,
    verification,
)
from pyomo_opfcvx.proof.fingerprint import fingerprint, stored_problem
from pyomo_opfcvx.proof.tree import is_dual_bound, proved_bound
from pyomo_opfcvx.proof.verdict import ZERO_GAP, dispatch_zero_margin, relative_gap


def verify_case(document: dict[str, Any], case: Any, options: dict[str, Any]) -> Verification:
    """The problem options come from the file. Any that are given here must agree with it."""
    started, data = time.perf_counter(), read_case(case)
    name = data.data["system"].get("model_name", "the network")
    ProblemOptions.from_keywords(options)  # a mistyped option is the caller's error
    return verification(name, lambda: _recheck(document, data, options), started)


def _recheck(document: dict[str, Any], data: ModelData, options: dict[str, Any]) -> dict[str, Any]:
    if document.get("model"):
        raise Rejected("The certificate is about a Pyomo model; pass that model to opf.verify.")
    network = Network.from_model_data(data, ProblemOptions.from_keywords(document["problem"]))
    if fingerprint(network) != document["fingerprint"]:
        raise Rejected(
            "The certificate is about another network, or other problem options. "
            f"It names {document.get('case', 'no case')}."
        )
    asked = ProblemOptions.from_keywords(document["problem"] | options)
    wanted = stored_problem(Network.from_model_data(data, asked) if options else network)
    for key, value in wanted.items():
        if value != document["problem"][key]:
            raise Rejected(f"The certificate has {key}={document['problem'][key]}, not {value}.")
    evidence = CaseEvidence.from_json(document, network)
    lower, steps = proved_bound(evidence.dual, whole_domain(network), evidence.proof)
    facts = Recomputed(lower=lower, steps=steps, is_dual_bound=is_dual_bound(evidence.proof))
    if (point := evidence.point) is not None:
        facts = replace(facts, violation=(violation := worst_violation(network, point)))
        if violation.is_tolerable:
            margin, faults = (
                dispatch_zero_margin(network, point),
                _misdescriptions(document, network, point),
            )
            facts = replace(facts, upper=point.cost(network), zero_margin=margin, faults=faults)
            _refuse_gain_from_limits(document, facts, point.within_limits(network).cost(network))
    return judge(document, facts) | {"problem": network.options.to_dict()}


def _refuse_gain_from_limits(claims: dict[str, Any], facts: Recomputed, honest: float) -> None:
    """A point may pass its limits by the tolerance, but that must not be what certifies it."""
    claimed, true = (
        relative_gap(cost, facts.lower, facts.zero_margin) for cost in (facts.upper, honest)
    )
    if claims["verdict"] == "certified" and true > max(claimed, claims["tol"]) + 2 * ZERO_GAP:
        raise refusal(f"with its powers inside their limits, the point costs {honest:.10g}")


def _misdescriptions(claims: dict[str, Any], network: Network, point: Point) -> Iterator[str]:
    shifts, claimed = phase_shifts(network, point), claims["phase_shifts"] or {}
    errors = (math.remainder(claimed[line] - angle, 360) for line, angle in shifts.items())
    if claimed.keys() != shifts.keys() or not all(abs(error) <= AGREEMENT for error in errors):
        yield "the point has other phase shifts"
    if (claims["oversatisfaction"] or {}) != over_delivery(network, point):
        yield "the point over-delivers other amounts of power"

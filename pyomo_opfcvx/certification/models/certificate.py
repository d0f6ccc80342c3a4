"""A model's certificate: what is stored, and how it is rechecked without a solver."""

from __future__ import annotations

import hashlib
import math
import time
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.proof.claims import Recomputed, Rejected, Verification, judge, verification
from pyomo_opfcvx.proof.stored_proofs import number, proof_from_json, proof_to_json
from pyomo_opfcvx.proof.tree import Proof, is_dual_bound, proved_bound

if TYPE_CHECKING:
    from pyomo_opfcvx.certification.models.problem import ModelProblem


@dataclass(eq=False)
class IntegerNode:
    """A proof about some ranges of the integers, then perhaps a split of one of them."""

    proof: Proof | None
    split: tuple[int, int] | None = None  # a variable's position, and the lower half's last value
    children: list[IntegerNode] = field(default_factory=list)

    def halves(self, ranges: Array) -> tuple[Array, Array]:
        assert self.split is not None
        (k, last), below, above = self.split, ranges.copy(), ranges.copy()
        if not (k >= 0 and ranges[0, k] <= last < ranges[1, k] and abs(last) < 2**52):
            raise ValueError("a split lies outside its variable's range")
        below[1, k], above[0, k] = last, last + 1
        return below, above


class ModelEvidence:
    """It holds nothing of the model, which may change or be too large to keep."""

    network = None

    def __init__(
        self, problem: ModelProblem, point: Array | None, proof: Proof | IntegerNode | None
    ) -> None:
        self.proof, self._fingerprint = proof, _fingerprint(problem)
        self._integers = [variable.name for variable in problem.integers]
        self._point = None
        if point is not None:
            self._point = dict(zip((v.name for v in problem.points.variables), point.tolist()))

    def to_json(self) -> dict[str, Any]:
        nodes = []
        pending = [self.proof if isinstance(self.proof, IntegerNode) else IntegerNode(self.proof)]
        while pending:
            node = pending.pop()
            nodes.append(proof_to_json(node.proof) | {"split": node.split})
            pending += reversed(node.children)
        model = {"integers": self._integers, "nodes": nodes}
        return {"model": model, "fingerprint": self._fingerprint, "point": self._point}


def verify_model(document: dict[str, Any], problem: ModelProblem) -> Verification:
    """The model's variables keep their values."""
    started = time.perf_counter()
    try:
        return verification(problem.name, lambda: _recheck(document, problem), started)
    finally:
        problem.points.restore()


def _recheck(document: dict[str, Any], problem: ModelProblem) -> dict[str, Any]:
    if not document.get("model"):
        raise Rejected("The certificate is about network data; pass that case to verify.")
    if document["fingerprint"] != _fingerprint(problem):
        raise Rejected("The certificate is about another model, or the model has changed since.")
    facts = _replay(document["model"]["nodes"], problem)
    if (stored := document["point"]) is not None:
        points = problem.points
        points.write(np.array([number(stored[variable.name]) for variable in points.variables]))
        found = points.checked()
        facts = replace(facts, violation=found.violation, upper=found.cost)
        if found.violation.is_tolerable:
            facts = replace(facts, zero_margin=problem.zero_margin(found.point))
    return judge(document, facts)


def _replay(nodes: list[dict[str, Any]], problem: ModelProblem) -> Recomputed:
    overall, count, proof = math.inf, 0, None
    pending = [(problem.ranges, -math.inf)]
    for entry in nodes:
        ranges, bound = pending.pop()
        if entry["multipliers"] is not None or entry["tree"] is not None:
            part = problem if ranges is problem.ranges else problem.narrowed(ranges)
            value, steps = proved_bound(
                part.dual, part.domain, proof := proof_from_json(entry, part.dual)
            )
            bound, count = max(bound, value), count + steps
        if entry["split"] is None:
            overall = min(overall, bound)
        else:
            k, last = map(int, entry["split"])
            pending += [(half, bound) for half in IntegerNode(None, (k, last)).halves(ranges)[::-1]]
    overall = min([overall, *(bound for _, bound in pending)])
    return Recomputed(
        lower=overall, steps=count, is_dual_bound=len(nodes) == 1 and is_dual_bound(proof)
    )


def _fingerprint(problem: ModelProblem) -> str:
    """It names the cause when a model has changed. The check itself does not rest on it."""
    conic, digest = problem.conic, hashlib.sha256()
    matrix = conic.matrix.sorted_indices()
    parts = (
        conic.squares,
        conic.linear,
        [conic.constant],
        matrix.data,
        conic.offset,
        conic.lower,
        conic.upper,
    )
    # Seven digits, so that the last bits of a model's own arithmetic seldom matter.
    digest.update((np.concatenate(parts) + 0.0).astype("<f4").tobytes())
    digest.update(np.concatenate([matrix.indptr, matrix.indices]).astype("<i8").tobytes())
    return f"sha256:{digest.hexdigest()}"

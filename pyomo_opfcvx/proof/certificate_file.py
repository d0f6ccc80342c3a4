"""The certificate file format; docs/certificates.md describes it."""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import CertificateError
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point
from pyomo_opfcvx.proof.compressed_multipliers import factor_from_entries
from pyomo_opfcvx.proof.dual_function import FAMILIES, Multipliers
from pyomo_opfcvx.proof.fingerprint import fingerprint, stored_problem
from pyomo_opfcvx.proof.tree import Node, Probe, Round, Split

FORMAT, VERSION = "pyomo-opfcvx certificate", 1
_LIBRARIES = (
    "pyomo-opfcvx",
    "pyomo",
    "numpy",
    "scipy",
    "clarabel",
    "casadi",
    "mosek",
    "gridx-egret",
)


@dataclass(frozen=True, eq=False)
class Evidence:
    network: Network
    point: Point | None
    proof: Multipliers | Node | None


def certificate_text(result: dict[str, Any], evidence: Evidence) -> str:
    point, proof = evidence.point, evidence.proof
    document = {
        "format": FORMAT,
        "version": VERSION,
        **result,
        "problem": stored_problem(evidence.network),
        "fingerprint": fingerprint(evidence.network),
        "libraries": {name: version for name in _LIBRARIES if (version := _installed(name))},
        "point": None if point is None else {k: v.tolist() for k, v in vars(point).items()},
        "multipliers": _multipliers_to_json(proof) if isinstance(proof, Multipliers) else None,
        "tree": _tree_to_json(proof) if isinstance(proof, Node) else None,
    }
    entries = (f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    return "{\n" + ",\n".join(entries) + "\n}\n"


def read_document(path: Any) -> dict[str, Any]:
    """The content of a certificate file, or of the one that a result would save."""
    if hasattr(path, "lower_bound") and hasattr(path, "to_json"):
        return json.loads(path.to_json())
    order = "; the certificate comes first, and then the case"
    if not isinstance(path, str | PathLike):
        raise CertificateError(f"a {type(path).__name__} is not a certificate or its file{order}")
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise CertificateError(f"cannot read {path}: {error.strerror}{order}") from None
    except (ValueError, RecursionError) as error:
        raise CertificateError(
            f"{path} is not a certificate: it is not valid JSON ({error})"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise CertificateError(
            f"{path} is not a certificate; `opfcvx certify --output FILE` writes one"
        )
    if document.get("version") != VERSION:
        raise CertificateError(
            f"{path} has format version {document.get('version')!r}, and this release reads "
            f"version {VERSION}; upgrade pyomo-opfcvx"
        )
    return document


def read_evidence(document: dict[str, Any], network: Network) -> Evidence:
    """Raises ValueError, TypeError or LookupError if a part does not fit the network."""
    graph, stored = network.graph, document["point"]
    sizes = {
        "vm": graph.bus_count,
        "va": graph.bus_count,
        "dispatch": network.dispatch.size,
        "shift": graph.line_count,
    }
    point = (
        None if stored is None else Point(**{k: _numbers(stored[k], n) for k, n in sizes.items()})
    )
    proof: Multipliers | Node | None = None
    if document["tree"] is not None:
        proof = _tree_from_json(document["tree"], network)
    elif document["multipliers"] is not None:
        proof = _multipliers_from_json(document["multipliers"], network)
    return Evidence(network, point, proof)


def _installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _numbers(stored: Any, length: int | None = None) -> Array:
    values = np.array(stored, dtype=float)
    if values.ndim != 1 or length not in (None, len(values)) or not np.isfinite(values).all():
        raise ValueError("a list of numbers has the wrong length, or one that is not finite")
    return values


def _multipliers_to_json(multipliers: Multipliers) -> dict[str, Any]:
    factor = multipliers.factor.tocoo()
    return {
        "cost_weight": multipliers.cost_weight,
        "active_balance": multipliers.balance.real.tolist(),
        "reactive_balance": multipliers.balance.imag.tolist(),
        "active_flow": multipliers.apparent.real.tolist(),
        "reactive_flow": multipliers.apparent.imag.tolist(),
        "capability": multipliers.capability.tolist(),
        "inequalities": {
            f: row.tolist() for f, row in zip(FAMILIES, multipliers.inequalities) if row.any()
        },
        "factor": {
            "real": factor.data.real.tolist(),
            "imag": factor.data.imag.tolist(),
            "row": factor.row.tolist(),
            "column": factor.col.tolist(),
        },
    }


def _multipliers_from_json(stored: dict[str, Any], network: Network) -> Multipliers:
    blank = Multipliers.zeros(network)
    for family, row in stored["inequalities"].items():
        blank.inequalities[FAMILIES.index(family)] = _numbers(row, blank.inequalities.shape[1])
    real, imag, row, column = (
        _numbers(stored["factor"][k]) for k in ("real", "imag", "row", "column")
    )

    def joined(name: str, like: Array) -> Array:
        active, reactive = (
            _numbers(stored[f"{p}_{name}"], len(like)) for p in ("active", "reactive")
        )
        return active + 1j * reactive

    return Multipliers(
        _number(stored["cost_weight"]),
        joined("balance", blank.balance),
        joined("flow", blank.apparent),
        blank.inequalities,
        _numbers(stored["capability"], len(blank.capability)),
        factor_from_entries(real + 1j * imag, row, column, blank.factor.shape[0]),
    )


def _number(stored: Any) -> float:
    return _numbers([stored], 1).item()


def _tree_to_json(root: Node) -> list[dict[str, Any]]:
    """The nodes in depth-first order, so that no depth of tree can overflow a JSON reader."""
    nodes, pending = [], [root]
    while pending:
        node = pending.pop()
        steps = [
            {"multipliers": base64.b64encode(step).decode()}
            if isinstance(step, bytes)
            else {
                "cutoff": step.cutoff if step.cutoff < np.inf else None,
                "probes": [
                    vars(p) | {"multipliers": base64.b64encode(m).decode()} for p, m in step.steps
                ],
            }
            for step in node.steps
        ]
        nodes.append({"steps": steps, "split": node.split and vars(node.split)})
        pending += reversed(node.children)
    return nodes


def _tree_from_json(stored: list[dict[str, Any]], network: Network) -> Node:
    domain = Domain.of(network)

    def place(item: dict[str, Any]) -> tuple[str, int]:
        if item["element"] not in range(domain.range_of(item["quantity"]).shape[1]):
            raise ValueError("a step names a bus or line that the network does not have")
        return item["quantity"], int(item["element"])

    def probe(item: dict[str, Any]) -> tuple[Probe, bytes]:
        heading = _number(item["heading"])
        if abs(heading) > 100 or (item["quantity"] != "angle" and abs(heading) != 1):
            raise ValueError("a probe has an impossible heading")
        return Probe(*place(item), heading), base64.b64decode(item["multipliers"])

    pending = [root := Node()]
    for entry in stored:
        node = pending.pop()
        for step in entry["steps"]:
            if "probes" in step:
                cutoff = np.inf if step["cutoff"] is None else _number(step["cutoff"])
                node.steps.append(Round(cutoff, [probe(item) for item in step["probes"]]))
            else:
                node.steps.append(base64.b64decode(step["multipliers"]))
        if entry["split"] is not None:
            node.split = Split(*place(entry["split"]), _number(entry["split"]["at"]))
            node.children = [Node(), Node()]
            pending += reversed(node.children)
    return root

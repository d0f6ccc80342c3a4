"""The certificate file format; docs/certificates.md describes it."""

from __future__ import annotations

import json
from dataclasses import dataclass
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

from pyomo_opfcvx.errors import CertificateError
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point
from pyomo_opfcvx.proof.dual_function import DualFunction
from pyomo_opfcvx.proof.fingerprint import fingerprint, stored_problem
from pyomo_opfcvx.proof.stored_proofs import numbers, proof_from_json, proof_to_json
from pyomo_opfcvx.proof.tree import Proof
from pyomo_opfcvx.proof.version1 import proof_from_version1

FORMAT, VERSION = "pyomo-opfcvx certificate", 2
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


class Evidence(Protocol):
    def to_json(self) -> dict[str, Any]:
        """The keys of a certificate file that say what it is about, and prove its claims."""


@dataclass(frozen=True, eq=False)
class CaseEvidence:
    dual: DualFunction
    point: Point | None
    proof: Proof | None

    @property
    def network(self) -> Network:
        return self.dual.network

    def to_json(self) -> dict[str, Any]:
        point = self.point and {name: part.tolist() for name, part in vars(self.point).items()}
        return {
            "problem": stored_problem(self.network),
            "fingerprint": fingerprint(self.network),
            "point": point,
            **proof_to_json(self.proof),
        }

    @classmethod
    def from_json(cls, document: dict[str, Any], network: Network) -> CaseEvidence:
        """Raises ValueError, TypeError or LookupError if a part does not fit the network."""
        graph, stored, dual = network.graph, document["point"], DualFunction(network)
        sizes = {
            "vm": graph.bus_count,
            "va": graph.bus_count,
            "dispatch": network.dispatch.size,
            "shift": graph.line_count,
        }
        point = (
            None
            if stored is None
            else Point(**{k: numbers(stored[k], n) for k, n in sizes.items()})
        )
        read = proof_from_version1 if document["version"] == 1 else proof_from_json
        return cls(dual, point, read(document, dual))


def certificate_text(result: dict[str, Any], evidence: Evidence) -> str:
    libraries = {name: version for name in _LIBRARIES if (version := _installed(name))}
    document = {"format": FORMAT, "version": VERSION, **result, "libraries": libraries}
    document |= evidence.to_json()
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
    if document.get("version") not in range(1, VERSION + 1):
        raise CertificateError(
            f"{path} has format version {document.get('version')!r}, and this release reads "
            f"versions up to {VERSION}; upgrade pyomo-opfcvx"
        )
    return document


def _installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None

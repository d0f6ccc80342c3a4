"""Pyomo blocks for AC optimal power flow and its convex relaxations, with checked certificates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import pyomo_opfcvx.model.registry
import pyomo_opfcvx.solvers.registry  # noqa: F401
from pyomo_opfcvx.errors import (
    CaseError,
    CertificateError,
    ModelError,
    OpfcvxError,
    OptionError,
    SolverUnavailableError,
)

_HOMES = {
    "PSDConstraint": "algebra.psd",
    "read_case": "io",
    "OPFBlock": "model.block",
    **dict.fromkeys(["certify", "bound", "compare"], "certification.driver"),
    "voltage_cones": "model.products",
    "dual_opf": "certification.dual_opf",
    "inspect": "certification.guarantees",
    "recover": "certification.construction",
    "place_shifters": "certification.placement",
    "verify": "certification.verification",
    "study": "studies.runner",
    "read_study": "studies.folder",
    "format_table": "studies.export",
    "figures": "studies.plots",
    "write_report": "studies.report",
    **dict.fromkeys(["AC", "ROPF1", "ROPF2", "ROPF3", "Chordal"], "model.formulations"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

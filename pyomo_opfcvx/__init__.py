"""Pyomo blocks for AC optimal power flow and its convex relaxations, with checked certificates.

Importing the package registers the solvers `opfcvx.interior`, `opfcvx.clarabel`, `opfcvx.mosek`
and `opfcvx.ipopt`, and the transformation `opfcvx.relax`. The names below are the whole public
interface; each loads on first use, which keeps start-up short.
"""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_opfcvx.errors import (
    CaseError,
    CertificateError,
    ModelError,
    OpfcvxError,
    OptionError,
    SolverUnavailableError,
)
from pyomo_opfcvx.relaxing import registry as _transformations
from pyomo_opfcvx.solvers import registry as _solvers

if TYPE_CHECKING:
    from pyomo_opfcvx.algebra.psd import PSDConstraint
    from pyomo_opfcvx.certification.driver import bound, certify, compare
    from pyomo_opfcvx.certification.loadability import loadability
    from pyomo_opfcvx.certification.recovery import recover
    from pyomo_opfcvx.certification.result import Certificate
    from pyomo_opfcvx.certification.shifter_placement import place_shifters
    from pyomo_opfcvx.certification.subjects import inspect, verify
    from pyomo_opfcvx.io import case_names, read_case, validate
    from pyomo_opfcvx.model.block import OPFBlock
    from pyomo_opfcvx.model.formulations import AC, ROPF1, ROPF2, ROPF3, Chordal
    from pyomo_opfcvx.relaxing.hints import Polar, Rectangular
    from pyomo_opfcvx.relaxing.products import voltage_cones
    from pyomo_opfcvx.studies.folder import read_study
    from pyomo_opfcvx.studies.report.figures.catalog import figures
    from pyomo_opfcvx.studies.report.page import write_report
    from pyomo_opfcvx.studies.runner import study
    from pyomo_opfcvx.studies.tables.markup import format_table
    from pyomo_opfcvx.theory.dual_opf import dual_opf

_HOMES = {
    "PSDConstraint": "algebra.psd",
    "loadability": "certification.loadability",
    "recover": "certification.recovery",
    **dict.fromkeys(["bound", "certify", "compare"], "certification.driver"),
    "dual_opf": "theory.dual_opf",
    "inspect": "certification.subjects",
    "place_shifters": "certification.shifter_placement",
    "Certificate": "certification.result",
    "verify": "certification.subjects",
    **dict.fromkeys(["case_names", "read_case", "validate"], "io"),
    "OPFBlock": "model.block",
    **dict.fromkeys(["AC", "ROPF1", "ROPF2", "ROPF3", "Chordal"], "model.formulations"),
    **dict.fromkeys(["Polar", "Rectangular"], "relaxing.hints"),
    "voltage_cones": "relaxing.products",
    "format_table": "studies.tables.markup",
    "read_study": "studies.folder",
    "figures": "studies.report.figures.catalog",
    "write_report": "studies.report.page",
    "study": "studies.runner",
}

__all__ = [
    "AC",
    "ROPF1",
    "ROPF2",
    "ROPF3",
    "CaseError",
    "Certificate",
    "CertificateError",
    "Chordal",
    "ModelError",
    "OPFBlock",
    "OpfcvxError",
    "OptionError",
    "PSDConstraint",
    "Polar",
    "Rectangular",
    "SolverUnavailableError",
    "bound",
    "case_names",
    "certify",
    "compare",
    "dual_opf",
    "figures",
    "format_table",
    "inspect",
    "loadability",
    "place_shifters",
    "read_case",
    "read_study",
    "recover",
    "study",
    "validate",
    "verify",
    "voltage_cones",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("pyomo-opfcvx")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

"""What tables, figures and reports are made from: a certificate, a study's table, or its folder."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.proof.certificate_file import CaseEvidence
from pyomo_opfcvx.studies.folder import read_study
from pyomo_opfcvx.studies.runs import Run
from pyomo_opfcvx.studies.tables.rows import to_frame

_NEEDED = (
    "case relaxation load_scale scenario buses verdict reason upper_bound lower_bound gap seconds"
)


def as_table(results: Any, needed: list[str] | None = None) -> pd.DataFrame:
    """A certificate becomes a study of one run."""
    if isinstance(results, Certificate):
        buses = None if (network := network_of(results)) is None else network.graph.bus_count
        row = Run(results.case, "auto", 1.0, 0).row(**{"buses": buses} | results.to_dict())
        results = to_frame([row])
    elif isinstance(results, str | os.PathLike):
        results = read_study(results)
    elif not isinstance(results, pd.DataFrame):
        raise OptionError(
            f"give a certificate, a study's DataFrame or its folder, not {type(results).__name__}"
        )
    return with_columns(results, needed or _NEEDED.split()).reset_index(drop=True)


def with_columns(frame: pd.DataFrame, needed: Sequence[str]) -> pd.DataFrame:
    if missing := [str(name) for name in needed if name not in frame]:
        raise OptionError(
            f"the table has no column {', '.join(missing)}; "
            f"it has {', '.join(map(str, frame.columns))}"
        )
    return frame


def network_of(result: Certificate) -> Network | None:
    """A case's network. The result of a Pyomo model keeps none."""
    return result._evidence.network if isinstance(result._evidence, CaseEvidence) else None


def minimises_cost(result: Certificate) -> bool:
    """Whether prices are known to be in dollars. A model's own objective may be anything."""
    return (result.problem or {}).get("objective") == "cost"

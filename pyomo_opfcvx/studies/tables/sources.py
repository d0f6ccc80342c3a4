"""What tables, figures and reports are made from: a certificate, a study's table, or its folder."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.errors import CaseError, OptionError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.studies.folder import read_study
from pyomo_opfcvx.studies.runs import Run
from pyomo_opfcvx.studies.tables.rows import to_frame

_NEEDED = (
    "case relaxation load_scale scenario buses verdict reason upper_bound lower_bound gap seconds"
)


def as_table(results: Any, needed: list[str] | None = None) -> pd.DataFrame:
    """A certificate becomes a study of one run."""
    if isinstance(results, Certificate):
        graph = graph_of(results, results.case)
        buses = None if graph is None else graph.bus_count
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


def graph_of(results: Certificate | pd.DataFrame, case: str) -> Graph | None:
    """None where the network is not at hand, as for a user's Pyomo model."""
    if isinstance(results, Certificate):
        return None if results._evidence is None else results._evidence.network.graph
    try:
        return Network.from_model_data(read_case(results.attrs["networks"][case])).graph
    except (KeyError, CaseError):
        return None

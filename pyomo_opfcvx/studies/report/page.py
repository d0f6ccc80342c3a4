"""The report: one HTML file that needs no network."""

import base64
import hashlib
import io
import os
import warnings
from importlib import metadata, resources
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.files import check_writable, write_atomically
from pyomo_opfcvx.studies.report.figures.catalog import figures
from pyomo_opfcvx.studies.tables.columns import problem_columns, title_of
from pyomo_opfcvx.studies.tables.sources import as_table
from pyomo_opfcvx.studies.text import counted, encodable, records, shown

_VERDICTS = ("certified", "bounded", "infeasible", "inconclusive", "error")
_CAPTIONS = {
    "gap_by_relaxation": "The gap is (upper − lower) / |upper|. An open gap does not show that "
    "the solution is suboptimal: the relaxation may be weak.",
    "time_by_size": "Wall time of each run: the local solves and the bound together.",
    "gap_by_load": "With random scenarios, the line is their median and the band their range.",
    "local_optima": "Each dot is a distinct local optimum, labelled with its cost and the number "
    "of solves that reached it.",
    "network": "Where the gap is open, colour marks the lines and cycles on which the relaxed "
    "solution is furthest from rank one; thicker is worse. Positions are not geographic.",
}


def write_report(results: Any, path: str | os.PathLike[str]) -> None:
    """Write the HTML report of a certificate, a study's DataFrame or its folder."""
    check_writable(path)
    frame, is_single = as_table(results), isinstance(results, Certificate)
    script = _asset("report.js")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals |= {"shown": shown, "title_of": title_of, "counted": counted}
    page = environment.from_string(_asset("report.html")).render(
        single=results.to_dict() if is_single else None,
        pictures=_pictures(results if is_single else frame),
        style=_asset("report.css"),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=metadata.version("pyomo-opfcvx"),
        **_overview(frame),
    )
    write_atomically(path, encodable(page))


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _overview(frame: pd.DataFrame) -> dict[str, Any]:
    results = ["relaxation", "verdict", "upper_bound", "lower_bound", "gap", "bound_method"]
    columns = [name for name in (*problem_columns(frame), *results, "seconds") if name in frame]
    counts = frame["verdict"].value_counts()
    return {
        "rows": records(frame),
        "columns": columns,
        "numeric": [name for name in columns if pd.api.types.is_numeric_dtype(frame[name])],
        "counts": {verdict: int(counts[verdict]) for verdict in _VERDICTS if verdict in counts},
        "case_count": frame["case"].nunique(),
        "total_seconds": frame["seconds"].sum(),
        "settings": frame.attrs.get("settings"),
    }


def _pictures(results: Any) -> list[dict[str, str]]:
    # The report looks the same whatever style, or TeX mode, the caller has set.
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "report"})
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        return [
            {
                "title": figure.get_suptitle(),
                "svg": _svg(figure),
                "caption": _CAPTIONS.get(name, ""),
            }
            for name, figure in figures(results).items()
        ]


def _svg(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return base64.b64encode(image.getvalue()).decode()

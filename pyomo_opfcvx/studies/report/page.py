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

from pyomo_opfcvx.certification.explanation.wording import describe_limit
from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.files import check_writable, write_atomically
from pyomo_opfcvx.studies.report.figures.canvas import NARROW
from pyomo_opfcvx.studies.report.figures.catalog import figures
from pyomo_opfcvx.studies.report.listings import limit_listings, listings, solution_listings
from pyomo_opfcvx.studies.tables import columns
from pyomo_opfcvx.studies.tables.sources import as_table
from pyomo_opfcvx.studies.text import counted, encodable, records, shown

_VERDICTS = ("certified", "bounded", "infeasible", "inconclusive", "error")
_OF_A_RUN = "relaxation verdict upper_bound lower_bound gap bound_method seconds"
_PIXELS_PER_INCH = 96


def write_report(results: Any, path: str | os.PathLike[str]) -> None:
    """Write the HTML report of a certificate, a study's DataFrame or its folder."""
    check_writable(path)
    if isinstance(results, Certificate):
        template, content = "certificate.html", _of_certificate(results)
    else:
        template, content = "study.html", _of_study(as_table(results))
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers = (shown, counted, columns.title_of, describe_limit)
    environment.globals |= {helper.__name__: helper for helper in helpers}
    script = _asset("report.js")
    page = environment.get_template(template).render(
        style=_asset("report.css"),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=metadata.version("pyomo-opfcvx"),
        **content,
    )
    write_atomically(path, encodable(page))


def _asset(name: str) -> str:
    return resources.files(f"{__package__}.templates").joinpath(name).read_text(encoding="utf-8")


def _of_certificate(result: Certificate) -> dict[str, Any]:
    return {
        "result": result.to_dict(),
        "tables": listings(result),
        "limits": limit_listings(result),
        "solution": solution_listings(result),
        "pictures": _pictures(result),
    }


def _of_study(frame: pd.DataFrame) -> dict[str, Any]:
    names = [*columns.problem_columns(frame), *_OF_A_RUN.split()]
    counts, several = frame["verdict"].value_counts(), columns.has_several_relaxations(frame)
    return {
        "rows": records(frame),
        "runs": [columns.column(frame, name) for name in names if name in frame],
        "gaps": columns.side_by_side(frame, ["gap"]) if several else [],
        "counts": {verdict: int(counts[verdict]) for verdict in _VERDICTS if verdict in counts},
        "case_count": frame["case"].nunique(),
        "total_seconds": frame["seconds"].sum(),
        "settings": frame.attrs.get("settings"),
        "pictures": _pictures(frame),
    }


def _pictures(results: Any) -> dict[str, dict[str, Any]]:
    # The report looks the same whatever style, or TeX mode, the caller has set.
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "report"})
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        return {
            name: {
                "title": figure.get_suptitle(),
                "svg": _svg(figure),
                "pixels": round(_PIXELS_PER_INCH * figure.get_figwidth()),
                "is_wide": figure.get_figwidth() > NARROW,
            }
            for name, figure in figures(results).items()
        }


def _svg(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return base64.b64encode(image.getvalue()).decode()

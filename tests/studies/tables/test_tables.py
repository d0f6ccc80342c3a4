"""Names stay text in the DataFrame, CSV, Markdown and LaTeX."""

import csv
import html
import io
import json
import re

import pytest
from markdown_it import MarkdownIt

import pyomo_opfcvx as opf
from pyomo_opfcvx.studies.tables.rows import to_csv
from tests.studies.conftest import HOSTILE_NAMES
from tests.studies.support import RING


def markdown_rows(text):
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(text)
    rows = re.findall(r"<tr>(.*?)</tr>", page, re.DOTALL)
    cells = [re.findall(r"<t[dh][^>]*>(.*)</t[dh]>", row) for row in rows]
    assert not any("<" in cell for row in cells for cell in row), "a cell holds markup"
    return [[html.unescape(cell) for cell in row] for row in cells]


def test_names_survive_a_resume(hostile):
    frame, out, cases = hostile
    resumed = opf.study(cases, out, relaxations="ropf3", starts=2)
    assert resumed["case"].tolist() == frame["case"].tolist() == HOSTILE_NAMES
    assert resumed["seconds"].tolist() == frame["seconds"].tolist()
    assert len(list(out.glob("certificates/*.json"))) == len(HOSTILE_NAMES)


def test_csv_holds_no_formula(hostile):
    with (hostile[1] / "results.csv").open(encoding="utf-8", newline="") as stream:
        names = [row["case"] for row in csv.DictReader(stream)]
    assert names[:4] == ["007", "NA", "'=1+1", "''quoted"]
    assert [name.removeprefix("'") for name in names] == HOSTILE_NAMES


def test_markdown_renders_names_as_they_are(hostile):
    rows = markdown_rows((hostile[1] / "results.md").read_text(encoding="utf-8"))
    assert [row[0] for row in rows[1:]] == [name.replace("\n", "?") for name in HOSTILE_NAMES]


def test_latex_escapes_names(hostile):
    table = opf.format_table(hostile[0], "latex", columns=["case", "gap"])
    assert table.startswith("\\begin{tabular}{lr}\n\\toprule\n")
    assert (
        r"a\textbar{}b \& 50\% \_c\_ \#1 \{x\} \textasciitilde{}\textasciicircum{}"
        r"\textbackslash{}input {[}l](u)"
    ) in table
    assert table.count(" & ") == len(HOSTILE_NAMES) + 1


def test_relaxations_stand_side_by_side(unbroken):
    frame, out = unbroken
    header, *body = markdown_rows(opf.format_table(out))
    rows = [dict(zip(header, row)) for row in body]
    assert len(rows) == 9
    assert float(rows[0]["ropf3 gap (%)"]) == pytest.approx(100 * frame["gap"][0], abs=1e-4)
    assert (rows[4]["case"], rows[4]["chordal gap (%)"]) == ("cut_short", "error")


def test_an_unknown_style_or_column_is_named(unbroken):
    with pytest.raises(opf.OptionError, match="markdown, latex"):
        opf.format_table(unbroken[0], "word")
    with pytest.raises(opf.OptionError, match="no column gaps"):
        opf.format_table(unbroken[0], columns=["gaps"])


def test_a_comparison_has_a_row_for_each_formulation():
    result = opf.compare(RING)
    result.formulations[-1] |= {"value": None, "gap": None, "status": "skipped: too large"}
    header, *body = markdown_rows(opf.format_table(result))
    rows = {row[0]: dict(zip(header, row)) for row in body}
    assert list(rows) == [row["formulation"] for row in result.formulations]
    assert float(rows["ac"]["value"]) == pytest.approx(result.upper_bound, abs=0.01)
    assert (rows["ropf3"]["blocks"], rows["ropf3"]["largest block"]) == ("5", "2")
    assert body[-1][1:3] == ["skipped", ""]
    assert markdown_rows(opf.format_table(result, columns=["formulation"]))[1] == ["ac"]
    assert markdown_rows(opf.format_table(result, columns=["verdict"]))[1:] == [["certified"]]


def test_a_long_list_is_cut_to_what_a_spreadsheet_cell_holds():
    limits = [{"name": str(k)} for k in range(9000)]
    (row,) = csv.DictReader(io.StringIO(to_csv([{"limits": limits}])))
    *kept, rest = json.loads(row["limits"])
    assert len(row["limits"]) < 32767 and len(kept) > 1000
    assert kept == limits[: len(kept)] and rest == f"and {9000 - len(kept)} more"

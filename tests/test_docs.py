"""Run the pages that show their output, and compare it loosely enough for any solver."""

import re
import shlex
from pathlib import Path

import pytest

from pyomo_opfcvx.cli import main

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])(-?\d+\.?\d*(?:e[-+]?\d+)?)(%?)")
# These say how a result was reached, or are one of many proofs' names.
INCIDENTAL = re.compile(
    r"^ (seconds|local solver|bound method|largest violation|gap|steps checked) .*|ray \(.*?\)|─+",
    re.MULTILINE,
)


def examples(page):
    """Each snippet's language and code, with the output that the page shows for it."""
    blocks = BLOCK.findall((DOCS / page).read_text(encoding="utf-8"))
    for (language, text), (following, shown) in zip(blocks, [*blocks[1:], ("", "")]):
        if language == "console":
            yield language, *text.split("\n", 1)
        elif language == "python":
            yield language, text, shown if following == "text" else ""


def words_and_figures(text):
    text = INCIDENTAL.sub("", text)
    return NUMBER.sub("#", text).split(), NUMBER.findall(text)


@pytest.mark.parametrize("page", ["tutorial.md", "solutions.md", "blocks.md", "reference.md"])
def test_the_page_shows_what_its_snippets_print(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    names = {}
    for language, code, shown in examples(page):
        if language == "console":
            assert main(shlex.split(code)[2:]) == 0
        else:
            exec(compile(code, page, "exec"), names)
        words, figures = words_and_figures(capsys.readouterr().out)
        expected_words, expected_figures = words_and_figures(shown)
        assert words == expected_words, code
        for (found, _), (expected, percent) in zip(figures, expected_figures, strict=True):
            slack = {"rel": 0.5, "abs": 0.01} if percent else {"rel": 5e-3, "abs": 0.011}
            assert float(found) == pytest.approx(float(expected), **slack), code

"""How results look in Python and in a notebook."""

from xml.etree import ElementTree

import pytest

import pyomo_opfcvx as opf
from tests.certification.explanation.test_tables import renamed
from tests.networks import OVERLOADED, RING, block_model

NAME = "<img src=x onerror=alert(1)>[bold]\x1b[31m"


def named(case):
    data = renamed(case, {"7": NAME})
    data.data["system"]["model_name"] = NAME
    return data


RESULTS = {
    "certify": lambda: opf.certify(named(RING)),
    "infeasible": lambda: opf.certify(named(OVERLOADED)),
    "model": lambda: opf.certify(block_model(named(RING), opf.AC())),
    "bound": lambda: opf.bound(named(RING)),
    "compare": lambda: opf.compare(named(RING)),
    "recover": lambda: opf.recover(named(RING)),
    "place_shifters": lambda: opf.place_shifters(named(RING), 1),
    "loadability": lambda: opf.loadability(named(RING)),
    "inspect": lambda: opf.inspect(named(RING)),
    "verify": lambda: opf.verify(opf.certify(named(RING)), named(RING)),
}


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_every_result_is_short_and_keeps_names_as_text(make):
    result = make()
    assert repr(result).startswith(f"{type(result).__name__}(case=")
    assert len(repr(result)) < 160 + len(NAME)
    assert "\x1b" not in f"{result} {result!r} {result._repr_html_()}"
    page = ElementTree.fromstring(result._repr_html_())
    assert not list(page.iter("img"))
    assert "<img src=x onerror=alert(1)>[bold]" in "".join(page.itertext())


def test_a_models_inspection_shows_in_a_notebook():
    page = ElementTree.fromstring(opf.inspect(block_model(named(RING), opf.AC()))._repr_html_())
    assert "5 buses and 5 lines" in "".join(page.itertext())


def test_printing_a_comparison_shows_its_rows():
    result = opf.compare(RING)
    rows = [line.split() for line in str(result).splitlines()[4:]]
    assert [row[0] for row in rows] == [row["formulation"] for row in result.formulations]
    assert float(rows[0][1]) == pytest.approx(result.upper_bound)

"""The five-bus ring that most of these tests vary."""

import re
from pathlib import Path

import numpy as np

from pyomo_opfcvx.io import read_case

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
RING = (INPUTS / "ring.m").read_text()


def edited(*replacements, text=RING):
    """Return the ring's text with each (old, new) pair replaced once."""
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    return text


def ring_data():
    return read_case(INPUTS / "ring.m").data


def ring_struct():
    """Return the ring as a PYPOWER dictionary."""
    tables = {
        name: np.loadtxt(rows.replace(";", "").splitlines())
        for name, rows in re.findall(r"mpc\.(\w+) = \[\n(.*?)\]", RING, re.DOTALL)
    }
    return {"version": "2", "baseMVA": 100} | tables


def flattened(node, path=()):
    """Return nested data as one dictionary, from paths to values."""
    if isinstance(node, (list, tuple)):
        node = dict(enumerate(node))
    if not isinstance(node, dict):
        return {path: node}
    return {k: v for key, item in node.items() for k, v in flattened(item, (*path, key)).items()}


def polynomial(*ascending):
    values = dict(enumerate(ascending))
    return {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": values}


def piecewise(*points):
    return {"data_type": "cost_curve", "cost_curve_type": "piecewise", "values": list(points)}


def series(*values):
    return {"data_type": "time_series", "values": list(values)}

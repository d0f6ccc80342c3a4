"""Proofs in certificate format 1, which stores the factor F itself and has no bus cuts."""

from __future__ import annotations

import zlib
from base64 import b64decode
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers
from pyomo_opfcvx.proof.stored_proofs import (
    limit,
    multipliers_from_json,
    numbers,
    probe_from_json,
    tree_from_json,
)
from pyomo_opfcvx.proof.tree import Proof, ProvedProbe, Step

# Reading stops at far more than any real step holds, so a damaged file cannot fill the memory.
_MOST_BYTES = 1 << 30


def proof_from_version1(document: dict[str, Any], dual: DualFunction) -> Proof | None:
    if document["tree"] is not None:
        return replace(tree_from_json(document["tree"], dual.domain, _step), read=_unpack)
    if (stored := document["multipliers"]) is None:
        return None
    blank = dual.zeros()
    real, imag, row, column = (
        numbers(stored["factor"][k]) for k in ("real", "imag", "row", "column")
    )
    found = multipliers_from_json(stored | {"bus_cuts": {}, "diagonal": blank.diagonal}, blank)
    return replace(found, factor=_factor(real + 1j * imag, row, column, len(blank.diagonal)))


def _step(step: dict[str, Any], domain: Domain) -> Step:
    if "probes" not in step:
        return Step(b64decode(step["multipliers"]))
    probes = [
        ProvedProbe(probe_from_json(item, domain), None, b64decode(item["multipliers"]))
        for item in step["probes"]
    ]
    return Step(None, limit(step["cutoff"]), probes)


def _unpack(packed: bytes, blank: Multipliers) -> Multipliers:
    try:
        values = np.frombuffer(zlib.decompressobj().decompress(packed, _MOST_BYTES), dtype="<f8")
    except zlib.error as error:
        raise ValueError(error) from None
    if not np.isfinite(values).all():
        raise ValueError("a multiplier is not finite")
    inequalities = np.zeros_like(blank.inequalities)
    stored = inequalities[: int(values[1])]
    buses, ends = len(blank.balance), len(blank.apparent)
    lengths = [2, buses, buses, ends, ends, len(blank.capability), stored.size]
    head, p, q, on_p, on_q, capability, rows, factor = np.split(values, np.cumsum(lengths))
    stored[:] = rows.reshape(stored.shape)
    real, imag, row, column = factor.reshape(4, -1)
    return replace(
        blank,
        cost_weight=float(head[0]),
        balance=p + 1j * q,
        apparent=on_p + 1j * on_q,
        inequalities=inequalities,
        capability=capability,
        factor=_factor(real + 1j * imag, row, column, len(blank.diagonal)),
    )


def _factor(values: Array, row: Array, column: Array, height: int) -> Sparse:
    if not ((row >= 0) & (row < height)).all():
        raise ValueError("the factor has a row that the network does not have")
    labels, column = np.unique(column, return_inverse=True)
    return sp.csr_array((values, (row.astype(int), column)), (height, len(labels)))

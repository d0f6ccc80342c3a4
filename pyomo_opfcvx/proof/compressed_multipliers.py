"""Multipliers as compressed bytes. A proof by tightening holds many thousands of them."""

import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.proof.dual_function import Multipliers

# Reading stops at far more than any real step holds, so a damaged file cannot fill the memory.
_MOST_BYTES = 1 << 30


def pack(multipliers: Multipliers) -> bytes:
    factor = multipliers.factor.tocoo()
    parts: list[Any] = [
        [multipliers.cost_weight, len(multipliers.inequalities)],
        *(multipliers.balance.real, multipliers.balance.imag),
        *(multipliers.apparent.real, multipliers.apparent.imag),
        multipliers.capability,
        multipliers.inequalities.ravel(),
        *(factor.data.real, factor.data.imag, factor.row, factor.col),
    ]
    return zlib.compress(np.concatenate(parts).astype("<f8").tobytes(), 1)


def unpack(network: Network, packed: bytes) -> Multipliers:
    """Raises ValueError if the bytes do not fit the network."""
    try:
        numbers = np.frombuffer(zlib.decompressobj().decompress(packed, _MOST_BYTES), dtype="<f8")
    except zlib.error as error:
        raise ValueError(error) from None
    if not np.isfinite(numbers).all():
        raise ValueError("a multiplier is not finite")
    blank = Multipliers.zeros(network)
    stored = blank.inequalities[: int(numbers[1])]
    buses, ends = len(blank.balance), len(blank.apparent)
    lengths = [2, buses, buses, ends, ends, len(blank.capability), stored.size]
    head, p, q, on_p, on_q, capability, rows, factor = np.split(numbers, np.cumsum(lengths))
    stored[:] = rows.reshape(stored.shape)
    real, imag, row, column = factor.reshape(4, -1)
    return Multipliers(
        float(head[0]),
        p + 1j * q,
        on_p + 1j * on_q,
        blank.inequalities,
        capability,
        factor_from_entries(real + 1j * imag, row, column, blank.factor.shape[0]),
    )


def factor_from_entries(
    values: np.ndarray, row: np.ndarray, column: np.ndarray, height: int
) -> sp.csr_array:
    if not ((row >= 0) & (row < height)).all():
        raise ValueError("the factor has a row that the network does not have")
    labels, column = np.unique(column, return_inverse=True)
    return sp.csr_array((values, (row.astype(int), column)), (height, len(labels)))

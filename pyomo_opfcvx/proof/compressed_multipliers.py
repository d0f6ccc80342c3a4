"""Multipliers as a few bytes each. A proof by tightening holds many thousands of sets of them.

A set is stored as its difference from a reference set times its cost weight, in whole multiples
of a step. Most of those are zero: a probe changes little beyond the buses around it.
"""

import struct
import zlib
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.proof.voltage_dual import VoltageMultipliers

M = TypeVar("M", bound=VoltageMultipliers)

_HEAD = struct.Struct("<4d")  # the cost weight, the shift, the horizon and the step


def compress(multipliers: M, reference: M, step: float) -> bytes:
    """The step grows if the numbers would otherwise need more than 53 bits."""
    numbers = _flat(multipliers) - multipliers.cost_weight * _flat(reference)
    step = max(step, np.abs(numbers).max(initial=0.0) / 2**53) or 1.0
    whole = np.rint(numbers / step).astype("<i8")
    used = whole != 0
    # With the sign in the lowest bit, and like bytes together, the high bytes are runs of zeros.
    planes = ((whole << 1) ^ (whole >> 63))[used].view(np.uint8).reshape(-1, 8).T
    head = _HEAD.pack(multipliers.cost_weight, multipliers.shift, multipliers.horizon, step)
    return head + zlib.compress(np.packbits(used).tobytes() + planes.tobytes())


def with_shift(packed: bytes, shift: float) -> bytes:
    weight, _, horizon, step = _HEAD.unpack_from(packed)
    return _HEAD.pack(weight, shift, horizon, step) + packed[_HEAD.size :]


def decompress(packed: bytes, reference: M) -> M:
    """Raises ValueError if the bytes do not fit the reference's shape."""
    numbers = _flat(reference)
    try:
        weight, shift, horizon, step = _HEAD.unpack_from(packed)
        body = zlib.decompressobj().decompress(packed[_HEAD.size :], 9 * len(numbers) + 1)
    except (struct.error, zlib.error) as error:
        raise ValueError(error) from None
    mask, planes = np.split(np.frombuffer(body, np.uint8), [(len(numbers) + 7) // 8])
    used = np.flatnonzero(np.unpackbits(mask, count=len(numbers)))
    folded = planes.reshape(8, len(used)).T.copy().view("<i8").ravel()
    with np.errstate(all="ignore"):
        numbers *= weight
        numbers[used] += step * ((folded >> 1) ^ -(folded & 1))
    if (
        not np.isfinite([weight, shift]).all()
        or not np.isfinite(numbers).all()
        or horizon != horizon
    ):
        raise ValueError("a multiplier is not finite")
    parts: dict[str, Any] = {}
    for name, like in sorted(reference.arrays.items()):
        part, numbers = np.split(numbers, [like.nbytes // 8])
        parts[name] = part.view(like.dtype).reshape(like.shape)
    return replace(reference, cost_weight=weight, shift=shift, horizon=horizon, **parts)


def _flat(multipliers: VoltageMultipliers) -> Array:
    """The arrays in the order of their names, with a complex number as two real ones."""
    parts = (part for _, part in sorted(multipliers.arrays.items()))
    return np.concatenate([np.ascontiguousarray(part).ravel().view(float) for part in parts])

"""Cuts that keep each bus's current within what its power and voltage allow.

With u = |V|², an AC point has |I|² u = P² + Q² at each bus, and a relaxation only >=.
|I|² = |Y V|² is linear in W over the bus and its neighbours, so a linear function above
(P² + Q²) / u gives a cut.

P² is at most its chord C, which lies between some C0 and C1. With u between u0 and u1,
(C - C0)(1/u0 - 1/u) >= 0 and (C1 - C)(1/u - 1/u1) >= 0 give two bounds on C / u in terms of C and
1/u, and 1/u lies below its own chord. A choice of one for P and one for Q makes four families.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain

BUS_FAMILIES = (
    *("current_low_low", "current_low_high", "current_high_low", "current_high_high"),
    *("active_min", "active_max", "reactive_min", "reactive_max"),
)
_NARROW = 1e-6  # a range this narrow, for its size, is a constant load
_OUTWARD = 1e-13  # covers the rounding in terms that cancel


@dataclass(frozen=True, eq=False)
class BusCuts:
    """on_current |I|² + on_square |V|² + Re(conj(on_power) S) <= limit, each as [family, bus].

    Where a premise is missing, `holds` is false and the numbers are zero.
    """

    on_current: Array
    on_square: Array
    on_power: Array
    limit: Array
    holds: Array
    is_repeat: Array  # another family has the same cut

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, circuit: Circuit, domain: Domain) -> BusCuts:
        squares, scale = domain.voltage**2, 1 / circuit.strength
        active, reactive = (
            _Chord(limits, circuit.strength) for limits in (domain.bus_active, domain.bus_reactive)
        )
        rows, zero, never = [], np.zeros(len(scale)), np.zeros(len(scale), dtype=bool)
        for p, q in product((0, 1), repeat=2):
            extreme = active.extremes[p] + reactive.extremes[q]
            terms = np.array(
                [
                    *(active.offset, -active.extremes[p]) / squares[p],
                    *(reactive.offset, -reactive.extremes[q]) / squares[q],
                    *(extreme / squares),
                ]
            )
            limit = terms.sum(axis=0) + _OUTWARD * np.abs(terms).sum(axis=0)
            on_power = -active.slope / squares[p] - 1j * reactive.slope / squares[q]
            repeats = [side & part.is_flat for side, part in ((p > 0, active), (q > 0, reactive))]
            repeats.append((p + q > 0) & (squares[0] == squares[1]))
            on_square = extreme / squares.prod(axis=0)
            rows.append(
                (scale, on_square * scale, on_power * scale, limit * scale, np.any(repeats, axis=0))
            )
        for part, (lower, upper) in ((1, domain.bus_active), (1j, domain.bus_reactive)):
            rows += [
                (zero, zero, zero - part, -lower, never),
                (zero, zero, zero + part, upper, never),
            ]
        *numbers, is_repeat = map(np.array, zip(*rows))
        holds = np.logical_and.reduce(np.isfinite(numbers))
        on_current, on_square, on_power, limit = (np.where(holds, part, 0) for part in numbers)
        return cls(on_current, on_square, on_power, limit, holds, is_repeat)

    def rows(self, circuit: Circuit, family: Array, bus: Array) -> Sparse:
        """The chosen cuts' coefficients on the products, which leave out |I|²."""
        powers = sp.diags_array(self.on_power[family, bus].conj()) @ circuit.injection[bus]
        squares = (self.on_square[family, bus], (np.arange(len(bus)), bus))
        return (powers.real + sp.csr_array(squares, powers.shape)).tocsr()


class _Chord:
    """x² <= slope x + offset over each range, where that side lies between its two extremes."""

    def __init__(self, limits: Array, strength: Array) -> None:
        (lower, upper), extremes = limits, np.sort(limits**2, axis=0)
        is_fixed = upper - lower <= _NARROW * (np.abs(lower + upper) + 1e-3 * strength)
        self.is_flat = is_fixed | (lower == -upper)
        self.slope = np.where(is_fixed, 0.0, lower + upper)
        self.offset = np.where(is_fixed, extremes[1], -lower * upper)
        self.extremes = np.where(is_fixed, extremes[1], extremes)

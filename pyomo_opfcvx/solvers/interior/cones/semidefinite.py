"""Hermitian PSD cones. A real one is a Hermitian one whose imaginary parts stay zero.

A block of side k is packed into k² rows, as a real matrix: its diagonal, above that √2 times the
real parts, and mirrored below, √2 times the imaginary parts. The scaling is a matrix F, with
F S F* = Λ and Z = F* Λ F for a diagonal Λ. Each step multiplies F by a factor that is found in the
scaled space, where nothing is ill-conditioned.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, ranges
from pyomo_opfcvx.solvers.interior.cones.interface import Move
from pyomo_opfcvx.solvers.interior.jit import (
    ADJOINT,
    PLAIN,
    Complexes,
    ComplexPointer,
    Ints,
    RealPointer,
    Reals,
    at,
    gemm,
    helper,
    kernel,
)
from pyomo_opfcvx.solvers.interior.lanes import LANES, load, store, total, zeros
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis
from pyomo_opfcvx.solvers.interior.threads import Team

_ROOT_2, _ROOT_HALF = math.sqrt(2), math.sqrt(0.5)
_SMALLEST_FOR_BLAS = 6
# Squared cosines between rows: too small to rotate away, and small enough for a last sweep.
_ORTHOGONAL, _NEARLY_ORTHOGONAL = 1e-22, 1e-11
_MOST_SWEEPS = 30
_STEP_PRECISION = 2e-3


class SemidefiniteCones:
    def __init__(self, matrix: Sparse, first: int, bases: Sequence[Array], team: Team) -> None:
        """`bases` has, for each run of blocks of one side, the T in which they start as I."""
        self.sides = sides = np.repeat([t.shape[1] for t in bases], [len(t) for t in bases])
        self.degree, self.team = int(sides.sum()), team
        self._starts = first + np.append(0, np.cumsum(sides**2))
        self._rows, self._heads = slice(first, self._starts[-1]), self._starts[:-1]
        self.rows = matrix[self._rows]
        pattern = np.ones(self.rows.nnz), self.rows.indices, self.rows.indptr[self._starts - first]
        self.elements = sp.csr_array(pattern, (len(sides), matrix.shape[1]), copy=True)
        self.elements.sum_duplicates()
        steps = ranges(np.zeros_like(sides), sides) * np.repeat(sides + 1, sides)
        self._diagonal = np.repeat(self._heads, sides) + steps
        self._bases, self._inverses = (
            np.concatenate([t.ravel() for t in group], dtype=complex)
            for group in (bases, map(np.linalg.inv, bases))
        )
        self._forward, self._backward = np.empty_like(self._bases), np.empty_like(self._bases)
        self.metrics = np.empty(2 * len(self._bases))  # M = F* F, as the factorisation reads it
        self.scaling: tuple[Array, ...] = self._forward, self._backward, self.metrics
        self._room = 4 * _padded(int(sides.max())) ** 2
        self._scratch = np.empty(0, dtype=complex)

    def place(self, analysis: Analysis) -> None:
        self._scratch = np.empty(self.team.size * self._room, dtype=complex)
        self._layout = self.sides, self._starts, self._scratch

    def start(self, sizes: Array, s: Array, z: Array, point: Array) -> None:
        roots = np.repeat(np.sqrt(sizes[self._heads]), self.sides**2)
        point[self._rows], point[self._diagonal] = 0.0, 1.0
        np.divide(self._bases, roots, out=self._forward)
        _derive(*self._layout, self._forward, self._backward, self.metrics)
        self.team.run(_transform, *self._layout, self._inverses * roots, point, s)
        self.unscale(point, z)

    def magnitudes(self, scaled: Array, out: Array) -> None:
        squares = np.add.reduceat(scaled[: self._rows.stop] ** 2, self._heads)
        out[self._heads] = np.sqrt(squares / self.sides)

    def rescale(self, s: Array, z: Array, move: Move, point: Array) -> bool:
        real = self._scratch.view(float)
        return all(self.team.run(_rescale, *self._layout, real, *self.scaling, *move, point))

    def scale(self, vector: Array, out: Array) -> None:
        self.team.run(_transform, *self._layout, self._forward, vector, out)

    def unscale(self, vector: Array, out: Array) -> None:
        self.team.run(_transform, *self._layout, self._backward, vector, out)

    def add_hessian(self, panels: Array) -> None:
        """The factorisation does this from `metrics`, one front at a time."""

    def longest_step(self, point: Array, direction: Array, limit: float) -> float:
        return min(self.team.run(_longest_step, *self._layout, point, direction, limit))

    def aim(self, point: Array, slack: Array, multiplier: Array, mu: float, out: Array) -> None:
        self.team.run(_aim, *self._layout, point, slack, multiplier, mu, out)


@helper
def _padded(side: int) -> int:
    return side + LANES - 1 & -LANES


@helper
def _unpack(packed: RealPointer, side: int, out: ComplexPointer) -> None:
    for i in range(side):
        out[i * side + i] = packed[i * side + i]
        for j in range(i):
            real, imag = _ROOT_HALF * packed[j * side + i], _ROOT_HALF * packed[i * side + j]
            out[j * side + i], out[i * side + j] = complex(real, imag), complex(real, -imag)


@helper
def _row_product(a: ComplexPointer, b: ComplexPointer, count: int) -> complex:
    total = 0j
    for k in range(count):
        total += a[k] * b[k].conjugate()
    return total


@helper
def _times_adjoint(a: ComplexPointer, b: ComplexPointer, side: int, out: ComplexPointer) -> None:
    """A B*. With a constant side, the compiler unrolls the products."""
    if side >= _SMALLEST_FOR_BLAS:  # BLAS reads by columns, and so sees the transposes
        gemm(ADJOINT, PLAIN, side, side, side, 1.0, b, side, a, side, 0.0, out, side)
    elif side == 3:
        for i in range(3):
            for j in range(3):
                out[i * 3 + j] = _row_product(at(a, i * 3), at(b, j * 3), side)
    elif side == 4:
        for i in range(4):
            for j in range(4):
                out[i * 4 + j] = _row_product(at(a, i * 4), at(b, j * 4), side)
    else:
        for i in range(side):
            for j in range(side):
                out[i * side + j] = _row_product(at(a, i * side), at(b, j * side), side)


@helper
def _cholesky(
    point: RealPointer, direction: RealPointer, step: float, side: int, out: ComplexPointer
) -> bool:
    """The lower factor of Λ + step * direction, or False if that is not positive definite."""
    for j in range(side):
        row = at(out, j * side)
        pivot = (
            point[j * side + j] + step * direction[j * side + j] - _row_product(row, row, j).real
        )
        if not pivot > 0:
            return False
        root = math.sqrt(pivot)
        row[j], inverse, length = root, 1 / root, step * _ROOT_HALF
        for i in range(j + 1, side):
            entry = complex(length * direction[j * side + i], -length * direction[i * side + j])
            entry -= _row_product(at(out, i * side), row, j)
            out[i * side + j] = complex(entry.real * inverse, entry.imag * inverse)
    return True


@helper
def _orthogonalise(real: RealPointer, imag: RealPointer, side: int, norms: RealPointer) -> None:
    """Rotate pairs of rows until all are orthogonal (one-sided Jacobi), and give their squares."""
    worst, width = 1.0, _padded(side)
    for sweep in range(_MOST_SWEEPS + 1):
        for i in range(side):
            a, b, squares = at(real, i * width), at(imag, i * width), zeros()
            for k in range(0, width, LANES):
                p, q = load(a, k, k + LANES), load(b, k, k + LANES)
                squares += p * p + q * q
            norms[i] = total(squares)
        if worst < _NEARLY_ORTHOGONAL or sweep == _MOST_SWEEPS:
            return
        worst = 0.0
        for both in range(1, 2 * side - 2):  # pairs with one sum are independent
            for i in range(max(0, both - side + 1), (both + 1) // 2):
                j = both - i
                a, b = at(real, i * width), at(imag, i * width)
                c, d = at(real, j * width), at(imag, j * width)
                xs = ys = zeros()
                for k in range(0, width, LANES):
                    end = k + LANES
                    p, q, r, s = load(a, k, end), load(b, k, end), load(c, k, end), load(d, k, end)
                    xs, ys = xs + p * r + q * s, ys + q * r - p * s
                x, y = total(xs), total(ys)
                square, lengths = x * x + y * y, norms[i] * norms[j]
                if square <= _ORTHOGONAL * lengths:
                    continue
                worst = max(worst, square / lengths)
                half = (norms[i] - norms[j]) / 2
                ratio = 1 / (half + math.copysign(math.sqrt(half * half + square), half))
                cosine = 1 / math.sqrt(1 + square * ratio * ratio)
                x, y = x * ratio * cosine, y * ratio * cosine
                norms[i] += square * ratio
                norms[j] -= square * ratio
                for k in range(0, width, LANES):
                    end = k + LANES
                    p, q, r, s = load(a, k, end), load(b, k, end), load(c, k, end), load(d, k, end)
                    store(a, k, end, cosine * p + x * r - y * s)
                    store(b, k, end, cosine * q + x * s + y * r)
                    store(c, k, end, cosine * r - x * p - y * q)
                    store(d, k, end, cosine * s - x * q + y * p)


@helper
def _derive_block(
    forward: ComplexPointer,
    side: int,
    backward: ComplexPointer,
    metric: RealPointer,
    scratch: ComplexPointer,
) -> None:
    for i in range(side):
        for j in range(side):
            backward[j * side + i] = forward[i * side + j].conjugate()
    _times_adjoint(backward, backward, side, scratch)
    for cell in range(side * side):
        metric[cell], metric[side * side + cell] = scratch[cell].real, -scratch[cell].imag


@kernel
def _derive(
    sides: Ints,
    starts: Ints,
    scratch: Complexes,
    forward: Complexes,
    backward: Complexes,
    metrics: Reals,
) -> None:
    """F* and M from F."""
    for block in range(len(sides)):
        own = starts[block] - starts[0]
        metric = at(metrics, 2 * own)
        _derive_block(at(forward, own), sides[block], at(backward, own), metric, at(scratch, 0))


@kernel
def _transform(
    sides: Ints,
    starts: Ints,
    scratch: Complexes,
    matrices: Complexes,
    vector: Reals,
    result: Reals,
    share: int,
    shares: int,
) -> None:
    """G X G*, for each block's G and X."""
    for block in range(share, len(sides), shares):
        side, matrix = sides[block], at(matrices, starts[block] - starts[0])
        whole, out = at(scratch, len(scratch) // shares * share), at(result, starts[block])
        half = at(whole, side * side)
        _unpack(at(vector, starts[block]), side, whole)
        _times_adjoint(matrix, whole, side, half)
        _times_adjoint(half, matrix, side, whole)
        for i in range(side):
            out[i * side + i] = whole[i * side + i].real
            for j in range(i):
                entry = whole[j * side + i] + whole[i * side + j].conjugate()
                out[j * side + i], out[i * side + j] = (
                    _ROOT_HALF * entry.real,
                    _ROOT_HALF * entry.imag,
                )


@kernel
def _rescale(
    sides: Ints,
    starts: Ints,
    scratch: Complexes,
    real_scratch: Reals,
    forward: Complexes,
    backward: Complexes,
    metrics: Reals,
    slack: Reals,
    multiplier: Reals,
    primal: float,
    dual: float,
    point: Reals,
    share: int,
    shares: int,
) -> bool:
    """With the scaled S = L L* and Z = R R*, and R* L = U Λ V*, F becomes √Λ V* inverse(L) F."""
    mine = len(scratch) // shares * share
    for block in range(share, len(sides), shares):
        side, start = sides[block], starts[block]
        area, own, here = side * side, start - starts[0], at(point, start)
        left, right = at(scratch, mine), at(scratch, mine + area)
        real = at(real_scratch, 2 * (mine + 2 * area))
        width = _padded(side)
        imag, norms = at(real, side * width), at(real, 2 * side * width)
        if not _cholesky(here, at(slack, start), primal, side, left):
            return False
        if not _cholesky(here, at(multiplier, start), dual, side, right):
            return False
        for cell in range(0, 2 * side * width, LANES):
            store(real, cell, cell + LANES, zeros())
        for i in range(side):
            for j in range(side):
                entry = 0j
                for k in range(max(i, j), side):
                    entry += right[k * side + i].conjugate() * left[k * side + j]
                real[i * width + j], imag[i * width + j] = entry.real, entry.imag
        _orthogonalise(real, imag, side, norms)
        for i in range(side):
            here[i * side + i] = math.sqrt(norms[i])
            row, factor = at(right, i * side), 1 / math.sqrt(here[i * side + i])
            for j in range(side - 1, -1, -1):
                entry = complex(factor * real[i * width + j], factor * imag[i * width + j])
                for k in range(j + 1, side):
                    entry -= row[k] * left[k * side + j]
                inverse = 1 / left[j * side + j].real
                row[j] = complex(entry.real * inverse, entry.imag * inverse)
        _times_adjoint(right, at(backward, own), side, at(forward, own))
        _derive_block(at(forward, own), side, at(backward, own), at(metrics, 2 * own), left)
    return True


@kernel
def _longest_step(
    sides: Ints,
    starts: Ints,
    scratch: Complexes,
    point: Reals,
    direction: Reals,
    limit: float,
    share: int,
    shares: int,
) -> float:
    """Few blocks shorten the step, so one Cholesky factorisation each settles most of them."""
    factor = at(scratch, len(scratch) // shares * share)
    for block in range(share, len(sides), shares):
        here, towards = at(point, starts[block]), at(direction, starts[block])
        inside, outside, trial = 0.0, limit, limit
        while outside - inside > _STEP_PRECISION * outside and outside > 1e-12:
            if _cholesky(here, towards, trial, sides[block], factor):
                inside = trial
            else:
                outside = trial
            trial = (inside + outside) / 2
        limit = inside
    return limit


@kernel
def _aim(
    sides: Ints,
    starts: Ints,
    scratch: Complexes,
    point: Reals,
    slack: Reals,
    multiplier: Reals,
    mu: float,
    aims: Reals,
    share: int,
    shares: int,
) -> None:
    for block in range(share, len(sides), shares):
        side, start = sides[block], starts[block]
        a, here, out = (
            at(scratch, len(scratch) // shares * share),
            at(point, start),
            at(aims, start),
        )
        b, product = at(a, side * side), at(a, 2 * side * side)
        _unpack(at(slack, start), side, a)
        _unpack(at(multiplier, start), side, b)
        _times_adjoint(a, b, side, product)
        for i in range(side):
            own = here[i * side + i]
            out[i * side + i] = (mu - product[i * side + i].real) / own - own
            for j in range(i):
                entry = product[j * side + i] + product[i * side + j].conjugate()
                factor = -_ROOT_2 / (own + here[j * side + j])
                out[j * side + i], out[i * side + j] = factor * entry.real, factor * entry.imag

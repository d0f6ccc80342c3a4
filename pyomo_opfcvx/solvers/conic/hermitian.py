"""Hermitian PSD blocks as cones, native or real, and their multipliers back as matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.algebra.cones import Hermitian
from pyomo_opfcvx.algebra.forms import to_matrix
from pyomo_opfcvx.arrays import Array, Sparse, ranges
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, Segment, triangle


@dataclass(frozen=True, eq=False)
class HermitianGroup:
    """Blocks of one shape. Solvers measure each matrix M as T M T*."""

    members: Array
    side: int
    is_complex: bool
    scaling: Array  # [block, side, side]
    entries: Sparse
    entry_constants: Array

    @property
    def segment(self) -> Segment:
        if self._is_native:
            return Segment(Cone.HERMITIAN, self.side**2, len(self.members), scaling=self.scaling)
        return _real_segment(self.side, self.is_complex, len(self.members))

    def rows(self) -> tuple[Sparse, Array]:
        if self._is_native:
            return self.entries, self.entry_constants
        embedding = _embedding(self.scaling, self.is_complex)
        return embedding @ self.entries, embedding @ self.entry_constants

    def factors(self, z: Array) -> Array:
        """For each block an F, such that F F* is its multiplier, or a PSD matrix near to that."""
        z = z.reshape(len(self.members), -1)
        if self._is_native:
            return multiplier_factors(z, self.scaling)
        reading = _reading(self.side, self.is_complex)[1]
        pairing = (z @ reading).reshape(self.scaling.shape)
        return _adjoint(self.scaling) @ _root((pairing.swapaxes(1, 2) + pairing.conj()) / 2)

    def implied_rows(self) -> tuple[Sparse, Array]:
        """Linear consequences, all >= 0, that bound each entry by the diagonal."""
        side, (row, column) = self.side, np.triu_indices(self.side, 1)
        entries = sp.eye_array(self.entries.shape[0] // len(self.members), format="csr")
        mean = sp.vstack([(entries[row] + entries[column]) / 2] * (2 if self.is_complex else 1))
        one = sp.vstack([entries[:side], mean + entries[side:], mean - entries[side:]])
        every = _repeated(one.tocsr(), len(self.members))
        return every @ self.entries, every @ self.entry_constants

    @property
    def _is_native(self) -> bool:
        """Smaller blocks are linear rows or second-order cones, and real ones are real cones."""
        return self.is_complex and self.side > 2


def group_blocks(blocks: Sequence[Hermitian], width: int) -> list[HermitianGroup]:
    by_shape: dict[tuple[int, bool], list[int]] = {}
    for number, block in enumerate(blocks):
        by_shape.setdefault((block.side, block.is_complex), []).append(number)
    groups = []
    for (side, is_complex), members in sorted(by_shape.items()):
        identity = np.eye(side)
        scalings = [blocks[k].scaling for k in members]
        scaling = np.array([identity if t is None else t for t in scalings], dtype=complex)
        entries = to_matrix([entry for k in members for entry in blocks[k].entries], width)
        groups.append(HermitianGroup(np.array(members), side, is_complex, scaling, *entries))
    return groups


def with_real_cones(problem: ConicProblem) -> tuple[ConicProblem, Sparse]:
    """The problem for a solver that has no Hermitian cone, and the map that takes its z back."""
    if not any(segment.cone is Cone.HERMITIAN for segment in problem.segments):
        return problem, sp.eye_array(len(problem.offset), format="csr")
    maps, segments = [sp.csr_array((0, 0))], []
    for segment, span in problem.spans():
        if segment.cone is Cone.HERMITIAN:
            maps.append(_embedding(segment.bases, True))
            segments.append(_real_segment(segment.side, True, segment.count))
        else:
            maps.append(sp.eye_array(span.stop - span.start, format="csr"))
            segments.append(segment)
    rows = sp.block_diag(maps, format="csr")
    matrix, offset = rows @ problem.matrix, rows @ problem.offset
    return replace(problem, matrix=matrix, offset=offset, segments=segments), rows.T


def block_matrices(entries: Array, off_diagonal: float = 1.0) -> Array:
    """The Hermitian matrix that each row lists."""
    side = math.isqrt(entries.shape[1])
    real, imaginary, sign = _places(side)
    weight = np.where(sign == 0, 1.0, off_diagonal)
    matrices = np.empty((len(entries), side, side), dtype=complex)
    matrices.real, matrices.imag = (
        entries[:, real] * weight,
        entries[:, imaginary] * (sign * weight),
    )
    return matrices


def multiplier_factors(z: Array, bases: Array) -> Array:
    """For each row of z an F, such that F F* is its matrix, or the nearest PSD one in the basis."""
    matrices = block_matrices(z, 0.5)  # an entry above the diagonal stands for two
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        inverses = np.linalg.inv(bases)
        return _adjoint(bases) @ _root(_adjoint(inverses) @ matrices @ inverses)


def multiplier_rows(factors: Array) -> Array:
    """The z of each F F*, with the diagonal raised by more than rounding can have taken away."""
    side = factors.shape[1]
    matrices = factors @ _adjoint(factors)
    above = 2 * matrices[:, *np.triu_indices(side, 1)]
    margin = 2 * side * (side + 2) * np.finfo(float).eps
    diagonal = matrices.diagonal(axis1=1, axis2=2).real * (1 + margin)
    return np.hstack([diagonal, above.real, above.imag])


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def _root(matrices: Array) -> Array:
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None, :]


@cache
def _places(side: int) -> tuple[Array, Array, Array]:
    """Where each cell's real and imaginary parts are listed, and the sign of the latter."""
    row, column = np.triu_indices(side, 1)
    real = np.diag(np.arange(side))
    real[row, column] = real[column, row] = side + np.arange(len(row))
    sign = np.sign(np.arange(side) - np.arange(side)[:, None])
    return real, real + len(row) * (sign != 0), sign


def _real_segment(side: int, is_complex: bool, count: int) -> Segment:
    cone, reading = _reading(side, is_complex)
    return Segment(cone, reading.shape[0], count)


def _embedding(bases: Array, is_complex: bool) -> Sparse:
    """The map from the blocks' listed entries to the real cones of their T M T*."""
    count, side, _ = bases.shape
    reading = _repeated(_reading(side, is_complex)[1], count)
    embedding = (reading @ (_congruence(bases) @ _repeated(_filling(side, is_complex), count))).real
    embedding.eliminate_zeros()
    return embedding


def _congruence(bases: Array) -> Sparse:
    """The map from each flattened M to its flattened T M T*."""
    side = bases.shape[1]
    block, row, column = np.nonzero(bases)
    values = bases[block, row, column]
    counts = np.bincount(block)
    first = np.repeat(np.arange(len(block)), counts[block])
    second = ranges((np.cumsum(counts) - counts)[block], counts[block])
    base = block[first] * side**2
    where = base + row[first] * side + row[second], base + column[first] * side + column[second]
    return sp.csr_array((values[first] * values[second].conj(), where), (bases.size,) * 2)


def _repeated(matrix: Sparse, count: int) -> Sparse:
    """A CSR matrix, `count` times along a diagonal. Several times quicker than `kron`."""
    (height, width), copy = matrix.shape, np.arange(count)[:, None]
    columns = (matrix.indices + width * copy).ravel()
    pointers = np.append(0, matrix.indptr[1:] + matrix.nnz * copy)
    shape = count * height, count * width
    return sp.csr_array((np.tile(matrix.data, count), columns, pointers), shape)


@cache
def _filling(side: int, is_complex: bool) -> Sparse:
    """The map from a block's listed entries to its flattened matrix."""
    row, column = np.triu_indices(side, 1)
    cells = sp.eye_array(side * side, format="csc", dtype=complex)
    above, below = cells[:, row * side + column], cells[:, column * side + row]
    parts = [cells[:, np.arange(side) * (side + 1)], above + below]
    return sp.hstack([*parts, 1j * (above - below)] if is_complex else parts, format="csr")


@cache
def _reading(side: int, is_complex: bool) -> tuple[Cone, Sparse]:
    """The cone, and the map whose real part takes a flattened matrix to the cone's vector."""
    if side == 1:
        return Cone.NONNEGATIVE, sp.csr_array([[1 + 0j]])
    if side == 2:
        rows = [[1, 0, 0, 1], [1, 0, 0, -1], [0, 2, 0, 0], [0, -2j, 0, 0]]
        return Cone.SECOND_ORDER, sp.csr_array(np.array(rows[: 3 + is_complex], dtype=complex))
    # [[Re, -Im], [Im, Re]] has every eigenvalue twice, so by interlacing it keeps the smallest
    # when one row and column are deleted. The cone's work falls by up to two thirds.
    kept = np.delete(np.arange(2 * side), side) if is_complex else np.arange(side)
    row, column, scale = triangle(len(kept))
    row, column = kept[row], kept[column]
    values = scale * np.where((row < side) & (column >= side), 1j, 1)
    cells = row % side * side + column % side
    return Cone.PSD, sp.csr_array((values, (np.arange(len(row)), cells)), (len(row), side * side))

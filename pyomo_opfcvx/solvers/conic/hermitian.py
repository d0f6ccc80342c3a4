"""Hermitian PSD blocks as real cones, and their multipliers back as matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.algebra.cones import Hermitian
from pyomo_opfcvx.algebra.forms import to_matrix
from pyomo_opfcvx.arrays import Array, Sparse, ranges
from pyomo_opfcvx.solvers.conic.problem import Cone, Segment, triangle


@dataclass(frozen=True, eq=False)
class HermitianGroup:
    """Blocks of one shape. Each matrix M enters the problem as T M T*."""

    members: Array
    side: int
    is_complex: bool
    scaling: Array  # [block, side, side]
    entries: Sparse
    entry_constants: Array

    @property
    def segment(self) -> Segment:
        cone, reading = _reading(self.side, self.is_complex)
        return Segment(cone, reading.shape[0], len(self.members))

    def rows(self) -> tuple[Sparse, Array]:
        reading = _repeated(_reading(self.side, self.is_complex)[1], len(self.members))
        filling = _repeated(_filling(self.side, self.is_complex), len(self.members))
        embedding = (reading @ (self._congruence() @ filling)).real
        embedding.eliminate_zeros()
        return embedding @ self.entries, embedding @ self.entry_constants

    def factors(self, z: Array) -> Array:
        """For each block an F, such that F F* is the PSD matrix nearest to its multiplier."""
        reading = _reading(self.side, self.is_complex)[1]
        pairing = (z.reshape(len(self.members), -1) @ reading).reshape(self.scaling.shape)
        eigenvalues, vectors = np.linalg.eigh((pairing.swapaxes(1, 2) + pairing.conj()) / 2)
        roots = np.sqrt(np.maximum(eigenvalues, 0))[:, None, :]
        return self.scaling.conj().swapaxes(1, 2) @ (vectors * roots)

    def implied_rows(self) -> tuple[Sparse, Array]:
        """Linear consequences, all >= 0, that bound each entry by the diagonal."""
        side, (row, column) = self.side, np.triu_indices(self.side, 1)
        entries = sp.eye_array(self.entries.shape[0] // len(self.members), format="csr")
        mean = sp.vstack([(entries[row] + entries[column]) / 2] * (2 if self.is_complex else 1))
        one = sp.vstack([entries[:side], mean + entries[side:], mean - entries[side:]])
        every = _repeated(one.tocsr(), len(self.members))
        return every @ self.entries, every @ self.entry_constants

    def _congruence(self) -> Sparse:
        """The map from each flattened M to its flattened T M T*."""
        block, row, column = np.nonzero(self.scaling)
        values = self.scaling[block, row, column]
        counts = np.bincount(block)
        first = np.repeat(np.arange(len(block)), counts[block])
        second = ranges((np.cumsum(counts) - counts)[block], counts[block])
        base = block[first] * self.side**2
        where = (
            base + row[first] * self.side + row[second],
            base + column[first] * self.side + column[second],
        )
        return sp.csr_array(
            (values[first] * values[second].conj(), where), (self.scaling.size,) * 2
        )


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

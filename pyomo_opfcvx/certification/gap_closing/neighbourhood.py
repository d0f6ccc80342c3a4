"""The part of a relaxation around some buses, on which a probe is solved.

Every constraint further away is priced into the cost at its optimal multiplier, and then left
out. That can only weaken a probe, and makes its cost independent of the network's size.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.relaxation.blocks import with_blocks
from pyomo_opfcvx.certification.relaxation.columns import with_free_columns
from pyomo_opfcvx.certification.relaxation.relaxed_problem import RelaxedProblem
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, ConicSolution, Segment

_SIMPLE = Cone.ZERO, Cone.NONNEGATIVE, Cone.SECOND_ORDER, Cone.EXPONENTIAL, Cone.POWER


class Neighbourhood:
    """`conic` holds the points near the marked buses that cost at most `room` above the optimum.

    It has no objective. Its first `rows` and `columns` are those of the relaxation.
    """

    def __init__(
        self, relaxation: RelaxedProblem, optimum: ConicSolution, is_near: Array, room: float
    ) -> None:
        whole, blocks, self._optimum, self._room = (
            relaxation.conic,
            relaxation.blocks,
            optimum,
            room,
        )
        chosen = [np.flatnonzero(is_near[group.buses].sum(axis=1) >= 2) for group in blocks.groups]
        is_inside = np.zeros(blocks.width, dtype=bool)
        is_inside[: len(is_near)] = is_near
        for group, members in zip(blocks.groups, chosen):
            is_inside[group.columns[members]] = True
        rows, segments = _rows_within(relaxation, is_inside)
        matrix = whole.matrix[rows]
        is_inside[matrix.indices] = True
        self.columns = columns = np.flatnonzero(is_inside)
        renumbered, nothing = np.cumsum(is_inside) - 1, np.zeros(len(columns))
        parts = [
            group.part(members) for group, members in zip(blocks.groups, chosen) if len(members)
        ]
        conic = with_blocks(
            ConicProblem(
                nothing,
                nothing,
                0.0,
                matrix[:, columns],
                whole.offset[rows],
                segments,
                whole.lower[columns],
                whole.upper[columns],
            ),
            [replace(part, columns=renumbered[part.columns]) for part in parts],
        )
        in_blocks = (span[members].ravel() for span, members in zip(blocks.group_rows, chosen))
        self.rows = np.concatenate([rows, *in_blocks])
        priced = optimum.z.copy()
        priced[self.rows] = 0
        slope = (whole.linear + 2 * whole.squares * optimum.x - priced @ whole.matrix)[columns]
        self.conic = (
            conic
            if room == math.inf
            else _with_cutoff(
                conic, slope / room, whole.squares[columns] / room, optimum.x[columns]
            )
        )

    def objective(self, linear: Array) -> Array:
        """A linear function of the relaxation's columns, over those of `conic`."""
        return np.append(linear[self.columns], np.zeros(len(self.conic.lower) - len(self.columns)))

    def expand(self, found: ConicSolution) -> tuple[Array, float]:
        """The multipliers of the whole relaxation, and the weight of its cost."""
        weight = 0.0 if self._room == math.inf else max(np.nan_to_num(found.z[-1]), 0) / self._room
        z = weight * self._optimum.z
        z[self.rows] = found.z[: len(self.rows)]
        return z, weight


def _rows_within(relaxation: RelaxedProblem, is_inside: Array) -> tuple[Array, list[Segment]]:
    """The cones, blocks aside, that use no entry of W outside, and are tied to one inside."""
    whole, blocks = relaxation.conic, relaxation.blocks
    is_entry = np.ones(blocks.width, dtype=bool)
    is_entry[relaxation.dual.graph.product_count : blocks.own_width] = False
    spans = [
        (
            segment,
            np.arange(span.start, span.stop).reshape(
                -1, 1 if segment.cone in _SIMPLE[:2] else segment.size
            ),
        )
        for segment, span in whole.spans()
        if segment.cone in _SIMPLE
        and not blocks.own_height <= span.start < len(blocks.conic.offset)
    ]
    rows = np.concatenate([span.ravel() for _, span in spans])
    lengths = np.concatenate([np.full(len(span), span.shape[1]) for _, span in spans])
    gather = sp.csr_array(
        (np.ones(len(rows)), rows, np.append(0, np.cumsum(lengths))),
        (len(lengths), len(whole.offset)),
    )
    uses = gather @ abs(whole.matrix)
    is_allowed, reached = uses @ (is_entry & ~is_inside) == 0, is_inside.copy()
    for _ in range(4):  # to flows, generators, and the variables of their costs
        is_kept = is_allowed & (uses @ reached > 0)
        reached |= is_kept @ uses > 0
    segments, kept = [], []
    for (segment, span), mask in zip(
        spans, np.split(is_kept, np.cumsum([len(s) for _, s in spans]))
    ):
        kept.append(span[mask].ravel())
        is_linear = segment.cone in _SIMPLE[:2]
        segments.append(
            Segment(segment.cone, len(kept[-1]))
            if is_linear
            else replace(segment, count=int(mask.sum()))
        )
    return np.concatenate(kept), segments


def _with_cutoff(
    problem: ConicProblem, slope: Array, squares: Array, centre: Array
) -> ConicProblem:
    """Add slope @ d + squares @ d² <= 1, for d = x - centre, whose last row is linear."""
    curved, width = np.flatnonzero(squares), len(centre)
    count, roots = len(curved), np.sqrt(squares[curved])
    # (t + 1/4)² >= (t - 1/4)² + (root d)² says that t >= (root d)².
    extra, ones = width + np.arange(count), np.ones(count)
    cones = sp.csr_array(
        (
            np.array([ones, ones, roots]).T.ravel(),
            np.array([extra, extra, curved]).T.ravel(),
            np.arange(3 * count + 1),
        ),
        (3 * count, width + count),
    )
    offsets = np.array([ones / 4, -ones / 4, -roots * centre[curved]]).T.ravel()
    return with_free_columns(problem, count).with_rows(
        sp.vstack([cones, sp.csr_array(-np.append(slope, ones)[None])], format="csr"),
        np.append(offsets, 1 + slope @ centre),
        Segment(Cone.SECOND_ORDER, 3, count),
        Segment(Cone.NONNEGATIVE, 1),
    )

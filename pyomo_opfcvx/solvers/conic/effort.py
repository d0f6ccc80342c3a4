"""The time and memory that each solver needs, from a problem's blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem
from pyomo_opfcvx.solvers.control import Budget
from pyomo_opfcvx.solvers.interior import compiling

# Fitted on one core over the PGLib cases. To Clarabel, a Hermitian block of side k is a dense
# Hessian of side k (2k - 1). The rates are for each block, each PSD block, each entry of that
# Hessian, and its side cubed.
_CLARABEL = np.array([[2.5e-4, 1e-4, 3e-7, 0], [1e-5, 2.5e-5, 7e-8, 3e-11], [4e4, 1e4, 75, 0]])
# The interior solver's set-up, iteration and bytes without its factorisation, for each block and
# its side to the powers two to four.
_INTERIOR = np.array([[3e-5, 1.2e-6, 0, 0], [3e-6, 1.5e-7, 1.2e-8, 1.5e-9], [1.2e4, 900, 0, 0]])
# Its factorisation's seconds and bytes, for each block and its side to the powers four and five.
_FROM_SIDES = np.array([[1e-6, 2e-9, 2e-10], [1e3, 5, 0]])
_UNKNOWNS_PER_ENTRY = 2.05  # a real and an imaginary part, and a share of the equations
_WORTH_ANALYSING = 3.0  # seconds
_MARGIN = 1.2


class Effort(NamedTuple):
    setup_seconds: float  # the part that cannot be interrupted
    seconds: float
    memory: float  # bytes


def of_clarabel(sides: Array) -> Effort:
    """For Hermitian blocks of these sides, and the rows that usually come with them."""
    hessians = (sides * (2.0 * sides - 1))[sides > 2]
    counts = np.array([len(sides), len(hessians), np.sum(hessians**2), np.sum(hessians**3)])
    setup, each, memory = (_MARGIN * _CLARABEL @ counts).tolist()
    return Effort(setup, setup + _iterations(len(sides)) * each, memory)


def of_interior(sides: Array) -> Effort:
    """From the sides alone, as if the blocks overlapped like the cliques of a sparse network."""
    factorisation = _FROM_SIDES @ [len(sides), *(np.sum(sides**power) for power in (4.0, 5.0))]
    return _with_cones(sides, *factorisation.tolist())


def of_interior_on(sides: Array, blocks: Sequence[Sequence[int]], budget: Budget) -> Effort:
    """For principal blocks of one Hermitian matrix, by a symbolic analysis if they are dear enough
    to repay it. `sides` includes those of any other blocks."""
    if (rough := of_interior(sides)).seconds < _WORTH_ANALYSING or not blocks:
        return rough
    budget.postpone(compiling.load()[1])
    from pyomo_opfcvx.solvers.interior.linear.tree import Analysis

    entries = _entries(blocks)
    return _with_cones(sides, *Analysis(entries, entries[:0]).effort(_UNKNOWNS_PER_ENTRY))


def _with_cones(sides: Array, seconds: float, memory: float) -> Effort:
    """Add the rest of the solver's needs to those of one factorisation."""
    setup, each, held = (_INTERIOR @ [np.sum(sides**power) for power in (0.0, 2, 3, 4)]).tolist()
    each += seconds
    solving = _iterations(len(sides)) * each
    return Effort(_MARGIN * (setup + each), _MARGIN * (setup + solving), _MARGIN * (held + memory))


def _entries(blocks: Sequence[Sequence[int]]) -> Sparse:
    """A row for each block, which lists the entries of its upper triangle."""
    by_side: dict[int, list[Sequence[int]]] = {}
    for block in blocks:
        by_side.setdefault(len(block), []).append(block)
    keys, lengths = [], [0]
    for side, alike in by_side.items():
        members, (row, column) = np.sort(alike), np.triu_indices(side)
        keys.append((members[:, row] << 32 | members[:, column]).ravel())
        lengths += [len(row)] * len(alike)
    numbers = np.unique(np.concatenate(keys), return_inverse=True)[1]
    return sp.csr_array((np.ones(len(numbers)), numbers, np.cumsum(lengths)))


def equivalent_sides(problem: ConicProblem) -> Array:
    """The Hermitian blocks that would be as much work as this problem."""
    sides, counts, plain = [], [], 0
    for segment, span in problem.spans():
        if segment.cone in (Cone.HERMITIAN, Cone.PSD):
            sides.append(segment.side if segment.cone is Cone.HERMITIAN else (segment.side + 1) / 2)
            counts.append(segment.count)
        else:
            plain += span.stop - span.start
    return np.repeat([2.0, *sides], [max(plain // 14 - sum(counts), 0), *counts])


def free_memory() -> float:
    """Free memory, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    try:
        limit = float(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)


def _iterations(blocks: int) -> float:
    return max(20, 5 + 12 * math.log10(blocks + 1))

"""The time and memory that each solver needs, from a problem's blocks."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem

# Fitted on one core over the PGLib cases. To Clarabel, a Hermitian block of side k is a dense
# Hessian of side k (2k - 1). The rates are for each block, each PSD block, each entry of that
# Hessian, and its side cubed.
_CLARABEL = np.array([[2.5e-4, 1e-4, 3e-7, 0], [1e-5, 2.5e-5, 7e-8, 3e-11], [4e4, 1e4, 75, 0]])
# To the interior solver it is a front of side k², of which it eliminates a few k.
_INTERIOR = np.array([[6e-5, 1e-6, 0, 0], [4e-6, 3e-7, 1e-9, 4e-11], [2e4, 500, 3, 0]])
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
    counts = np.array([len(sides), *(np.sum(sides**power) for power in (2.0, 4.0, 5.0))])
    setup, each, memory = (_MARGIN * _INTERIOR @ counts).tolist()
    return Effort(setup + each, setup + _iterations(len(sides)) * each, memory)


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

"""Which principal submatrices of W a relaxation constrains."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.graph import Graph


@dataclass(frozen=True, eq=False)
class Layout:
    """The PSD blocks of three buses or more, and the lines that need a 2x2 block of their own."""

    blocks: list[tuple[int, ...]]
    lines: Array
    fill: list[tuple[int, int]]  # pairs in a block that no line stands for
    entries: int  # distinct complex entries of W, its diagonal included

    @classmethod
    def covering(cls, graph: Graph, groups: Iterable[Sequence[int]]) -> Layout:
        blocks = list(dict.fromkeys(tuple(sorted(group)) for group in groups if len(group) > 2))
        covered = np.zeros(graph.line_count, dtype=bool)
        fill = []
        for pair in dict.fromkeys(pair for block in blocks for pair in combinations(block, 2)):
            line = graph.line_between.get(pair)
            # A shifter's W is not the product of its buses' voltages, so a block needs its own.
            if line is None or graph.shifted[line]:
                fill.append(pair)
            else:
                covered[line] = True
        entries = graph.bus_count + graph.line_count + len(fill)
        return cls(blocks, np.flatnonzero(~covered), fill, entries)

    def __deepcopy__(self, memo: dict[int, object]) -> Layout:
        return self

    @property
    def sizes(self) -> list[int]:
        return [*map(len, self.blocks), *[2] * len(self.lines)]

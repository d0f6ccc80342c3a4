"""Read the text form of AMPL's .sol file."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from pyomo_opfcvx.arrays import Array


@dataclass(frozen=True, eq=False)
class SolFile:
    message: str
    code: int  # AMPL's solve_result_num
    duals: Array  # empty if the solver wrote none, as are the values
    values: Array
    variable_suffixes: dict[str, dict[int, float]]


def parse_sol(text: str) -> SolFile:
    """Raises ValueError for a file that is cut short or garbled."""
    lines = (line.strip() for line in text.splitlines())
    message = " ".join(filter(None, takewhile("Options".__ne__, lines)))
    try:
        count = int(next(lines))
        has_tolerance = count > 4  # which adds two to the count, and a line after the sizes
        for _ in range(count - 2 * has_tolerance):
            next(lines)
        _, dual_count, _, value_count = [int(next(lines)) for _ in range(4)]
        numbers = [float(next(lines)) for _ in range(has_tolerance + dual_count + value_count)]
        _, _, code = next(lines).split()
        suffixes = {}
        for line in lines:
            if line.startswith("suffix"):
                kind, entries, _, _, table_lines = map(int, line.split()[1:])
                name, *_ = [next(lines) for _ in range(1 + table_lines)]
                pairs = [next(lines).split() for _ in range(entries)]
                if kind & 3 == 0:
                    suffixes[name] = {int(index): float(value) for index, value in pairs}
    except StopIteration:
        raise ValueError("it ends early") from None
    duals, values = np.split(np.array(numbers[has_tolerance:]), [dual_count])
    return SolFile(message, int(code), duals, values, suffixes)

"""A test on whole tables that spares most cases the validator's pass over each element.

It may only err towards False, which leaves the verdict and the message to the validator.
"""

import numpy as np

_SMALLEST_IMPEDANCE = 1e-100


def is_plainly_valid(buses: np.ndarray, generators: np.ndarray, branches: np.ndarray) -> bool:
    """Tell whether every row, in service or not, is finite, connected and has ordered limits."""
    if not all(np.isfinite(table).all() for table in (buses, generators, branches)):
        return False
    v_max, v_min = buses.T[11:13]
    q_max, q_min, _, _, _, p_max, p_min = generators.T[3:10]
    start, end, r, x, _, rating, _, _, tap = branches.T[:9]
    faults = [
        (v_min <= 0) | (v_min > v_max),
        (p_min > p_max) | (q_min > q_max),
        generators[:, 10:12].any(axis=1),  # capability curves
        (start == end) | (np.maximum(abs(r), abs(x)) < _SMALLEST_IMPEDANCE),
        (rating < 0) | (tap < 0),
    ]
    if branches.shape[1] >= 13:
        faults.append(branches[:, 11] > branches[:, 12])
    terminals = np.concatenate([start, end, generators[:, 0]])
    known = set(buses[:, 0].tolist())
    return not np.concatenate(faults).any() and known.issuperset(terminals.tolist())

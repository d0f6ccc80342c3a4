"""The ranges of a model's integer variables, as [lower or upper, variable]."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from pyomo.core import Reals

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError

WHOLE = 1e-5  # a relaxed value this near to an integer is one


def integer_ranges(integers: Sequence[Node]) -> Array:
    for variable in integers:
        if not variable.is_integer():
            raise ModelError(
                f"variable {variable.name} has the domain {variable.domain}; use "
                f"Integers or Binary, with bounds"
            )
    lower, upper = (
        np.array([variable.bounds for variable in integers], dtype=float).reshape(-1, 2).T
    )
    return np.array(
        [np.fmax(np.ceil(lower - 1e-9), -np.inf), np.fmin(np.floor(upper + 1e-9), np.inf)]
    )


@contextmanager
def within(integers: Sequence[Node], ranges: Array, continuous: bool = False) -> Iterator[None]:
    """Give the variables these ranges for a moment. One with a single value is fixed at it."""
    before = [(*_own_bounds(v), v.domain) for v in integers]
    try:
        for variable, (lower, upper) in zip(integers, ranges.T.tolist()):
            if continuous:
                variable.domain = Reals
            variable.bounds = tuple(end if np.isfinite(end) else None for end in (lower, upper))
            if lower == upper:
                variable.fix(lower, True)
        yield
    finally:
        for variable, (lower, upper, domain) in zip(integers, before):
            variable.unfix()
            variable.lower, variable.upper, variable.domain = lower, upper, domain


def _own_bounds(variable: Node) -> tuple[Node, Node]:
    """Pyomo mixes the domain's bounds into these, and setting them back would make that last."""
    domain, variable.domain = variable.domain, Reals
    bounds, variable.domain = (variable.lower, variable.upper), domain
    return bounds


def roundings(values: Array, ranges: Array) -> list[Array]:
    """To the nearest, and upward: a unit or a line that is on at all is usually needed."""
    values = np.nan_to_num(values)
    nearest, upward = (
        np.clip(x, *ranges) + 0.0 for x in (np.round(values), np.ceil(values - 1e-3))
    )
    return [nearest] if (nearest == upward).all() else [nearest, upward]

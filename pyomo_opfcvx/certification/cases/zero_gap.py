"""The zero-gap proof that needs no conic solve.

If a local solution is globally optimal with a zero duality gap, its own multipliers make A(Θ)
positive semidefinite, and a sparse Cholesky factorisation is the proof.
"""

from dataclasses import replace

import numpy as np

from pyomo_opfcvx.network.point import Point
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers


def zero_gap_proof(
    dual: DualFunction, multipliers: Multipliers, point: Point, losses: list[float]
) -> tuple[Multipliers, float] | None:
    """The proof and its bound, for the least of the given losses in the bound that allows one."""
    graph, multipliers = dual.graph, dual.affordable(multipliers)
    shift = np.concatenate([np.zeros(graph.bus_count), point.shift[graph.shifted]])
    voltage = point.vm[dual.node_bus] * np.exp(1j * (point.va[dual.node_bus] + shift))
    if not np.abs(voltage).all():
        return None
    # The voltage limits' multipliers are whatever makes A(Θ) V vanish.
    diagonal = -(dual.matrix(multipliers)[0] @ voltage / voltage).real
    multipliers = replace(multipliers, diagonal=diagonal)
    *smaller, largest = sorted(loss / np.mean(np.abs(voltage) ** 2) for loss in losses)
    fallback = dual.shifted(multipliers, [largest])
    return fallback and (dual.shifted(multipliers, smaller) or fallback)

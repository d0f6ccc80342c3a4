"""The zero-gap proof that needs no conic solve.

If a local solution is globally optimal with a zero duality gap, its own multipliers make A(Θ)
positive semidefinite, and a sparse Cholesky factorisation is the proof.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_opfcvx.arrays import Sparse
from pyomo_opfcvx.network.point import Point
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers


def factor_multipliers(
    dual: DualFunction, multipliers: Multipliers, point: Point, losses: list[float]
) -> Multipliers | None:
    """Add a factor of A(Θ) + εI, for the least of the given losses in the bound that allows one."""
    graph = dual.network.graph
    multipliers = dual.affordable(multipliers)
    matrix = dual.matrix(multipliers)[0]
    shift = np.concatenate([np.zeros(graph.bus_count), point.shift[graph.shifted]])
    voltage = point.vm[dual.node_bus] * np.exp(1j * (point.va[dual.node_bus] + shift))
    if not np.abs(voltage).all():
        return None
    # The voltage limits' multipliers are whatever makes A(Θ) V vanish.
    diagonal = -(matrix @ voltage / voltage).real
    trace = float(np.sum(np.abs(voltage) ** 2))

    def attempt(loss: float) -> Sparse | None:
        return _cholesky(matrix + sp.diags_array(diagonal + loss / trace))

    *smaller, largest = sorted(losses)
    if (fallback := attempt(largest)) is None:
        return None
    factor = next((found for loss in smaller if (found := attempt(loss)) is not None), fallback)
    return replace(multipliers, factor=factor)


def _cholesky(matrix: Sparse) -> Sparse | None:
    try:
        lu = splu(
            sp.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # exactly singular
        return None
    pivots = lu.U.diagonal().real
    if not (pivots > 0).all() or (lu.perm_r != lu.perm_c).any():
        return None
    return sp.csr_array(lu.L @ sp.diags_array(np.sqrt(pivots)))[lu.perm_r]

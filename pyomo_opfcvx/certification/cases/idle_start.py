"""A start for IPOPT at which the branches carry little current."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, flat_start

_MARGIN = 0.1  # of each voltage range, to keep clear at both ends
_ROUNDS = 4


def idle_start(network: Network) -> Point:
    """Voltages within their limits that minimise Σ |y| |log(V_from / ratio) - log V_to|².

    Flat voltages drive absurd flows through transformers, from which IPOPT may never recover.
    """
    branches, flat = network.branches, flat_start(network)
    if not branches.names:
        return flat
    buses = sp.eye_array(network.graph.bus_count, format="csr")
    across, strength = (
        buses[branches.from_bus] - buses[branches.to_bus],
        1 / abs(branches.impedance),
    )
    laplacian = across.T @ sp.diags_array(strength) @ across
    drive, firm = across.T @ (strength * np.log(branches.ratio)), 100 * strength.max()

    def settle(push: Array, springs: Array, rest: Array) -> Array:
        return spsolve(sp.csc_matrix(laplacian + sp.diags_array(springs)), push + springs * rest)

    is_reference = np.isin(np.arange(len(flat.va)), network.references)
    va = settle(drive.imag, firm * is_reference, flat.va)
    lower, upper = network.v_min, np.minimum(network.v_max, flat.vm + 0.5)
    margin = _MARGIN * (upper - lower)
    lower, upper = np.log(np.maximum([lower + margin, upper - margin], 1e-3))
    rest = np.clip(np.log(np.maximum(flat.vm, 1e-3)), lower, upper)
    springs = np.full(len(rest), 0.1 * np.median(strength))
    for _ in range(_ROUNDS):
        level = settle(drive.real, springs, rest)
        if not (outside := np.abs(level - (inside := np.clip(level, lower, upper))) > 1e-3).any():
            break
        rest[outside], springs[outside] = inside[outside], firm
    return replace(flat, vm=np.exp(inside), va=va)

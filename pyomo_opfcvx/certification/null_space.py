"""Theorem 1: the rank of A(Θ), and the voltages in its null space."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.network.network import Network

_DENSE_UP_TO = 500
_EXAMINED = 6
# An eigenvalue of A(Θ), scaled to a unit diagonal, that a solver cannot tell from zero.
_ZERO = 1e-7


def rank_test(matrix: Sparse, island: Array) -> dict[str, Any]:
    """The rank is numerical, and so a diagnosis. Only a checked point proves a zero gap."""
    spectra = [_lowest(matrix, np.flatnonzero(island == k))[0] for k in range(island.max() + 1)]
    nullities = [int(np.count_nonzero(spectrum < _ZERO)) for spectrum in spectra]
    return {
        "size": matrix.shape[0],
        "rank": matrix.shape[0] - sum(nullities),
        "holds": all(nullity == 1 for nullity in nullities),
        "smallest_eigenvalues": np.sort(np.concatenate(spectra))[: len(spectra) + 2].tolist(),
    }


def null_voltages(network: Network, node_bus: Array, matrix: Sparse, on_limits: Array) -> Array:
    """Each island's null vector, turned to its reference angle and scaled to what must bind.

    That is the voltage limit with the largest multiplier or, if none has one, the balance at the
    buses that have nothing to dispatch.
    """
    graph, voltage = network.graph, np.zeros(len(node_bus), dtype=complex)
    for island, (bus, angle) in enumerate(zip(network.references, network.reference_angles)):
        nodes = np.flatnonzero(graph.island[node_bus] == island)
        voltage[nodes] = _lowest(matrix, nodes)[1]
        voltage[nodes] *= np.exp(1j * (angle - np.angle(voltage[bus])))
    near = voltage[graph.from_bus]
    near[graph.shifted] = voltage[graph.bus_count :]
    voltage = voltage[: graph.bus_count]
    mutual = near * voltage[graph.to_bus].conj()
    outflow = network.outflow @ np.concatenate([np.abs(voltage) ** 2, mutual.real, mutual.imag])
    passive = np.diff(network.dispatch.injection.indptr) == 0
    for island in range(graph.island_count):
        buses = np.flatnonzero(graph.island == island)
        binding, loads = buses[np.abs(on_limits[buses]).argmax()], buses[passive[buses]]
        if (
            abs(on_limits[binding]) > 1e-6 * np.abs(matrix.diagonal()[buses]).max()
            or not network.demand[loads].any()
        ):
            limit = (network.v_max if on_limits[binding] > 0 else network.v_min)[binding]
            voltage[buses] *= limit / abs(voltage[binding])
        else:
            voltage[buses] *= np.sqrt(
                np.linalg.norm(network.demand[loads]) / np.linalg.norm(outflow[loads])
            )
    return voltage


def _lowest(matrix: Sparse, nodes: Array) -> tuple[Array, Array]:
    """The lowest eigenvalues of a part scaled to a unit diagonal, and the part's lowest vector."""
    part = matrix[nodes][:, nodes]
    diagonal = np.abs(part.diagonal())
    scale = sp.diags_array(1 / np.sqrt(np.maximum(diagonal, 1e-6 * diagonal.max()) + 1e-300))
    part = scale @ part @ scale
    if len(nodes) <= _DENSE_UP_TO:
        eigenvalues, vectors = np.linalg.eigh(part.toarray())
    else:
        eigenvalues, vectors = eigsh(part.tocsc(), _EXAMINED, sigma=-1e-5, v0=np.ones(len(nodes)))
    return np.sort(eigenvalues), scale @ vectors[:, eigenvalues.argmin()]

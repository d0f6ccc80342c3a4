"""Theorem 1: the rank of A(Θ), and the voltages in its null space."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.proof.dual_function import DualFunction

_DENSE_UP_TO = 500
_EXAMINED = 6
# An eigenvalue that a solver cannot tell from zero, relative to the terms that make up A(Θ).
_ZERO = 1e-7
# A null vector is only about as accurate as the square root of the solver's tolerance.
_NEARLY_FEASIBLE = 1e-3


class NullSpace:
    """`sizes` are those of the terms in each row; `on_limits` the voltage limits' multipliers."""

    def __init__(self, dual: DualFunction, matrix: Sparse, sizes: Array, on_limits: Array) -> None:
        self.dual, self.network = dual, dual.network
        island = self.network.graph.island[dual.node_bus]
        self.spectra, self.voltage = [], np.zeros(len(island), dtype=complex)
        for k, (bus, angle) in enumerate(
            zip(self.network.references, self.network.reference_angles)
        ):
            nodes = np.flatnonzero(island == k)
            spectrum, self.voltage[nodes] = _lowest(matrix[nodes][:, nodes], sizes[nodes])
            self.spectra.append(spectrum)
            self.voltage[nodes] *= np.exp(1j * (angle - np.angle(self.voltage[bus])))
        outflow, buses = self._outflow(), self.network.graph.island
        for k in range(len(self.spectra)):
            self.voltage[island == k] *= self._scale(
                np.flatnonzero(buses == k), outflow, sizes, on_limits
            )

    def rank_test(self) -> dict[str, Any]:
        """A numerical rank can be wrong, so the test holds only if the null vector fits too."""
        nullities = [int(np.count_nonzero(spectrum < _ZERO)) for spectrum in self.spectra]
        lowest = np.sort(np.concatenate(self.spectra))[: len(self.spectra) + 2]
        return {
            "size": len(self.voltage),
            "rank": len(self.voltage) - sum(nullities),
            "holds": set(nullities) == {1} and bool(self._violation() <= _NEARLY_FEASIBLE),
            "smallest_eigenvalues": lowest.tolist(),
        }

    def _outflow(self) -> Array:
        graph = self.network.graph
        mutual = self.voltage[self.dual.from_node] * self.voltage[graph.to_bus].conj()
        squared = np.abs(self.voltage[: graph.bus_count]) ** 2
        return self.network.outflow @ np.concatenate([squared, mutual.real, mutual.imag])

    def _violation(self) -> float:
        """How far the voltages, and the power that they ask of each bus, are out of range."""
        network, needed = self.network, self._outflow() + self.network.demand
        vm = np.abs(self.voltage[: network.graph.bus_count])
        least, most = network.dispatch.supply_range()
        power = np.array([needed.real, needed.imag])
        return np.max([*(least - power), *(power - most), network.v_min - vm, vm - network.v_max])

    @np.errstate(divide="ignore", invalid="ignore")
    def _scale(self, buses: Array, outflow: Array, sizes: Array, on_limits: Array) -> float:
        """Meet the voltage limit with the largest multiplier, or else the pure loads' balance."""
        network = self.network
        binding = buses[np.abs(on_limits[buses]).argmax()]
        loads = buses[np.diff(network.dispatch.injection.indptr)[buses] == 0]
        if abs(on_limits[binding]) > _ZERO * sizes[binding] or not network.demand[loads].any():
            limit = (network.v_max if on_limits[binding] > 0 else network.v_min)[binding]
            return limit / abs(self.voltage[binding])
        return np.sqrt(np.linalg.norm(network.demand[loads]) / np.linalg.norm(outflow[loads]))


def _lowest(matrix: Sparse, sizes: Array) -> tuple[Array, Array]:
    """The lowest eigenvalues of a matrix scaled by its rows' sizes, and its lowest vector."""
    scale = sp.diags_array(1 / np.sqrt(np.maximum(sizes, 1e-3 * np.median(sizes)) + 1e-300))
    scaled = scale @ matrix @ scale
    if len(sizes) <= _DENSE_UP_TO:
        eigenvalues, vectors = np.linalg.eigh(scaled.toarray())
    else:
        eigenvalues, vectors = eigsh(scaled.tocsc(), _EXAMINED, sigma=-1e-6, v0=np.ones(len(sizes)))
    return np.sort(eigenvalues), scale @ vectors[:, eigenvalues.argmin()]

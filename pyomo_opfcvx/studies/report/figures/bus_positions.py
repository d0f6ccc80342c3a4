"""Positions for a drawing of a network, which case files do not give.

Sparse stress majorisation, started from pivot MDS. It is linear in the number of buses, where
networkx's layouts are quadratic.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_opfcvx.arrays import Array

_PAIRS = 400_000  # of a bus and a pivot; small networks get every pair
_FEWEST_PIVOTS = 20


def bus_positions(count: int, from_bus: Array, to_bus: Array) -> Array:
    """Complex positions whose distances follow the number of lines between buses."""
    if count < 3:
        return np.arange(count, dtype=complex)
    own, other = np.concatenate([from_bus, to_bus]), np.concatenate([to_bus, from_bus])
    adjacency = sp.csr_matrix((np.ones(len(own)), (own, other)), (count, count))
    pivots, hops = _pivots(adjacency, min(count, max(_PAIRS // count, _FEWEST_PIVOTS)))
    place = _classical_scaling(hops)
    # A pivot stands for the buses around it, but not to those buses themselves.
    share = np.minimum(count / len(pivots), np.maximum(hops, 1))
    weight = share * (hops > 0) / np.maximum(hops, 1) ** 2
    total = weight.sum(axis=0) + np.bincount(own, minlength=count)
    for _ in range(200 if count < 400 else 60):
        anchors = place[pivots, None]
        pull = (weight * (anchors + hops * _direction(place - anchors))).sum(axis=0)
        np.add.at(pull, own, place[other] + _direction(place[own] - place[other]))
        place = 0.2 * place + 0.8 * pull / total
    place -= place.mean()
    return place * np.exp(-0.5j * np.angle(np.sum(place**2)))  # the long axis lies flat


def _pivots(adjacency: sp.csr_matrix, count: int) -> tuple[list[int], Array]:
    """Buses that lie far apart, and the number of lines from each to every bus."""
    pivots, rows, nearest = [], [], np.full(adjacency.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        rows.append(dijkstra(adjacency, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, rows[-1])
    hops = np.array(rows)
    return pivots, np.minimum(hops, hops[np.isfinite(hops)].max() + 1)  # islands lie side by side


def _classical_scaling(hops: Array) -> Array:
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    y, x = np.linalg.eigh(centred @ centred.T)[1][:, -2:].T @ centred
    place = x + 1j * y
    place *= hops.max() / (2 * np.abs(place).max())
    # Buses with the same neighbours would otherwise never part.
    return place + 0.1 * np.exp(2j * np.pi * np.random.default_rng(0).random(len(place)))


def _direction(offset: Array) -> Array:
    return offset / (np.abs(offset) + 1e-12)

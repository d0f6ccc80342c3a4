"""The part of every lower bound that deals with the voltages, with an allowance for rounding.

It trusts nothing about the multipliers: any numbers at all give a valid bound, and good ones give
a tight one. At an AC point, the cost is at least the Lagrangian

    (terms without voltages) + V* A V,

and V* A V >= V* E V for E = A - F F*, whatever F is. Each |E_ij| |V_i| |V_j| is at most
|E_ij| (|V_i|² + |V_j|²) / 2, which leaves a sum of terms in one variable each to minimise.
F is the Cholesky factor of A plus a diagonal that the multipliers give, so E is nearly diagonal.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_opfcvx.arrays import Array, Sparse, box_minimum
from pyomo_opfcvx.network.bus_cuts import BUS_FAMILIES, BusCuts
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain, line_cuts
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.limits import Inequalities, angle_sectors

LIMIT_FAMILIES = ("angle_min", "angle_max", "flow_limit_from", "flow_limit_to", "flow_limit_across")
FAMILIES = (
    *LIMIT_FAMILIES,
    *("c_min", "c_max", "s_min", "s_max", "lifted_low", "lifted_high", "wide_angle"),
    *("current_from", "current_to", "active_min", "active_max", "reactive_min", "reactive_max"),
    *("loss_low", "loss_high"),
)
EPSILON = float(np.finfo(float).eps)
_OVERFLOW = 1e100  # larger multipliers could overflow unnoticed, inside a minimisation
_UNDERFLOW = 1e-200  # covers products so small that their rounding error is no longer relative


@dataclass(frozen=True, eq=False, kw_only=True)
class VoltageMultipliers:
    """The multipliers that every problem has. A subclass adds those of its own constraints."""

    cost_weight: float  # one for a bound on the cost, zero for a proof of infeasibility
    inequalities: Array  # [family, line or branch]
    bus_cuts: Array  # [family, bus]
    diagonal: Array  # by node: what makes A semidefinite; the voltage limits' multipliers
    shift: float = 0.0  # added to that diagonal wherever the voltage has an upper limit
    horizon: float = math.inf  # the bound says nothing of points that cost more
    factor: Sparse | None = None  # F itself, in place of the diagonal

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}

    def times(self, scale: float) -> Self:
        scaled: dict[str, Any] = {name: scale * part for name, part in self.arrays.items()}
        factor = None if self.factor is None else math.sqrt(scale) * self.factor
        weight, shift = scale * self.cost_weight, scale * self.shift
        return replace(self, cost_weight=weight, shift=shift, factor=factor, **scaled)

    @property
    def uses_cuts(self) -> bool:
        return bool(self.inequalities[len(LIMIT_FAMILIES) :].any() or self.bus_cuts.any())


@dataclass(frozen=True, eq=False)
class Terms:
    """A share of the Lagrangian: `slope` @ products, plus terms that are at least `least`."""

    slope: Array
    slope_size: Array  # the sizes of what each slope sums, which bound its rounding error
    least: Array
    least_size: float


class VoltageDual(ABC):
    """A problem's dual function: over its limits alone, or over the cuts of a domain as well."""

    def __init__(
        self, circuit: Circuit, domain: Domain, limits: Mapping[str, Inequalities], longest: int
    ) -> None:
        """`longest` is the most terms that the subclass sums for one slope."""
        self.circuit, self.graph = circuit, (graph := circuit.graph)
        self._limits, self._own_length = limits, longest
        # Behind a shifter sits a node with its from bus's |V| and an angle of its own.
        self.node_bus = np.concatenate([np.arange(graph.bus_count), graph.from_bus[graph.shifted]])
        self.from_node = graph.from_bus.copy()
        self.from_node[graph.shifted] = np.arange(graph.bus_count, len(self.node_bus))
        self.bus_cuts: BusCuts | None = None
        self._set_rows(domain, {})

    @np.errstate(over="ignore")  # a row that is not finite is left out
    def over(self, domain: Domain) -> Self:
        """The same function with the cuts of a domain, which it keeps as it is now."""
        dual, domain = copy.copy(self), domain.copy()
        dual.bus_cuts = BusCuts.of(self.circuit, domain)
        dual._set_rows(domain, line_cuts(self.circuit, domain))
        return dual

    @abstractmethod
    def zeros(self) -> VoltageMultipliers: ...

    @abstractmethod
    def own_terms(self, multipliers: Any, cutoff: float) -> Terms:
        """cost_weight * (cost - cutoff), plus the problem's constraints times their multipliers."""

    @abstractmethod
    def injections_within(self, multipliers: Any, room: float) -> Array:
        """The ranges of the buses' S where `own_terms` are within `room` of their least values."""

    def __call__(
        self, multipliers: VoltageMultipliers, direction: Array | None = None, cutoff: float = 0.0
    ) -> float:
        """A lower bound on cost_weight * (cost - cutoff) + direction @ products at AC points."""
        return self.evaluate(multipliers, direction, cutoff)[0]

    @np.errstate(all="ignore")
    def evaluate(
        self, multipliers: VoltageMultipliers, direction: Array | None = None, cutoff: float = 0.0
    ) -> tuple[float, Array]:
        """That bound, and the slope on each |V|² that went into it."""
        terms = self._all_terms(multipliers, direction, cutoff)
        matrix, size = self._matrix(multipliers, terms)
        factor = multipliers.factor
        # Another machine may need a trace more on the diagonal than the one that chose it.
        for slack in (0, 64 * EPSILON) if factor is None else ():
            if (factor := self._factor(matrix, size, multipliers, slack)) is not None:
                break
        return self._bound(terms, matrix, size, factor)

    @np.errstate(all="ignore")
    def shifted(
        self,
        multipliers: Any,
        losses: Iterable[float],
        direction: Array | None = None,
        cutoff: float = 0.0,
    ) -> tuple[Any, float] | None:
        """Shift the diagonal until there is a factor, at the first loss in the bound that will do.

        Return those multipliers and their bound. A bound's validity does not rest on this choice.
        """
        terms = self._all_terms(multipliers, direction, cutoff)
        matrix, size = self._matrix(multipliers, terms)
        for loss in losses:
            trial = replace(multipliers, shift=multipliers.shift + loss / max(len(size), 1))
            if (factor := self._factor(matrix, size, trial, 0)) is not None:
                return trial, self._bound(terms, matrix, size, factor)[0]
        return None

    def matrix(self, multipliers: VoltageMultipliers) -> tuple[Sparse, Array]:
        """A(Θ) without the voltage limits' multipliers, and the size of what each row sums."""
        return self._matrix(multipliers, self._all_terms(multipliers, None, 0.0))

    def _set_rows(self, domain: Domain, cuts: dict[str, Inequalities]) -> None:
        families = {**self._limits, **cuts, **angle_sectors(self.graph, *domain.angle)}
        self.domain = domain
        self.rows = sp.vstack([rows.matrix for rows in families.values()], format="csr")
        self.limits = np.concatenate([rows.limit for rows in families.values()])
        self.slots = (
            np.concatenate(
                [np.full(len(r.owners), FAMILIES.index(n)) for n, r in families.items()]
            ),
            np.concatenate([rows.owners for rows in families.values()]),
        )
        self._columns = self.rows.T.tocsr()
        self._column_sizes = abs(self._columns)

    def _all_terms(
        self, multipliers: VoltageMultipliers, direction: Array | None, cutoff: float
    ) -> Terms:
        parts = (np.abs(part).max(initial=0) for part in multipliers.arrays.values())
        if not max(abs(multipliers.cost_weight), *parts) < _OVERFLOW:
            nothing = np.zeros(self.graph.product_count)
            return Terms(nothing, nothing, np.array([-np.inf]), 0.0)
        own = self.own_terms(multipliers, cutoff)
        on_rows = np.maximum(multipliers.inequalities[self.slots], 0)
        slope = own.slope + self._columns @ on_rows
        size = own.slope_size + self._column_sizes @ on_rows
        least = [own.least, -on_rows * self.limits]
        if direction is not None:
            slope, size = slope + direction, size + np.abs(direction)
        if (cuts := self.bus_cuts) is not None and multipliers.bus_cuts.any():
            on_cuts, buses = np.maximum(multipliers.bus_cuts, 0), slice(self.graph.bus_count)
            powers, squares = on_cuts * cuts.on_power, (on_cuts * cuts.on_square).sum(axis=0)
            slope += (powers.sum(axis=0).conj() @ self.circuit.injection).real
            size += np.abs(powers).sum(axis=0) @ abs(self.circuit.injection)
            slope[buses] += squares
            size[buses] += squares
            least.append(-(on_cuts * cuts.limit).ravel())
        return Terms(slope, size, np.concatenate(least), own.least_size)

    def _matrix(self, multipliers: VoltageMultipliers, terms: Terms) -> tuple[Sparse, Array]:
        graph, count = self.graph, len(self.node_bus)
        own, mutual = graph.split(terms.slope)
        own_size, mutual_size = graph.split(terms.slope_size)
        buses = np.arange(graph.bus_count)
        row = np.concatenate([buses, self.from_node, graph.to_bus])
        column = np.concatenate([buses, graph.to_bus, self.from_node])
        entries = np.concatenate([own, mutual / 2, mutual.conj() / 2])
        sizes = np.concatenate([own_size, *[np.abs(mutual_size)] * 2])
        if self.bus_cuts is not None and multipliers.bus_cuts.any():
            weight = (np.maximum(multipliers.bus_cuts, 0) * self.bus_cuts.on_current).sum(axis=0)
            bus, first, second, values = self.circuit.current_terms
            used = np.flatnonzero(weight[bus])
            values = (weight[bus[used]] * values[used]).conj()
            row, column = np.append(row, first[used]), np.append(column, second[used])
            entries, sizes = np.append(entries, values), np.append(sizes, np.abs(values))
        matrix = sp.csc_array((entries, (row, column)), (count, count))
        return matrix, np.bincount(row, sizes, count)

    def _factor(
        self, matrix: Sparse, size: Array, multipliers: VoltageMultipliers, slack: float
    ) -> Sparse | None:
        is_limited = np.isfinite(self.domain.voltage[1, self.node_bus])
        diagonal = multipliers.diagonal + is_limited * (multipliers.shift + slack * size)
        # A node that is in no term needs no pivot.
        is_idle = size == 0
        factor = cholesky(matrix + sp.diags_array(np.where(is_idle, 1, diagonal), format="csc"))
        return (
            factor
            if factor is None or not is_idle.any()
            else sp.diags_array(1.0 - is_idle) @ factor
        )

    def _bound(
        self, terms: Terms, matrix: Sparse, size: Array, factor: Sparse | None
    ) -> tuple[float, Array]:
        if factor is None:
            factor = sp.csr_array((len(size), 0))
        residual = (matrix - factor @ factor.conj().T).tocsr()
        diagonal, spread = residual.diagonal(), abs(residual).sum(axis=1)
        magnitude = abs(factor)
        size = size + magnitude @ magnitude.sum(axis=0) + spread
        # A sum of n rounded terms is off by at most n eps times the sum of their sizes. The 64
        # covers the operations behind each coefficient.
        lengths = (
            np.diff(m.tocsr().indptr).max(initial=0) for m in (self._columns, factor, residual)
        )
        rounding = (self._own_length + sum(lengths) + 64) * EPSILON
        slope = diagonal.real - (spread - np.abs(diagonal)) - rounding * size
        slope = np.bincount(self.node_bus, slope, self.graph.bus_count)
        parts = np.concatenate([box_minimum(slope, *self.domain.voltage**2), terms.least])
        sizes = np.abs(parts).sum() + terms.least_size
        value = math.fsum(parts.tolist()) - rounding * sizes if np.isfinite(sizes) else -math.inf
        return float(value), slope


def blank_fields(graph: Graph, slot_count: int) -> dict[str, Any]:
    """The shared fields of multipliers that are zero but for the cost's weight."""
    return {
        "cost_weight": 1.0,
        "inequalities": np.zeros((len(FAMILIES), slot_count)),
        "bus_cuts": np.zeros((len(BUS_FAMILIES), graph.bus_count)),
        "diagonal": np.zeros(graph.bus_count + int(graph.shifted.sum())),
    }


def cost_bound(multipliers: VoltageMultipliers, value: float) -> float:
    """The bound on the cost that the dual function's value proves; +inf if there is no point."""
    if (weight := multipliers.cost_weight) <= 0:
        value = math.inf if value > _UNDERFLOW else -math.inf
    elif weight != 1:
        value = (value - 1e-12 * abs(value) - _UNDERFLOW) / weight
    return min(value, multipliers.horizon)


def cholesky(matrix: Sparse) -> Sparse | None:
    """An F with F F* near a Hermitian matrix, or None if that is not positive definite."""
    if not matrix.shape[0] or not np.isfinite(matrix.data).all():
        return None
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
    lower = lu.L
    values = lower.data * np.repeat(np.sqrt(pivots), np.diff(lower.indptr))
    rows = np.argsort(lu.perm_r)[lower.indices]
    return sp.csc_array((values, rows, lower.indptr), matrix.shape).tocsr()

"""Find the buses' injections and the rated branch ends among a lifted model's rows.

A cut holds for any current that is linear in the voltages, so a wrong guess here gives a useless
cut, never a false one. Only the ranges need proof, and they come from the model's own rows.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, row_ranges
from pyomo_opfcvx.certification.relaxation.columns import widened
from pyomo_opfcvx.network.circuit import Circuit, RatedEnds
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem

_MOST_CANDIDATES = 8  # rows tried at one bus, among those with the same lines
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class _Star:
    """A row whose products are own |V|² + Σ Re(mutual[line] V conj(V_other)) at one bus."""

    row: int
    bus: int
    own: float
    mutual: dict[int, complex]


class ModelCircuit:
    """`circuit`, and for each bus two sums of the model's equations that bound its P and Q."""

    def __init__(self, graph: Graph, problem: ConicProblem, box: Array) -> None:
        self._graph, self._box = graph, box
        self._is_product = np.arange(len(problem.lower)) < graph.product_count
        shifted = graph.bus_count + np.flatnonzero(graph.shifted)
        self._is_product[np.append(shifted, shifted + graph.line_count)] = False
        equations, cones = (_rows_of(problem, cone) for cone in (Cone.ZERO, Cone.SECOND_ORDER))
        # A constant is a last column, which is fixed at one.
        rows = sp.hstack([problem.matrix, sp.csr_array(problem.offset[:, None])], format="csr")
        rows.eliminate_zeros()
        self._equations = rows[equations]
        self._pivots = self._find_definitions()
        own, mutual, self._balances = self._find_injections()
        self.circuit = Circuit(graph, own, mutual, self._find_ratings(rows, cones))

    def injection_ranges(self, box: Array) -> Array:
        """[active or reactive, lower or upper, bus], for variables within the box."""
        width, injection = self._equations.shape[1], self.circuit.injection
        forms = widened(sp.vstack([injection.real, injection.imag]), width)
        lower, upper = self._range(forms, self._balances, box).reshape(2, 2, -1)
        found = np.stack([lower, upper], axis=1)
        has_current = self.circuit.strength > 0
        return np.where(has_current, found, [[-np.inf], [np.inf]])

    def _range(self, forms: Sparse, weights: Sparse, box: Array) -> Array:
        """The range of forms, after subtracting multiples of the equations from them."""
        lower, upper = np.hstack([box, np.ones((2, 1))])
        sizes = abs(forms) + abs(weights) @ abs(self._equations)
        reach = np.maximum(np.abs(lower), np.abs(upper))
        error = _ROUNDING * (sizes @ reach)
        rest = forms - weights @ self._equations
        return row_ranges(rest, lower, upper) + [-error, error]

    def _find_definitions(self) -> Sparse:
        """[column, equation]: the multiple of an equation that replaces a flow by its products."""
        equations, is_product = self._equations[:, :-1], self._is_product
        others = equations[:, np.flatnonzero(~is_product)].tocsr()
        products = np.diff(equations[:, np.flatnonzero(is_product)].tocsr().indptr)
        rows = np.flatnonzero((np.diff(others.indptr) == 1) & (products > 0) & (products <= 4))
        columns, first = np.unique(others.indices[others.indptr[rows]], return_index=True)
        where = np.flatnonzero(~is_product)[columns], rows[first]
        return sp.csr_array(
            (1 / others.data[others.indptr[rows[first]]], where), self._equations.shape[::-1]
        )

    def _find_injections(self) -> tuple[Array, Array, Sparse]:
        graph, identity = self._graph, sp.eye_array(self._equations.shape[0], format="csr")
        used = self._equations @ self._pivots
        # An equation is not used on itself.
        weights = (identity - used + sp.diags_array(used.diagonal())).tocsr()
        by_lines: dict[tuple[int, frozenset[int]], list[_Star]] = defaultdict(list)
        for star in self._stars(weights @ self._equations):
            by_lines[star.bus, frozenset(star.mutual)].append(star)
        # Where a leaf's flow and its balance have the same form, the narrower range is wanted.
        others = (weights @ self._equations)[:, np.flatnonzero(~self._is_product)]
        width = np.ptp(row_ranges(others, *self._box[:, ~self._is_product]), axis=0)
        own, mutual = np.zeros(graph.bus_count, complex), np.zeros((2, graph.line_count), complex)
        chosen = sp.lil_array((2 * graph.bus_count, weights.shape[0]))
        done: set[int] = set()
        for (bus, _), stars in sorted(by_lines.items(), key=lambda item: -len(item[0][1])):
            stars = sorted(stars, key=lambda star: width[star.row])[:_MOST_CANDIDATES]
            pairs = ((a, b, _quarter_turn(a, b)) for a, b in combinations(stars, 2))
            if bus in done or (pair := next((p for p in pairs if p[2]), None)) is None:
                continue
            real, imaginary, factor = pair
            done.add(bus)
            scale = self._scale(real)
            own[bus] = scale * complex(real.own, imaginary.own / factor)
            for line, value in real.mutual.items():
                mutual[int(graph.ends[line][1] == bus), line] = scale * value
            chosen[bus, real.row], chosen[graph.bus_count + bus, imaginary.row] = (
                scale,
                scale / factor,
            )
        return own, mutual, chosen.tocsr() @ weights

    def _find_ratings(self, rows: Sparse, cones: Array) -> dict[str, RatedEnds]:
        """Cones that keep two parts of one line's flow within a constant radius."""
        graph, cones = self._graph, cones.reshape(-1, 3)
        radii = rows[cones[:, 0]]
        is_constant = np.diff(radii[:, :-1].tocsr().indptr) == 0
        cones, radius = cones[is_constant], radii[:, [-1]].toarray().ravel()[is_constant]
        parts = rows[cones[:, 1:].ravel()]
        weights = parts @ self._pivots
        stars = {
            (star.row, star.bus): star for star in self._stars(parts - weights @ self._equations)
        }
        pairs = [
            (real, imaginary, turn)
            for (row, bus), real in stars.items()
            if row % 2 == 0 and len(real.mutual) == 1 and (imaginary := stars.get((row + 1, bus)))
            if abs(abs(turn := _quarter_turn(real, imaginary)) - 1) < 1e-6
        ]
        if not pairs:
            return {}
        first = np.array([real.row for real, _, _ in pairs])
        line, far = map(np.array, zip(*(next(iter(real.mutual.items())) for real, _, _ in pairs)))
        near = np.array([complex(real.own, other.own / turn) for real, other, turn in pairs])
        is_to = graph.to_bus[line] == [real.bus for real, _, _ in pairs]
        on_sine = np.where(is_to, -1j, 1j) * far
        flows = widened(
            graph.line_rows(np.array([near * ~is_to, near * is_to, far, on_sine]), line),
            rows.shape[1],
        )
        # The cone holds the model's own two rows, so what they differ from S by widens the rating.
        signs, rating = sp.diags_array(np.sign([turn for *_, turn in pairs])), radius[first // 2]
        for form, at in ((flows.real, first), (signs @ flows.imag, first + 1)):
            rating = rating + np.abs(self._range(parts[at] - form, weights[at], self._box)).max(
                axis=0
            )
        scale, used = np.abs(graph.admittance[line] / far), np.isfinite(rating)
        near, far, rating = (
            scale * near.conj(),
            scale * far.conj(),
            scale * rating * (1 + _ROUNDING),
        )
        on_from, on_to = np.where(is_to, [far, near], [near, far])
        columns = line, 1 * is_to, on_from, on_to, rating, 1 / np.abs(far)
        return {"current_from": RatedEnds(np.arange(used.sum()), *(part[used] for part in columns))}

    def _scale(self, star: _Star) -> float:
        """What brings a row to the unit of the graph's admittances."""
        line = max(star.mutual, key=lambda line: abs(star.mutual[line]))
        return abs(self._graph.admittance[line] / star.mutual[line])

    def _stars(self, rows: Sparse) -> list[_Star]:
        graph, found = self._graph, []
        products = (
            rows[:, : graph.product_count]
            @ sp.diags_array(1.0 * self._is_product[: graph.product_count])
        ).tocsr()
        products.eliminate_zeros()
        columns, values, pointers = (
            part.tolist() for part in (products.indices, products.data, products.indptr)
        )
        for row in np.flatnonzero(np.diff(products.indptr)).tolist():
            span = slice(pointers[row], pointers[row + 1])
            noise = 1e-11 * max(map(abs, values[span]))
            squares: dict[int, float] = {}
            parts: dict[int, complex] = defaultdict(complex)
            for column, value in zip(columns[span], values[span]):
                if abs(value) > noise and column < graph.bus_count:
                    squares[column] = value
                elif abs(value) > noise:
                    is_sine, line = divmod(column - graph.bus_count, graph.line_count)
                    parts[line] += 1j * value if is_sine else value
            if not parts or len(squares) > 1:
                continue
            for bus in set(squares or graph.ends[min(parts)]).intersection(
                *(graph.ends[k] for k in parts)
            ):
                mutual = {
                    k: x.conjugate() if graph.ends[k][0] == bus else x for k, x in parts.items()
                }
                found.append(_Star(row, bus, squares.get(bus, 0.0), mutual))
        return found


def _rows_of(problem: ConicProblem, cone: Cone) -> Array:
    """The rows of the equations, or of the second-order cones that have three."""
    spans = [
        np.arange(span.start, span.stop)
        for segment, span in problem.spans()
        if segment.cone is cone and (cone is Cone.ZERO or segment.size == 3)
    ]
    return np.concatenate([np.zeros(0, int), *spans])


def _quarter_turn(real: _Star, other: _Star) -> float:
    """The t for which the other row is t Im(S), given that the first is Re(S); zero if none."""
    if real.mutual.keys() != other.mutual.keys():
        return 0.0
    ratios = [1j * other.mutual[line] / value for line, value in real.mutual.items()]
    factor = ratios[0].real
    return factor if all(abs(ratio - factor) <= 1e-7 * abs(factor) for ratio in ratios) else 0.0

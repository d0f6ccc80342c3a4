"""Seeded random conic problems, whose answers are planted in them."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, Segment, triangle


def complementary_pair(rng, segment, degenerate):
    """An s in one cone and a z in its dual, with s @ z = 0. If degenerate, some of both vanish."""
    size, side = segment.size, segment.side

    def split(count):
        owner = rng.integers(2 + degenerate, size=count)
        return rng.uniform(0.2, 2, (2, count)) * (owner == np.array([[0], [1]]))

    if segment.cone is Cone.ZERO:
        return np.zeros(size), rng.normal(size=size)
    if segment.cone is Cone.NONNEGATIVE:
        return split(size)
    if segment.cone is Cone.SECOND_ORDER:
        axis = rng.normal(size=size - 1)
        axis /= np.linalg.norm(axis)
        return split(2) @ np.array([np.append(1, axis), np.append(1, -axis)])
    is_complex = segment.cone is Cone.HERMITIAN
    square = rng.normal(size=(side, side)) + 1j * is_complex * rng.normal(size=(side, side))
    basis = np.linalg.qr(square)[0]
    s, z = (basis * eigenvalues @ basis.conj().T for eigenvalues in split(side))
    if not is_complex:
        row, column, scale = triangle(side)
        return s.real[row, column] * scale, z.real[row, column] * scale
    above = np.triu_indices(side, 1)
    return [
        np.concatenate([m.diagonal().real, twice * m[above].real, twice * m[above].imag])
        for m, twice in ((s, 1), (z, 2))
    ]


def random_segments(rng):
    def pick(low, high):
        return int(rng.integers(low, high + 1))

    side = pick(2, 5)
    segments = [
        Segment(Cone.ZERO, pick(0, 5)),
        Segment(Cone.NONNEGATIVE, pick(0, 12)),
        Segment(Cone.SECOND_ORDER, pick(2, 6), pick(0, 3)),
        Segment(Cone.SECOND_ORDER, pick(33, 50), int(rng.random() < 0.2)),
        Segment(Cone.PSD, side * (side + 1) // 2, pick(0, 2)),
        Segment(Cone.HERMITIAN, pick(2, 7) ** 2, pick(0, 2)),
        Segment(Cone.NONNEGATIVE, pick(1, 4)),
        Segment(Cone.ZERO, pick(0, 2)),
    ]
    return [segments[k] for k in rng.permutation(len(segments))]


def _parts(rng, degenerate):
    segments, width = random_segments(rng), int(rng.integers(8, 70))
    pairs = [complementary_pair(rng, s, degenerate) for s in segments for _ in range(s.count)]
    s, z = np.hstack([np.array(pair) for pair in pairs])
    density = rng.choice([2, 4, width], size=(len(s), 1), p=[0.6, 0.37, 0.03]) / width
    matrix = rng.normal(size=(len(s), width)) * (rng.random((len(s), width)) < density)
    return segments, matrix, s, z


def _problem(squares, linear, matrix, offset, segments, lower, upper):
    return ConicProblem(squares, linear, 1.0, sp.csr_array(matrix), offset, segments, lower, upper)


def _around(rng, x):
    """Bounds that x is strictly within. Half of them are infinite."""
    room = np.where(rng.random((2, len(x))) < 0.5, rng.uniform(0.5, 5, (2, len(x))), np.inf)
    return x - room[0], x + room[1]


def solvable(seed, degenerate=False):
    """A problem and its optimum. A degenerate one lacks strict complementarity, and has dependent
    equations, pinned variables, and two inequalities that leave nothing between them."""
    rng = np.random.default_rng(seed)
    segments, matrix, s, z = _parts(rng, degenerate)
    width = matrix.shape[1]
    if degenerate:
        rows = rng.normal(size=(3, width)) * (rng.random((3, width)) < 0.3)
        matrix = np.vstack([matrix, rows[:2], rows[0] - 3 * rows[1], rows[0], rows[2], -rows[2]])
        segments += [Segment(Cone.ZERO, 4), Segment(Cone.NONNEGATIVE, 2)]
        s, z = np.append(s, np.zeros(6)), np.append(z, rng.random(6))
    x = rng.normal(size=width)
    lower, upper = _around(rng, x)
    held = rng.random(width) < 0.2
    lower[held] = x[held]
    pinned = degenerate & (rng.random(width) < 0.1)
    lower[pinned] = upper[pinned] = x[pinned]
    squares = rng.random(width) * (rng.random(width) < rng.choice([0, 0.3, 1]))
    linear = matrix.T @ z - 2 * squares * x + held * rng.random(width)
    problem = _problem(squares, linear, matrix, s - matrix @ x, segments, lower, upper)
    return problem, problem.objective(x)


def infeasible(seed):
    """Its ray z has matrix.T @ z = 0 and offset @ z = -1."""
    rng = np.random.default_rng(seed)
    segments, matrix, s, z = _parts(rng, False)
    width, x = matrix.shape[1], rng.normal(size=matrix.shape[1])
    last = -matrix.T @ z
    offset = np.append(s - matrix @ x, -last @ x - 1)
    segments.append(Segment(Cone.NONNEGATIVE, 1))
    linear = matrix.T @ z * rng.random()  # which keeps the dual feasible
    squares = rng.random(width) * (seed % 2)
    return _problem(squares, linear, np.vstack([matrix, last]), offset, segments, *_around(rng, x))


def unbounded(seed):
    """A solvable problem with one more variable, along which a ray descends."""
    problem, _ = solvable(seed)
    rng = np.random.default_rng([seed, 1])
    is_open = np.isinf(problem.upper) & (problem.squares == 0)
    ray = rng.random(len(is_open)) * is_open
    pairs = [complementary_pair(rng, s, False) for s in problem.segments for _ in range(s.count)]
    column = np.concatenate([s for s, _ in pairs]) - problem.matrix @ ray
    return replace(
        problem,
        squares=np.append(problem.squares, 0),
        linear=np.append(problem.linear, -1 - problem.linear @ ray),
        matrix=sp.hstack([problem.matrix, sp.csr_array(column[:, None])], format="csr"),
        lower=np.append(problem.lower, 0),
        upper=np.append(problem.upper, np.inf),
    )


def rescaled(problem, seed, decades):
    """The same problem, with each variable, linear row and cone in a unit of its own."""
    rng = np.random.default_rng([seed, 2])
    columns = 10 ** rng.uniform(-decades, decades, len(problem.lower))
    rows = 10 ** rng.uniform(-decades, decades, len(problem.offset))
    for segment, span in problem.spans():
        if segment.cone not in (Cone.ZERO, Cone.NONNEGATIVE):
            rows[span] = rows[span][:: segment.size].repeat(segment.size)
    return replace(
        problem,
        squares=problem.squares * columns**2,
        linear=problem.linear * columns,
        matrix=(sp.diags_array(rows) @ problem.matrix @ sp.diags_array(columns)).tocsr(),
        offset=rows * problem.offset,
        lower=problem.lower / columns,
        upper=problem.upper / columns,
    )

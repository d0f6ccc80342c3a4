"""A law that is linear in the voltages, such as Σ I = 0, says the same as V conj(Σ I) = 0."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_opfcvx.algebra.polynomials import (
    Polynomial,
    Substitution,
    combine,
    multiply,
    single,
    varying,
)
from pyomo_opfcvx.relaxing.reading.buses import Bus, NoForm
from pyomo_opfcvx.relaxing.reading.rows import Row
from pyomo_opfcvx.relaxing.rewriting.terms import Rewriter


def multiply_by_voltages(
    laws: list[Row], rewriter: Rewriter, currents: Iterable[Polynomial]
) -> list[Row]:
    """Turn the laws into power balances, where that works. Return any rows that this adds."""
    buses, symbols = rewriter.buses, rewriter.symbols

    def buses_in(polynomial: Polynomial) -> list[Bus]:
        found = set(map(buses.of, symbols.leaves(polynomial)))
        return sorted((bus for bus in found if bus is not None), key=lambda bus: bus.square)

    neighbours: dict[Bus, set[Bus]] = defaultdict(set)
    pairs = [[line.near, line.far] for line in buses.lines.values()] if laws else []
    for pair in [*pairs, *map(buses_in, currents if laws else ())]:
        if len(pair) == 2:
            neighbours[pair[0]].add(pair[1])
            neighbours[pair[1]].add(pair[0])
    groups: dict[tuple[Bus, ...], list[Row]] = defaultdict(list)
    for row in laws:
        groups[tuple(buses_in(row.body))].append(row)
    added = []
    for members, rows in groups.items():
        is_complex = any(bus.is_rectangular for bus in members)
        if len(members) < 2 or not (is_complex or all(bus.is_anchor for bus in members)):
            continue
        step = 2 if is_complex else 1
        # The bus whose law it is has all the others as neighbours.
        centres = sorted(
            members, key=lambda b: (-len(neighbours[b] & {*members}), len(neighbours[b]))
        )
        for start in range(0, len(rows) - step + 1, step):
            own = rows[start : start + step]
            bodies = [dict(varying(row.body)) for row in own]
            for centre in centres:
                if (balances := _balances(bodies, centre, rewriter)) is None:
                    continue
                is_first = not own[0].is_reshaped
                for row, (before, after) in zip(own, balances):
                    if not is_first:
                        added.append(row := replace(row))
                    row.lower = row.upper = 0.0
                    row.change(after)
                    row.is_reshaped, row.before = True, before
                # Two buses that are tied together need the law from both sides.
                if len(members) > 2 or len(neighbours[centre]) < 2:
                    break
    return added


def _balances(
    bodies: list[Polynomial], bus: Bus, rewriter: Rewriter
) -> list[tuple[Polynomial, Polynomial]] | None:
    """Any multiples of the laws hold. The right ones are those that are linear in W."""
    if bus.magnitude is None:
        return None
    e, f = map(single, bus.parts) if bus.parts else (single(bus.magnitude), {})
    trials = [[multiply(e, bodies[0])]]
    if len(bodies) == 2:
        x, y = bodies[0], _imaginary_part(bodies, rewriter)
        ex, ey, fx, fy = (multiply(part, body) for part in (e, f) for body in (x, y))
        trials = [[combine((1, ex), (k, fy)), combine((1, fx), (-k, ey))] for k in (1, -1)]
    for trial in trials:
        try:
            found = [(body, rewriter.rewrite(body, True, False)) for body in trial]
        except NoForm:
            continue
        if not any(
            p < 0 and s in rewriter.buses.by_square for _, b in found for m in b for s, p in m
        ):
            return found
    return None


def _imaginary_part(bodies: list[Polynomial], rewriter: Rewriter) -> Polynomial:
    """The combination of two laws that is nearest to the first with every voltage turned by 90°."""
    buses, turn = rewriter.buses, {}
    for symbol in buses.symbols.leaves(bodies[0]) & buses.by_part.keys():
        real, imaginary = buses.by_part[symbol].parts or (symbol, symbol)
        turn[symbol] = single(imaginary) if symbol == real else combine((-1, single(real)))
    turned = Substitution(buses.symbols, turn)(bodies[0])
    shared = [m for m in turned if m in bodies[0] or m in bodies[1]]
    matrix = np.array([[body.get(m, 0.0) for body in bodies] for m in shared]).reshape(-1, 2)
    weights, _, rank, _ = np.linalg.lstsq(matrix, [turned[m] for m in shared], rcond=1e-9)
    if rank < 2 or len(shared) < len(turned):
        return bodies[1]
    return combine(*((k, body) for k, body in zip(weights.tolist(), bodies) if abs(k) > 1e-14))

"""Currents: variables that Ohm's and Kirchhoff's laws make linear in the voltages."""

from __future__ import annotations

from collections import defaultdict

from pyomo_opfcvx.algebra.polynomials import Monomial, Polynomial, Substitution, add, varying
from pyomo_opfcvx.relaxing.finding.definitions import Definitions
from pyomo_opfcvx.relaxing.reading.buses import Buses
from pyomo_opfcvx.relaxing.reading.rows import Row

_ROUNDING = 1e-13


def eliminate_currents(
    model: Definitions, buses: Buses, voltages: set[int], factors: set[int]
) -> list[Row]:
    """Substitute the currents out, and return the laws that are left, such as Σ I = 0.

    `voltages` are parts of voltages, and `factors` are what the model multiplies them by.
    """
    symbols = model.symbols
    laws, currents = _laws(model, buses, voltages, factors)
    solved: dict[int, tuple[Row, Polynomial]] = {}
    values: dict[int, Polynomial] = {}
    left = []

    def order(row: Row) -> tuple[bool, bool, int]:
        """Ohm's laws first, so that what is left over is Kirchhoff's law at one bus."""
        leaves = symbols.leaves(row.body)
        return symbols.slopes(row.body) is None, len(leaves & voltages) < 2, len(leaves & currents)

    for row in sorted(laws, key=order):
        body = dict(varying(row.body))
        while (resolved := Substitution(symbols, values)(body)) is not body:
            body = resolved
        size = max(map(abs, row.body.values()))
        inside = symbols.leaves(m for m in body if symbols.plain(m) is None)
        pivots = [
            (round(abs(k) / size, 9), s)
            for m, k in body.items()
            if (s := symbols.plain(m)) is not None and s in currents and s not in inside
            if abs(k) > _ROUNDING * size and not model.is_fixed(s)
        ]
        if pivots:
            symbol = max(pivots)[1]
            values[symbol] = add({}, body, -1 / body.pop(((symbol, 1),)))
            solved[symbol] = row, values[symbol]
        else:
            left.append(row)
    for symbol, (row, value) in reversed(solved.items()):
        values[symbol] = Substitution(symbols, values)(value)
        solved[symbol] = row, values[symbol]
    model.substitute(solved)
    return left


def _laws(
    model: Definitions, buses: Buses, voltages: set[int], factors: set[int]
) -> tuple[list[Row], set[int]]:
    """Equations whose every term turns with the voltages, and their other variables."""
    symbols, phasors = model.symbols, voltages | factors

    def turns(monomial: Monomial) -> bool:
        waves = [symbols.atoms[s] for s, _ in monomial if model.is_trigonometric(s)]
        if waves:
            angles = [s for wave in waves for s in wave.leaves if s in buses.by_angle]
            return len(angles) == 1 == sum(p for s, p in monomial if s in buses.by_magnitude)
        return sum(p for s, p in monomial if s in phasors) == 1

    candidates: list[tuple[Row, set[int], bool]] = []
    rows_with: dict[int, list[int]] = defaultdict(list)
    powers: set[int] = set()  # what is added to something that does not turn
    for row in model.rows:
        terms = varying(row.body)
        is_limit = len(terms) < 2 and not row.is_objective
        if not row.is_open or (
            is_limit and not (row.is_homogeneous and voltages.isdisjoint(symbols.leaves(row.body)))
        ):
            continue
        linear = {s for m, _ in terms if (s := symbols.plain(m)) is not None}
        others = [m for m, _ in terms if symbols.plain(m) is None]
        if row.is_homogeneous and all(map(turns, others)):
            for symbol in linear - voltages:
                rows_with[symbol].append(len(candidates))
            candidates.append(
                (row, linear - voltages, not is_limit and bool(others or linear & voltages))
            )
        else:
            powers |= linear
    powers |= {s for s in rows_with if s in buses.variables or not model.is_continuous(s)}

    def spread(starts: list[int], barred: set[int]) -> set[int]:
        reached = set(starts) - barred
        met: set[int] = set()
        queue = sorted(reached)
        for k in queue:  # grows as it is read
            for symbol in candidates[k][1] - met:
                met.add(symbol)
                queue += (new := [n for n in rows_with[symbol] if n not in reached])
                reached.update(new)
        return reached

    spoiled = spread([k for symbol in powers for k in rows_with.get(symbol, ())], set())
    laws = sorted(spread([k for k, found in enumerate(candidates) if found[2]], spoiled))
    return [candidates[k][0] for k in laws], set().union(*(candidates[k][1] for k in laws))

"""Voltages with no angle: those of DC grids, and the magnitudes of branch-flow models."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_opfcvx.algebra.polynomials import Polynomial, Symbols, times, varying
from pyomo_opfcvx.relaxing.finding.definitions import Definitions
from pyomo_opfcvx.relaxing.finding.rectangular import Quadratic
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses
from pyomo_opfcvx.relaxing.reading.rows import Row


class BranchCone(NamedTuple):
    """Σ squares = factor * rest, as in P² + Q² = l v; or <= in place of =."""

    squares: Polynomial
    factor: tuple[int, float]
    rest: Polynomial


def branch_cone(symbols: Symbols, row: Row) -> BranchCone | None:
    offset, terms = row.body.get((), 0.0), varying(row.body)
    for sign, limit, other in ((1, row.upper, row.lower), (-1, row.lower, row.upper)):
        if limit != offset or not (other == limit or abs(other) == float("inf")):
            continue
        squares: Polynomial = {
            m: sign * k for m, k in terms if len(m) == 1 and m[0][1] == 2 and sign * k > 0
        }
        others = {m: -sign * k for m, k in terms if m not in squares}
        inside = symbols.leaves(squares)
        for factor in sorted(next(iter(others), ()), key=lambda factor: factor[1] != 1):
            if squares and factor[1] in (1, 2) and all(factor in m for m in others):
                rest = {times(m, ((factor[0], -factor[1]),)): k for m, k in others.items()}
                is_own = factor[0] in inside and len(squares) == 1
                if not is_own and (len(squares) > 1 or symbols.leaves(rest) - inside):
                    return BranchCone(squares, factor, rest)
    return None


def branch_equations(model: Definitions, rows: list[Row]) -> list[tuple[Row, BranchCone]]:
    """The equations P² + Q² = l v, whose factors may be squares themselves."""
    found = []
    for row in rows:
        cone = branch_cone(model.symbols, row) if row.is_equation else None
        if cone is not None and len(cone.rest) == 1 and () not in cone.rest:
            found.append((row, cone))
    return found


def find_squared_magnitudes(model: Definitions, buses: Buses, cones: list[BranchCone]) -> None:
    """Variables that power flow holds only as squares, like V and I in P² + Q² = V² I²."""
    symbols = model.symbols
    for cone in cones:
        for symbol, exponent in (cone.factor, *next(iter(cone.rest))):
            if exponent == 2 and model.is_continuous(symbol) and symbol not in buses.variables:
                buses.add(Bus(symbol))
    equations = [row for row in model.nonlinear_rows() if row.is_equation]
    if not buses.all:
        # With l = (P² + Q²) / V², the voltage is below the line.
        for row in equations:
            ratios = [m for m in row.body if sorted(p for _, p in m) == [-2, 2]]
            for symbol in {s for monomial in ratios[1:] for s, p in monomial if p < 0}:
                if model.is_continuous(symbol) and symbol not in buses.variables:
                    buses.add(Bus(symbol))
    families = {model.family(s) for s, bus in buses.by_magnitude.items() if bus.parts is None}
    for row in equations:
        squared = [s for m in row.body if (s := symbols.plain(m, 2)) is not None]
        if new := [s for s in squared if s not in buses.variables and model.is_continuous(s)]:
            is_drop = len(new) == 1 and any(s in buses.by_magnitude for s in squared)
            for symbol in new:
                if model.ranges[symbol][0] > 0 and (is_drop or model.family(symbol) in families):
                    buses.add(Bus(symbol))


def find_real(model: Definitions, buses: Buses, forms: list[Quadratic]) -> None:
    """V_i (V_i - V_k) in a DC grid, or a reference bus that has no imaginary part."""
    found: dict[int, None] = {}
    for table, is_equation in forms:
        for x, row in table.items():
            if x in buses.variables or not (is_equation or model.ranges[x][0] > 0):
                continue
            if is_equation and not buses.by_part.keys().isdisjoint(row):
                if model.ranges[x][0] > 0 or any(x in form[0].get(x, ()) for form in forms):
                    found[x] = None
            elif is_equation and x in row and model.ranges[x][0] >= 0:
                across = [y for y, k in row.items() if k * row[x] < 0 and model.ranges[y][0] >= 0]
                found |= dict.fromkeys([x, *across] if across else [])
    for symbol in found:
        if symbol not in buses.variables:
            buses.add(Bus(symbol))

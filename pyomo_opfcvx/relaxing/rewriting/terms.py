"""Rewrite a polynomial in the voltages as one in their products, exactly.

Every term is first put in the form Re(z * magnitudes * e^(j Σ angles)), with e = |V| cos θ and
f = |V| sin θ for rectangular parts. Terms that depend on the direction of a whole island then
cancel, and each of the rest is a product of entries of W.
"""

from __future__ import annotations

import cmath
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from itertools import combinations

import numpy as np

from pyomo_opfcvx.algebra.polynomials import (
    Monomial,
    Polynomial,
    add,
    combine,
    constant,
    multiply,
    single,
    times,
)
from pyomo_opfcvx.relaxing.finding.definitions import TRIGONOMETRIC
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses, Charges, NoForm
from pyomo_opfcvx.relaxing.reading.ranges import Ranges

Waves = dict[tuple[Monomial, Charges], complex]  # the sum of z * monomial * e^(j charges)

_CANCELLED = 1e-14  # of the terms that were added; what is left is rounding
_NEARLY_CANCELLED = 1e-13  # of a row's largest term
_HIGHEST_POWER = 4
_TURNS = "it changes when all voltages of an island turn together"


class Rewriter:
    def __init__(self, buses: Buses, ranges: Ranges) -> None:
        self.buses, self.symbols, self.ranges = buses, buses.symbols, ranges
        self.inputs: set[int] = set()  # symbols for parameters
        self._taps: dict[int, list[tuple[int, float]]] = defaultdict(list)  # by magnitude
        self._may_join = self._may_ground = False
        self._waves_of: dict[Monomial, Waves] = {}
        self._resolved: dict[tuple[Monomial, Charges], tuple[complex, Polynomial, Polynomial]] = {}

    def find_taps(self, polynomials: Iterable[Polynomial]) -> None:
        """A positive t in |V|²/t² or t²|V|² is a tap, and V/t or tV is a bus of its own."""
        buses, symbols = self.buses, self.symbols
        for polynomial in symbols.nested(polynomials):
            for monomial in polynomial:
                if len(monomial) < 2:
                    continue
                own = [(s, p) for s, p in monomial if self._holds_voltage(s)]
                if len(own) != 1 or own[0][0] in symbols.atoms:
                    continue
                bus = buses.of(own[0][0])
                if bus is None or bus.magnitude is None or own[0][1] != 2 * bus.exponent:
                    continue
                for symbol, exponent in monomial:
                    tap, taps = (symbol, exponent / 2), self._taps[bus.magnitude]
                    is_new = symbol != own[0][0] and abs(exponent) == 2 and tap not in taps
                    if is_new and 0 < self.ranges[symbol][0] <= self.ranges[symbol][1] < np.inf:
                        taps.append(tap)

    def forget(self) -> None:
        """Call this when the products' symbols change."""
        self._resolved.clear()

    def holds_voltages(self, polynomial: Polynomial) -> bool:
        return not self.buses.variables.isdisjoint(self.symbols.leaves(polynomial))

    def rewrite(self, polynomial: Polynomial, is_equation: bool, may_ground: bool) -> Polynomial:
        """Only an equation says that two real voltages are joined by a line.

        With `may_ground`, a lone V is taken as V conj(1), if nothing else works.
        """
        self._may_join, self._may_ground = is_equation, False
        try:
            return self._rewrite(polynomial)
        except NoForm as refusal:
            if refusal.advice != _TURNS or not (may_ground or self.buses.ground):
                raise
        self._may_join, self._may_ground = may_ground, True
        return self._rewrite(polynomial)

    def product(self, first: Polynomial, second: Polynomial) -> Polynomial:
        """The product of two polynomials that are in W already."""
        return self._with_powers(multiply(first, second))

    def _holds_voltage(self, symbol: int) -> bool:
        atom, variables = self.symbols.atoms.get(symbol), self.buses.variables
        return symbol in variables if atom is None else not variables.isdisjoint(atom.leaves)

    def _rewrite(self, polynomial: Polynomial) -> Polynomial:
        total: Polynomial = {}
        sums: dict[tuple[Monomial, Charges], list] = {}
        for monomial, coefficient in polynomial.items():
            if (waves := self._waves_of.get(monomial)) is None:
                if not any(self._holds_voltage(symbol) for symbol, _ in monomial):
                    total[monomial] = coefficient
                    continue
                try:
                    waves = _folded(self._waves(monomial))
                except NoForm as refusal:
                    refusal.term = refusal.term or {monomial: coefficient}
                    raise
                if self._is_steady(monomial):
                    self._waves_of[monomial] = waves
            for key, z in waves.items():
                entry = sums.setdefault(key, [0j, 0.0, monomial])
                entry[0] += coefficient * z
                entry[1] += abs(coefficient * z)
        for key, (z, size, monomial) in sums.items():
            if abs(z if key[1] else z.real) <= _CANCELLED * size:
                continue
            try:
                factor, real, imaginary = self._resolved.get(key) or self._resolve(*key)
            except NoForm as refusal:
                # Terms may have cancelled before, when the polynomial was put together.
                if abs(z) <= _NEARLY_CANCELLED * max(entry[1] for entry in sums.values()):
                    continue
                refusal.term = {monomial: polynomial[monomial]}
                raise
            z *= factor
            for part, weight in ((real, z.real), (imaginary, -z.imag)):
                if abs(weight) > _CANCELLED * size * abs(factor):
                    add(total, part, weight)
        return self._with_powers(self.symbols.opened(total))

    def _is_steady(self, monomial: Monomial) -> bool:
        """Whether its waves are the same in every row."""
        atoms = [self.symbols.atoms[s] for s, _ in monomial if s in self.symbols.atoms]
        return all(atom.name in TRIGONOMETRIC for atom in atoms) and not self._root(monomial)

    def _root(self, monomial: Monomial) -> Monomial:
        """For a squared flow of one term, as a line with no resistance has: that term."""
        own = [(s, p) for s, p in monomial if self._holds_voltage(s)]
        if len(own) < 2 or any(p != 2 for _, p in own):
            return ()
        bare = (s in self.buses.known_parts or s not in self.buses.by_part for s, _ in own)
        has_angle = not all(bare) or any(s in self.symbols.atoms for s, _ in own)
        has_sums = any(self.symbols.sum_in(s) for s, _ in own)
        return (
            tuple((s, p // 2) for s, p in monomial if p % 2 == 0)
            if has_angle and not has_sums
            else ()
        )

    def _waves(self, monomial: Monomial) -> Waves:
        buses, symbols = self.buses, self.symbols
        if root := self._root(monomial):
            with suppress(NoForm):
                square = symbols.power(self._rewrite({root: 1.0}), 2)
                return _still(add({}, square, by=tuple(f for f in monomial if f[1] % 2)))
        waves: Waves = {((), ()): 1}
        plain = []
        for symbol, exponent in monomial:
            atom = symbols.atoms.get(symbol)
            is_whole = exponent in range(1, _HIGHEST_POWER + 1)
            is_wave = atom is not None and atom.name in TRIGONOMETRIC
            if is_wave and is_whole:
                factor = self._trigonometric(symbol)
            elif not self._holds_voltage(symbol):
                plain.append((symbol, exponent))
                continue
            elif symbol in buses.known_parts:
                factor, exponent = _still(symbols.power(buses.known_parts[symbol], exponent)), 1
            elif symbol in buses.known_angles:
                value = buses.known_angles[symbol].phase / buses.radians[symbol]
                factor, exponent = _still(symbols.power({(): value}, exponent)), 1
            elif symbol in buses.by_part and is_whole:
                factor = self._part(symbol)
            elif symbol in buses.by_magnitude and symbol not in buses.by_part:
                plain.append((symbol, exponent))
                continue
            elif atom is None or is_wave:
                raise NoForm("an angle has one only in a sine or cosine, or in a limit of its own")
            else:
                factor, exponent = self._nested(symbol, exponent, is_whole)
            for _ in range(int(exponent)):
                waves = _product(waves, factor)
        return _product(waves, {(tuple(plain), ()): 1})

    def _part(self, symbol: int) -> Waves:
        real, imaginary = self.buses.by_part[symbol].parts or (0, 0)
        z = 0.5 if symbol == real else -0.5j
        size = ((real, 1),)
        return {(size, ((imaginary, 1),)): z, (size, ((imaginary, -1),)): z.conjugate()}

    def _trigonometric(self, symbol: int) -> Waves:
        buses, atom = self.buses, self.symbols.atoms[symbol]
        (argument,) = atom.arguments
        slopes, offset = self.symbols.slopes(argument), argument.get((), 0.0)
        if slopes is None:
            raise NoForm("a sine or cosine must hold a plain sum of angles")
        charges = []
        for angle, slope in sorted(slopes.items()):
            multiple = slope / buses.radians.get(angle, np.inf)
            if angle in buses.known_angles:
                offset += multiple * buses.known_angles[angle].phase
            elif angle in buses.by_part or angle in buses.by_magnitude:
                raise NoForm("a sine or cosine must hold only angles")
            elif round(multiple) and abs(multiple - round(multiple)) < _CANCELLED:
                charges.append((angle, round(multiple)))
            else:
                raise NoForm(f"{self.symbols.name(angle)} is in other units elsewhere")
        z = cmath.rect(0.5, offset) * (1 if atom.name == "cos" else -1j)
        if not charges:
            return {((), ()): 2 * z.real}
        return {((), tuple(charges)): z, ((), negated(charges)): z.conjugate()}

    def _nested(self, symbol: int, exponent: float, is_whole: bool) -> tuple[Waves, float]:
        """Rewrite inside an atom if that works, as in P² + Q². Otherwise multiply it out."""
        symbols, inner = self.symbols, self.symbols.sum_in(symbol)
        try:
            value = symbols.rebuilt(symbol, self._rewrite)
        except NoForm:
            if inner is None or not is_whole:
                raise
        else:
            # The square of sqrt(W) - 1 is convex, but that shows only once it is multiplied out.
            has_roots = any(p % 1 for monomial in value for _, p in monomial)
            is_bare = symbols.leaves(inner or {}) - self.buses.variables <= self.inputs
            if inner is None or not (is_whole and has_roots and (exponent == 1 or is_bare)):
                return _still(symbols.power(value, exponent)), 1
        waves: Waves = defaultdict(complex)
        for monomial, coefficient in inner.items():
            for key, z in self._waves(monomial).items():
                waves[key] += coefficient * z
        return waves, exponent

    def _resolve(
        self, monomial: Monomial, charges: Charges
    ) -> tuple[complex, Polynomial, Polynomial]:
        """monomial * e^(j charges), as a number times (real + j imaginary)."""
        buses = self.buses
        degrees = {
            s: p / buses.by_magnitude[s].exponent for s, p in monomial if s in buses.variables
        }
        others = {s: p for s, p in monomial if s not in degrees}
        shift = tuple((s, k) for s, k in charges if s not in buses.by_angle)
        ends, is_steady = self._ends([c for c in charges if c not in shift], degrees, bool(shift))
        factor, real, imaginary = 1 + 0j, constant(1.0), constant(0.0)
        if ends:
            near, far = (self._behind_tap(bus, others, 1) for bus in ends)
            line = buses.between(near, far)
            sign = 1 if line is None or line.near is near else -1
            if line is not None and line.shift:
                if shift != (line.shift if sign > 0 else negated(line.shift)):
                    raise NoForm("W on a line with a phase shifter includes the shift")
            elif not buses.variables.isdisjoint(dict(shift)):
                raise NoForm(_TURNS)
            elif shift and far.tap is not None and near.tap is None:
                far = buses.behind(far, shift=negated(shift))
            elif shift:
                near = buses.behind(near, shift=shift)
            line = buses.line(near, far)
            factor = cmath.rect(near.base * far.base, far.phase - near.phase)
            real, imaginary = single(line.c), {((line.s, 1),): 1.0 if line.near is near else -1.0}
        rest: Monomial = ()
        for symbol, degree in degrees.items():
            if degree:
                bus = self._behind_tap(buses.by_magnitude[symbol], others, degree)
                if degree % 2 and not bus.is_rectangular and not self.ranges.use_sign(symbol):
                    raise NoForm(f"{self.symbols.name(symbol)} can be negative; bound it by zero")
                factor *= bus.base**degree
                rest = times(rest, ((bus.square, degree / 2),))
        rest = times(rest, tuple(factor for factor in others.items() if factor[1]))
        found = factor, add({}, real, by=rest), add({}, imaginary, by=rest)
        if is_steady:
            self._resolved[monomial, charges] = found
        return found

    def _ends(
        self, angles: list[tuple[int, int]], degrees: dict[int, float], is_shifted: bool
    ) -> tuple[list[Bus], bool]:
        """The i and j of V_i conj(V_j), whose magnitudes are then taken out of the degrees.

        Also whether the answer is the same in every row.
        """
        buses, by_magnitude = self.buses, self.buses.by_magnitude
        if sorted(k for _, k in angles) not in ([], [-1], [1], [-1, 1]):
            raise NoForm(_TURNS if sum(k for _, k in angles) else "it is of too high a degree")
        odd = [by_magnitude[s] for s, degree in degrees.items() if degree % 2 == 1 and degree > 0]
        ends: dict[int, Bus] = {}
        for angle, sign in angles:
            ends[sign] = next((bus for bus in odd if bus.angle == angle), buses.by_angle[angle])
            if ends[sign].magnitude is not None and ends[sign] not in odd:
                raise NoForm("a sine or cosine has one only with both buses' magnitudes")
        is_steady = len(angles) == 2 or not (angles or odd)
        if len(angles) == 1:
            if (anchor := next((bus for bus in odd if bus.angle is None), None)) is None:
                (bus,) = ends.values()
                is_joined = buses.ground is not None and buses.between(bus, buses.ground)
                if not (self._may_ground and (self._may_join or is_joined)):
                    raise NoForm(_TURNS)
            ends[-angles[0][1]], is_steady = anchor or buses.add_ground(), anchor is not None
        elif not angles and len(odd) == 2 and odd[0].angle == odd[1].angle:
            is_line = self._may_join or is_shifted or buses.between(*odd)
            ends = dict(zip((1, -1), odd)) if is_line else {}
        if is_shifted and not ends:
            raise NoForm("a sine or cosine has one only with both buses' magnitudes")
        for bus in ends.values():
            if bus.magnitude is not None:
                degrees[bus.magnitude] -= 1
        return [ends[sign] for sign in (1, -1) if ends], is_steady

    def _behind_tap(self, bus: Bus, others: dict[int, float], degree: float) -> Bus:
        for symbol, exponent in self._taps.get(-1 if bus.magnitude is None else bus.magnitude, ()):
            if others.get(symbol, 0) / (exponent * degree) >= 1:
                others[symbol] -= exponent * degree
                return self.buses.behind(bus, (symbol, exponent))
        return bus

    def _with_powers(self, polynomial: Polynomial) -> Polynomial:
        """|V|² |I|² is a product of two linear forms in W, but it is also the convex P² + Q²."""
        quartic = {m: k for m, k in polynomial.items() if sorted(p for _, p in m) in ([2], [1, 1])}
        if len(quartic) < 3 or not any(len(monomial) == 2 for monomial in quartic):
            return polynomial
        for square in sorted(set.intersection(*({s for s, _ in m} for m in quartic))):
            form = self.symbols.slopes(add({}, quartic, by=((square, -1),))) or {}
            if (found := self._power(square, form)) is not None:
                sign, parts = found
                squares = ((sign, self.symbols.power(part, 2)) for part in parts)
                return combine((1, polynomial), (-1, quartic), *squares)
        return polynomial

    def _power(self, square: int, form: dict[int, float]) -> tuple[float, list[Polynomial]] | None:
        """If the form is ±|Σ b_k V_k|², its sign and the parts of V conj(Σ b_k V_k)."""
        buses = self.buses
        own = buses.by_square.get(square)
        members = [buses.by_square[symbol] for symbol in form if symbol in buses.by_square]
        if own is None or not members or len(form) > len(members) ** 2:
            return None
        # A shifter's W has an angle of its own, which the lines to a third bus do not share.
        lines = [buses.between(*pair) for pair in combinations({own, *members}, 2)]
        if len(lines) > 1 and any(line is not None and line.is_free for line in lines):
            return None
        matrix, used = np.diag([complex(form[bus.square]) for bus in members]), len(members)
        for i, j in zip(*np.triu_indices(len(members), 1)):
            if (line := buses.between(members[i], members[j])) is not None:
                z = complex(form.get(line.c, 0), -form.get(line.s, 0)) / 2
                matrix[i, j] = z if line.near is members[i] else z.conjugate()
                matrix[j, i] = matrix[i, j].conjugate()
                used += (line.c in form) + (line.s in form)
        pivot = np.abs(matrix.diagonal()).argmax()
        largest = matrix[pivot, pivot].real
        weights = matrix[:, pivot] / largest * np.sqrt(abs(largest))
        error = np.abs(matrix - np.sign(largest) * np.outer(weights, weights.conj())).max()
        if used != len(form) or error > 10 * _NEARLY_CANCELLED * abs(largest):
            return None
        active: Polynomial = {}
        reactive: Polynomial = {}
        for bus, z in zip(members, weights.conj().tolist()):
            real, imaginary = single(square), {}
            if bus is not own:
                line = buses.line(own, bus)
                real, imaginary = single(line.c), add({}, single(line.s), 1 - 2 * (line.far is own))
            add(active, combine((z.real, real), (-z.imag, imaginary)))
            add(reactive, combine((z.imag, real), (z.real, imaginary)))
        return float(np.sign(largest)), [active, reactive]


def negated(charges: Iterable[tuple[int, int]]) -> Charges:
    return tuple((symbol, -multiple) for symbol, multiple in charges)


def _still(polynomial: Polynomial) -> Waves:
    return {(monomial, ()): coefficient for monomial, coefficient in polynomial.items()}


def _product(first: Waves, second: Waves) -> Waves:
    total: Waves = {}
    for (left, left_charges), a in first.items():
        for (right, right_charges), b in second.items():
            key = times(left, right), times(left_charges, right_charges)
            total[key] = total.get(key, 0) + a * b  # type: ignore[index,arg-type]
    return total


def _folded(waves: Waves) -> Waves:
    """The same real part, with each wave and its conjugate as one."""
    total: Waves = {}
    for (monomial, charges), z in waves.items():
        if charges and charges[0][1] < 0:
            charges, z = negated(charges), z.conjugate()
        total[monomial, charges] = total.get((monomial, charges), 0) + z
    return total

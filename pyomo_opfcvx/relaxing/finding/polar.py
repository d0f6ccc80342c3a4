"""Polar voltages: a magnitude and an angle belong together if they are in the same terms."""

from __future__ import annotations

from collections import Counter, defaultdict
from itertools import product

from pyomo_opfcvx.relaxing.finding.definitions import Definitions
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses

Term = tuple[tuple[int, ...], tuple[int, ...]]  # possible magnitudes, and angles


def angle_units(model: Definitions, buses: Buses) -> None:
    """Read the radians in a unit of each angle off its first sine or cosine."""
    symbols = model.symbols
    for symbol in dict.fromkeys(s for monomial in model.monomials for s, _ in monomial):
        if model.is_trigonometric(symbol):
            for angle, slope in (symbols.slopes(*symbols.atoms[symbol].arguments) or {}).items():
                buses.radians.setdefault(angle, abs(slope))


def find_polar(model: Definitions, buses: Buses, parts: set[int]) -> None:
    """Rectangular `parts` meet a sine or a cosine only at a phase shifter."""
    terms, exponents, squared = _terms(model, buses)
    terms = Counter({term: count for term, count in terms.items() if parts.isdisjoint(term[0])})
    terms_with: dict[int, list[Term]] = defaultdict(list)
    alone: Counter[int] = Counter()
    together: Counter[tuple[int, int]] = Counter()
    for term, count in terms.items():
        for symbol in term[0] + term[1]:
            alone[symbol] += count
            terms_with[symbol].append(term)
        for pair in product(*term):
            together[pair] += count
    nodes, families = model.symbols.nodes, Counter(map(model.family, alone))

    def likelihood(pair: tuple[int, int]) -> tuple[float, ...]:
        """At the end of a spur, a tap or a shift is in the same terms as the voltage."""
        magnitude, angle = pair
        overlap = together[pair] / (alone[magnitude] + alone[angle] - together[pair])
        company = families[model.family(magnitude)] + families[model.family(angle)]
        same_index = nodes[magnitude].index() == nodes[angle].index()
        return overlap, together[pair], magnitude in squared, company, same_index

    def has_room(symbol: int, angle: int | None) -> bool:
        """Whether most of its terms lack a second voltage, and have none with this angle."""
        room = 0
        for term in terms_with[symbol]:
            taken = [buses.by_magnitude[s].angle for s in term[0] if s in buses.by_magnitude]
            room += terms[term] * (len(taken) < 2 and (angle is None or angle not in taken))
        return 2 * room > alone[symbol]

    for magnitude, angle in sorted(together, key=likelihood, reverse=True):
        is_new = magnitude not in buses.variables and angle not in buses.by_magnitude
        is_usual = 2 * together[magnitude, angle] > alone[magnitude]
        if is_new and is_usual and has_room(magnitude, angle):
            buses.add(Bus(magnitude, angle, exponent=exponents[magnitude]))
    # A model may have a number in place of the reference's angle, or of a set magnitude.
    for symbol in sorted(alone, key=lambda s: (s not in exponents, -alone[s], model.is_fixed(s))):
        if symbol not in buses.variables and has_room(symbol, None):
            if symbol in exponents:
                buses.add(Bus(symbol, exponent=exponents[symbol]))
            elif not model.is_fixed(symbol) and _ends(terms_with[symbol][0], buses) < 2:
                buses.add(Bus(None, symbol))


def _ends(term: Term, buses: Buses) -> int:
    found = {buses.by_magnitude.get(s) for s in term[0]}
    found |= {bus for s in term[1] if (bus := buses.by_angle.get(s)) and bus.magnitude is None}
    return len(found - {None})


def _terms(model: Definitions, buses: Buses) -> tuple[Counter[Term], dict[int, float], set[int]]:
    """The terms with a sine or a cosine, the exponents in them, and what is squared by itself."""
    symbols, squared = model.symbols, set()
    functions: dict[int, set[str]] = defaultdict(set)
    found = []
    for monomial, count in model.monomials.items():
        if waves := [symbols.atoms[s] for s, _ in monomial if model.is_trigonometric(s)]:
            for wave in waves:
                for angle in wave.leaves:
                    functions[angle].add(wave.name)
            found.append((monomial, frozenset().union(*(wave.leaves for wave in waves)), count))
        elif (symbol := symbols.plain(monomial, 2)) is not None:
            squared.add(symbol)
    # Power flow needs both functions of an angle, unlike a stray sin(x).
    angles = {s for s, names in functions.items() if len(names) == 2 and model.is_continuous(s)}
    terms: Counter[Term] = Counter()
    exponents: dict[int, float] = {}
    for monomial, leaves, count in found:
        sizes = {s: p for s, p in monomial if p in (1, 0.5) and s not in angles}
        sizes = {s: p for s, p in sizes.items() if model.is_continuous(s)}
        if own := tuple(sorted(s for s in leaves if s in angles and s in buses.radians)):
            terms[tuple(sizes), own] += count
            exponents |= sizes
    return terms, exponents, squared

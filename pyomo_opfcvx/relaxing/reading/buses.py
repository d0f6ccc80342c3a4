"""The voltages that were found in a model, and the symbols for their products.

Each bus's voltage is an explicit function of the model's variables. However well or badly they
were chosen, W = VV* is then positive semidefinite at every point of the model. So the search
for voltages decides how tight the relaxation is, but never whether it is valid.
"""

from __future__ import annotations

import cmath
from dataclasses import dataclass, replace
from typing import Any

from pyomo_opfcvx.algebra.polynomials import Point, Polynomial, Symbols, single

Charges = tuple[tuple[int, int], ...]  # Σ multiple * angle, as (symbol, multiple)


class NoForm(Exception):
    """A term has no form in W. It carries the advice, and then the term."""

    def __init__(self, advice: str = "") -> None:
        self.advice = advice
        self.term: Polynomial = {}


@dataclass(eq=False)
class Bus:
    """V = magnitude**exponent * tap * e^(j (angle + shift + phase)) / base.

    What is None counts as 1 or 0. A bus with `parts` has their modulus and argument as magnitude
    and angle, and the parts' own symbols stand for those.
    """

    magnitude: int | None = None
    angle: int | None = None
    parts: tuple[int, int] | None = None
    exponent: float = 1.0
    phase: float = 0.0
    base: float = 1.0
    tap: tuple[int, float] | None = None  # a symbol and its exponent
    shift: Charges = ()
    parent: Bus | None = None  # of a bus behind a tap or a shifter
    square: int = -1  # the symbol for |V|²
    is_given: bool = False  # the model has only its products
    name: str | None = None  # given only by an OPFBlock or an earlier relaxation
    home: Any = None  # the Pyomo block of a bus with a name

    @property
    def is_rectangular(self) -> bool:
        return self.parts is not None and self.angle is not None

    @property
    def is_anchor(self) -> bool:
        """Whether its angle is known."""
        return self.angle is None and not self.shift and not self.is_given


@dataclass(eq=False)
class Line:
    """c + js = V_near conj(V_far) e^(j shift)."""

    near: Bus
    far: Bus
    c: int
    s: int
    shift: Charges = ()
    is_distant: bool = False  # only an angle limit needs it
    admittance: complex | None = None
    ratio: complex = 1.0
    is_free: bool = False  # a shifter frees its angle from the buses' angles


class Buses:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.all: list[Bus] = []
        self.lines: dict[frozenset[Bus], Line] = {}
        self.idle_lines: dict[frozenset[Bus], Line] = {}  # they have products, but no cone
        self.by_magnitude: dict[int, Bus] = {}
        self.by_angle: dict[int, Bus] = {}
        self.by_part: dict[int, Bus] = {}
        self.by_square: dict[int, Bus] = {}
        self.radians: dict[int, float] = {}  # in one unit of an angle or a shift
        self.known_angles: dict[int, Bus] = {}  # the variables behind the anchors' phases
        self.known_parts: dict[int, Polynomial] = {}  # an anchor's parts, in its magnitude
        self.variables: set[int] = set()  # all that the products replace
        self.is_complete = False
        self._behind: dict[object, Bus] = {}

    def add(self, bus: Bus) -> Bus:
        if bus.square < 0:
            bus.square = self.symbols.new(lambda: f"|{self.label(bus)}|²")
        self.symbols.nonnegative.add(bus.square)
        self.all.append(bus)
        self.by_square[bus.square] = bus
        if bus.parent is None:
            if bus.magnitude is not None:
                self.by_magnitude[bus.magnitude] = bus
            if bus.angle is not None:
                self.by_angle.setdefault(bus.angle, bus)
            self.by_part |= dict.fromkeys(bus.parts or (), bus)
            self.variables |= {s for s in (bus.magnitude, bus.angle) if s is not None}
        return bus

    def add_rectangular(self, real: int, imaginary: int) -> Bus:
        return self.add(Bus(real, imaginary, (real, imaginary)))

    def of(self, symbol: int) -> Bus | None:
        """The bus that has this magnitude or part."""
        return self.by_part.get(symbol) or self.by_magnitude.get(symbol)

    def behind(self, parent: Bus, tap: tuple[int, float] | None = None, shift: Charges = ()) -> Bus:
        if (key := (parent, tap, shift)) not in self._behind:
            self._require_open()
            bus = replace(parent, tap=tap or parent.tap, shift=shift, parent=parent)
            bus.square, bus.name = -1, None
            self._behind[key] = self.add(bus)
            self.line(parent, bus)
        return self._behind[key]

    @property
    def ground(self) -> Bus | None:
        """The bus with V = 1, which stands for voltages that the model has as numbers."""
        return self._behind.get("ground")

    def add_ground(self) -> Bus:
        if self.ground is None:
            self._require_open()
            self._behind["ground"] = self.add(Bus())
        return self._behind["ground"]

    def between(self, first: Bus, second: Bus) -> Line | None:
        ends = frozenset((first, second))
        return self.lines.get(ends) or self.idle_lines.get(ends)

    def line(self, near: Bus, far: Bus) -> Line:
        if (line := self.between(near, far)) is None:
            self._require_open()

            def label(part: str) -> int:
                return self.symbols.new(lambda: f"{part}({self.label(near)} {self.label(far)}*)")

            line = self.lines[frozenset((near, far))] = Line(near, far, label("Re"), label("Im"))
        return line

    def products(self) -> list[int]:
        lines = self.lines.values()
        return [*(bus.square for bus in self.all), *(k.c for k in lines), *(k.s for k in lines)]

    def label(self, bus: Bus) -> str:
        if bus.parent is not None:
            device = bus.shift[0][0] if bus.shift or bus.tap is None else bus.tap[0]
            return f"{self.label(bus.parent)} behind {self.symbols.name(device)}"
        symbol = bus.angle if bus.magnitude is None else bus.magnitude
        return "1" if symbol is None else self.symbols.name(symbol)

    def angle_of(self, charges: Charges, point: Point) -> float:
        return sum(multiple * self.radians[s] * point[s] for s, multiple in charges)

    def voltage(self, bus: Bus, point: Point) -> complex:
        if bus.parts is not None and bus.is_rectangular:
            voltage = complex(point[bus.parts[0]], point[bus.parts[1]])
        else:
            size = 1 if bus.magnitude is None else point.value(single(bus.magnitude, bus.exponent))
            angle = 0 if bus.angle is None else self.radians[bus.angle] * point[bus.angle]
            voltage = cmath.rect(size, angle + bus.phase)
        if bus.tap is not None:
            voltage *= point.value(single(*bus.tap))
        return voltage * cmath.rect(1 / bus.base, self.angle_of(bus.shift, point))

    def product(self, line: Line, point: Point) -> complex:
        turn = cmath.rect(1, self.angle_of(line.shift, point))
        return self.voltage(line.near, point) * self.voltage(line.far, point).conjugate() * turn

    def islands(self) -> dict[Bus, Bus]:
        """The first bus of each bus's island."""
        neighbours: dict[Bus, list[Bus]] = {bus: [] for bus in self.all}
        for line in self.lines.values():
            neighbours[line.near].append(line.far)
            neighbours[line.far].append(line.near)
        first: dict[Bus, Bus] = {}
        for start in self.all:
            queue = [start]
            for bus in queue:  # grows as it is read
                if bus not in first:
                    first[bus] = start
                    queue += neighbours[bus]
        return first

    def direct_current_lines(self) -> list[Line]:
        """Those of the islands that have no angle."""
        islands = self.islands()
        turning = {islands[bus] for bus in self.all if not bus.is_anchor}
        return [line for line in self.lines.values() if islands[line.near] not in turning]

    def _require_open(self) -> None:
        if self.is_complete:
            raise NoForm

"""Which of a network's variables are voltage magnitudes, and what their bounds say about W."""

from __future__ import annotations

import math

import numpy as np
from pyomo.common.numeric_types import native_types

from pyomo_opfcvx.algebra.forms import Columns, Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.staleness import range_of
from pyomo_opfcvx.relaxing.networks import Site


class Magnitudes:
    """A magnitude is a `vm`, or the `vr` of the bus that is held on the positive real axis."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.squares = dict(enumerate(zip(site.vm, site.products.vmsq)))  # by bus: |V| and |V|²
        self.parts: list[tuple[Node, Node, Node]] = []  # vr, vj and |V|² of the other buses
        self.axes: list[Node] = []  # the vj that go with a vr that is a magnitude
        self.refused: list[Node] = []
        self._oriented: set[int] = set()  # islands that are no longer free to turn
        for magnitude in site.vm:
            if range_of(magnitude)[0] < 0:
                raise ModelError(
                    f"{magnitude.name} can be negative, so it is not a voltage magnitude; give it "
                    "a lower bound of zero or more"
                )
        for bus in range(len(site.vr)):
            self._add_rectangular(bus)

    def limits(self) -> Array:
        """The range of each bus's |V|², as its magnitude's bounds or fixed value have it."""
        limits = np.tile([[-np.inf], [np.inf]], len(self.site.products.vmsq))
        for bus, (magnitude, _) in self.squares.items():
            limits[:, bus] = [end * abs(end) for end in range_of(magnitude)]
        return limits

    def relations(self) -> dict[str, Node]:
        """By bus, those limits that the bounds of the square do not impose already."""
        relations, limits = {}, self.limits().T.tolist()
        for bus, (_, square) in self.squares.items():
            (lower, upper), (least, most) = limits[bus], _lasting_range(square)
            if lower > max(least, 0) or upper < most:
                name = self.site.products.graph.buses[bus]
                relations[name] = square == upper if lower == upper else (lower, square, upper)
        return relations

    def take_orientation(self, constraint: Node) -> bool:
        """Take a constraint a vr = b vj that only turns an island, which W does not notice."""
        columns = Columns()
        form, lower, upper = columns.constraint_form(constraint)
        if form.terms or not lower == upper == form.constant:
            return False
        used, site = set(columns.position), self.site
        for vr, vj, island in zip(site.vr, site.vj, site.products.graph.island.tolist()):
            if used <= {id(vr), id(vj)} and island not in self._oriented:
                self._oriented.add(island)
                return True
        return False

    def _add_rectangular(self, bus: int) -> None:
        site = self.site
        vr, vj, square = site.vr[bus], site.vj[bus], site.products.vmsq[bus]
        island = int(site.products.graph.island[bus])
        if range_of(vj) == (0, 0) and range_of(vr)[0] >= 0 and island not in self._oriented:
            self._oriented.add(island)
            self.squares[bus] = vr, square
            self.axes.append(vj)
            return
        self.parts.append((vr, vj, square))
        reach = math.sqrt(max(range_of(square)[1], 0)) * (1 - 1e-12)
        for part in (vr, vj):
            lower, upper = range_of(part)
            if lower > -reach or upper < reach:
                self.refused.append(part)


def _lasting_range(variable: Node) -> tuple[float, float]:
    """The bounds, unless a parameter can move them or a fixed value overrides them."""
    are_numbers = {type(variable.lower), type(variable.upper)} <= native_types
    return range_of(variable) if are_numbers and not variable.fixed else (-math.inf, math.inf)

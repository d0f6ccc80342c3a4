"""Read and write the voltages of a user's model, and the variables that they define."""

from __future__ import annotations

import cmath
import math

import numpy as np

from pyomo_opfcvx.algebra.polynomials import Point
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.relaxing.finding.definitions import solved_for
from pyomo_opfcvx.relaxing.reading.buses import Bus, Charges
from pyomo_opfcvx.relaxing.reading.rows import Fate
from pyomo_opfcvx.relaxing.rewriting.identities import product_values
from pyomo_opfcvx.relaxing.sites import Site
from pyomo_opfcvx.relaxing.translation import Translation


class VoltageValues:
    def __init__(self, translation: Translation, site: Site, graph: Graph) -> None:
        self.buses, self.symbols = translation.buses, translation.symbols
        self.site, self.graph, self.ranges = site, graph, translation.ranges
        self._defined = dict(translation.definitions.values)
        products = set(site.products)
        # Second copies of a product, such as those of a line's opposite direction.
        for row in translation.rows:
            if row.fate is Fate.LIFTED and row.is_homogeneous and len(row.body) == 2:
                others = (slopes := self.symbols.slopes(row.body) or {}).keys() - products
                if len(slopes) == 2 and len(others) == 1 and self._is_free(symbol := others.pop()):
                    self._defined.setdefault(symbol, solved_for(row, symbol))

    def magnitudes(self) -> Array:
        point = self._point()
        product_values(self.buses, point)
        return np.sqrt(np.abs([point[bus.square] for bus in self.site.buses]))

    def settle(self) -> None:
        point = self._point()
        product_values(self.buses, point)
        values = {symbol: point[symbol] for symbol in self.site.products}
        values |= {symbol: point.value(value) for symbol, value in self._defined.items()}
        for symbol, value in values.items():
            self._set(symbol, value)

    def set_voltages(self, products: Array) -> None:
        graph, site = self.graph, self.site
        if site.buses:
            squared, mutual = graph.split(np.nan_to_num(products, nan=1.0))
            anchors_first = np.argsort([not bus.is_anchor for bus in site.buses], kind="stable")
            roots = anchors_first[np.unique(graph.island[anchors_first], return_index=True)[1]]
            centres = np.angle(graph.ratio)
            across = centres + np.angle(mutual * np.exp(-1j * centres))
            phases = np.array([site.buses[root].phase for root in roots])
            angles = graph.bus_angles(across, roots, phases)
            found = dict(zip(site.buses, zip(np.sqrt(np.abs(squared)).tolist(), angles.tolist())))
            for bus, (size, angle) in found.items():
                if bus.parent is None:
                    self._set_bus(bus, size * bus.base, angle)
                elif bus.shift:
                    self._set_shift(bus.shift, angle - found[bus.parent][1])
                elif bus.tap is not None and size and found[bus.parent][0]:
                    self._set_device(bus.tap[0], (size / found[bus.parent][0]) ** (1 / bus.tap[1]))
            for line, angle in zip(site.lines, across.tolist()):
                if line.shift:
                    self._set_shift(line.shift, angle - found[line.near][1] + found[line.far][1])
        self.settle()

    def _set_bus(self, bus: Bus, size: float, angle: float) -> None:
        buses = self.buses
        if bus.parts is not None and bus.is_rectangular:
            voltage = cmath.rect(size, angle)
            self._set(bus.parts[0], voltage.real)
            self._set(bus.parts[1], voltage.imag)
            return
        if bus.magnitude is not None:
            sign = -1 if self.ranges[bus.magnitude][1] <= 0 else 1
            self._set(bus.magnitude, sign * size ** (1 / bus.exponent))
        for part in bus.parts or ():
            self._set(part, self._point().value(buses.known_parts[part]))
        if bus.angle is not None:
            self._set(bus.angle, angle / buses.radians[bus.angle])
        for symbol, anchor in buses.known_angles.items() if bus.is_anchor else ():
            if anchor is bus:
                self._set(symbol, bus.phase / buses.radians[symbol])

    def _set_shift(self, shift: Charges, angle: float) -> None:
        if len(shift) == 1:
            ((symbol, multiple),) = shift
            turn = math.remainder(angle, math.tau)
            self._set_device(symbol, turn / (multiple * self.buses.radians[symbol]))

    def _set_device(self, symbol: int, value: float) -> None:
        if self._is_free(symbol):
            lower, upper = self.ranges[symbol]
            self._set(symbol, min(max(value, lower), upper))

    def _is_free(self, symbol: int) -> bool:
        node = self.symbols.nodes[symbol]
        return node is not None and node.is_continuous()

    def _set(self, symbol: int, value: float) -> None:
        node = self.symbols.nodes[symbol]
        if node is not None and not node.fixed and math.isfinite(value):
            node.set_value(value, True)

    def _point(self) -> Point:
        def value_of(symbol: int) -> float:
            node = self.symbols.nodes[symbol]
            return math.nan if node is None or node.value is None else node.value

        return Point(self.symbols, value_of)

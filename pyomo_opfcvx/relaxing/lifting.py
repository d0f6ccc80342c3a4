"""A user's model, as a new convex model that is linear in the voltage products."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from egret.data.model_data import ModelData
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Constraint, Objective

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.polynomials import add, single
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model.block import block_solution
from pyomo_opfcvx.model.staleness import lineage
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.relaxing.loosening.draft import holds_anyway, left_side, row_relation
from pyomo_opfcvx.relaxing.reading.buses import Line
from pyomo_opfcvx.relaxing.reading.egret_models import PriceReader, egret_solution
from pyomo_opfcvx.relaxing.reading.networks import describe
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row
from pyomo_opfcvx.relaxing.sites import Site, find_sites, half_planes, home_of, joined
from pyomo_opfcvx.relaxing.translation import Translation
from pyomo_opfcvx.relaxing.voltage_values import VoltageValues

__all__ = ["FoundNetwork", "Lifting", "PriceReader", "lift"]

_ROUNDING = 1e-12
_NO_LIMIT = 1e9
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class FoundNetwork:
    block: Any
    buses: Array  # positions in the graph
    network: Network | None = None  # for an OPFBlock
    data: ModelData | None = None

    @property
    def base_mva(self) -> float | None:
        return None if self.data is None else self.data.data["system"]["baseMVA"]

    def solution(self, total_cost: float, read_prices: PriceReader | None) -> ModelData | None:
        block = self.block
        if self.data is None:
            return None
        if self.network is None:
            return egret_solution(block, self.data, total_cost, read_prices)
        if read_prices is None:
            return block_solution(block, None)
        active, reactive = (read_prices(b.values()) for b in (block.p_balance, block.q_balance))
        return block_solution(block, active + 1j * reactive)


def lift(
    model: Block, *, voltages: Any = None, data: Any = None, drop_unsupported: bool = False
) -> Lifting:
    """The model is not changed. A sub-block is taken alone, without the rest of its model."""
    with PauseGC():
        translation = Translation(model, voltages, data)
        translation.require(drop_unsupported)
        return Lifting(translation)


class Lifting:
    """`model` shares nothing with the user's. It has no cone that ties W together, and no cuts.

    `products` are its variables for the graph's products, and `angle_limits` are the limits on
    the lines' angles that the user's model imposes. `counterparts` pair each variable of the
    user's that is kept with the one here. `is_exact` says that the user's model has voltages, and
    is not a relaxation already. `voltage_sources` and `angle_sources` have, by bus or line and
    by side (0 is lower), the user's variable or constraint that gives the tightest limit.
    """

    def __init__(self, translation: Translation) -> None:
        self._translation = translation
        self._sources: list[Node | Line] = []
        self.voltage_sources: dict[tuple[int, int], Node] = {}
        user, symbols, draft = translation.model, translation.symbols, translation.draft
        sites = find_sites(user, translation.buses)
        self._site = site = joined(user, sites)
        self.model, self.graph = draft.model, site.graph()
        self.products = list(map(draft.variable, site.products))
        limits = list(map(translation.products.angle_limits, site.lines))
        self.angle_limits = np.array(limits, dtype=float).reshape(-1, 2).T
        read = [symbols.nodes[symbol] for symbol in sorted(translation.symbols_read)]
        self.integers = [v for v in read if not v.fixed and not v.is_continuous()]
        self.angle_sources = {
            (k, side): source
            for k, line in enumerate(site.lines)
            for side, source in enumerate(translation.angles.sources.get(line, ()))
            if source is not None
        }
        self._write_rows()
        for variable in self.integers:
            draft.variable(symbols.of(variable))
        pairs = ((symbols.nodes[symbol], own) for symbol, own in sorted(draft.variables.items()))
        self.counterparts = [(v, own) for v, own in pairs if v is not None and not v.fixed]
        self.is_exact = not translation.declared.relaxed
        self.networks = self._networks(sites)
        first = self.networks[0].data
        self.name = describe(user)
        if first is not None:
            self.name = first.data["system"].get("model_name", self.name)
        self.loosened = translation.names(row for row in translation.rows if row.is_loosened)
        blocks = user.block_data_objects(active=True)
        self.dropped = [name for block in blocks for name in getattr(block, "opfcvx_dropped", ())]
        self.dropped += translation.names(translation.refused)
        self.notes = [loosened_note(self.loosened)] if self.loosened else []
        self._values = VoltageValues(translation, site, self.graph)

    def source(self, constraint: Node) -> Node | int:
        """The user's constraint or variable behind a constraint here; or a line, for its angle."""
        source = self._sources[constraint.index()]
        return self._site.lines.index(source) if isinstance(source, Line) else source

    def original_name(self, constraint: Node) -> str:
        if isinstance(source := self.source(constraint), int):
            return f"the angle limit of {self.graph.line_name(source)}"
        return source.name

    def set_voltages(self, products: Array) -> None:
        """Give the user's model the voltages of a product vector (Lemma 1), and settle it."""
        self._values.set_voltages(products)

    def settle(self) -> None:
        """Recompute what the user's voltages define, so that no error can hide between the two."""
        self._values.settle()

    def magnitudes(self) -> Array:
        """The user's current |V| by bus, in the units of the products."""
        return self._values.magnitudes()

    def _write_rows(self) -> None:
        translation, model = self._translation, self.model
        draft, symbols, ranges = translation.draft, translation.symbols, translation.ranges
        model.rows, products = Constraint(AnyIndex), set(self._site.products)
        rows = [*translation.open_rows, *translation.added, *translation.envelopes.rows]
        for line in self._site.lines:
            for name, form in half_planes(line, translation.products).items():
                lower = 0.0 if name == "angle_fixed" else -math.inf
                rows.append(Row(line, lower, form, 0.0, Fate.LIFTED))
        for symbol, limit in translation.branch_flow.current_limits(rows).items():
            ranges.state(symbol, 0.0, limit)
        for row in self._with_squares_bounded(rows):
            if row.is_objective:
                cost = draft.checked.get(row, None)
                cost = symbols.expression(row.body, draft.variable) if cost is None else cost
                model.cost = Objective(expr=cost, sense=row.source.sense)
            elif not holds_anyway(row) and not self._means_no_limit(row):
                relation = draft.checked.get(row)
                if relation is None or row.is_equation:
                    relation = self._relation(row, products)
                model.rows[len(self._sources)] = relation
                self._sources.append(row.source)
        for symbol in ranges.stated.keys() & draft.variables.keys():
            draft.bound(symbol, *ranges.stated[symbol])

    def _means_no_limit(self, row: Row) -> bool:
        """-1e9 <= p <= 1e9 in per unit says nothing, and costs a solver all its digits."""
        if row.lower > -_NO_LIMIT or row.upper < _NO_LIMIT or math.inf in (-row.lower, row.upper):
            return False
        slopes = self._translation.symbols.slopes(row.body) or {}
        return [*map(abs, slopes.values())] == [1] and self.graph.power_scale <= 1

    def _relation(self, row: Row, products: set[int]) -> Node:
        symbols, slopes = self._translation.symbols, self._translation.symbols.slopes(row.body)
        others = (slopes or {}).keys() - products
        defined = others.pop() if len(others) == 1 else left_side(row, symbols)
        if slopes and slopes.keys() <= products and not row.is_equation:
            # A squared current has coefficients of the size of |y|², and a flow those of |y|.
            size = math.sqrt(max(1.0, *map(abs, slopes.values())))
            row = Row(row.source, row.lower / size, add({}, row.body, 1 / size), row.upper / size)
        defined = -1 if defined in products else defined
        return row_relation(row, symbols, self._translation.draft.variable, defined)

    def _with_squares_bounded(self, rows: list[Row]) -> list[Row]:
        """Make limits on one |V|² its bounds, where cuts and branching look for them."""
        translation, kept = self._translation, []
        ranges, nodes = translation.ranges, translation.symbols.nodes
        position = {bus.square: k for k, bus in enumerate(self._site.buses)}
        for k, bus in enumerate(self._site.buses):
            implied = translation.products.squares.get(bus, (None, None))
            for side, end in enumerate(ranges.stated[bus.square]):
                is_own = nodes[bus.square] is not None and end != implied[side]
                symbol = bus.square if is_own else bus.magnitude
                if symbol is not None and nodes[symbol] is not None:
                    self.voltage_sources[k, side] = nodes[symbol]
        for row in rows:
            slopes = translation.symbols.slopes(row.body) if len(row.body) <= 2 else None
            is_limit = math.isfinite(row.lower) or math.isfinite(row.upper)
            if is_limit and slopes and len(slopes) == 1 and slopes.keys() <= position.keys():
                ((square, slope),) = slopes.items()
                before = ranges.stated[square]
                ranges.state(square, *row.limits(slope))
                for side in (0, 1):
                    if ranges.stated[square][side] != before[side]:
                        self.voltage_sources[position[square], side] = row.source
            else:
                kept.append(row)
        for square, k in position.items():
            lower, upper = ranges.stated[square]
            if lower > upper:
                ranges.stated[square] = lower, lower
                if lower - upper > _ROUNDING * lower:  # as a row, a solver can prove it infeasible
                    source = self.voltage_sources.get((k, 1), translation.model)
                    kept.append(Row(source, -math.inf, single(square), upper))
        return kept

    def _networks(self, sites: list[Site]) -> list[FoundNetwork]:
        translation, position = self._translation, {b: k for k, b in enumerate(self._site.buses)}
        known = {id(network.block): network for network in translation.declared.known}
        members: dict[int, tuple[Any, list[int]]] = {k: (n.block, []) for k, n in known.items()}
        for site in sites:
            for bus in site.buses:
                node = translation.symbols.nodes[bus.square]
                home = home_of(bus, translation.buses) if node is None else node.parent_block()
                block = next((b for b in lineage(home) if id(b) in known), site.block)
                members.setdefault(id(block), (block, []))[1].append(position[bus])
        found = []
        for key, (block, buses) in (members or {0: (translation.model, [])}).items():
            details = (known[key].network, known[key].data) if key in known else ()
            found.append(FoundNetwork(block, np.array(buses, dtype=int), *details))
        return found


def loosened_note(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return f"The lower bound loosens {', '.join(names[:_MOST_NAMED])}{more}."

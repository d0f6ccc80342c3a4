"""The one lifting: what becomes of each row of a model when voltages give way to their products.

Nothing here changes the model. `lifting` writes the result into a new one, and `transformation`
into the model itself.
"""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import Block
from pyomo.core.base.block import BlockData

from pyomo_opfcvx.algebra.intervals import Interval
from pyomo_opfcvx.algebra.polynomials import (
    Monomial,
    Polynomial,
    Substitution,
    Symbols,
    constant,
    single,
    varying,
)
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.relaxing.finding.definitions import Definitions
from pyomo_opfcvx.relaxing.finding.search import find_voltages
from pyomo_opfcvx.relaxing.hints import hinted_pairs
from pyomo_opfcvx.relaxing.loosening.branch_flow import BranchFlow, norm_side
from pyomo_opfcvx.relaxing.loosening.draft import Draft
from pyomo_opfcvx.relaxing.loosening.envelopes import Envelopes
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses, NoForm
from pyomo_opfcvx.relaxing.reading.networks import Declarations, describe
from pyomo_opfcvx.relaxing.reading.ranges import ANYTHING, Ranges
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row, read_rows
from pyomo_opfcvx.relaxing.rewriting.angle_ranges import AngleRanges
from pyomo_opfcvx.relaxing.rewriting.identities import check_identities
from pyomo_opfcvx.relaxing.rewriting.kirchhoff import multiply_by_voltages
from pyomo_opfcvx.relaxing.rewriting.magnitude_limits import square_limit, unfold_limit
from pyomo_opfcvx.relaxing.rewriting.product_ranges import ProductRanges
from pyomo_opfcvx.relaxing.rewriting.product_variables import adopt_variables, prune
from pyomo_opfcvx.relaxing.rewriting.scaling import estimate_lines
from pyomo_opfcvx.relaxing.rewriting.terms import Rewriter

_MOST_NAMED = 5


class Translation:
    def __init__(self, model: Block, voltages: Any = None, data: Any = None) -> None:
        require_concrete(model)
        self.model, self.symbols = model, Symbols()
        self.buses = Buses(self.symbols)
        self.declared = Declarations(model, self.buses, data)
        if voltages is not None:
            self._take_hints(voltages)
        self.rows = read_rows(model, self.symbols, set(map(id, self.declared.replaced)))
        self.symbols_read = self.symbols.leaves(m for row in self.rows for m in row.body)
        self.ranges = Ranges(self.symbols, self.rows)
        self.definitions = Definitions(self.symbols, self.ranges, self.rows)
        laws = find_voltages(self.definitions, self.buses, voltages is not None)
        self.pinned = self._fold_constants()
        self.rewriter = Rewriter(self.buses, self.ranges)
        self.angles = AngleRanges(self.buses, self.ranges)
        self.added = list(self.declared.ties)  # rows that stand for no one constraint
        self._rewrite(laws)
        adopt_variables(self.buses, self.rows + self.added)
        self.rewriter.forget()
        prune(self.buses, self.open_rows + self.added)
        self.angles.settle()
        self.products = ProductRanges(self.buses, self.ranges, self.angles, self.rows)
        estimate_lines(self.buses, self.open_rows)
        self.draft = Draft(self.symbols, self.ranges)
        self.envelopes = Envelopes(self.buses, self.ranges, self.rewriter.inputs)
        self._convexify()
        self._note_direct_current()
        self.buses.is_complete = True

    @property
    def open_rows(self) -> list[Row]:
        return [row for row in self.rows if row.is_open]

    @property
    def refused(self) -> list[Row]:
        return [row for row in self.rows if row.fate is Fate.REFUSED]

    @property
    def has_power_flow(self) -> bool:
        return bool(self.buses.all or self.branch_flow.cones or self.branch_flow.quotients)

    @property
    def retired(self) -> set[int]:
        """The variables that have no place in the relaxation."""
        return self.buses.variables | self.definitions.values.keys()

    def names(self, rows: Any) -> list[str]:
        return list(dict.fromkeys(row.source.name for row in rows))

    def require(self, drop_unsupported: bool) -> None:
        """Raise unless the rows that are left are a relaxation that the user has agreed to."""
        refused = self.refused
        if not self.has_power_flow:
            raise ModelError(
                f"{describe(self.model)} holds no active OPFBlock, and no power flow equations "
                "were found in it; name its voltages with voltages=Polar(vm, va) or "
                "Rectangular(real, imag). A model that is written in W gets its cones from "
                "voltage_cones, and is solved with opfcvx.clarabel"
            )
        for row in refused:
            if row.is_objective:
                raise ModelError(row.reason)
        if refused and not drop_unsupported:
            others = self.names(refused)[1:]
            more = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
            also = f" (nor can these be kept: {', '.join(others[:_MOST_NAMED])}{more})"
            raise ModelError(
                f"{refused[0].reason}{also if others else ''}. drop_unsupported=True leaves it "
                "out, which still gives a valid bound"
            )

    def _take_hints(self, voltages: Any) -> None:
        for is_rectangular, *variables in hinted_pairs(voltages, self.model):
            first, second = map(self.symbols.of, variables)
            if self.buses.variables.isdisjoint((first, second)):
                self.buses.add(Bus(first, second, (first, second) if is_rectangular else None))

    def _fold_constants(self) -> dict[int, Polynomial]:
        """Put in the values of fixed variables, and of factors whose range is one point.

        A switch or a tap step that branching has settled then leaves nothing to be loosened.
        """
        symbols, ranges, voltages = self.symbols, self.ranges, self.buses.variables
        free = self.symbols_read - voltages
        fixed = {s: constant(ranges.declared(s)[0]) for s in free if symbols.nodes[s].fixed}
        self._substitute(fixed, self.open_rows, is_change=False)
        factors: set[int] = set()
        affected, short = [], []
        for row in self.open_rows:
            leaves = symbols.leaves(row.body)
            own = {s for s in leaves if symbols.is_integer(s)}
            if voltages.isdisjoint(leaves) and symbols.slopes(row.body) is not None:
                short += [row] if len(leaves - own) <= 2 else []
                continue
            for polynomial in symbols.nested([row.body]):
                products = (m for m in polynomial if len(m) > 1)
                # The P of P² / v stays, so that the row is still known for a current.
                own |= symbols.leaves(
                    tuple(f for f in m if f[1] < 0 or not _is_current(m)) for m in products
                )
            own |= leaves & self.buses.radians.keys()
            if own := own - voltages:
                factors |= own
                affected.append(row)
        ranges.tighten(factors, short, lambda _: True)
        values = {s: ranges.pinned(s) for s in sorted(factors)}
        pinned = {s: constant(value) for s, value in values.items() if value is not None}
        ranges.relied_on |= pinned.keys()
        self._substitute(pinned, affected, is_change=True)
        return pinned

    def _substitute(self, values: dict[int, Polynomial], rows: list[Row], is_change: bool) -> None:
        substitution = Substitution(self.symbols, values)
        for row in filter(lambda row: row.is_open, rows if values else ()):
            try:
                body = substitution(row.body)
            except ModelError as error:
                raise ModelError(f"in {row.source.name}, {error}") from None
            row.substitute(body, is_change)

    def _rewrite(self, laws: list[Row]) -> None:
        rewriter, symbols = self.rewriter, self.symbols
        self.rows += self.angles.bounds()
        rows = [row for row in self.open_rows if rewriter.holds_voltages(row.body)]
        for row in rows:
            unfold_limit(row, rewriter, self.angles.angles)
        rows = [row for row in rows if not self.angles.take(row)]
        rewriter.find_taps(row.body for row in rows)
        # A fixed current has become a constant by now, and then the row is no such law.
        laws = [row for row in laws if row.is_open and row.is_homogeneous]
        waiting = set(laws)
        # Equations come first, since they say which lines there are.
        for row in rows:
            if row.is_equation and row not in waiting:
                self._rewrite_row(row)
        self.added += multiply_by_voltages(laws, rewriter, self.definitions.values.values())
        for row in rows:
            if not (row.is_reshaped if row in waiting else row.is_equation):
                self._rewrite_row(row)
        check_identities(self.buses, self.ranges, [*rows, *self.added])
        self.added = [row for row in self.added if row.is_open]
        for row in rows:
            if row.is_open and symbols.slopes(row.body) is None:
                square_limit(row, rewriter)
        for symbol in sorted(self.retired):
            if symbols.is_integer(symbol) and not symbols.nodes[symbol].fixed:
                row = Row(symbols.nodes[symbol], -math.inf, {}, math.inf)
                row.refuse("is an integer domain, which has no form in W")
                self.rows.append(row)

    def _rewrite_row(self, row: Row) -> None:
        buses, symbols = self.buses, self.symbols
        leaves = symbols.leaves(row.body)
        # A lone V is a flow to a slack bus that is written as a number, not a limit on a part.
        may_ground = not row.is_objective and not leaves <= buses.variables
        may_ground |= row.is_equation and len(varying(row.body)) > 2
        try:
            before = row.body
            row.change(self.rewriter.rewrite(before, row.is_equation, may_ground))
            row.before = before
        except NoForm as refusal:
            if row.is_bounds:
                row.leave_out()
            elif symbols.slopes(row.body) and len(leaves) == 1 and buses.of(*leaves):
                row.fate = Fate.ABSORBED  # judged with the variable's bounds
            else:
                own = sorted(symbols.leaves(refusal.term) & buses.variables)
                row.refuse(
                    f"uses {symbols.name(own[0])} in the term {symbols.text(refusal.term)}, which "
                    f"has no form in W: {refusal.advice}"
                )

    def _convexify(self) -> None:
        symbols, ranges, envelopes = self.symbols, self.ranges, self.envelopes
        nonlinear = [row for row in self.open_rows if symbols.slopes(row.body) is None]
        self.branch_flow = BranchFlow(nonlinear, envelopes)
        self.branch_flow.find_far_ends(self.open_rows)
        self.branch_flow.relax()
        nonconvex = [row for row in nonlinear if row.is_open and not self._has_convex_form(row)]

        def is_unbounded(symbol: int) -> bool:
            return not all(map(math.isfinite, ranges[symbol]))

        wanted = filter(is_unbounded, symbols.leaves(m for row in nonconvex for m in row.body))
        ranges.tighten(wanted, self.open_rows, is_unbounded)
        for row in nonconvex:
            self._loosen(row)
        envelopes.add_switched_cones()
        for bus in self.buses.all:
            if bus.parent is not None:
                self._tie(bus, bus.parent)

    def _has_convex_form(self, row: Row) -> bool:
        is_convex = self.draft.is_convex
        return is_convex(row) or (self.branch_flow.open_roots(row) and is_convex(row))

    def _loosen(self, row: Row) -> None:
        symbols, ranges, envelopes = self.symbols, self.ranges, self.envelopes
        values = {s: ranges.pinned(s) for s in symbols.leaves(row.body) & envelopes.squares}
        if pinned := {s: constant(value) for s, value in values.items() if value is not None}:
            ranges.relied_on |= pinned.keys()
            self._substitute(pinned, [row], is_change=True)
            if not row.is_open or self.draft.is_convex(row):
                return
        if self._loosen_norm(row):
            return
        try:
            row.change(envelopes.loosen(row.body, row))
        except NoForm as refusal:
            term = symbols.text(refusal.term)
            row.refuse(f"is not convex, and the term {term} has no envelope: {refusal.advice}")
            return
        row.has_envelopes = True
        row.is_loosened = bool(self.buses.lines) or row not in self.branch_flow.quotients
        if self.draft.is_convex(row):
            return
        sign = float(row.source.sense) if row.is_objective else 1 if row.lower == -math.inf else -1
        if row.is_objective or math.inf in (-row.lower, row.upper):
            row.change(envelopes.tangents(row.body, sign, row))
            row.is_reshaped = True
            if self.draft.is_convex(row):
                return
        row.refuse(self._why_not_convex(row))

    def _loosen_norm(self, row: Row) -> bool:
        """Keep the convex side of S == sqrt(P² + Q²), or of S² == P² + Q²."""
        if not (side := norm_side(row, self.symbols)):
            return False
        ends = (-math.inf, row.upper) if side > 0 else (row.lower, math.inf)
        if not self.draft.is_convex(Row(row.source, ends[0], row.body, ends[1], Fate.LIFTED)):
            return False
        (row.lower, row.upper), row.fate, row.is_loosened = ends, Fate.LIFTED, True
        return True

    def _why_not_convex(self, row: Row) -> str:
        """Name the terms that are not convex even by themselves, or else all the nonlinear ones."""
        terms = {m: k for m, k in varying(row.body) if self.symbols.plain(m) is None}
        alone = (
            Row(row.source, row.lower, {m: k}, row.upper, Fate.LIFTED) for m, k in terms.items()
        )
        culprit = next((part.body for part in alone if not self.draft.is_convex(part)), terms)
        shape = "concave" if row.is_objective and not row.source.is_minimizing() else "convex"
        advice = "write it as a convex inequality, or linearise it with integer variables"
        if not self.symbols.leaves(culprit).isdisjoint(self.buses.by_square):
            shape, advice = f"{shape} in the squared voltages", "state it in |V|² instead"
        return f"is not {shape}, because of the term {self.symbols.text(culprit)}; {advice}"

    def _note_direct_current(self) -> None:
        if products := {line.c for line in self.buses.direct_current_lines()}:
            for row in self.open_rows:
                row.is_loosened |= not products.isdisjoint(self.symbols.leaves(row.body))

    def _tie(self, bus: Bus, parent: Bus) -> None:
        device = bus.shift[0][0] if bus.shift or bus.tap is None else bus.tap[0]
        source = self.symbols.nodes[min(self.symbols.leaves(single(device)))]
        self.rows.append(row := Row(source, -math.inf, {}, math.inf))
        row.leave_out()
        angles: Interval = self.angles.limits.get(self.buses.line(parent, bus), ANYTHING)
        self.envelopes.tie_to_parent(bus, parent, angles, row)


def require_concrete(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"cannot relax this {type(model).__name__}; pass the model, or one block of it"
        )
    if not model.parent_component().is_constructed():
        raise ModelError("the model is abstract; call create_instance() first")


def _is_current(monomial: Monomial) -> bool:
    return sorted(exponent for _, exponent in monomial) in ([-1, 2], [-2, 2])

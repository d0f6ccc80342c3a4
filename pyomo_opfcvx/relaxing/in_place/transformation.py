"""The transformation `opfcvx.relax`, which writes a lifting into the model itself."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Objective, Transformation

from pyomo_opfcvx.algebra.forms import Columns, Node
from pyomo_opfcvx.algebra.trees import find_variable
from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.model.expressions import add_constraints, add_variables
from pyomo_opfcvx.model.formulations import Relaxation
from pyomo_opfcvx.model.staleness import Snapshot, inputs_of, lineage
from pyomo_opfcvx.relaxing.in_place.coupling import Coupling
from pyomo_opfcvx.relaxing.in_place.live_rows import LiveRows, Writer
from pyomo_opfcvx.relaxing.loosening.draft import placeholder
from pyomo_opfcvx.relaxing.products import chosen_relaxation
from pyomo_opfcvx.relaxing.reading.networks import describe
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row
from pyomo_opfcvx.relaxing.sites import Site, find_sites
from pyomo_opfcvx.relaxing.translation import Translation

logger = logging.getLogger("pyomo_opfcvx")

_GUARD = "translation_holds"
_ADVICE = (
    "since opfcvx.relax translated it; make the change in the AC model and relax a new copy with "
    "create_using, or state it in vmsq, c and s"
)


class Relax(Transformation):
    """Replace each network's nonconvex voltage equations by a relaxation's cones."""

    def _apply_to(
        self,
        model: Block,
        formulation: Relaxation | str | None = None,
        data: Any = None,
        drop_unsupported: bool = False,
        voltages: Any = None,
        **unknown: Any,
    ) -> None:
        for name in unknown:
            raise OptionError(
                f"opfcvx.relax has no option {name!r}; it takes formulation, voltages, data and "
                "drop_unsupported"
            )
        formulation = chosen_relaxation(formulation)
        with PauseGC():
            translation = Translation(model, voltages, data)
            translation.require(drop_unsupported)
            _refuse_outside_uses(translation)
            _Installation(translation, formulation).carry_out()
        dropped = translation.names(translation.refused)
        loosened = translation.names(row for row in translation.rows if row.is_loosened)
        model.opfcvx_dropped = [*getattr(model, "opfcvx_dropped", ()), *dropped]
        model.opfcvx_loosened = [*getattr(model, "opfcvx_loosened", ()), *loosened]
        if dropped:
            logger.warning(
                "opfcvx.relax dropped %s: the bound is valid, but the solution may violate them",
                ", ".join(dropped),
            )


class _Installation:
    """Works out what must change, and may refuse. Nothing changes until `carry_out`."""

    def __init__(self, translation: Translation, formulation: Relaxation) -> None:
        self.translation, self.formulation = translation, formulation
        self.nodes, model = translation.symbols.nodes, translation.model
        sites = find_sites(model, translation.buses) or [Site(model, [], [], [])]
        self.couplings = [Coupling(site, translation, formulation) for site in sites]
        self.live = live = LiveRows(translation)
        self.rewritten: list[tuple[Node, Writer]] = []
        self.frozen: list[tuple[Node, list[Node]]] = []  # a source, and what it takes as it is
        named: dict[int, Node] = {}
        for row in translation.rows:
            if row.is_bounds or row.fate is Fate.REFUSED:
                continue
            # A voltage with a zero coefficient is in no polynomial, but it must still go.
            if row.fate is Fate.KEPT and find_variable(row.source.expr, live.retired) is None:
                continue
            source, inputs = row.source, list(inputs_of(row.source.expr))
            named |= {id(node): node for node in live.opened(source.expr)}
            if row.is_open:
                writer, inputs = live.row(row)
                self.rewritten.append((source, writer))
            elif row.fate is Fate.ABSORBED:
                # It stays active, so that a user who switches it off later is noticed.
                self.rewritten.append((source, lambda _: placeholder()))
                inputs.append(source)
            self.frozen.append((source, inputs))
        # Named expressions are rewritten too, so that they still have values after a solve.
        for node in named.values():
            if (value := live.named(node.expr)) is not None:
                self.rewritten.append((node, value))
        self._note_ranges()
        self.homes = self._find_homes()

    def _note_ranges(self) -> None:
        """What the ranges that the translation used were read from."""
        ranges = self.translation.ranges
        self.sign_rows = [
            ranges.reasons(s) for s in sorted(ranges.signs_relied_on) if self._is_signed(s)
        ]
        symbols, rows = ranges.sources()
        watched = [self.nodes[symbol] for symbol in (*symbols, *sorted(ranges.signs_relied_on))]
        self.bounded = [node for node in watched if node is not None]
        for row in rows:
            if not row.is_bounds:
                self.frozen.append((row.source, [row.source, *inputs_of(row.source.expr)]))

    def _is_signed(self, symbol: int) -> bool:
        node = self.nodes[symbol]
        return node is not None and not node.fixed and (node.lb is None or node.lb < 0)

    def _find_homes(self) -> dict[int, Coupling]:
        """By the id of a row's source: a network whose voltages it holds, and which guards it."""
        by_variable: dict[int, Coupling | None] = {}
        for coupling in self.couplings:
            for bus in coupling.site.buses:
                by_variable |= {
                    id(self.nodes[s]): coupling for s in (bus.magnitude, bus.angle) if s is not None
                }
        for symbol, bus in self.translation.buses.known_angles.items():
            by_variable[id(self.nodes[symbol])] = by_variable.get(
                id(self.nodes[bus.magnitude or 0])
            )
        homes = {key: home for key, home in by_variable.items() if home is not None}
        for source, inputs in self.frozen:
            if inputs and (variable := find_variable(source.expr, homes)) is not None:
                homes[id(source)] = homes[id(variable)]
        return homes

    def carry_out(self) -> None:
        translation, nodes = self.translation, self.nodes
        for coupling in self.couplings:
            coupling.add_variables()
        envelopes = self._add_envelopes()
        for source, expression in [(s, write(nodes.__getitem__)) for s, write in self.rewritten]:
            source.set_value(expression)
        for constraint in translation.declared.replaced:
            constraint.deactivate()
        for row in translation.rows:
            if row.fate in (Fate.DEFINITION, Fate.REFUSED) and not row.is_bounds:
                row.source.deactivate()
        for symbol, (lower, _) in translation.ranges.stated.items():
            if lower >= 0 and self._is_signed(symbol):
                nodes[symbol].setlb(0)  # it follows from the model, and a cone needs it said
        for coupling in self.couplings:
            coupling.add_rows()
        for known in translation.declared.known:
            if known.network is not None:
                known.block.formulation = self.formulation
        fill = set(map(id, translation.declared.fill))
        retired = [nodes[symbol] for symbol in sorted(translation.retired)]
        for variable in retired:
            if not variable.fixed:
                # Solvers refuse a constant without a value, so a later use cannot go unnoticed.
                variable.fix(None)
        self._guard([variable for variable in retired if id(variable) not in fill], envelopes)

    def _add_envelopes(self) -> Block | None:
        """The new variables and rows that belong to no one network."""
        translation, nodes, symbols = self.translation, self.nodes, self.translation.symbols
        rows = [row for row in translation.open_rows if row.is_bounds]
        rows += [*translation.added, *translation.envelopes.rows]
        used = symbols.leaves(m for row in [*rows, *translation.open_rows] for m in row.body)
        new = sorted(symbol for symbol in used if nodes[symbol] is None)
        if not rows and not new:
            return None
        block, model = Block(), translation.model
        model.add_component(unique_component_name(model, "opfcvx_envelopes"), block)
        ends = np.array([translation.ranges.declared(symbol) for symbol in new]).reshape(-1, 2).T
        for symbol, variable in zip(new, add_variables(block, "term", range(len(new)), *ends)):
            nodes[symbol] = variable
        plain = (Row(block, row.lower, row.body, row.upper) for row in rows)
        relations = (self.live.plain(row)(nodes.__getitem__) for row in plain)
        add_constraints(block, "rows", range(len(rows)), relations)
        return block

    def _guard(self, retired: list[Node], envelopes: Block | None) -> None:
        """Make solvers refuse the model after a change that the translation cannot follow."""
        guards = {id(c): Snapshot(c.block, _ADVICE) for c in self.couplings}
        everywhere = list(guards.values())

        def guards_of(source: Node) -> list[Snapshot]:
            home = self.homes.get(id(source))
            return everywhere if home is None else [guards[id(home)]]

        shared = everywhere if envelopes is None else [Snapshot(envelopes, _ADVICE)]
        for variable in retired:
            guards_of(variable)[0].forbid_changing([variable])
        for source, inputs in self.frozen:
            guards_of(source)[0].forbid_changing(inputs)
        live = set(map(id, retired))
        shared[0].forbid_widening(v for v in self.bounded if id(v) not in live)
        for rows in self.sign_rows:
            if (floor := next((row.source for row in rows if _is_floor(row)), None)) is not None:
                shared[0].forbid_negative(floor)
            for row in rows if floor is None else ():
                if not row.is_bounds:
                    shared[0].forbid_changing([row.source, *inputs_of(row.source.expr)])
        for coupling in self.couplings:
            guards[id(coupling)].install(unique_component_name(coupling.block, _GUARD))
        if envelopes is not None:
            shared[0].install(_GUARD)


def _is_floor(row: Row) -> bool:
    """Whether it now reads lower <= a x, for a number a > 0 and a lower limit of zero or more."""
    if row.is_bounds or not row.source.active or row.source.lb is None or row.source.lb < 0:
        return False
    form = Columns().form(body := row.source.body)
    is_plain = not (form.terms or form.constant or list(inputs_of(body)))
    return is_plain and len(form.values) == 1 and form.values[0] > 0


def _refuse_outside_uses(translation: Translation) -> None:
    block = translation.model
    *_, root = lineage(block)
    if root is block:
        return
    inside = set(map(id, block.block_data_objects()))
    nodes = (translation.symbols.nodes[symbol] for symbol in translation.retired)
    retired = {id(variable) for variable in nodes if not variable.fixed}
    for component in root.component_data_objects((Constraint, Objective), active=True):
        if id(component.parent_block()) in inside:
            continue
        if (variable := find_variable(component.expr, retired)) is not None:
            raise ModelError(
                f"{component.name} uses {variable.name} from outside {describe(block)}; relax "
                "the whole model, so that it is translated too"
            )

"""What lifting finds in a model, and what it would do with each constraint."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block

from pyomo_opfcvx.relaxing.reading.networks import describe
from pyomo_opfcvx.relaxing.reading.rows import Fate
from pyomo_opfcvx.relaxing.translation import Translation
from pyomo_opfcvx.results import Result

_MOST_SHOWN = 8


@dataclass(frozen=True, repr=False)
class ModelInspection(Result):
    """The lists hold names. `loosened` also has variables, for their bounds or as taps."""

    model: str
    style: str
    voltages: list[str]
    buses: int
    lines: int
    islands: int
    integers: list[str]
    kept: list[str]
    lifted: list[str]
    loosened: list[str]
    refused: list[str]
    reasons: dict[str, str]  # by refused name

    def __repr__(self) -> str:
        facts = {
            "style": self.style,
            "voltages": ", ".join(self.voltages) or "none",
            "network": f"{self.buses} buses, {self.lines} lines",
        }
        for kind in ("integers", "kept", "lifted", "loosened", "refused"):
            facts[kind] = _summary(getattr(self, kind))
        lines = [f"{label:9} {text}" for label, text in facts.items()]
        return "\n".join(lines + list(self.reasons.values())[:_MOST_SHOWN])

    __str__ = __repr__


def inspect_model(model: Block, voltages: Any = None) -> ModelInspection:
    """It changes nothing, and reports what `certify` would refuse in place of raising."""
    with PauseGC():
        translation = Translation(model, voltages)
    buses, nodes, rows = translation.buses, translation.symbols.nodes, translation.rows
    own = [bus for bus in buses.all if bus.parent is None]
    if not buses.lines:  # a branch-flow model may square its currents too
        own = [bus for bus in own if translation.ranges[bus.square][0] > 0]
    links = sum(bus.parent is not None for bus in buses.all)
    lines = sum(not line.is_distant for line in buses.lines.values()) - links
    branch_flow, squares = translation.branch_flow, translation.envelopes.squares
    symbols = {s for bus in own if bus.is_given for s in (bus.square,)}
    symbols |= buses.variables | (squares - buses.by_square.keys())
    fill = set(map(id, translation.declared.fill))
    # The far end of a feeder is in no cone, so a branch-flow model's buses go by their Var.
    found = (nodes[s] for s in squares if s not in buses.by_square and nodes[s] is not None)
    families = {id(v.parent_component()) for v in found}
    others = sum(
        id(nodes[s].parent_component()) in families and translation.ranges[s][0] > 0
        for s in translation.symbols_read
    )
    variables = (nodes[s] for s in sorted(symbols) if nodes[s] is not None)
    read = (nodes[symbol] for symbol in sorted(translation.symbols_read))
    stated = [row for row in rows if not row.is_bounds and not row.is_loosened]
    lifted = [row for row in stated if row.fate not in (Fate.KEPT, Fate.REFUSED)]
    return ModelInspection(
        model=describe(model),
        style=" and ".join(_styles(translation)) or "none",
        voltages=list({v.parent_component().name: 0 for v in variables if id(v) not in fill}),
        buses=len(own) if lines or not others else others,
        lines=lines or len(branch_flow.cones) + len(branch_flow.quotients),
        islands=len(set(buses.islands().values())),
        integers=[v.name for v in read if not v.fixed and not v.is_continuous()],
        kept=translation.names(row for row in stated if row.fate is Fate.KEPT),
        lifted=[c.name for c in translation.declared.replaced] + translation.names(lifted),
        loosened=translation.names(row for row in rows if row.is_loosened),
        refused=translation.names(translation.refused),
        reasons={row.source.name: row.reason for row in translation.refused},
    )


def _styles(translation: Translation) -> list[str]:
    buses, branch_flow = translation.buses, translation.branch_flow
    has_parts = any(bus.is_rectangular for bus in buses.all)
    has_currents = has_parts and any(
        len(slopes := translation.symbols.slopes(value) or {}) > 1
        and slopes.keys() <= buses.by_part.keys()
        for value in translation.definitions.values.values()
    )
    found = {
        "polar": any(bus.angle is not None and bus.parts is None for bus in buses.all),
        "rectangular": has_parts and not has_currents,
        "current-voltage": has_currents,
        "branch-flow": any(row.fate is Fate.LIFTED for row, _ in branch_flow.cones)
        or bool((branch_flow.quotients or branch_flow.cones) and not buses.lines),
        "DC grid": bool(buses.direct_current_lines()),
        "relaxation": bool(translation.declared.relaxed),
    }
    return [style for style, is_found in found.items() if is_found]


def _summary(names: list[str]) -> str:
    """The components, each with the number of its members."""
    counts = Counter(name.rpartition("[")[0] if name.endswith("]") else name for name in names)
    parts = [name if count == 1 else f"{name} ({count})" for name, count in counts.items()]
    more = f" and {len(parts) - _MOST_SHOWN} more" if len(parts) > _MOST_SHOWN else ""
    return ", ".join(parts[:_MOST_SHOWN]) + more or "none"

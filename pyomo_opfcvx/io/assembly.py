"""Egret data put together from another tool's elements."""

import cmath
import math
from collections import Counter, defaultdict
from typing import Any

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.fields import END_SHUNT_FIELDS, Element, end_shunt_fields
from pyomo_opfcvx.io.isolation import switch_off_isolated
from pyomo_opfcvx.io.notes import add_notes, listed
from pyomo_opfcvx.io.validation import Locator, check_case

_KINDS = ("bus", "load", "shunt", "generator", "branch", "dc_branch")


class Assembly:
    """Collects elements, notes and refusals, so that one error can list all that is refused."""

    def __init__(self, source: str, base_mva: float = 100.0) -> None:
        self.source = source
        self.system: dict[str, Any] = {"baseMVA": base_mva}
        self.elements: dict[str, dict[str, Element]] = {kind: {} for kind in _KINDS}
        self.notes: list[str] = []
        self._refused: dict[str, list[object]] = defaultdict(list)
        self._copies: Counter[tuple[str, str]] = Counter()

    def add(self, kind: str, key: str, label: object = None, **fields: Any) -> Element:
        """Add an element under a key, which is numbered if it is taken."""
        group, unique = self.elements[kind], key
        while unique in group:
            self._copies[kind, key] += 1
            unique = f"{key}_{self._copies[kind, key] + 1}"
        group[unique] = element = {"in_service": True, **fields}
        if label is not None and label == label and label != "":
            element["name"] = str(label)
        return element

    def add_branch(
        self,
        key: str,
        label: object,
        ends: tuple[str, str],
        impedance: complex,
        shunts: tuple[complex, complex] = (0, 0),
        winding: tuple[float, float] | None = None,
        rating: float = 0.0,
        **fields: Any,
    ) -> Element:
        """`winding` is a transformer's ratio and its shift in degrees. A rating of 0 is none."""
        # Egret knows only charging, so as much as possible is given as that.
        is_even = shunts[0].imag == shunts[1].imag
        half = 1j * shunts[0].imag if is_even else 0j
        fields |= end_shunt_fields(shunts[0] - half, shunts[1] - half)
        if winding:
            fields |= {"transformer_tap_ratio": winding[0], "transformer_phase_shift": winding[1]}
        return self.add(
            "branch",
            key,
            label,
            from_bus=ends[0],
            to_bus=ends[1],
            resistance=impedance.real,
            reactance=impedance.imag,
            charging_susceptance=2 * half.imag,
            branch_type="transformer" if winding else "line",
            rating_long_term=rating or None,
            **{"angle_diff_min": -360.0, "angle_diff_max": 360.0} | fields,
        )

    def add_shunt(self, key: str, bus: str, mva: complex, in_service: bool = True) -> None:
        fields = {"shunt_type": "fixed", "gs": mva.real, "bs": mva.imag}
        self.add("shunt", key, bus=bus, in_service=in_service, **fields)

    def refuse(self, what: str, name: object) -> None:
        self._refused[what].append(name)

    def raise_refusals(self, advice: str) -> None:
        if self._refused:
            found = "; ".join(f"{what} ({listed(names)})" for what, names in self._refused.items())
            raise CaseError(f"{self.source}: this package does not model {found}. {advice}")

    def finish(self) -> dict[str, Any]:
        """Return the validated data."""
        switch_off_isolated(self.elements)
        try:
            self._merge_joined_buses()
        except (ArithmeticError, ValueError):
            raise CaseError(
                f"{self.source}: a tap ratio or a phase shift is out of range"
            ) from None
        live = {name: bus for name, bus in self.elements["bus"].items() if bus["in_service"]}
        references = [name for name, bus in live.items() if bus["matpower_bustype"] == "ref"]
        for name in (references or list(live))[:1]:
            self.system |= {"reference_bus": name, "reference_bus_angle": live[name]["va"]}
        add_notes(self.system, self.notes)
        optional = ("shunt", "dc_branch")
        elements = {k: group for k, group in self.elements.items() if group or k not in optional}
        data = {"elements": elements, "system": self.system}
        check_case(data, Locator(self.source))
        return data

    def _merge_joined_buses(self) -> None:
        """Buses that no impedance parts are one bus, and a branch within a bus is a shunt."""
        from networkx.utils import UnionFind  # slow to import, and most cases never come here

        buses, branches = self.elements["bus"], self.elements["branch"]
        live = {name: branch for name, branch in branches.items() if branch["in_service"]}
        joined = UnionFind()
        for branch in live.values():
            ends = branch["from_bus"], branch["to_bus"]
            if _is_jumper(branch) and all(end in buses for end in ends):
                joined.union(*ends)
        order = {name: k for k, name in enumerate(buses)}
        kept_for = {}
        for members in joined.to_sets():
            kept, *others = sorted(
                members, key=lambda name: (buses[name]["matpower_bustype"] != "ref", order[name])
            )
            for other in others:
                kept_for[other], bus = kept, buses.pop(other)
                buses[kept]["v_min"] = max(buses[kept]["v_min"], bus["v_min"])
                buses[kept]["v_max"] = min(buses[kept]["v_max"], bus["v_max"])
                buses[kept].setdefault("merged_buses", []).append(other)
        if kept_for:
            merged = listed(f"{other} into {kept}" for other, kept in kept_for.items())
            self.notes.append(f"Buses that are joined with no impedance are merged: {merged}.")
            for element in (e for group in self.elements.values() for e in group.values()):
                for key in {"bus", "from_bus", "to_bus"} & element.keys():
                    element[key] = kept_for.get(element[key], element[key])
        rated = []
        for name, branch in live.items():
            is_plain = _is_jumper(branch) or branch["resistance"] or branch["reactance"]
            if branch["from_bus"] == branch["to_bus"] and is_plain:
                if to_ground := sum(admittances(branches.pop(name))) * self.system["baseMVA"]:
                    self.add_shunt(name, branch["from_bus"], to_ground)
                rated += [name] * bool(branch["rating_long_term"])
        if rated:
            self.notes.append(
                f"Branches that lie within one bus have no flow limit here: {listed(rated)}."
            )


def admittances(branch: Element) -> tuple[complex, complex, complex, complex]:
    """y_ff, y_ft, y_tf and y_tt of an assembled branch. A jumper has only its shunts."""
    impedance = complex(branch["resistance"], branch["reactance"])
    series, ratio = 1 / impedance if impedance else 0j, _ratio(branch)
    g_from, b_from, g_to, b_to = (branch.get(key, 0.0) for key in END_SHUNT_FIELDS)
    own = series + 0.5j * branch["charging_susceptance"]
    near = (own + complex(g_from, b_from)) / ratio / ratio.conjugate()
    return near, -series / ratio.conjugate(), -series / ratio, own + complex(g_to, b_to)


def _ratio(branch: Element) -> complex:
    shift = math.radians(branch.get("transformer_phase_shift", 0.0))
    return cmath.rect(branch.get("transformer_tap_ratio", 1.0), shift)


def _is_jumper(branch: Element) -> bool:
    return not (branch["resistance"] or branch["reactance"]) and _ratio(branch) == 1

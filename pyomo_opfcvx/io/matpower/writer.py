"""Solved Egret data as a MATPOWER case file."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyomo_opfcvx.io.fields import END_SHUNT_FIELDS

Element = Mapping[str, Any]
# (kind, name, field, end of a branch or None) -> the shadow price of that limit
Prices = Mapping[tuple[str, str, str, str | None], float]

_BUS_TYPES = {"PQ": 1, "PV": 2, "ref": 3}
_ISOLATED = 4
_CURVE_AND_RAMPS = (
    *("pc1", "pc2", "qc1_min", "qc1_max", "qc2_min", "qc2_max"),
    *("ramp_agc", "ramp_10", "ramp_30", "ramp_q", "power_factor"),
)
_HEADERS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin lam_P lam_Q mu_Vmax mu_Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max "
    "ramp_agc ramp_10 ramp_30 ramp_q apf mu_Pmax mu_Pmin mu_Qmax mu_Qmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax Pf Qf Pt Qt "
    "mu_Sf mu_St mu_angmin mu_angmax",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1 "
    "mu_Pmin mu_Pmax mu_QminF mu_QmaxF mu_QminT mu_QmaxT",
    "gencost": "model startup shutdown n parameters",
    "dclinecost": "model startup shutdown n parameters",
}


def matpower_text(data: Mapping[str, Any], prices: Prices, function: str) -> str:
    """The file's text. Elements keep their order, and those out of service keep their rows."""
    case, system = _Case(data, prices), data["system"]
    name = re.sub(r"\W", "_", function, flags=re.ASCII)
    generators, dc_lines = case.group("generator").values(), case.group("dc_branch").values()
    tables = {
        "bus": case.buses(),
        "gen": case.generators(),
        "branch": case.branches(),
        "gencost": _costs(generators, "p") + _costs(generators, "q"),
        "dcline": case.dc_lines(),
        "dclinecost": _costs(dc_lines, "p"),
    }
    if not _costs(generators, "p") and tables["gencost"]:  # reactive costs must come second
        tables["gencost"][:0] = [_cost({}, "p")] * len(generators)
    lines = [
        f"function mpc = {name if name[:1].isalpha() else f'case_{name}'}",
        "% An optimal power flow solution, written by pyomo-opfcvx.",
        "mpc.version = '2';",
        f"mpc.baseMVA = {_figure(system['baseMVA'])};",
    ]
    if (meaning := system.get("flow_limit")) not in (None, "apparent"):
        lines.insert(2, f"% Its ratings are not in MVA: read it with --flow-limit {meaning}.")
    if system.get("total_cost") is not None:
        lines.append(f"mpc.f = {_figure(system['total_cost'])};")
    for field, rows in tables.items():
        if rows or field in ("gen", "branch"):
            lines += ["", "%\t" + "\t".join(_HEADERS[field].split()), *_matrix(field, rows)]
    if shunts := case.branch_shunts():
        lines += ["", "% Branch conductance and unequal shunts, which MATPOWER itself ignores."]
        lines += [line for field, rows in shunts.items() for line in _matrix(field, rows)]
    if labels := case.bus_labels():
        lines += ["", "mpc.bus_name = {", *(f"\t{_quoted(label)};" for label in labels), "};"]
    return "\n".join(lines) + "\n"


class _Case:
    def __init__(self, data: Mapping[str, Any], prices: Prices) -> None:
        self.elements, self.system, self.prices = data["elements"], data["system"], prices
        names = list(self.group("bus"))
        self.is_numbered = all(re.fullmatch("[1-9][0-9]{0,14}", name) for name in names)
        self.numbers = {n: int(n) if self.is_numbered else k for k, n in enumerate(names, 1)}

    def group(self, kind: str) -> Mapping[str, Element]:
        return self.elements.get(kind, {})

    def multipliers(self, kind: str, name: str, *fields: str) -> list[float]:
        return [self.prices.get((kind, name, field, None), 0.0) for field in fields]

    def bus_labels(self) -> list[str]:
        buses = self.group("bus")
        if not self.is_numbered:
            return list(buses)
        has_labels = any("name" in bus for bus in buses.values())
        return [str(bus.get("name", name)) for name, bus in buses.items()] if has_labels else []

    def voltage(self, bus: str) -> float:
        return _get(self.group("bus").get(bus, {}), "vm", 1.0)

    def buses(self) -> list[list[float]]:
        loads = self._by_bus("load", "p_load", "q_load")
        shunts = self._by_bus("shunt", "gs", "bs")
        sources = {unit["bus"] for unit in self.group("generator").values() if _is_on(unit)}
        rows = []
        for name, bus in self.group("bus").items():
            kind = _BUS_TYPES.get(bus.get("matpower_bustype", ""), 2 if name in sources else 1)
            kind = 3 if name == self.system.get("reference_bus") else kind
            rows.append(
                [
                    *(self.numbers[name], kind if _is_on(bus) else _ISOLATED),
                    *(*loads[name], *shunts[name], _region(bus, "area")),
                    *(self.voltage(name), _get(bus, "va"), _get(bus, "base_kv")),
                    *(_region(bus, "zone"), _get(bus, "v_max", math.inf), _get(bus, "v_min")),
                    *(_get(bus, "lmp"), _get(bus, "qlmp")),
                    *self.multipliers("bus", name, "v_max", "v_min"),
                ]
            )
        return rows

    def generators(self) -> list[list[float]]:
        return [
            [
                *(self._number(unit, "bus"), _get(unit, "pg"), _get(unit, "qg")),
                *(_get(unit, "q_max", math.inf), _get(unit, "q_min", -math.inf)),
                *(self.voltage(unit["bus"]), _get(unit, "mbase", self.system["baseMVA"])),
                *(_is_on(unit), _get(unit, "p_max", math.inf), _get(unit, "p_min")),
                *(_get(unit, key) for key in _CURVE_AND_RAMPS),
                *self.multipliers("generator", name, "p_max", "p_min", "q_max", "q_min"),
            ]
            for name, unit in self.group("generator").items()
        ]

    def branches(self) -> list[list[float]]:
        rows = []
        for name, branch in self.group("branch").items():
            winding = {} if branch.get("branch_type") == "line" else branch
            ratings = (
                _get(branch, f"rating_{k}") for k in ("long_term", "short_term", "emergency")
            )
            angles = [_get(branch, "angle_diff_min", -360.0), _get(branch, "angle_diff_max", 360.0)]
            rows.append(
                [
                    *(self._number(branch, "from_bus"), self._number(branch, "to_bus")),
                    *(_get(branch, "resistance"), _get(branch, "reactance")),
                    _get(branch, "charging_susceptance")
                    + 2 * _get(branch, "shunt_susceptance_from"),
                    *(0.0 if math.isinf(rating) else rating for rating in ratings),
                    *(_get(winding, f"transformer_{key}") for key in ("tap_ratio", "phase_shift")),
                    _is_on(branch),
                    *(angles if any(angles) else [-1e-12, 1e-12]),  # two zeros mean no limit
                    *(_get(branch, key) for key in ("pf", "qf", "pt", "qt")),
                    *(
                        self.prices.get(("branch", name, "rating_long_term", end), 0.0)
                        for end in ("from", "to")
                    ),
                    *self.multipliers("branch", name, "angle_diff_min", "angle_diff_max"),
                ]
            )
        return rows

    def branch_shunts(self) -> dict[str, list[list[float]]]:
        """What a branch's row has no place for, in the columns that pandapower exports."""
        ends = ([_get(b, key) for key in END_SHUNT_FIELDS] for b in self.group("branch").values())
        rows = [(2 * g, 2 * (g_to - g), 2 * (b_to - b)) for g, b, g_to, b_to in ends]
        columns = zip(("branch_g", "branch_g_asym", "branch_b_asym"), zip(*rows))
        return {field: [[x] for x in column] for field, column in columns if any(column)}

    def dc_lines(self) -> list[list[float]]:
        rows = []
        reactive = "qf_min", "qf_max", "qt_min", "qt_max"
        for name, line in self.group("dc_branch").items():
            rating = _get(line, "rating_long_term", math.inf)
            constant, factor = _get(line, "loss_constant"), _get(line, "loss_factor")
            sent = _get(line, "p_min", -rating), _get(line, "p_max", rating)
            on_limits = self.multipliers("dc_branch", name, "p_min", "p_max")
            on_limits[_get(line, "pf") > 0] += self.multipliers(
                "dc_branch", name, "rating_long_term"
            )[0]
            # MATPOWER applies a negative limit to the power delivered, not to the power sent.
            gains = [1 - factor if limit < 0 and factor < 1 else None for limit in sent]
            rows.append(
                [
                    *(self._number(line, "from_bus"), self._number(line, "to_bus"), _is_on(line)),
                    *(_get(line, "pf"), -_get(line, "pt"), _get(line, "qf"), _get(line, "qt")),
                    *(self.voltage(line["from_bus"]), self.voltage(line["to_bus"])),
                    *(
                        limit * gain - constant if gain else limit
                        for limit, gain in zip(sent, gains)
                    ),
                    *(*(_get(line, key) for key in reactive), constant, factor),
                    *(price / (gain or 1) for price, gain in zip(on_limits, gains)),
                    *self.multipliers("dc_branch", name, *reactive),
                ]
            )
        return rows

    def _number(self, element: Element, key: str) -> int:
        """What is out of service may name a bus that the data lacks, but a row must have one."""
        return self.numbers.get(element.get(key, ""), next(iter(self.numbers.values())))

    def _by_bus(self, kind: str, *keys: str) -> Mapping[str, list[float]]:
        totals: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        for element in filter(_is_on, self.group(kind).values()):
            for k, key in enumerate(keys):
                totals[element["bus"]][k] += _get(element, key)
        return totals


def _is_on(element: Element) -> bool:
    return bool(element.get("in_service", True))


def _get(element: Element, key: str, default: float = 0.0) -> float:
    try:
        value = float(element[key])
    except (KeyError, TypeError, ValueError):
        return default
    return default if math.isnan(value) else value


def _region(bus: Element, key: str) -> float:
    return _get(bus, key, 1.0)


def _costs(elements: Iterable[Element], power: str) -> list[list[float]]:
    is_priced = any(element.get(f"{power}_cost") for element in elements)
    return [_cost(element, power) for element in elements] if is_priced else []


def _cost(element: Element, power: str) -> list[float]:
    curve = element.get(f"{power}_cost") or {}
    fixed = [_get(element, key) if power == "p" else 0 for key in ("startup_cost", "shutdown_cost")]
    try:
        values = curve["values"]
        if curve["cost_curve_type"] == "polynomial":
            terms = {int(degree): float(term) for degree, term in values.items()}
        elif len(points := sorted(dict(map(tuple, values)).items())) > 1:
            return [1, *fixed, len(points), *(float(x) for point in points for x in point)]
        else:
            terms = {0: float(points[0][1])}
    except (LookupError, TypeError, ValueError):  # none, or a unit out of service was never checked
        terms = {}
    count = max([1, *terms]) + 1
    return [2, *fixed, count, *(terms.get(degree, 0.0) for degree in reversed(range(count)))]


def _matrix(field: str, rows: Sequence[list[float]]) -> list[str]:
    width = max(map(len, rows), default=0)
    lines = ("\t" + "\t".join(map(_figure, row + [0] * (width - len(row)))) + ";" for row in rows)
    return [f"mpc.{field} = [", *lines, "];"]


def _figure(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value) + 0.0).removesuffix(".0").replace("inf", "Inf")


def _quoted(label: str) -> str:
    text = "".join(letter if letter.isprintable() else "?" for letter in label)
    return "'" + text.replace("'", "''") + "'"

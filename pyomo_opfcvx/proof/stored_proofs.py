"""Multipliers and trees as JSON. Readers raise ValueError, TypeError or LookupError on a misfit."""

from __future__ import annotations

import math
from base64 import b64decode, b64encode
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.bus_cuts import BUS_FAMILIES
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.proof.narrowing import Probe, Split
from pyomo_opfcvx.proof.pruning import pruned
from pyomo_opfcvx.proof.tree import Node, Proof, ProvedProbe, Step
from pyomo_opfcvx.proof.voltage_dual import FAMILIES, VoltageDual, VoltageMultipliers

_TABLES = {"inequalities": FAMILIES, "bus_cuts": BUS_FAMILIES}
_COMPLEX = {"balance": "balance", "apparent": "flow"}  # stored as active_... and reactive_...


def proof_to_json(proof: Proof | None) -> dict[str, Any]:
    return {
        "multipliers": _multipliers_to_json(proof)
        if isinstance(proof, VoltageMultipliers)
        else None,
        "tree": _tree_to_json(pruned(proof)) if isinstance(proof, Node) else None,
    }


def proof_from_json(document: dict[str, Any], dual: VoltageDual) -> Proof | None:
    if document["tree"] is not None:
        return tree_from_json(document["tree"], dual.domain, _step_from_json)
    if (stored := document["multipliers"]) is None:
        return None
    found = multipliers_from_json(stored, dual.zeros())
    return replace(found, shift=number(stored["shift"]), horizon=limit(stored["horizon"]))


def numbers(stored: Any, length: int | None = None) -> Array:
    values = np.array(stored, dtype=float)
    if values.ndim != 1 or length not in (None, len(values)) or not np.isfinite(values).all():
        raise ValueError("a list of numbers has the wrong length, or one that is not finite")
    return values


def number(stored: Any) -> float:
    return numbers([stored], 1).item()


def limit(stored: Any) -> float:
    return math.inf if stored is None else number(stored)


def _multipliers_to_json(multipliers: VoltageMultipliers) -> dict[str, Any]:
    stored: dict[str, Any] = {
        "cost_weight": multipliers.cost_weight,
        "shift": multipliers.shift,
        "horizon": _finite(multipliers.horizon),
    }
    for name, part in multipliers.arrays.items():
        if name in _TABLES:
            stored[name] = {f: row.tolist() for f, row in zip(_TABLES[name], part) if row.any()}
        elif name in _COMPLEX:
            stored[f"active_{_COMPLEX[name]}"] = part.real.tolist()
            stored[f"reactive_{_COMPLEX[name]}"] = part.imag.tolist()
        else:
            stored[name] = part.tolist()
    return stored


def multipliers_from_json(stored: dict[str, Any], blank: VoltageMultipliers) -> VoltageMultipliers:
    for name, part in blank.arrays.items():
        if name in _TABLES:
            for family, row in stored[name].items():
                part[_TABLES[name].index(family)] = numbers(row, part.shape[1])
        elif name in _COMPLEX:
            part.real = numbers(stored[f"active_{_COMPLEX[name]}"], len(part))
            part.imag = numbers(stored[f"reactive_{_COMPLEX[name]}"], len(part))
        else:
            part[:] = numbers(stored[name], len(part))
    return replace(blank, cost_weight=number(stored["cost_weight"]))


def _tree_to_json(root: Node) -> list[dict[str, Any]]:
    """The nodes in depth-first order, so that no depth of tree can overflow a JSON reader."""
    nodes, pending = [], [root]
    while pending:
        node = pending.pop()
        steps = [
            {
                "multipliers": step.multipliers and b64encode(step.multipliers).decode(),
                "cutoff": _finite(step.cutoff),
                "probes": [
                    vars(p.probe)
                    | {"least": p.least, "multipliers": b64encode(p.multipliers).decode()}
                    for p in step.probes
                ],
            }
            for step in node.steps
        ]
        nodes.append({"steps": steps, "split": node.split and vars(node.split)})
        pending += reversed(node.children)
    return nodes


def tree_from_json(
    stored: list[dict[str, Any]], domain: Domain, read_step: Callable[[Any, Domain], Step]
) -> Node:
    pending = [root := Node()]
    for entry in stored:
        node = pending.pop()
        node.steps = [read_step(step, domain) for step in entry["steps"]]
        if entry["split"] is not None:
            node.split = Split(*_place(entry["split"], domain), number(entry["split"]["at"]))
            node.children = [Node(), Node()]
            pending += reversed(node.children)
    return root


def probe_from_json(item: dict[str, Any], domain: Domain) -> Probe:
    heading = number(item["heading"])
    if abs(heading) > 100 or (item["quantity"] != "angle" and abs(heading) != 1):
        raise ValueError("a probe has an impossible heading")
    return Probe(*_place(item, domain), heading)


def _step_from_json(step: dict[str, Any], domain: Domain) -> Step:
    probes = [
        ProvedProbe(probe_from_json(p, domain), number(p["least"]), b64decode(p["multipliers"]))
        for p in step["probes"]
    ]
    packed = None if step["multipliers"] is None else b64decode(step["multipliers"])
    return Step(packed, limit(step["cutoff"]), probes)


def _place(item: dict[str, Any], domain: Domain) -> tuple[str, int]:
    if item["element"] not in range(domain.range_of(item["quantity"]).shape[1]):
        raise ValueError("a step names a bus or line that the network does not have")
    return item["quantity"], int(item["element"])


def _finite(value: float) -> float | None:
    return value if value < math.inf else None

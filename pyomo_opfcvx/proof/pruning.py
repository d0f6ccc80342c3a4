"""Leave out of a tree what its final bound does not rest on. A fault here can only weaken it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.bus_cuts import BUS_FAMILIES
from pyomo_opfcvx.network.cuts import QUANTITIES
from pyomo_opfcvx.proof.compressed_multipliers import decompress
from pyomo_opfcvx.proof.tree import Node, Step
from pyomo_opfcvx.proof.voltage_dual import FAMILIES, VoltageMultipliers

Needs = dict[str, Array]  # quantity -> whether a kept step rests on it, as [side, element]


def pruned(root: Node) -> Node:
    """Work up from the leaves, keeping a probe only if a later step uses the limit that it set."""
    if (zeros := root.zeros) is None:
        return root
    lines, buses = zeros.inequalities.shape[1], zeros.bus_cuts.shape[1]
    counts = {q: lines if q in ("angle", "active", "reactive") else buses for q in QUANTITIES}
    nodes, floors = [root], {id(root): -math.inf}
    for node in nodes:  # grows as it is read
        best = max([floors[id(node)], *(step.bound for step in node.steps)])
        floors |= {id(child): best for child in node.children}
        nodes += node.children
    done: dict[int, tuple[Node, Needs]] = {}
    for node in reversed(nodes):
        below = [done.pop(id(child)) for child in node.children]
        # A leaf that ends by narrowing may be empty, through any of its ranges.
        is_narrowed = not below and not (node.steps and _only_bounds(node.steps[-1]))
        needs = {q: np.full((2, counts[q]), is_narrowed) for q in QUANTITIES}
        for _, needed in below:
            for quantity in QUANTITIES:
                needs[quantity] |= needed[quantity]
        if node.split is not None:
            needs[node.split.quantity][:, node.split.element] = True
        best = max((step.bound for step in node.steps), default=-math.inf)
        steps = [
            _pruned_step(step, needs, zeros)
            for step in reversed(node.steps)
            if not _only_bounds(step) or step.bound == best > floors[id(node)]
        ]
        done[id(node)] = Node(steps[::-1], node.split, [child for child, _ in below]), needs
    return done[id(root)][0]


def _only_bounds(step: Step) -> bool:
    return step.cutoff == math.inf and not step.probes


def _pruned_step(step: Step, needs: Needs, zeros: VoltageMultipliers) -> Step:
    """Drop the probes that nothing needs, and turn `needs` into those from before the step."""
    kept = []
    for proved in reversed(step.probes):
        probe, side = proved.probe, int(proved.probe.heading < 0)
        needed = needs[probe.quantity][:, probe.element]
        if probe.quantity == "angle" and needed.any():
            needed[:] = True  # it narrows the range that it finds, from either side
        elif needed[side]:
            needed[side] = False
        else:
            continue
        kept.append(proved)
    reference = zeros if step.multipliers is None else decompress(step.multipliers, zeros)
    _note_needs(reference, needs)
    for proved in kept:
        _note_needs(decompress(proved.multipliers, reference), needs)
    return replace(step, probes=kept[::-1])


def _note_needs(multipliers: VoltageMultipliers, needs: Needs) -> None:
    needs["voltage"][:] = True
    used = dict(zip(FAMILIES, multipliers.inequalities > 0))
    at_buses = dict(zip(BUS_FAMILIES, multipliers.bus_cuts > 0))
    for family, rows in used.items():
        if family.startswith(("angle", "c_", "s_", "lifted", "wide")):
            needs["angle"] |= rows
    for prefix, rows, chords in (("", used, "loss"), ("bus_", at_buses, "current")):
        in_chord = np.any(
            [row for family, row in rows.items() if family.startswith(chords)], axis=0
        )
        for power in ("active", "reactive"):
            needs[prefix + power] |= (
                np.array([rows[f"{power}_min"], rows[f"{power}_max"]]) | in_chord
            )

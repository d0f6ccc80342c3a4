"""Sentences on how the problem that is solved differs from the data."""

import numpy as np

from pyomo_opfcvx.network.network import Network


def problem_notes(network: Network) -> list[str]:
    """What a reader should know about how this problem differs from the data."""
    notes, options = [], network.options
    if options.min_resistance:
        raised = np.count_nonzero(network.branches.impedance.real == options.min_resistance)
        notes.append(
            f"Resistances below {options.min_resistance:g} per unit were raised to it, on {raised} "
            "branches: the result is about that changed network."
        )
    idle = [name for name, (line, _) in network.shifters.items() if not network.graph.shifted[line]]
    bridges = set(network.graph.bridges()) if idle else set()
    for name in idle:
        on_bridge = network.shifters[name][0] in bridges
        cause = "is on a bridge" if on_bridge else "adds nothing to the other shifters"
        notes.append(f"The shifter on {name} {cause}, so it is useless (Lemma 3) and stays at 0°.")
    return notes

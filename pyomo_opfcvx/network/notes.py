"""Sentences on how the problem that is solved differs from the data."""

import numpy as np

from pyomo_opfcvx.io.fields import bus_type
from pyomo_opfcvx.io.notes import listed, stored_notes
from pyomo_opfcvx.network.dispatch import without_cost
from pyomo_opfcvx.network.elements import Elements
from pyomo_opfcvx.network.network import Network


def problem_notes(network: Network) -> list[str]:
    """What a reader should know about how this problem differs from the data."""
    notes, options = _data_notes(network), network.options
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


def _data_notes(network: Network) -> list[str]:
    elements = Elements(network.data)
    notes = stored_notes(elements.system)
    references = {network.graph.buses[k] for k in network.references}
    buses = elements.in_service("bus")
    if further := [n for n, bus in buses.items() if bus_type(bus) == "ref" and n not in references]:
        notes.append(
            "An island has one reference bus, so the angle is free at the further reference bus "
            f"{listed(further)}. MATPOWER would fix it, and may find a higher cost."
        )
    free = without_cost(elements.in_service("generator"))
    if free and network.options.objective == "cost":
        notes.append(f"No cost is given for generator {listed(free)}, so that power is free.")
    return notes

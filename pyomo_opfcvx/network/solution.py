"""Operating points as Egret data, with Egret's field names and units."""

import pickle
from typing import Any

import numpy as np
from egret.data.model_data import ModelData

from pyomo_opfcvx.arrays import Array, positions
from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.network.elements import number
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, branch_state
from pyomo_opfcvx.network.recovery import absorb_surplus

# Dispatch kind -> the element and field that hold it.
_FIELDS = {
    "pg": ("generator", "pg"),
    "qg": ("generator", "qg"),
    "dcpf": ("dc_branch", "pf"),
    "dcqf": ("dc_branch", "qf"),
    "dcqt": ("dc_branch", "qt"),
    "p_over": ("bus", "p_over"),
    "q_over": ("bus", "q_over"),
}


def copy_data(data: ModelData) -> ModelData:
    """A deep copy, several times faster than `ModelData.clone`."""
    return ModelData(pickle.loads(pickle.dumps(data.data)))


def write_solution(
    network: Network,
    point: Point,
    prices: Array | None = None,
    power: Array | None = None,
    load: Array | None = None,
) -> ModelData:
    """A copy of the network's data that holds the point.

    `prices` is complex, in $/h for one per unit. `power` ([end, branch]) and `load` override
    the flows that the voltages imply and the data's loads.
    """
    solution, base = copy_data(network.data), network.base_mva
    elements = solution.data["elements"]
    _clear_results(elements)

    def fill(kind: str, names: Any, **columns: Array) -> None:
        for key, values in columns.items():
            for name, value in zip(names, values.tolist()):
                elements[kind][name][key] = value

    buses, branches = network.graph.buses, network.branches
    served = base * (network.load if load is None else load)
    fill("bus", buses, vm=point.vm, va=np.degrees(point.va), pl=served.real, ql=served.imag)
    if prices is not None:
        fill("bus", buses, lmp=prices.real / base, qlmp=prices.imag / base)
    near, far = base * (branch_state(network, point)[0] if power is None else power)
    fill("branch", branches.names, pf=near.real, qf=near.imag, pt=far.real, qt=far.imag)
    for kind, (element, key) in _FIELDS.items():
        values = base * point.dispatch[network.dispatch.positions(kind)]
        fill(element, network.dispatch.columns[kind], **{key: values})
    for name in network.dispatch.columns["dcpf"]:
        line = elements["dc_branch"][name]
        loss = number(line, "loss_constant", 0.0) + number(line, "loss_factor", 0.0) * line["pf"]
        line["pt"] = loss - line["pf"]
    # The copy describes the network that was solved, so its flows follow from its voltages.
    if network.options.min_resistance:
        fill("branch", branches.names, resistance=branches.impedance.real)
    for k in np.flatnonzero(network.graph.shifted[branches.line]):
        shift = np.angle(branches.ratio[k]) - branches.direction[k] * point.shift[branches.line[k]]
        elements["branch"][branches.names[k]].update(
            branch_type="transformer",
            transformer_tap_ratio=float(abs(branches.ratio[k])),
            transformer_phase_shift=float(np.degrees(shift)),
        )
    if load is not None:
        _write_loads(network, elements, served)
    solution.data["system"]["total_cost"] = point.cost(network)
    return solution


def read_point(network: Network, solved: ModelData) -> Point:
    """The point that solved data holds for this network."""
    elements = solved.data["elements"]
    source = solved.data["system"].get("model_name", "the solution")

    if strangers := set(elements.get("bus", {})) - set(network.data.data["elements"]["bus"]):
        raise CaseError(
            f"{source} has bus {min(strangers)}, so it is not a solution of {network.name}"
        )

    def read(kind: str, names: Any, key: str, default: float | None = None) -> Array:
        values = []
        for name in names:
            value = elements.get(kind, {}).get(name, {}).get(key)
            if value is None and default is None:
                raise CaseError(
                    f"{source}: {kind} {name} has no {key}, so this is not a solution of "
                    f"{network.name}"
                )
            values.append(default if value is None else value)
        return np.array(values, dtype=float)

    dispatch = np.zeros(network.dispatch.size)
    for kind, (element, key) in _FIELDS.items():
        default = None if element == "generator" or kind == "dcpf" else 0.0
        values = read(element, network.dispatch.columns[kind], key, default)
        dispatch[network.dispatch.positions(kind)] = values / network.base_mva
    branches, shift = network.branches, np.zeros(network.graph.line_count)
    for k in np.flatnonzero(network.graph.shifted[branches.line]):
        setting = np.radians(read("branch", [branches.names[k]], "transformer_phase_shift", 0.0))
        shift[branches.line[k]] = branches.direction[k] * (np.angle(branches.ratio[k]) - setting[0])
    buses = network.graph.buses
    point = Point(read("bus", buses, "vm"), np.radians(read("bus", buses, "va")), dispatch, shift)
    return absorb_surplus(network, point)


def _clear_results(elements: dict[str, Any]) -> None:
    """Remove values from earlier solves, which would pass for results of this one."""
    for bus in elements["bus"].values():
        for key in ("lmp", "qlmp", "p_over", "q_over"):
            bus.pop(key, None)
    for unit in elements.get("generator", {}).values():
        unit.update(pg=0.0, qg=0.0)
    for kind in ("branch", "dc_branch"):
        for branch in elements.get(kind, {}).values():
            branch.update(pf=0.0, qf=0.0, pt=0.0, qt=0.0)


def _write_loads(network: Network, elements: dict[str, Any], served: Array) -> None:
    """Book a changed load as one more load on its bus."""
    change = served - network.base_mva * network.load
    for k in positions(change):
        bus = network.graph.buses[k]
        name = f"load_{bus}_change"
        while name in elements.setdefault("load", {}):
            name += "_"
        elements["load"][name] = {
            "bus": bus,
            "in_service": True,
            "p_load": float(change[k].real),
            "q_load": float(change[k].imag),
        }

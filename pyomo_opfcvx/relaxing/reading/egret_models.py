"""Egret's models are lifted like any other. Their names serve only to write out a solution."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from egret.data.model_data import ModelData
from pyomo.core import Block, Var, value

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.network.elements import Elements
from pyomo_opfcvx.network.solution import copy_data

PriceReader = Callable[[Any], Array]  # balance constraints -> $/h for one per unit of load

_POWERS = {"generator": ("pg", "qg"), "branch": ("pf", "qf", "pt", "qt"), "bus": ("pl", "ql")}


def is_egret(block: Block) -> bool:
    """Whether Egret built an AC model here, in terms of either powers or currents."""
    if _has_variables(block, "pl", "pg", "ifr", "itj", "vr", "vj"):
        return hasattr(block, "eq_ifr_branch")
    return _has_variables(block, "pl", "pg", "pf", "vmsq", "c", "s") and hasattr(
        block, "eq_qf_branch"
    )


def has_voltages(block: Block) -> bool:
    return _has_variables(block, "vm", "va") or _has_variables(block, "vr", "vj")


def _has_variables(block: Block, *names: str) -> bool:
    return all(isinstance(block.component(name), Var) for name in names)


def data_for(block: Block, given: Any, description: str) -> ModelData | None:
    """`given` is the block's network, or a mapping from block names to their networks."""
    if isinstance(given, Mapping) and not {"elements", "baseMVA"} & set(given):
        if block.name not in given:
            raise OptionError(f"data has no key {block.name!r}, for the network of that block")
        given = given[block.name]
    if given is None:
        return None
    data = given if isinstance(given, ModelData) else read_case(given)
    wrong, elements = f"data is not the network that {description} was built from", Elements(data)
    for kind, variable in (("bus", block.pl), ("branch", _flows(block)), ("generator", block.pg)):
        missing = set(variable) - set(data.data["elements"].get(kind, ()))
        if strangers := missing or set(elements.in_service(kind)) - set(variable):
            owner = "model" if missing else "data"
            raise OptionError(f"{wrong}: only the {owner} has {kind} {min(strangers)}")
    for branch in elements.in_service("branch").values() if _has_variables(block, "c") else ():
        ends = branch["from_bus"], branch["to_bus"]
        if ends not in block.c and ends[::-1] not in block.c:
            raise OptionError(f"{wrong}: only the data has a line {'-'.join(ends)}")
    return data


def _flows(block: Block) -> Var:
    return block.pf if _has_variables(block, "pf") else block.ifr


def _voltage(block: Block, bus: str) -> tuple[float, float]:
    if _has_variables(block, "vm", "va"):
        return value(block.vm[bus]), value(block.va[bus])
    voltage = complex(value(block.vr[bus]), value(block.vj[bus]))
    return abs(voltage), float(np.angle(voltage))


def _power(block: Block, name: str, key: str, element: dict[str, Any]) -> float:
    if (variable := block.component(name)) is not None:
        return value(variable[key]) if key in variable else 0.0
    # A flow of the current-voltage model.
    real, imaginary = (block.component(f"i{name[1]}{part}") for part in "rj")
    if key not in real:
        return 0.0
    vm, va = _voltage(block, element["from_bus" if name[1] == "f" else "to_bus"])
    power = vm * np.exp(1j * va) * complex(value(real[key]), -value(imaginary[key]))
    return float(power.real if name[0] == "p" else power.imag)


def egret_solution(
    block: Block, data: ModelData, total_cost: float, read_prices: PriceReader | None
) -> ModelData:
    """The block's values, as a copy of the data in MW."""
    solution = _copy_in_megawatts(block, data)
    base, elements = solution.data["system"]["baseMVA"], solution.data["elements"]
    for kind, names in _POWERS.items():
        for name in names:
            for key, element in elements.get(kind, {}).items():
                element[name] = base * _power(block, name, key, element)
    for key in block.pl:
        bus, (vm, va) = elements["bus"][key], _voltage(block, key)
        bus.update(vm=float(vm), va=float(np.degrees(va)))
        for power, price in (("p", "lmp"), ("q", "qlmp")):
            bus.pop(price, None)  # an earlier solve's would pass for this one's
            balance = getattr(block, f"eq_{power}_balance", {})
            if read_prices is not None and key in balance:
                bus[price] = read_prices([balance[key]]).item() / base
            if (shed := block.component(f"{power}_load_shed")) is not None:
                surplus = block.component(f"{power}_over_generation")[key]
                bus[f"{power}_balance_violation"] = base * value(shed[key] - surplus)
    solution.data["system"]["total_cost"] = total_cost
    return solution


def _copy_in_megawatts(block: Block, data: ModelData) -> ModelData:
    copy = copy_data(data)
    if _is_per_unit(block, data):
        from egret.model_library.transmission import tx_utils  # slow to import

        tx_utils.unscale_ModelData_to_pu(copy, inplace=True)
    return copy


def _is_per_unit(block: Block, data: ModelData) -> bool:
    """Egret does not mark scaled data, so compare it with the model, which is always per unit."""
    elements, flows = data.data["elements"], _flows(block)
    pairs = [(block.pg[k].ub, elements["generator"][k].get("p_max")) for k in block.pg]
    pairs += [(block.qg[k].ub, elements["generator"][k].get("q_max")) for k in block.qg]
    pairs += [(flows[k].ub, elements["branch"][k].get("rating_long_term")) for k in flows]
    ratios = [
        abs(given / built)
        for built, given in pairs
        if built and given and isinstance(given, int | float)
    ]
    return bool(ratios) and np.median(ratios) < np.sqrt(data.data["system"]["baseMVA"])

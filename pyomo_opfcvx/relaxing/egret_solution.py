"""The values in a model that Egret built, as Egret data in MW."""

from collections.abc import Callable
from typing import Any

import numpy as np
from egret.data.model_data import ModelData
from pyomo.core import value

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.solution import copy_data
from pyomo_opfcvx.relaxing.networks import Site

PriceReader = Callable[[Any], Array]  # balance constraints -> $/h for one per unit of load

_POWERS = {"generator": ("pg", "qg"), "branch": ("pf", "qf", "pt", "qt"), "bus": ("pl", "ql")}


def egret_solution(site: Site, total_cost: float, read_prices: PriceReader | None) -> ModelData:
    block, solution = site.block, _copy_in_megawatts(site)
    base, elements = solution.data["system"]["baseMVA"], solution.data["elements"]
    for kind, names in _POWERS.items():
        for name in names:
            variable = block.component(name)
            for key, element in elements.get(kind, {}).items():
                element[name] = base * value(variable[key]) if key in variable else 0.0
    for key, vm, va in zip(block.vmsq, *site.voltages()):
        bus = elements["bus"][key]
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


def _copy_in_megawatts(site: Site) -> ModelData:
    copy = copy_data(site.data)
    if _is_per_unit(site):
        from egret.model_library.transmission import tx_utils  # slow to import

        tx_utils.unscale_ModelData_to_pu(copy, inplace=True)
    return copy


def _is_per_unit(site: Site) -> bool:
    """Egret does not mark scaled data, so compare it with the model, which is always per unit."""
    block, elements = site.block, site.data.data["elements"]
    pairs = [(block.pg[k].ub, elements["generator"][k].get("p_max")) for k in block.pg]
    pairs += [(block.qg[k].ub, elements["generator"][k].get("q_max")) for k in block.qg]
    pairs += [(block.pf[k].ub, elements["branch"][k].get("rating_long_term")) for k in block.pf]
    ratios = [
        abs(given / built)
        for built, given in pairs
        if built and given and isinstance(given, int | float)
    ]
    return bool(ratios) and np.median(ratios) < np.sqrt(site.data.data["system"]["baseMVA"])

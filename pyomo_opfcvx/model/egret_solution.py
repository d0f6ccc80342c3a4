"""The values in a model that Egret built, as Egret data in MW."""

from collections.abc import Callable
from typing import Any

import numpy as np
from egret.data.model_data import ModelData
from pyomo.core import value

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model.sites import Site
from pyomo_opfcvx.network.solution import copy_data


def egret_solution(
    site: Site, total_cost: float, read_duals: Callable[[Any], Array] | None
) -> ModelData:
    block, solution = site.block, copy_data(site.data)
    base, elements = solution.data["system"]["baseMVA"], solution.data["elements"]
    if _is_per_unit(site):
        from egret.model_library.transmission.tx_utils import unscale_ModelData_to_pu  # slow import

        unscale_ModelData_to_pu(solution, inplace=True)
    for kind, names in (("generator", "pg qg"), ("branch", "pf qf pt qt"), ("bus", "pl ql")):
        for name in names.split():
            variable = block.component(name)
            for key, element in elements.get(kind, {}).items():
                element[name] = base * value(variable[key]) if key in variable else 0.0
    for key, vm, va in zip(block.vmsq, *site.voltages()):
        bus = elements["bus"][key]
        bus.update(vm=float(vm), va=float(np.degrees(va)))
        if read_duals is not None:
            prices = read_duals([block.eq_p_balance[key], block.eq_q_balance[key]]) / base
            bus["lmp"], bus["qlmp"] = prices.tolist()
    solution.data["system"]["total_cost"] = total_cost
    return solution


def _is_per_unit(site: Site) -> bool:
    """Egret does not mark scaled data, so compare it with the model, which is always per unit."""
    block, elements = site.block, site.data.data["elements"]
    pairs = [
        (block.pg[k].ub, unit.get("p_max"))
        for k, unit in elements["generator"].items()
        if k in block.pg
    ]
    pairs += [
        (block.pl[load["bus"]].value, load.get("p_load"))
        for load in elements.get("load", {}).values()
        if load["bus"] in block.pl
    ]
    ratios = [
        abs(given / built)
        for built, given in pairs
        if built and isinstance(given, int | float) and given
    ]
    base = site.data.data["system"]["baseMVA"]
    return bool(ratios) and abs(np.log(np.median(ratios))) < abs(np.log(np.median(ratios) / base))

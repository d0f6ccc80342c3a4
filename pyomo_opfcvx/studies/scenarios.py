"""Scaled and random variants of a network."""

from typing import Any

import numpy as np
from egret.data.model_data import ModelData

from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.studies.runs import Run
from pyomo_opfcvx.studies.settings import Settings


def scenario_of(base: ModelData, run: Run, settings: Settings) -> ModelData:
    """The draws depend on the seed and the scenario's number alone, so any run can be redone."""
    data = read_case(base)  # a copy

    def drawn(kind: str, spread: float, stream: int) -> Any:
        elements = data.data["elements"].get(kind, {}).values()
        random = np.random.default_rng([settings.seed, run.scenario or 0, stream])
        return zip(elements, (1 + spread * random.uniform(-1, 1, len(elements))).tolist())

    for load, factor in drawn("load", settings.load_spread, 0):
        for key in ("p_load", "q_load"):
            # A time series is left for `certify` to refuse in its own words.
            if load.get(key) is not None and not isinstance(load[key], dict):
                load[key] *= factor * run.load_scale
    if settings.cost_spread:
        for generator, factor in drawn("generator", settings.cost_spread, 1):
            for curve in filter(None, map(generator.get, ("p_cost", "q_cost"))):
                _scale_curve(curve, factor)
    return data


def _scale_curve(curve: dict[str, Any], factor: float) -> None:
    values = curve["values"]
    if "data_type" in values or curve["data_type"] != "cost_curve":
        return  # a time series
    if isinstance(values, dict):
        curve["values"] = {power: factor * term for power, term in values.items()}
    else:
        curve["values"] = [(power, factor * cost) for power, cost in values]

"""Read-only access to the elements of validated Egret data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from egret.data.model_data import ModelData

from pyomo_opfcvx.arrays import Array

Element = Mapping[str, Any]


class Elements:
    def __init__(self, data: ModelData) -> None:
        self.system = data.data["system"]
        self.name: str = self.system.get("model_name", "the network")
        self.base_mva = float(self.system["baseMVA"])
        self.from_matpower = "mpc_version" in self.system
        self._elements = data.data["elements"]
        buses = self._elements.get("bus", {})
        self._dead_buses = {name for name, bus in buses.items() if not _is_on(bus)}

    def in_service(self, kind: str) -> dict[str, Element]:
        """The elements that are switched on, and whose buses are too."""
        live = {name: e for name, e in self._elements.get(kind, {}).items() if _is_on(e)}
        if not self._dead_buses:
            return live
        return {
            name: element
            for name, element in live.items()
            if self._dead_buses.isdisjoint(map(element.get, ("bus", "from_bus", "to_bus")))
        }


def number(element: Element, key: str, default: float) -> float:
    value = element.get(key)
    return default if value is None else float(value)


def column(elements: Iterable[Element], key: str, default: float) -> Array:
    values = np.array([element.get(key) for element in elements], dtype=float)
    return np.where(np.isnan(values), default, values)


def _is_on(element: Element) -> bool:
    return bool(element.get("in_service", True))

"""A digest of the data and options that define a problem. It is part of the certificate format."""

import hashlib
import json
from typing import Any

from pyomo_opfcvx.io.fields import END_SHUNT_FIELDS
from pyomo_opfcvx.network.elements import Elements
from pyomo_opfcvx.network.network import Network

_FIELDS = {
    "bus": "v_min v_max",
    "load": "bus p_load q_load",
    "shunt": "bus gs bs",
    "generator": "bus p_min p_max q_min q_max p_cost q_cost "
    "pc1 pc2 qc1_min qc1_max qc2_min qc2_max",
    "branch": "from_bus to_bus resistance reactance charging_susceptance transformer_tap_ratio "
    "transformer_phase_shift rating_long_term angle_diff_min angle_diff_max",
    "dc_branch": "from_bus to_bus p_min p_max rating_long_term loss_constant loss_factor "
    "qf_min qf_max qt_min qt_max p_cost",
}


def stored_problem(network: Network) -> dict[str, Any]:
    """The options, with "all" shifters spelled out so that no later choice of tree changes them."""
    return network.options.to_dict() | {"shifters": list(network.shifters)}


def fingerprint(network: Network) -> str:
    elements = Elements(network.data)
    tables = {
        kind: [
            [name, *(_canonical(element.get(key)) for key in keys.split())]
            for name, element in elements.in_service(kind).items()
        ]
        for kind, keys in _FIELDS.items()
    }
    # Only where there are any, so that every other network keeps its digest.
    if shunts := [
        [name, *(_canonical(branch.get(key, 0.0)) for key in END_SHUNT_FIELDS)]
        for name, branch in elements.in_service("branch").items()
        if any(map(branch.get, END_SHUNT_FIELDS))
    ]:
        tables["branch_shunts"] = shunts
    content = [_canonical(network.base_mva), stored_problem(network), tables]
    return "sha256:" + hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _canonical(value: Any) -> Any:
    """Twelve digits, so that the last bit of a case file's own arithmetic does not matter."""
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, dict):
        return f"{float(value) + 0.0:.12g}"
    values = value["values"]
    if value["cost_curve_type"] == "polynomial":
        values = sorted((int(power), factor) for power, factor in values.items() if factor)
    return [value["cost_curve_type"], *([_canonical(x), _canonical(y)] for x, y in values)]

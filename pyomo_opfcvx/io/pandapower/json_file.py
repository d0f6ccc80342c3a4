"""pandapower's JSON files. Its loader imports the modules that a file names, so we screen them."""

import json
from collections.abc import Mapping
from typing import Any

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.egret_data import check_nesting, parse_json
from pyomo_opfcvx.io.fields import show
from pyomo_opfcvx.io.pandapower.conversion import library, quietly

_TRUSTED_MODULES = (
    *("builtins", "numpy", "pandas", "pandas.core.frame", "pandas.core.series"),
    *("pandapower.auxiliary", "pandapower.control.util.characteristic"),
)
# An OPF needs none of these, and they may hold objects of the user's own classes.
_UNUSED = ("res_", "_", "controller", "output_writer", "protection", "group", "measurement")


def is_pandapower_json(data: Mapping[str, Any]) -> bool:
    bus = data.get("bus")
    return data.get("_class") == "pandapowerNet" or (isinstance(bus, Mapping) and "_module" in bus)


def load_net(data: Mapping[str, Any], source: str) -> Any:
    pandapower = library(source)
    tables = data.get("_object", data)
    if isinstance(tables, str):
        tables = parse_json(tables, source)
    if not isinstance(tables, Mapping):
        raise CaseError(f"{source}: the pandapower net holds no tables")
    check_nesting(tables, source)
    kept = {
        name: table
        for name, table in tables.items()
        if name == "version" or not (name.startswith(_UNUSED) or name.endswith("_geodata"))
    }
    for name, table in kept.items():
        _screen(table, name, source)
    document = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept}
    with quietly(source, "load it"):
        net = pandapower.from_json_string(json.dumps(document), convert=True)
        controllers = tables.get("controller")
        if isinstance(controllers, Mapping) and json.loads(controllers["_object"]).get("index"):
            net.controller = net.controller.reindex([0]).assign(in_service=True)  # for the note
    return net


def _screen(table: object, name: str, source: str) -> None:
    pending = [table]
    while pending:
        node = pending.pop()
        if isinstance(node, list):
            pending += node
        elif isinstance(node, dict):
            pending += node.values()
            if "_module" not in node:
                continue
            if node["_module"] not in _TRUSTED_MODULES:
                raise CaseError(
                    f"{source}: {name} holds an object of the module {show(node['_module'])}, "
                    "and reading a case runs no code. If you trust the file, load it with "
                    "pandapower.from_json and pass the net"
                )
            content = node.get("_object")
            is_table = node.get("_class") in ("DataFrame", "Series", "pandapowerNet")
            if isinstance(content, str) and (is_table or content.lstrip().startswith(("{", "["))):
                pending.append(parse_json(content, f"{source}, table {name}"))

"""`read_case`: tell what a source is, and hand it to the reader of its format."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from egret.data.model_data import ModelData

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.catalog import case_path
from pyomo_opfcvx.io.egret_data import checked_copy, parse_json
from pyomo_opfcvx.io.files import decode, read_bytes
from pyomo_opfcvx.io.formats.powermodels import is_powermodels, read_powermodels
from pyomo_opfcvx.io.formats.powerworld import read_aux, read_pwb
from pyomo_opfcvx.io.formats.psse import read_raw
from pyomo_opfcvx.io.matpower.convert import to_egret
from pyomo_opfcvx.io.matpower.loadcase import CaseLoader
from pyomo_opfcvx.io.matpower.mat_file import parse_mat_file
from pyomo_opfcvx.io.matpower.struct import CaseStruct
from pyomo_opfcvx.io.pandapower.conversion import is_net
from pyomo_opfcvx.io.pandapower.elements import read_net
from pyomo_opfcvx.io.pandapower.json_file import is_pandapower_json, load_net
from pyomo_opfcvx.io.validation import Locator, locator_for

# Of the files in a folder that are taken for cases.
CASE_SUFFIXES = (".m", ".mat", ".json", ".json.gz", ".raw", ".aux", ".pwb")

_CONVERT = "convert it with `powerio convert FILE --to powermodels-json`, and heed its warnings"
_SAVE_NET = "if it is a pandapower net, load it and pass the net, or save it with to_json"
_EXPORT = "export a balanced network from that tool as a PSS/E .raw file"
_OTHER_FORMATS = {
    ".rawx": ("PSS/E RAWX", f"save the case as .raw, or {_CONVERT}"),
    ".sav": ("PSS/E or PSLF saved case", _EXPORT),
    ".epc": ("GE PSLF", _CONVERT),
    ".uct": ("UCTE-DEF", _CONVERT),
    ".xiidm": ("PowSyBl XIIDM", _CONVERT),
    ".cdf": ("IEEE Common Data Format", _CONVERT),
    ".xml": ("XML", f"if it is CGMES or XIIDM, {_CONVERT}"),
    ".zip": ("ZIP", f"unpack it, or if it is CGMES, {_CONVERT}"),
    ".dss": ("OpenDSS", "they hold unbalanced networks, and only balanced ones are modelled"),
    ".pfd": ("PowerFactory", _EXPORT),
    ".dgs": ("PowerFactory DGS", _EXPORT),
    ".pwd": ("PowerWorld display", "the case is in the .pwb or .aux file"),
    ".py": ("Python", "run it, and pass the PYPOWER dictionary or the pandapower net"),
    ".csv": ("CSV", f"if it is part of a PyPSA folder, {_CONVERT}"),
    **dict.fromkeys((".xls", ".xlsx"), ("Excel", _SAVE_NET)),
    **dict.fromkeys((".p", ".pkl", ".pickle"), ("Pickle", _SAVE_NET)),
}


def read_case(source: str | os.PathLike[str] | Mapping[str, Any] | ModelData) -> ModelData:
    """Return a case as new, validated Egret `ModelData`, or raise `CaseError`.

    `source` is the name of an installed case; the path of a MATPOWER, Egret, pandapower, PSS/E,
    PowerModels or PowerWorld file; a PYPOWER, Egret or PowerModels dictionary; a pandapower net;
    or `ModelData`. An object is left as it is.
    """
    if isinstance(source, ModelData):
        return ModelData(checked_copy(source.data, locator_for(source.data)))
    if is_net(source):
        return ModelData(read_net(source))
    if isinstance(source, Mapping):
        return ModelData(_from_mapping(source, ""))
    if isinstance(source, (str, os.PathLike)):
        return ModelData(_from_file(_find_file(os.fsdecode(source))))
    hint = ""
    if hasattr(source, "component_data_objects"):
        hint = "; only certify, bound, inspect and verify take a Pyomo model"
    raise CaseError(
        f"a case is a name, a path, a dictionary or ModelData, not {type(source).__name__}{hint}"
    )


def _find_file(source: str) -> Path:
    path = os.path.expanduser(source) if "\0" not in source else source
    if os.path.exists(path) and not os.path.isdir(path):
        return Path(path)
    if os.path.dirname(path):
        cause = "is a directory, not a case file" if os.path.isdir(path) else "no such file"
        raise CaseError(f"{source}: {cause}")
    return case_path(source)


def _from_file(path: Path) -> dict[str, Any]:
    unpacked = Path(path.stem) if path.suffix.lower() == ".gz" else path
    suffix = unpacked.suffix.lower()
    if suffix in _OTHER_FORMATS:
        title, advice = _OTHER_FORMATS[suffix]
        raise CaseError(f"{path.name}: {title} ({suffix}) files are not read; {advice}")
    content = read_bytes(path)
    if suffix == ".mat":
        case = to_egret(parse_mat_file(content, path.name))
    elif suffix == ".pwb":
        case = read_pwb(content, path.name)
    else:
        text = decode(content, path.name)
        if suffix == ".raw":
            case = read_raw(text, path.name)
        elif suffix == ".aux":
            case = read_aux(text, path.name)
        elif suffix == ".json" or text[:200].lstrip().startswith("{"):
            case = _from_mapping(parse_json(text, path.name), path.name)
        else:
            case = to_egret(CaseLoader().parse(text, path))
    name = case["system"].get("model_name")
    if not (isinstance(name, str) and name):
        case["system"]["model_name"] = unpacked.stem
    return case


def _from_mapping(data: object, source: str) -> dict[str, Any]:
    if isinstance(data, Mapping) and ("elements" in data or "system" in data):
        case = dict(data)
        return checked_copy(case, Locator(source) if source else locator_for(case))
    if isinstance(data, Mapping) and is_pandapower_json(data):
        return read_net(load_net(data, source or "the dictionary"), source)
    source = source or "the dictionary"
    if isinstance(data, Mapping) and is_powermodels(data):
        return read_powermodels(dict(data), source)
    if isinstance(data, Mapping) and "bus" in data and not isinstance(data["bus"], Mapping):
        return to_egret(CaseStruct(data, source))
    raise CaseError(
        f"{source}: neither Egret data (with 'elements' and 'system') nor a PYPOWER case "
        "(with the tables 'bus', 'gen' and 'branch'), a pandapower net or PowerModels data"
    )

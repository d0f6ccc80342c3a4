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
from pyomo_opfcvx.io.matpower.convert import to_egret
from pyomo_opfcvx.io.matpower.loadcase import CaseLoader
from pyomo_opfcvx.io.matpower.mat_file import parse_mat_file
from pyomo_opfcvx.io.matpower.struct import CaseStruct
from pyomo_opfcvx.io.validation import Locator, locator_for

_OTHER_FORMATS = (".raw", ".epc", ".aux", ".dss", ".py", ".csv", ".xls", ".xlsx", ".xml", ".zip")


def read_case(source: str | os.PathLike[str] | Mapping[str, Any] | ModelData) -> ModelData:
    """Return a case as new, validated Egret `ModelData`, or raise `CaseError`.

    `source` is the name of an installed case; the path of a `.m`, `.mat`, `.json` or `.json.gz`
    file; a PYPOWER or Egret dictionary; or `ModelData`, which is left as it is.
    """
    if isinstance(source, ModelData):
        return ModelData(checked_copy(source.data, locator_for(source.data)))
    if isinstance(source, Mapping):
        return ModelData(_from_mapping(source, ""))
    if isinstance(source, (str, os.PathLike)):
        return ModelData(_from_file(_find_file(os.fsdecode(source))))
    raise CaseError(
        f"a case is a name, a path, a dictionary or ModelData, not {type(source).__name__}"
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
        raise CaseError(
            f"{path.name}: {suffix} files are not read; use MATPOWER (.m, .mat) or Egret "
            "(.json, .json.gz), or pass a PYPOWER dictionary"
        )
    content = read_bytes(path)
    if suffix == ".mat":
        case = to_egret(parse_mat_file(content, path.name))
    else:
        text = decode(content, path.name)
        if suffix == ".json" or text[:200].lstrip().startswith("{"):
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
    source = source or "the dictionary"
    if isinstance(data, Mapping) and "bus" in data and not isinstance(data["bus"], Mapping):
        return to_egret(CaseStruct(data, source))
    raise CaseError(
        f"{source}: neither Egret data (with 'elements' and 'system') nor a PYPOWER case "
        "(with the tables 'bus', 'gen' and 'branch')"
    )

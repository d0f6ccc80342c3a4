"""A solution as files, in the format that a path's suffix names."""

from __future__ import annotations

import csv
import gzip
import io
import json
import math
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_opfcvx.certification.explanation.limits import Weights
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import check_writable, spreadsheet_text, write_atomically
from pyomo_opfcvx.io.matpower.writer import matpower_text

TABLES = ("buses", "generators", "branches", "dc_branches")
_OTHER_FORMATS = (".mat", ".raw", ".xls", ".xlsx", ".xml", ".html", ".py", ".zip", ".parquet")


def solution_paths(path: str | PathLike[str]) -> list[Path]:
    """The files that saving may write. It raises what saving would, before any long solve."""
    check_writable(path)
    target = Path(path)
    suffixes = "".join(target.suffixes[-2:]).lower()
    if suffixes.endswith((*_OTHER_FORMATS, ".m.gz", ".csv.gz")):
        raise OptionError(
            f"cannot write {target}: a solution is saved as .json or .json.gz (Egret), "
            ".m (MATPOWER) or .csv (tables)"
        )
    if not suffixes.endswith(".csv"):
        return [target]
    paths = [target.with_stem(f"{target.stem}_{name}") for name in TABLES]
    for each in paths:
        check_writable(each)
    return paths


def save_solution(
    path: str | PathLike[str],
    solution: Any,
    prices: Weights,
    tables: Callable[[], Mapping[str, Any]],
) -> list[Path]:
    paths = solution_paths(path)
    if len(paths) > 1:
        files = {p: tables()[name] for p, name in zip(paths, TABLES) if name in tables()}
        for each, frame in files.items():
            write_atomically(each, _csv(frame).encode("utf-8", "backslashreplace"))
        return list(files)
    (target,) = paths
    if isinstance(solution, dict):
        raise OptionError(
            f"cannot write {target}: the model has several networks; save them as .csv tables, or "
            "write each of result.solution by itself"
        )
    content: str | bytes
    if target.suffix.lower() == ".m":
        known = {
            (k.kind, k.name, k.field, k.end): p for k, p in prices.items() if not math.isnan(p)
        }
        content = matpower_text(solution.data, known, target.stem)
    else:
        content = json.dumps(solution.data)
        if target.suffix.lower() == ".gz":
            content = gzip.compress(content.encode(), mtime=0)
    write_atomically(target, content)
    return paths


def _csv(frame: Any) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return value if math.isfinite(value) else None

    flat, text = frame.reset_index(), io.StringIO()
    writer = csv.writer(text)
    writer.writerow(flat.columns)
    writer.writerows(map(cell, row) for row in flat.itertuples(index=False))
    return text.getvalue()

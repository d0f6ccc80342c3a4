"""From names, files, folders, globs and sets to a list of distinctly named cases."""

from __future__ import annotations

import fnmatch
import glob
import hashlib
import json
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from egret.data.model_data import ModelData

from pyomo_opfcvx.errors import CaseError, OptionError
from pyomo_opfcvx.io import case_names, case_path, read_case
from pyomo_opfcvx.io.files import read_bytes
from pyomo_opfcvx.network.elements import Elements
from pyomo_opfcvx.studies.settings import Defaults
from pyomo_opfcvx.studies.text import encodable

_SETS = {
    "pglib": r"pglib_opf_(?!.*__).*",
    "pglib-api": r"pglib_opf_.*__api",
    "pglib-sad": r"pglib_opf_.*__sad",
    "matpower": r"case.*",
}


@dataclass(frozen=True)
class Case:
    name: str
    source: Path | bytes = field(repr=False)  # data from memory is held as JSON
    digest: str | None  # None for a file whose bytes cannot be had
    fault: str | None = None

    @property
    def file_name(self) -> str:
        return self.source.name if isinstance(self.source, Path) else "case.json"

    def content(self) -> bytes:
        content = _content(self.source)
        if hashlib.sha256(content).hexdigest() != self.digest:
            raise CaseError(f"{self.file_name} changed while the study was running; restore it")
        return content

    def is_readable(self) -> bool:
        try:
            read_alone(self.file_name, self.content())
        except CaseError:
            return False
        return True


def read_alone(file_name: str, content: bytes) -> ModelData:
    """Read a case as a worker does, which sees none of the user's other files."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, file_name)).write_bytes(content)
        return read_case(path)


def find_cases(
    wanted: Any,
    max_buses: int | None,
    out: Path | None,
    suffixes: tuple[str, ...] = Defaults.suffixes,
) -> list[Case]:
    if isinstance(wanted, str | Mapping | ModelData) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    found: dict[Path | bytes, str] = {}
    for item in wanted:
        if isinstance(item, str | os.PathLike):
            for path in _expand(os.fsdecode(item), out, suffixes):
                found[Path(os.path.abspath(path))] = _stem(path)
        else:
            data = read_case(item)
            found[network_json(data)] = str(data.data["system"].get("model_name") or "case")
    if not found:
        raise OptionError("a study needs at least one case")
    if max_buses is not None:
        found = {source: name for source, name in found.items() if _fits(source, max_buses)}
        if not found:
            raise OptionError(f"none of the cases has {max_buses} buses or fewer")
    return [_case(name, source) for source, name in _distinct_names(found).items()]


def network_json(data: ModelData) -> bytes:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    return json.dumps(data.data, default=plain).encode()


def _expand(text: str, out: Path | None, suffixes: tuple[str, ...]) -> list[Path]:
    path = os.path.expanduser(text)
    if os.path.isfile(path):
        return [Path(path)]
    if text in _SETS:
        if names := [name for name in case_names() if re.fullmatch(_SETS[text], name)]:
            return _installed(names)
        raise CaseError(
            f"the set {text} needs the `cases` extra: pip install 'pyomo-opfcvx[cases]'"
        )
    if os.path.isdir(path):
        matches = [file for file in Path(path).glob("*") if file.name.lower().endswith(suffixes)]
    elif any(letter in text for letter in "*?["):
        matches = [Path(file) for file in glob.glob(path, recursive=True)]
    elif os.path.dirname(path):
        raise CaseError(f"{text}: {'not a regular' if os.path.exists(path) else 'no such'} file")
    else:
        return [case_path(text)]
    # A pattern must not pick up the study's own files when it resumes.
    files = [m for m in matches if m.is_file() and not (out and out in m.resolve().parents)]
    if paths := sorted(files) or _installed(fnmatch.filter(case_names(), text)):
        return paths
    raise CaseError(f"{text} matches no case file and no installed case")


def _installed(names: list[str]) -> list[Path]:
    return [case_path(name) for name in sorted(names, key=lambda n: (_size_in_name(n) or 1e9, n))]


def _size_in_name(name: str) -> int | None:
    match = re.search(r"case(\d+)", name)
    return int(match[1]) if match else None


def _fits(source: Path | bytes, max_buses: int) -> bool:
    if isinstance(source, Path) and source.stem in case_names():
        # An installed case's name gives its size nearly, which saves reading the large ones.
        size = _size_in_name(source.stem) if source == case_path(source.stem) else None
        if size is not None and abs(size - max_buses) > 0.2 * size:
            return size < max_buses
    try:
        data = read_case(source if isinstance(source, Path) else json.loads(source))
    except CaseError:
        return True  # it gets its error row
    return len(Elements(data).in_service("bus")) <= max_buses


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _distinct_names(names: dict[Path | bytes, str]) -> dict[Path | bytes, str]:
    """Files with the same stem are named by as much of their paths as tells them apart."""
    names = {source: encodable(name) for source, name in names.items()}
    paths = [source for source in names if isinstance(source, Path)]
    for depth in range(1, max((len(path.parts) for path in paths), default=0) + 1):
        uses = Counter(names.values())
        for path in paths:
            if uses[names[path]] > 1:
                names[path] = encodable(Path(*path.parts[-depth:]).as_posix())
    taken: set[str] = set()
    for source, name in names.items():
        copy = 1
        while names[source] in taken:
            copy += 1
            names[source] = f"{name} ({copy})"
        taken.add(names[source])
    return names


def _content(source: Path | bytes) -> bytes:
    return read_bytes(source) if isinstance(source, Path) else source


def _case(name: str, source: Path | bytes) -> Case:
    try:
        content = _content(source)
        if isinstance(source, Path) and (whole := _with_files_beside(source, content)):
            source = content = whole
        return Case(name, source, hashlib.sha256(content).hexdigest())
    except CaseError as error:
        return Case(name, source, None, str(error))


def _with_files_beside(path: Path, content: bytes) -> bytes | None:
    """The network as JSON, if the file loads another that a worker would not find."""
    if not re.search(rb"\bloadcase\b", content.replace(b"\0", b"")):  # in any encoding
        return None
    whole = network_json(read_case(path))
    try:
        return None if network_json(read_alone(path.name, content)) == whole else whole
    except CaseError:
        return whole

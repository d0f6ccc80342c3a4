"""MATPOWER files, and the cases that they start from with `loadcase`."""

import os
from pathlib import Path

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.catalog import case_path
from pyomo_opfcvx.io.files import check_size, decode, read_bytes
from pyomo_opfcvx.io.matlab.values import MatlabError
from pyomo_opfcvx.io.matpower.m_file import parse_m_file
from pyomo_opfcvx.io.matpower.mat_file import parse_mat_file
from pyomo_opfcvx.io.matpower.struct import CaseStruct


class CaseLoader:
    """Reads one `.m` file. The limits on size hold for it and all that it loads, together."""

    def __init__(self) -> None:
        self._open: list[Path] = []
        self._loads = self._size = 0

    def parse(self, text: str, path: Path) -> CaseStruct:
        self._open.append(path)
        self._size += len(text)
        check_size(self._size, f"{self._open[0].name}, with the cases that it loads")
        case = parse_m_file(text, path.name, self._load)
        self._open.pop()
        return case

    def _load(self, name: str) -> CaseStruct:
        path = self._find(name)
        if any(map(path.samefile, self._open)):
            chain = " loads ".join(file.name for file in (*self._open, path))
            raise MatlabError(f"loadcase goes round in a loop: {chain}")
        self._loads += 1
        if self._loads > limits.MAX_LOADED_CASES:
            raise MatlabError(f"more cases are loaded than the limit of {limits.MAX_LOADED_CASES}")
        content = read_bytes(path)
        if path.suffix.lower() != ".mat":
            return self.parse(decode(content, path.name), path)
        self._size += len(content)
        check_size(self._size, f"{self._open[0].name}, with the cases that it loads")
        return parse_mat_file(content, path.name)

    def _find(self, name: str) -> Path:
        if set(name) & set("/\\:\0"):
            raise MatlabError("loadcase takes an installed case or a file beside this, not a path")
        # In MATPOWER's order.
        suffixes = ("",) if name.lower().endswith((".m", ".mat")) else (".mat", ".m")
        for suffix in suffixes:
            if os.path.isfile(path := self._open[-1].parent / (name + suffix)):
                return path
        try:
            return case_path(name)
        except CaseError as error:
            cause = str(error).replace("a file", "a file beside this", 1)
            raise MatlabError(cause) from None

"""The case in a MATLAB level 5 `.mat` file (what `save -v6` and `save -v7` write).

`scipy.io.loadmat` is not used: a damaged file can crash the interpreter in it, and it unpacks
without a limit.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.files import check_size
from pyomo_opfcvx.io.matpower.struct import CaseStruct
from pyomo_opfcvx.io.matpower.variables import find_case

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# Types of data element.
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
# Classes of array.
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800

Part = tuple[int, memoryview]


class Unread:
    """A sparse matrix, an object, a function handle or an array of structs."""


def parse_mat_file(content: bytes, source: str) -> CaseStruct:
    order = _BYTE_ORDERS.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        kind = "a version 7.3 (HDF5)" if content.startswith(b"MATLAB 7.3") else "not a level 5"
        raise CaseError(f"{source}: {kind} MAT-file; save it with save('case.mat', 'mpc', '-v7')")
    try:
        variables = dict(_Decoder(order, source).variables(memoryview(content)[_HEADER_BYTES:]))
    except CaseError:
        raise
    except (ValueError, LookupError, OverflowError, StopIteration, struct.error, zlib.error):
        raise CaseError(f"{source}: the MAT-file is damaged or cut off") from None
    # MATPOWER loads `mpc` whatever else was saved with it.
    if isinstance(variables.get("mpc"), dict):
        return CaseStruct(variables["mpc"], source)
    return CaseStruct(find_case(variables, source)[1], source)


class _Decoder:
    def __init__(self, order: str, source: str) -> None:
        self.order = order
        self.source = source
        self.unpacked_bytes = 0
        self.arrays = 0

    def variables(self, buffer: memoryview) -> list[tuple[str, Any]]:
        found = []
        for part in self._parts(buffer):
            if part[0] == _COMPRESSED:
                part = next(self._parts(self._unpack(part[1])))
            found.append(self._array(part, depth=0))
        return found

    def _unpack(self, packed: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        data = stream.decompress(packed, limits.MAX_FILE_BYTES - self.unpacked_bytes + 1)
        self.unpacked_bytes += len(data)
        check_size(self.unpacked_bytes, self.source)
        if not stream.eof:
            raise ValueError("compressed data ends early")
        return memoryview(data)

    def _parts(self, buffer: memoryview) -> Iterator[Part]:
        position = 0
        while position < len(buffer):
            kind, size = struct.unpack_from(f"{self.order}II", buffer, position)
            if kind >> 16:
                # Up to four bytes of data share the eight of their tag.
                kind, size, start = kind & 0xFFFF, kind >> 16, position + 4
                position += 8
            else:
                start = position + 8
                position = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(position, len(buffer)):
                raise ValueError("an element runs past its end")
            yield kind, buffer[start : start + size]

    def _numbers(self, part: Part) -> np.ndarray:
        return np.frombuffer(part[1], self.order + _NUMBER_TYPES[part[0]])

    def _array(self, part: Part, depth: int) -> tuple[str, Any]:
        self.arrays += 1
        if depth > limits.MAX_NESTING or self.arrays > limits.MAX_TOKENS:
            raise CaseError(
                f"{self.source}: exceeds the limit of {limits.MAX_NESTING} levels of nesting "
                f"or of {limits.MAX_TOKENS:,} arrays"
            )
        if part[0] != _MATRIX:
            raise ValueError("not an array")
        if not part[1]:
            return "", np.zeros((0, 0))
        parts = self._parts(part[1])
        flags = int(self._numbers(next(parts))[0])
        kind = flags & 0xFF
        if kind == _OPAQUE:
            return _name(next(parts)[1]), Unread()
        shape = tuple(map(int, self._numbers(next(parts))[: limits.MAX_NESTING]))
        name = _name(next(parts)[1])
        if len(shape) < 2 or min(shape) < 0:
            raise ValueError("invalid dimensions")
        if 0 in shape:
            return name, "" if kind == _CHAR else np.zeros((0, 0))
        if kind in _NUMERIC_CLASSES:
            data = self._numbers(next(parts)).reshape(shape, order="F")
            is_complex = flags & _COMPLEX_FLAG and self._numbers(next(parts)).any()
            return name, Unread() if is_complex else data
        if kind == _CHAR:
            return name, self._text(next(parts), shape[0])
        if kind == _CELL:
            return name, [self._array(item, depth + 1)[1] for item in parts]
        if kind == _STRUCT and math.prod(shape) == 1:
            return name, self._fields(parts, depth + 1)
        return name, Unread()

    def _text(self, part: Part, rows: int) -> str | list[str]:
        if part[0] == _UTF8:
            text = bytes(part[1]).decode(errors="replace")
        else:
            text = self._numbers(part).astype("<u4").tobytes().decode("utf-32-le", "replace")
        if rows == 1 or rows > len(text):
            return text
        return [text[row::rows].rstrip() for row in range(rows)]

    def _fields(self, parts: Iterator[Part], depth: int) -> dict[str, Any]:
        width = int(self._numbers(next(parts))[0])
        names = next(parts)[1]
        fields = {}
        for start in range(0, len(names), max(width, 1)):
            fields[_name(names[start : start + width])] = self._array(next(parts), depth)[1]
        if next(parts, None) is not None:
            raise ValueError("more values than fields")
        return fields


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("ascii")

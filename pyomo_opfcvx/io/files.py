"""The one place where files become bytes, and bytes become text."""

import codecs
import gzip
import zlib
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import limits

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 2**16


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, unpacked if it is gzipped."""
    try:
        check_size(path.stat().st_size, path.name)
        with path.open("rb") as file:
            content = _drain(file, path.name)
        if content.startswith(b"\x1f\x8b"):
            return _drain(gzip.GzipFile(fileobj=BytesIO(content)), path.name)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise CaseError(f"{path.name}: the gzip data is damaged or cut off ({error})") from None
    except OSError as error:
        raise CaseError(f"{path}: cannot be read ({error.strerror})") from None
    return content


def check_size(size: int, name: str) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise CaseError(f"{name}: larger than the limit of {limits.MAX_FILE_BYTES / 2**20:g} MiB")


def decode(content: bytes, name: str) -> str:
    """Return text with `\\n` line ends, whatever the encoding and the platform."""
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise CaseError(f"{name}: the {encoding.upper()} text is damaged or cut off") from None
        # The syntax is ASCII, so a wrong guess can only misspell a name or a comment.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "backslashreplace")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        raise CaseError(f"{name}: holds NUL bytes, so it is damaged or not a text file")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\n" not in text:
        text = text.replace("\x85", "\n").replace("\u2028", "\n")
    if not text or text.isspace():
        raise CaseError(f"{name}: the file is empty")
    return text


def _drain(file: gzip.GzipFile | BinaryIO, name: str) -> bytes:
    chunks = []
    size = 0
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        check_size(size, name)
        chunks.append(chunk)
    return b"".join(chunks)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, the zero bytes of the first two (ASCII) characters give it away.
    zeros = tuple(byte == 0 for byte in content[:4])
    unmarked: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return unmarked.get(zeros)

"""Write files so that a crash leaves either the old content or the new."""

import os
import uuid
from pathlib import Path

from pyomo_opfcvx.errors import OptionError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail before a long computation, rather than after it."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"cannot write to {path!r}: it is not a path")
    target = Path(path)
    if target.is_dir():
        raise OptionError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise OptionError(f"cannot write {target}: there is no folder {target.parent}")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise OptionError(f"cannot write {target}: permission denied")


def write_atomically(
    path: str | os.PathLike[str], text: str | bytes, encoding: str = "utf-8"
) -> None:
    check_writable(path)
    target, content = Path(path), text.encode(encoding) if isinstance(text, str) else text
    try:
        if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
            target.write_bytes(content)
            return
        target = target.resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OptionError(f"cannot write {target}: {error.strerror}") from None


def spreadsheet_text(text: str) -> str:
    """A CSV cell that a spreadsheet shows, and does not evaluate."""
    return f"'{text}" if text[:1].isspace() or text.startswith(tuple("=+-@'")) else text

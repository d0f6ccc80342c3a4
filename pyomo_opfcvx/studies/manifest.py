"""`study.json`: which study a folder holds. docs/studies.md describes the format."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import write_atomically
from pyomo_opfcvx.studies.settings import FIRST_DEFAULTS, Defaults, Settings

FORMAT, VERSION = "pyomo-opfcvx study", 1
MANIFEST = "study.json"


@dataclass(frozen=True)
class Manifest:
    settings: Settings
    defaults: Defaults
    digests: dict[str, str | None]  # by the case's name

    @classmethod
    def read(cls, folder: Path) -> Manifest:
        if not (path := folder / MANIFEST).is_file():
            raise OptionError(f"{folder} is not a study's folder: it has no {MANIFEST}")
        stored = read_json(path)
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise OptionError(f"{path} is damaged, or is not a study's; use a new folder")
        if stored.get("version") != VERSION:
            raise OptionError(
                f"{folder} has format version {stored.get('version')!r}, and this release reads "
                f"version {VERSION}; upgrade pyomo-opfcvx"
            )
        try:
            defaults = asdict(FIRST_DEFAULTS) | stored.get("defaults", {})
            return cls(
                Settings.from_keywords(stored["settings"]),
                Defaults(**defaults | {"suffixes": tuple(map(str, defaults["suffixes"]))}),
                {str(case["name"]): case["sha256"] for case in stored["cases"]},
            )
        except (LookupError, TypeError, AttributeError, OptionError) as error:
            raise OptionError(f"{path} is damaged, or from a later release ({error})") from None

    def write(self, folder: Path) -> None:
        stored = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings.to_dict(),
            "defaults": asdict(self.defaults),
            "cases": [{"name": name, "sha256": digest} for name, digest in self.digests.items()],
        }
        write_atomically(folder / MANIFEST, json.dumps(stored, indent=1) + "\n")


def defaults_in(folder: Path | None) -> Defaults:
    """Those that the folder's study began with, or today's for a new study."""
    if folder is None or not os.path.isfile(folder / MANIFEST):
        return Defaults()
    return Manifest.read(folder).defaults


def read_json(path: Path) -> Any:
    """None for a file that is not JSON."""
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise OptionError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        return None

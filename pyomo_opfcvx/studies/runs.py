"""The runs of a study, what each is given, and what each gives back."""

from __future__ import annotations

import hashlib
import itertools
import re
from dataclasses import dataclass, field, fields
from typing import Any

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.studies.settings import Settings
from pyomo_opfcvx.studies.text import encodable

Row = dict[str, Any]

# New columns go last, so that the verdict and the bounds keep their places in a spreadsheet.
_LAST_KEYS = ("loosened", "history", "binding_limits", "conflict")
_RESULT_KEYS = sorted(
    (key.name for key in fields(Certificate) if not key.name.startswith("_")),
    key=_LAST_KEYS.__contains__,
)


@dataclass(frozen=True)
class Run:
    """With only a case, it stands for all the runs of a file that cannot be read."""

    case: str
    relaxation: str | None = None
    load_scale: float | None = None
    scenario: int | None = None

    @property
    def network_key(self) -> str:
        """A file name that is safe, and distinct even where letter case is ignored."""
        key = re.sub(r"[^a-z0-9_-]|^-", "_", self.case.lower())[:60]
        if key != self.case:
            key += "+" + hashlib.sha256(self.case.encode()).hexdigest()[:10]
        if self.load_scale not in (None, 1):
            key += f".load{self.load_scale!r}"
        return f"{key}.scenario{self.scenario}" if self.scenario else key

    @property
    def key(self) -> str:
        return f"{self.network_key}.{self.relaxation}" if self.relaxation else self.network_key

    def row(self, **results: Any) -> Row:
        """Every row has every column. The study's name for the case replaces the file's own."""
        blank = dict.fromkeys([*vars(self), "buses", "branches", *_RESULT_KEYS])
        return blank | results | vars(self)

    def error_row(self, reason: str) -> Row:
        reason = encodable(reason)
        return self.row(verdict="error", reason=reason, zero_duality_gap=False, interrupted=False)


@dataclass(frozen=True)
class Job:
    """A run with its case file's bytes, so that a worker needs no shared file system."""

    run: Run
    settings: Settings
    file_name: str
    content: bytes = field(repr=False)


@dataclass(frozen=True)
class Outcome:
    run: Run
    row: Row
    certificate: bytes | None = field(default=None, repr=False)
    network: bytes | None = field(default=None, repr=False)  # gzipped Egret JSON

    @classmethod
    def error(cls, run: Run, reason: str) -> Outcome:
        return cls(run, run.error_row(reason))


def runs_of(case: str, settings: Settings) -> list[Run]:
    scenarios = range(1, settings.scenarios + 1) or [0]
    crossed = itertools.product(settings.load_scales, scenarios, settings.relaxations)
    return [Run(case, relaxation, scale, scenario) for scale, scenario, relaxation in crossed]

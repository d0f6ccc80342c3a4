"""What `certify`, `bound` and `compare` return."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

from egret.data.model_data import ModelData

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import write_atomically
from pyomo_opfcvx.proof.certificate_file import Evidence, certificate_text
from pyomo_opfcvx.results import Result


@dataclass(eq=False, kw_only=True)
class Certificate(Result):
    """What is proved about a problem's optimum. docs/reference.md describes each attribute."""

    case: str
    verdict: str
    reason: str
    upper_bound: float | None
    lower_bound: float | None
    gap: float | None
    max_violation: float | None
    bound_method: str | None
    zero_duality_gap: bool
    seconds: float
    tol: float
    interrupted: bool
    local_solver: str | None
    problem: dict[str, Any] | None = None
    phase_shifts: dict[str, float] | None = None
    oversatisfaction: dict[str, dict[str, float]] | None = None
    notes: list[str] = field(default_factory=list)
    loosened: list[str] = field(default_factory=list)
    loose_parts: list[dict[str, Any]] = field(default_factory=list, repr=False)
    local_optima: list[dict[str, Any]] | None = field(default=None, repr=False)
    submitted: dict[str, Any] | None = field(default=None, repr=False)
    rank_test: dict[str, Any] | None = field(default=None, repr=False)
    steps: list[dict[str, Any]] = field(default_factory=list, repr=False)
    history: list[dict[str, Any]] = field(default_factory=list, repr=False)
    _solution: Any = field(default=None, repr=False)
    _evidence: Evidence | None = field(default=None, repr=False)

    @cached_property
    def solution(self) -> ModelData | None:
        """The best AC point, as a copy of the network data that holds it.

        For a model with several networks, it is a dictionary of them by block name.
        """
        return self._solution() if callable(self._solution) else self._solution

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that `verify` can recheck from the network data alone."""
        write_atomically(path, self.to_json())

    def to_json(self) -> str:
        """The text of that file: the result, and the evidence for it."""
        if self._evidence is None:
            raise OptionError(
                "only a network's certificate can be saved or verified: this one rests on a Pyomo "
                "model or cost of your own, which `verify` could not rebuild"
            )
        return certificate_text(self.to_dict(), self._evidence)

    def __str__(self) -> str:
        return f"{self.case}: {self.verdict}. {self.reason}"


@dataclass(eq=False, kw_only=True)
class Comparison(Certificate):
    """The best bounds of all formulations, and a row for each."""

    formulations: list[dict[str, Any]] = field(default_factory=list)

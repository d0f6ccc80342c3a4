"""What `certify`, `bound` and `compare` return."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egret.data.model_data import ModelData

from pyomo_opfcvx.certification.explanation.limits import Weights
from pyomo_opfcvx.certification.explanation.solution_files import save_solution
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import write_atomically
from pyomo_opfcvx.presentation.summaries import advice, formulation_table
from pyomo_opfcvx.presentation.summary import printable
from pyomo_opfcvx.proof.certificate_file import Evidence, certificate_text
from pyomo_opfcvx.results import Result

if TYPE_CHECKING:
    from pyomo_opfcvx.certification.explanation.tables import Tables


@dataclass(eq=False, kw_only=True)
class Explained(Result):
    """A result with an operating point to show, or a reason why there is none."""

    binding_limits: list[dict[str, Any]] = field(default_factory=list)
    conflict: list[dict[str, Any]] = field(default_factory=list)
    _solution: Any = None
    _shadow_prices: Weights = field(default_factory=dict)
    _flow_limits: dict[str | None, str] = field(default_factory=dict)  # by block; None for one

    @cached_property
    def solution(self) -> ModelData | None:
        """The best AC point, as a copy of the network data that holds it.

        For a model with several networks, it is a dictionary of them by block name.
        """
        return self._solution() if callable(self._solution) else self._solution

    @cached_property
    def tables(self) -> Tables:
        """The solution as the DataFrames "buses", "generators" and "branches", if any."""
        from pyomo_opfcvx.certification.explanation import tables  # pandas is slow to import

        def of(block: str | None, solution: ModelData) -> Tables:
            return tables.solution_tables(solution, self._flow_limits.get(block, "apparent"))

        if isinstance(self.solution, dict):
            return tables.stacked({block: of(block, s) for block, s in self.solution.items()})
        return {} if self.solution is None else of(None, self.solution)

    @property
    def _why_no_solution(self) -> str:
        if getattr(self, "upper_bound", None) is None:
            return ""
        return ": the model has no network data, so its point is in its own variables"

    def save_solution(self, path: str | PathLike[str]) -> list[Path]:
        """Write Egret JSON, a solved MATPOWER `.m` or CSV tables, by the suffix; list the files."""
        if self.solution is None:
            raise OptionError(f"there is no solution to write to {path}{self._why_no_solution}")
        return save_solution(path, self.solution, self._shadow_prices, lambda: self.tables)


@dataclass(eq=False, kw_only=True)
class Certificate(Explained):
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
    loose_parts: list[dict[str, Any]] = field(default_factory=list)
    local_optima: list[dict[str, Any]] | None = None
    submitted: dict[str, Any] | None = None
    rank_test: dict[str, Any] | None = None
    steps: list[dict[str, Any]] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    _evidence: Evidence | None = None

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that `verify` can recheck from the network data alone."""
        write_atomically(path, self.to_json())

    def to_json(self) -> str:
        """The text of that file: the result, and the evidence for it."""
        assert self._evidence is not None
        return certificate_text(self.to_dict(), self._evidence)

    def __str__(self) -> str:
        next_steps = "".join(f" {step.python}" for step in advice(self))
        return printable(f"{self.case}: {self.verdict}. {self.reason}{next_steps}")


@dataclass(eq=False, kw_only=True)
class Comparison(Certificate):
    """The best bounds of all formulations, and a row for each."""

    formulations: list[dict[str, Any]] = field(default_factory=list)

    def __str__(self) -> str:
        from pyomo_opfcvx.presentation.terminal import as_text  # rich is slow to import

        return f"{super().__str__()}\n\n{as_text(formulation_table(self))}"

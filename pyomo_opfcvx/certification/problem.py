"""What the search needs of a problem. A case and a model differ in nothing else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.candidates import Candidate
from pyomo_opfcvx.certification.relaxation.scaling import ScaledProblem
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.proof.voltage_dual import VoltageDual, VoltageMultipliers
from pyomo_opfcvx.solvers.conic.problem import ConicProblem
from pyomo_opfcvx.solvers.control import Budget

if TYPE_CHECKING:
    from pyomo_opfcvx.certification.search import Search


class Problem(ABC):
    name: str
    notes: list[str]
    graph: Graph
    local_solver: str | None = None  # which IPOPT has run
    integers: Sequence[Any] = ()
    has_zero_gap_test = False
    has_angle_rows = False  # whether `conic` holds the angle limits itself

    # Points: how they are found, and how they are checked.

    @abstractmethod
    def solve_locally(self, start: Any, budget: Budget, **options: Any) -> Candidate:
        """Run IPOPT from a point, or from the problem's own start, and check where it ends."""

    @abstractmethod
    def recover(self, x: Array) -> Candidate:
        """The point that values of `conic`'s variables suggest, feasible or not."""

    @abstractmethod
    def random_start(self, products: Array, random: np.random.Generator) -> Any: ...

    def stored_start(self) -> Any:
        """A point that came with the data, if it is not the usual start."""
        return None

    @abstractmethod
    def zero_margin(self, point: Any) -> float: ...

    @contextmanager
    def keeping_values_on_error(self) -> Iterator[None]:
        """A search that fails must leave what it was given as it was."""
        yield

    # Bounds: what is relaxed, and how a bound on it is proved.

    @property
    @abstractmethod
    def conic(self) -> ConicProblem:
        """The problem with nothing to tie W together. Its first columns are the products.

        Of those, only the |V|² have bounds, and none has a square in the objective.
        """

    @cached_property
    def scaled(self) -> ScaledProblem:
        return ScaledProblem(self.conic, self.graph)

    @property
    @abstractmethod
    def typical_price(self) -> float:
        """What an ordinary amount of power costs: the graph's `power_scale` of it."""

    @property
    @abstractmethod
    def dual(self) -> VoltageDual: ...

    @property
    @abstractmethod
    def domain(self) -> Domain:
        """The ranges that hold every feasible point."""

    @abstractmethod
    def multipliers(self, z: Array, shared: dict[str, Any]) -> VoltageMultipliers:
        """The dual function's argument, from the multipliers of `conic`'s rows and the rest."""

    def zero_gap_proof(self, best: Candidate, losses: list[float]) -> tuple[Any, float] | None:
        """A proof from a local solution's own multipliers, and its bound, if there is one."""
        return None

    @abstractmethod
    def details(self, search: Search) -> dict[str, Any]:
        """The fields of the result that only this kind of problem can fill."""

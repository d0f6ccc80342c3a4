"""A user's Pyomo model, with everything that they have added to it, as the problem of a search."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, Objective

from pyomo_opfcvx.algebra.forms import active_objective
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.candidates import COLD_START, EXACT, USUAL_WIDENING, Candidate
from pyomo_opfcvx.certification.models.details import model_details
from pyomo_opfcvx.certification.models.dual_function import ModelDual, ModelMultipliers
from pyomo_opfcvx.certification.models.integer_ranges import integer_ranges, roundings, within
from pyomo_opfcvx.certification.models.points import ModelPoints
from pyomo_opfcvx.certification.problem import Problem
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.block import OPFBlock
from pyomo_opfcvx.model.formulations import AC
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.notes import problem_notes
from pyomo_opfcvx.network.point import Violation
from pyomo_opfcvx.proof.verdict import ZERO_GAP
from pyomo_opfcvx.relaxing.lifting import lift
from pyomo_opfcvx.solvers.conic.problem import ConicProblem
from pyomo_opfcvx.solvers.control import Budget
from pyomo_opfcvx.solvers.local.ipopt import open_session
from pyomo_opfcvx.solvers.local.session import LocalSession


def model_with_cost(case: Any, cost: Any, options: dict[str, Any]) -> ConcreteModel:
    model = ConcreteModel()
    model.grid = OPFBlock()
    model.grid.build(case, AC(), cost=cost, **options)
    model.cost = Objective(expr=model.grid.cost)
    return model


class ModelProblem(Problem):
    """It changes the values of the model's variables; `points.restore` puts them back."""

    has_angle_rows = True

    def __init__(self, model: Block, hints: dict[str, Any], ipopt_executable: Any = None) -> None:
        """`hints` are the keywords of `lift`."""
        self.model, self.hints, self._executable = model, hints, ipopt_executable
        self.lifting = lifting = lift(model, **hints)
        self.name, self.graph, self.sense = lifting.name, lifting.graph, _sense(model)
        self.integers, self.ranges = lifting.integers, integer_ranges(lifting.integers)
        self._dual, self.points = ModelDual(lifting), ModelPoints(model, lifting)
        self._sessions: dict[bytes, LocalSession] = {}

    def narrowed(self, ranges: Array) -> ModelProblem:
        """The problem with its integers in these ranges, lifted afresh: envelopes and cuts gain."""
        part = copy.copy(self)
        with within(self.integers, ranges):
            part.lifting = lift(self.model, **self.hints)
            part._dual = ModelDual(part.lifting)
        part.graph, part.ranges = part.lifting.graph, ranges
        vars(part).pop("scaled", None)
        return part

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        lifting, notes = self.lifting, []
        if self.sense < 0:
            notes.append("The objective is maximised, so the bounds are on its negative.")
        if self.model.parent_block() is not None:
            notes.append(
                f"This is about block {self.model.name} alone, without the rest of its model."
            )
        if not lifting.is_exact:
            notes.append("The model's own cones were replaced: the bound is on its AC problem.")
        notes += [f"The lower bound leaves out {name}." for name in lifting.dropped]
        notes += lifting.notes
        notes += [
            note
            for n in lifting.networks
            if n.network is not None
            for note in problem_notes(n.network)
        ]
        return list(dict.fromkeys(notes))

    def solve_locally(self, start: Array | None, budget: Budget, **options: Any) -> Candidate:
        """Integers are fixed at roundings of the start, or of a solve with them free."""
        if start is None and self.integers:
            start = self._solve(None, self.ranges, budget, options).point
        if start is not None:
            self.points.write(start)
        values = np.array([variable.value for variable in self.integers], dtype=float)
        found = [
            self._solve(start, np.array([whole, whole]), budget, options)
            for whole in roundings(values, self.ranges)
        ]
        return min(
            found, key=lambda c: (not c.violation.is_tolerable and c.violation.amount, c.cost)
        )

    def _solve(
        self, start: Array | None, ranges: Array, budget: Budget, options: dict[str, Any]
    ) -> Candidate:
        if start is not None:
            self.points.write(start)
        with within(self.integers, ranges, continuous=True):
            if (key := ranges.tobytes()) not in self._sessions:
                self._sessions.clear()
                self._sessions[key] = open_session(self.model, self._executable)
            self.local_solver = self._sessions[key].description
            found = self._sessions[key].solve(budget, scaled := self._scaled(options))
        if not found.variables:
            return Candidate(
                self.points.read(),
                math.inf,
                Violation(math.inf, "the model"),
                status=f"was not run, as {found.message}",
            )
        found.load()
        candidate = replace(self.points.checked(), status=found.stop.value)
        if not found.stop.converged:
            return candidate
        gain = scaled["bound_relax_factor"] * np.abs(found.duals).max(initial=0)
        is_lenient = not candidate.violation.is_tolerable or gain > ZERO_GAP * abs(candidate.cost)
        if is_lenient and options != EXACT and (ranges[0] == ranges[1]).all():
            return self._solve(candidate.point, ranges, budget, EXACT)
        return replace(candidate, multipliers=found)

    def _scaled(self, options: dict[str, Any]) -> dict[str, Any]:
        """IPOPT's tolerances are absolute, and it scales only large slopes, never small ones."""
        options, small = COLD_START | USUAL_WIDENING | options, min(self.graph.power_scale, 1.0)
        slope = min(self.typical_price / self.graph.power_scale, 100.0)
        boost = max(10 / (slope * small), 1.0) * options.get("obj_scaling_factor", 1.0)
        widening = options["bound_relax_factor"] * small
        return options | {"bound_relax_factor": widening, "obj_scaling_factor": boost}

    def recover(self, x: Array) -> Candidate:
        values = self._dual.form.values(x)
        for own, lifted in self.lifting.counterparts:
            if not own.fixed:
                own.set_value(
                    lifted.value if lifted.fixed else values.get(id(lifted), own.value), True
                )
        for variable, (lower, upper) in zip(self.integers, self.ranges.T.tolist()):
            if lower == upper:
                variable.set_value(lower, True)
        self.lifting.set_voltages(x[: self.graph.product_count])
        return self.points.checked()

    def random_start(self, products: Array, random: np.random.Generator) -> Array:
        for variable, _ in self.lifting.counterparts:
            lower, upper = variable.bounds
            if (
                not variable.fixed
                and lower is not None
                and upper is not None
                and 0 < upper - lower < 1e5
            ):
                variable.set_value(random.uniform(lower, upper), True)
        self.lifting.set_voltages(products)
        return self.points.read()

    def zero_margin(self, point: Array) -> float:
        return self.points.zero_margin(point)

    @contextmanager
    def keeping_values_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.points.restore()
            raise

    @property
    def conic(self) -> ConicProblem:
        return self._dual.form.problem

    @property
    def typical_price(self) -> float:
        sizes = np.abs(self.scaled.conic.linear) + self.scaled.conic.squares
        sizes = np.sort(sizes[sizes > 0])
        return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 1.0

    @property
    def dual(self) -> ModelDual:
        return self._dual

    @property
    def domain(self) -> Domain:
        return self._dual.whole

    def multipliers(self, z: Array, shared: dict[str, Any]) -> ModelMultipliers:
        return ModelMultipliers(constraints=z, **shared)

    def details(self, search: Search) -> dict[str, Any]:
        return model_details(self, search)


def _sense(model: Block) -> int:
    if (objective := active_objective(model)) is not None:
        return int(objective.sense)
    advice = "add one, such as Objective(expr=block.cost)"
    if model.parent_block() is None:
        raise ModelError(f"the model has no active objective; {advice}")
    raise ModelError(
        f"block {model.name} has no active objective; pass the whole model, or {advice}"
    )

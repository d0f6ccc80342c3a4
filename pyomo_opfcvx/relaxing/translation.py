"""Sort a model's constraints into those that a relaxation keeps, rewrites, moves or refuses."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyomo.core import Block, Constraint, Objective
from pyomo.core.expr import InequalityExpression

from pyomo_opfcvx.algebra.cones import Cones
from pyomo_opfcvx.algebra.forms import Node, active_constraints, active_objective
from pyomo_opfcvx.algebra.polynomials import find_variable
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.staleness import inputs_of, range_of
from pyomo_opfcvx.relaxing.coupling import Coupling
from pyomo_opfcvx.relaxing.squared_magnitudes import Squaring


class Translation:
    """Works out what must change. Nothing does until `carry_out`."""

    def __init__(self, model: Block, couplings: list[Coupling]) -> None:
        self.refused: dict[int, tuple[Node, str]] = {}  # by id: a component, and the reason
        self._home = {id(v): part for part in couplings for v in part.retired if not v.fixed}
        self._squaring = Squaring([part.magnitudes for part in couplings])
        self._checker = Cones()
        self._rewritten: list[tuple[Node, Node]] = []
        self._moved: list[Node] = []  # constraints that a coupling imposes, or that W cannot see
        replaced = {id(constraint) for part in couplings for constraint in part.replaced}
        for constraint in active_constraints(model):
            if id(constraint) not in replaced:
                self._sort_constraint(constraint)
        if (objective := active_objective(model)) is not None:
            self._sort_objective(objective)
        for part in couplings:
            self._sort_limits(part)

    def retired_variable_in(self, expression: Node) -> Node | None:
        return find_variable(expression, self._home)

    def carry_out(self) -> None:
        for constraint in self._moved:
            if id(constraint) not in self.refused:
                part = self._home[id(self.retired_variable_in(constraint.expr))]
                part.frozen += [constraint, *inputs_of(constraint.expr)]
                # It stays active, so that a user who switches it off later is noticed.
                constraint.set_value(InequalityExpression((0, 1), False))
        for component, expression in self._rewritten:
            component.set_value(expression)
        for component, _ in self.refused.values():
            if component.ctype is Constraint:
                component.deactivate()

    def _sort_constraint(self, constraint: Node) -> None:
        try:
            if (voltage := self.retired_variable_in(constraint.expr)) is None:
                self._checker.add_constraint(constraint)
                return
            part = self._home[id(voltage)]
            if part.angles.take(constraint) or part.magnitudes.take_orientation(constraint):
                self._moved.append(constraint)
            else:
                trial = Constraint(expr=self._squaring.relation(constraint))
                self._rewrite(constraint, trial, self._checker.add_constraint, part)
        except ModelError as refusal:
            reason = str(refusal)
            is_named = f"constraint {constraint.name} " in reason
            self._refuse(constraint, reason if is_named else f"in {constraint.name}, {reason}")

    def _sort_objective(self, objective: Node) -> None:
        """An objective cannot be dropped, so a refusal here is final."""
        if (voltage := self.retired_variable_in(objective.expr)) is None:
            self._checker.add_objective(objective)
        else:
            trial = Objective(expr=self._squaring.rewrite(objective.expr), sense=objective.sense)
            self._rewrite(objective, trial, self._checker.add_objective, self._home[id(voltage)])

    def _rewrite(
        self, original: Node, trial: Node, check: Callable[[Node], object], part: Coupling
    ) -> None:
        frozen, opened = self._squaring.take_dependencies()
        trial.construct()
        what = f"{original.ctype.__name__.lower()} {original.name}"
        if (left := self.retired_variable_in(trial.expr)) is not None:
            raise ModelError(f"{what} uses {left.name} in a way that has no exact form in W")
        try:
            check(trial)
        except ModelError:
            raise ModelError(f"{what} is not convex in the squared voltages") from None
        # Named expressions are rewritten too, so that they still have values after a solve.
        self._rewritten += [(named, self._squaring.rewrite(named.expr)) for named in opened]
        self._rewritten.append((original, trial.expr))
        part.frozen += [*frozen, *opened]
        self._squaring.take_dependencies()  # the same ones, met again

    def _sort_limits(self, part: Coupling) -> None:
        part.angles.settle()
        for source in [*part.magnitudes.refused, *part.angles.refused]:
            self._refuse(source, f"{_describe(source)} has no exact form in W")
        for variable in part.retired:
            if not variable.fixed and not variable.is_continuous():
                self._refuse(variable, f"the integer domain of {variable.name} has no form in W")
            if part.site.has_cones and range_of(variable) != (-math.inf, math.inf):
                self._refuse(variable, f"{_describe(variable)} goes with the earlier cones")
        for found in part.angles.ranges.values():
            for source in () if found.is_convex else found.sources:
                if not part.is_limit_of_the_data(source):
                    width = math.degrees(found.upper - found.lower)
                    self._refuse(
                        source,
                        f"{_describe(source)} leaves an angle a range of {width:.4g}°, and only "
                        "one of at most 180° is convex in W",
                    )

    def _refuse(self, component: Node, reason: str) -> None:
        self.refused.setdefault(id(component), (component, reason))


def _describe(source: Node) -> str:
    if source.ctype is Constraint:
        return f"constraint {source.name}"
    return f"the {'fixed value' if source.fixed else 'range'} of {source.name}"

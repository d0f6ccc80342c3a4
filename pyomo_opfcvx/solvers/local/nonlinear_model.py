"""Compile a smooth Pyomo model to sparse matrices over its variables and nonlinear terms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Suffix
from pyomo.core.base.var import VarData
from pyomo.core.expr import PowExpression

from pyomo_opfcvx.algebra.forms import (
    Columns,
    Form,
    active_constraints,
    active_objective,
    constant_value,
    is_constant,
    to_matrix,
)
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.solvers.local.program import Iterate, Program
from pyomo_opfcvx.solvers.local.templates import NotSmooth, Templates
from pyomo_opfcvx.solvers.presolve import Substitution, defined_variable


class NonlinearModel:
    """A Pyomo model as a `program`.

    Defined variables are substituted out, and constraints with no variable are set aside.
    """

    def __init__(self, model: Block) -> None:
        self._block = model
        with PauseGC():
            self.columns = Columns()
            self.templates = Templates(self.columns)
            self.constraints = list(active_constraints(model))
            self.objective = active_objective(model)
            self.sense = 1 if self.objective is None else int(self.objective.sense)
            cost = (
                Form()
                if self.objective is None
                else self.columns.form(self.objective.expr, self.sense)
            )
            compiled = [
                (cost, -np.inf, np.inf),
                *map(self.columns.constraint_form, self.constraints),
            ]
            forms, lower, upper = zip(*compiled)
            terms = [
                self._term_row(*pair) for pair in zip(forms, [self.objective, *self.constraints])
            ]
            self.columns.refuse_discrete("IPOPT")
            linear, offset = to_matrix(forms, len(self.columns))
            nonlinear = to_matrix(terms, self.templates.term_count)[0]
        self._full = sp.hstack([linear, nonlinear], format="csr")
        self._box = self.columns.bounds()
        self.substitution = self._find_substitution(offset, np.array(lower))
        kept = self.substitution.kept_rows
        rows, offset = self.substitution.apply(self._full[kept], offset[kept])
        limits = np.array([lower, upper])[:, kept]
        self.free = self.substitution.kept_columns[
            self.substitution.kept_columns < len(self.columns)
        ]
        renumbered = np.zeros(len(self.columns), dtype=int)
        renumbered[self.free] = np.arange(len(self.free))
        shapes = [template.compiled(renumbered) for template in self.templates.by_shape.values()]
        box = np.array(self._box)[:, self.free]
        whole = Program(rows, offset, shapes, box, limits[:, 1:])
        self._live = np.append(True, ~whole.is_constant)
        self.program = replace(
            whole,
            rows=rows[self._live],
            offset=offset[self._live],
            row_limits=whole.row_limits[:, ~whole.is_constant],
        )
        impossible = [self.constraints[k - 1] for k in kept[1:][whole.impossible[0]]]
        impossible += [self.columns.variables[k] for k in self.free[whole.impossible[1]]]
        self.impossible = impossible[0] if impossible else None

    @property
    def variables(self) -> list[Any]:
        return self.columns.variables

    def start(self) -> Iterate:
        """The current values, and the multipliers in the warm-start suffixes; zero if missing."""
        variables = [self.variables[k] for k in self.free]
        rows = self.substitution.kept_rows[self._live][1:]
        lower, upper = (np.abs(self._exported(f"ipopt_z{s}_in", variables)) for s in "LU")
        return Iterate(
            np.nan_to_num(np.array([variable.value for variable in variables], dtype=float)),
            -self.sense * self._exported("dual", [self.constraints[k - 1] for k in rows]),
            upper - lower,
        )

    def _exported(self, name: str, components: list[Any]) -> Array:
        suffix = self._block.component(name)
        if not (isinstance(suffix, Suffix) and suffix.active and suffix.export_enabled()):
            return np.zeros(len(components))
        found = [suffix.get(c, suffix.get(c.parent_component())) for c in components]
        return np.nan_to_num(np.array(found, dtype=float))

    def values(self, x: Array, terms: Array) -> Array:
        return self.substitution.values(np.concatenate([x, terms]))[: len(self.columns)]

    def duals(self, multipliers: Array) -> Array:
        """Pyomo's duals of all constraints, from IPOPT's multipliers of the live rows."""
        kept = np.zeros(len(self._live))
        kept[self._live] = -np.concatenate([[1.0], multipliers])
        gradient = np.zeros(self._full.shape[1])
        return self.sense * self.substitution.multipliers(self._full, gradient, kept)[1:]

    def _term_row(self, form: Form, owner: Any) -> Form:
        try:
            numbers = [self.templates.add(node) for _, node in form.terms]
        except NotSmooth as reason:
            raise ModelError(f"IPOPT cannot handle {owner.name}: {reason}") from None
        return Form(numbers, [coefficient for coefficient, _ in form.terms])

    def _find_substitution(self, offset: Array, right_side: Array) -> Substitution:
        inside_terms = np.zeros(len(self.columns), dtype=bool)
        for template in self.templates.by_shape.values():
            inside_terms[np.ravel(template.columns)] = True
        unlimited = np.isinf(self._box[0]) & np.isinf(self._box[1])
        definitions = []
        for row, constraint in enumerate(self.constraints, start=1):
            if (variable := defined_variable(constraint)) is not None:
                column = self.columns.position[id(variable)]
                if not inside_terms[column] and (unlimited[column] or _bounds_follow(constraint)):
                    definitions.append((row, column))
        rows, columns = np.array(definitions, dtype=int).reshape(-1, 2).T
        residual = offset - np.where(np.isfinite(right_side), right_side, 0)
        return Substitution.find(self._full, residual, rows, columns)


def _bounds_follow(definition: Any) -> bool:
    """Whether, in `y == x**2`, the bounds on x already keep y within its own."""
    square, power = definition.expr.args
    if not isinstance(power, PowExpression) or not isinstance(root := power.args[0], VarData):
        return False
    if root.fixed or not is_constant(power.args[1]) or constant_value(power.args[1]) != 2:
        return False
    (low, high), (least, most) = root.bounds, square.bounds
    if low is None or low < 0 or (least is not None and low * low < least):
        return False
    return most is None or (high is not None and high * high <= most)

"""Give a program to an IPOPT executable, by way of a Pyomo model and its NL file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_opfcvx.solvers.control import Budget
from pyomo_opfcvx.solvers.local.ipopt_executable import ExecutableSession
from pyomo_opfcvx.solvers.local.program import Iterate, Program, ProgramSolution


class ExecutableSolver:
    """It starts from a point only, and takes no multipliers."""

    def __init__(self, program: Program, executable: Path) -> None:
        with PauseGC():
            self._model = _pyomo_model(program)
        self._session = ExecutableSession(self._model, executable)

    def solve(
        self, start: Iterate, budget: Budget, options: Mapping[str, Any], tee: bool = False
    ) -> ProgramSolution:
        model = self._model
        for variable, value in zip(model.x.values(), start.x.tolist()):
            variable.set_value(value, True)
        found = self._session.solve(budget, options, tee)
        x, on_bounds = start.x.copy(), np.zeros(len(start.x))
        columns = [variable.index() for variable in found.variables]
        x[columns], on_bounds[columns] = found.values, -found.reduced_costs
        last = Iterate(x, -found.dual_reader()(model.rows.values()), on_bounds)
        return ProgramSolution(found.stop, found.message, found.iterations, last)


def _pyomo_model(program: Program) -> pyo.ConcreteModel:
    model, rows = pyo.ConcreteModel(), program.rows
    box, limits = (
        [[None if math.isinf(end) else end for end in pair] for pair in bounds.T.tolist()]
        for bounds in (program.box, program.row_limits)
    )
    model.x = pyo.Var(range(program.width), bounds=lambda _, k: tuple(box[k]))
    columns = np.empty(rows.shape[1], dtype=object)
    for k, variable in model.x.items():
        columns[k] = variable
    for terms in program.terms:
        for number, at, p in zip(terms.numbers, terms.columns, terms.parameters.astype(object)):
            columns[program.width + number] = terms.formula(columns[at], p, pyo)

    def body(row: int) -> Any:
        span = slice(*rows.indptr[row : row + 2])
        pairs = zip(rows.data[span].tolist(), columns[rows.indices[span]])
        return pyo.quicksum((a * column for a, column in pairs), float(program.offset[row]))

    model.cost = pyo.Objective(expr=body(0))
    model.rows = pyo.Constraint(
        range(len(limits)), rule=lambda _, k: (limits[k][0], body(k + 1), limits[k][1])
    )
    return model

"""Newton's equations, reduced to the variables and the equations' multipliers.

A direction solves

    P dx - A' dz = -dual,    A dx - ds = -primal,    W ds + inverse(W') dz = aim,

where ds is zero in the equations' rows E. Eliminating the cones' ds and dz leaves the
quasi-definite matrix [P + A' W' W A, E'; E, 0].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.interior.cones.product import ProductCone
from pyomo_opfcvx.solvers.interior.linear.factorisation import Factorisation
from pyomo_opfcvx.solvers.interior.linear.rows import Rows
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis
from pyomo_opfcvx.solvers.interior.standard_form import StandardForm
from pyomo_opfcvx.solvers.interior.threads import Team


class Residuals(NamedTuple):
    dual: Array
    primal: Array
    scaled: Array  # W primal

    def times(self, dual: float, primal: float) -> Residuals:
        return Residuals(dual * self.dual, primal * self.primal, primal * self.scaled)


class Direction:
    """Its parts share one array, so that directions are quick to combine."""

    def __init__(self, width: int, height: int) -> None:
        self.all = np.zeros(width + 4 * height)
        self.x = self.all[:width]
        self.z, self.s, self.scaled_z, self.scaled_s = self.all[width:].reshape(4, height)
        self.tau = self.kappa = 0.0


class NewtonSystem:
    def __init__(
        self, form: StandardForm, cones: ProductCone, analysis: Analysis, team: Team
    ) -> None:
        self.form, self.cones, self._equations = form, cones, form.equations
        self._height, self._width = height, width = form.matrix.shape
        self.rows, self.columns = Rows(form.matrix), Rows(form.matrix.T)
        self.sizes = self.rows.absolute()
        self.row_sizes = self.sizes.times(np.ones(width), form.offset, 0.0, np.empty(height))
        self.row_sizes[self.row_sizes == 0] = 1.0
        cones.place(analysis)
        self._signs = signs = np.repeat([1.0, -1.0], [width, form.equations])
        if (blocks := cones.blocks) is None:
            held = sp.csr_array((0, width)), np.zeros(0, dtype=np.int64), np.zeros(0)
        else:
            held = blocks.rows, blocks.sides, blocks.metrics
        self._factors = Factorisation(analysis, *held, signs, team)
        entries = form.matrix[: form.equations].tocoo()
        self._coefficients = entries.data
        self._coefficient_targets = analysis.targets(width + entries.row, entries.col)
        self._diagonal_targets = analysis.targets(*np.tile(np.arange(len(signs)), (2, 1)))
        self._hessian, self._vector = np.zeros(width), np.empty(len(signs))
        self._for_x, self._for_equations = self._vector[:width], self._vector[width:]
        self._direction = Direction(width, height)
        self.factorisations = self.solves = 0

    def factorise(self, hessian: Array, damping: Array, caution: float = 1.0) -> None:
        """`damping` goes on the diagonal of the factors alone, so that free variables have pivots.
        If it goes on to the equations, it keeps the multipliers of dependent ones from drifting."""
        self._hessian, panels = hessian, self._factors.panels
        panels.fill(0.0)
        panels[self._coefficient_targets] = self._coefficients
        diagonal = self._signs[: len(damping)] * damping
        diagonal[: self._width] += hessian
        panels[self._diagonal_targets[: len(damping)]] = diagonal
        self.cones.add_hessian(panels)
        self._factors.factorise(caution)
        self.factorisations += 1

    def residuals(self, dual: Array, primal: Array) -> Residuals:
        return Residuals(dual, primal, self.cones.scale(primal, np.zeros(self._height)))

    def direction(self, residuals: Residuals, aim: Array, whole: bool = True) -> Direction:
        """It is overwritten by the next. Unless `whole`, it lacks the cones' dz."""
        d, cones, count = self._direction, self.cones, self._equations
        d.z[:count] = d.scaled_s[:count] = d.tau = d.kappa = 0.0
        cones.unscale(np.subtract(aim, residuals.scaled, out=d.scaled_z), d.z)
        self.columns.times(d.z, residuals.dual, -1.0, self._for_x)
        np.negative(residuals.primal[:count], out=self._for_equations)
        self._solve(d)
        self.rows.times(d.x, residuals.primal, 1.0, d.s)
        np.subtract(aim, cones.scale(d.s, d.scaled_s), out=d.scaled_z)
        if whole:
            cones.unscale(d.scaled_z, d.z)
        return d

    def refine(
        self, d: Direction, dual: Array, weights: Array, allowed: float, most: int
    ) -> tuple[float, float]:
        """Correct a direction until its errors' weighted sum is allowed. Returns that sum before
        and after.

        This is the method of conjugate residuals, with the factors as its preconditioner. It often
        gains nothing for several rounds, while it learns the few pivots that are wrong.
        """
        error = self._errors(d, dual) * weights
        earlier: list[tuple[Array, Array]] = []
        size = first = float(np.abs(error).sum())
        while size > allowed and len(earlier) < most:
            correction = self._correction(error / weights)
            step, effect = correction.all, self._errors(correction, 0.0) * weights
            for other_step, other_effect in earlier:
                overlap = effect @ other_effect
                step -= overlap * other_step
                effect -= overlap * other_effect
            if not 0 < (norm := np.linalg.norm(effect)) < np.inf:
                break
            step /= norm
            effect /= norm
            earlier.append((step, effect))
            length = error @ effect
            d.all -= length * step
            error -= length * effect
            size = float(np.abs(error).sum())
        return first, size

    def _errors(self, d: Direction, dual: Array | float) -> Array:
        """In the dual equations, then in the primal ones. The rest hold by construction."""
        self.columns.times(d.z, self._hessian * d.x + dual, -1.0, self._for_x)
        np.negative(d.s[: self._equations], out=self._for_equations)
        return self._vector

    def _correction(self, errors: Array) -> Direction:
        d = Direction(self._width, self._height)
        self._vector[:] = errors
        self._solve(d)
        self.rows.times(d.x, d.s, 0.0, d.s)
        np.negative(self.cones.scale(d.s, d.scaled_s), out=d.scaled_z)
        self.cones.unscale(d.scaled_z, d.z)
        return d

    def _solve(self, d: Direction) -> None:
        self.solves += 1
        self._factors.solve(self._vector)
        d.x[:] = self._for_x
        np.negative(self._for_equations, out=d.z[: self._equations])

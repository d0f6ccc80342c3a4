"""All of a problem's cones as one."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.interior.cones.interface import Cones, Move
from pyomo_opfcvx.solvers.interior.cones.nonnegative import NonnegativeCones
from pyomo_opfcvx.solvers.interior.cones.second_order import SecondOrderCones
from pyomo_opfcvx.solvers.interior.cones.semidefinite import SemidefiniteCones
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis
from pyomo_opfcvx.solvers.interior.standard_form import StandardForm
from pyomo_opfcvx.solvers.interior.threads import Team


class ProductCone:
    """The interface is `Cones`, but results are returned. The equations' rows are left alone."""

    def __init__(self, form: StandardForm, team: Team) -> None:
        matrix, first = form.matrix, form.equations + form.inequalities
        self._height = matrix.shape[0]
        self._families: list[Cones] = [NonnegativeCones(matrix, form.equations, form.inequalities)]
        if len(form.cone_sizes):
            self._families.append(SecondOrderCones(matrix, first, form.cone_sizes))
        self.blocks = None
        if form.bases:
            first += int(form.cone_sizes.sum())
            self.blocks = SemidefiniteCones(matrix, first, form.bases, team)
            self._families.append(self.blocks)
        self.degree = sum(family.degree for family in self._families)
        self.elements = sp.vstack([family.elements for family in self._families], format="csr")
        self.point = np.zeros(self._height)  # λ
        self._state = [self.point, *(part for f in self._families for part in f.scaling)]

    def place(self, analysis: Analysis) -> None:
        for family in self._families:
            family.place(analysis)

    def start(self, sizes: Array) -> tuple[Array, Array]:
        s, z = np.zeros((2, self._height))
        for family in self._families:
            family.start(sizes, s, z, self.point)
        return s, z

    def save(self) -> list[Array]:
        return [part.copy() for part in self._state]

    def restore(self, saved: list[Array]) -> None:
        for part, copy in zip(self._state, saved):
            part[:] = copy

    def magnitudes(self, scaled: Array) -> Array:
        out = np.zeros(self._height)
        for family in self._families:
            family.magnitudes(scaled, out)
        return out

    def rescale(self, s: Array, z: Array, move: Move) -> bool:
        return all(family.rescale(s, z, move, self.point) for family in self._families)

    def scale(self, vector: Array, out: Array) -> Array:
        for family in self._families:
            family.scale(vector, out)
        return out

    def unscale(self, vector: Array, out: Array) -> Array:
        for family in self._families:
            family.unscale(vector, out)
        return out

    def add_hessian(self, panels: Array) -> None:
        for family in self._families:
            family.add_hessian(panels)

    def longest_step(self, direction: Array, limit: float) -> float:
        for family in self._families:
            limit = family.longest_step(self.point, direction, limit)
        return limit

    def aim(self, slack: Array, multiplier: Array, mu: float, out: Array) -> Array:
        for family in self._families:
            family.aim(self.point, slack, multiplier, mu, out)
        return out

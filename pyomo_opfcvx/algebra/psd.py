"""Positive semidefinite constraints for any Pyomo model.

A PSD constraint is an ordinary Constraint that reads "smallest eigenvalue >= 0". Pyomo therefore
clones, pickles and deactivates it as usual, and a solver that does not know the eigenvalue node
fails on it. Some solver interfaces would skip a new component type without a word.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import isqrt
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.constraint import IndexedConstraint, ScalarConstraint
from pyomo.core.base.initializer import Initializer, InitializerBase
from pyomo.core.expr import InequalityExpression, NumericExpression, NumericValue
from pyomo.core.expr.compare import compare_expressions
from pyomo.repn import ampl, standard_repn
from pyomo.repn.linear import LinearRepnVisitor
from pyomo.repn.quadratic import QuadraticRepnVisitor

from pyomo_opfcvx.algebra.forms import Columns, Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError


class PSDConstraintEigenvalue(NumericExpression):
    """The smallest eigenvalue of a Hermitian matrix.

    Its arguments are the diagonal, then the real parts above it by rows, then (unless the matrix
    is real) the imaginary parts in the same order. Solvers that refuse it print the class name.
    """

    # Pyomo 6.10 has a slot of this name in the base class, and cloning fails unless it is set.
    __slots__ = ("_args_", "is_complex", "scaling")
    PRECEDENCE = None

    def __init__(self, entries: Sequence[Node], is_complex: bool, scaling: Array | None) -> None:
        self._args_, self.is_complex, self.scaling = tuple(entries), is_complex, scaling

    @property
    def args(self) -> tuple[Node, ...]:
        return self._args_

    @property
    def side(self) -> int:
        count = len(self._args_)
        return isqrt(count) if self.is_complex else isqrt(2 * count)

    def nargs(self) -> int:
        return len(self._args_)

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "smallest_eigenvalue"

    def create_node_with_local_data(self, args: Sequence[Node], classtype: Any = None) -> Node:
        return PSDConstraintEigenvalue(args, self.is_complex, self.scaling)

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        return f"{self.getname()}({', '.join(values)})"

    def _compute_polynomial_degree(self, degrees: Sequence[int | None]) -> int | None:
        return 0 if all(degree == 0 for degree in degrees) else None

    def _apply_operation(self, values: Sequence[float]) -> float:
        side, above = self.side, np.triu_indices(self.side, 1)
        matrix = np.diag(np.array(values[:side], dtype=complex))
        matrix[above] = values[side : side + len(above[0])]
        if self.is_complex:
            matrix[above] += 1j * np.array(values[side + len(above[0]) :])
        return float(np.linalg.eigvalsh(matrix, UPLO="U")[0])


def _refuse_to_write(*_: Any) -> None:
    raise ModelError(
        "the model has a PSD constraint (smallest_eigenvalue >= 0), which this file format or "
        "solver cannot express; solve it with opfcvx.interior, opfcvx.clarabel or opfcvx.mosek"
    )


# Pyomo's writers take a node that they do not know for a bug of their own.
for _handlers in (
    getattr(ampl, "_operator_handles", {}),
    getattr(standard_repn, "_repn_collectors", {}),
    LinearRepnVisitor.exit_node_dispatcher,
    QuadraticRepnVisitor.exit_node_dispatcher,
):
    _handlers[PSDConstraintEigenvalue] = _refuse_to_write


def psd_relation(entries: Sequence[Node], is_complex: bool, scaling: Array | None) -> Node:
    return InequalityExpression((0, PSDConstraintEigenvalue(entries, is_complex, scaling)), False)


class PSDConstraint(Constraint):
    """Require the Hermitian matrix `real + j imag` to be positive semidefinite.

    `real` and `imag` are square nested lists or arrays of linear expressions, or rules that
    return them; `expr` and `rule` are other names for `real`. Entries below the diagonal may be
    None. `scaling` is an invertible matrix T: solvers then impose T M T* >= 0, which is the same
    set, and can be far better conditioned.
    """

    def __new__(cls, *sets: Any, **keywords: Any) -> PSDConstraint:
        if cls is PSDConstraint:
            cls = IndexedPSDConstraint if sets else ScalarPSDConstraint
        return super().__new__(cls)

    def __init__(self, *sets: Any, imag: Any = None, scaling: Any = None, **keywords: Any) -> None:
        given = [keywords.pop(name) for name in ("real", "expr", "rule") if name in keywords]
        if len(given) != 1:
            raise ModelError("PSDConstraint needs its matrix once, as real=, expr= or rule=")
        super().__init__(*sets, rule=_MatrixRule(given[0], imag, scaling), **keywords)


class ScalarPSDConstraint(PSDConstraint, ScalarConstraint):
    pass


class IndexedPSDConstraint(PSDConstraint, IndexedConstraint):
    pass


class MinorConstraint(IndexedConstraint):
    """2x2 PSD blocks written as c² + s² <= u v, which any quadratic solver takes.

    `scaling` maps an index to the T of `PSDConstraint`, for the matrix [[u, c + js], [c - js, v]].
    """

    def __init__(self, *sets: Any, scaling: dict[Any, Array], **keywords: Any) -> None:
        super().__init__(*sets, **keywords)
        self.scaling = scaling


class _MatrixRule(InitializerBase):
    __slots__ = ("parts",)

    def __init__(self, *parts: Any) -> None:
        self.parts = [Initializer(part) if _is_rule(part) else part for part in parts]

    def __call__(self, block: Any, index: Any) -> Node:
        real, imag, scaling = (
            part(block, index) if isinstance(part, InitializerBase) else part for part in self.parts
        )
        if real is Constraint.Skip:
            return real
        if not isinstance(real, Sequence | np.ndarray):
            raise ModelError("PSDConstraint: real must be a square list of rows")
        side = len(real)
        entries = _upper_triangle(real, side, "real", 1.0)
        if imag is not None:
            entries += _upper_triangle(imag, side, "imag", -1.0)[side:]
        if scaling is not None:
            scaling = np.array(scaling, dtype=complex)
            well_formed = scaling.shape == (side, side) and np.isfinite(scaling).all()
            if not well_formed or np.linalg.matrix_rank(scaling) < side:
                raise ModelError(
                    f"PSDConstraint: scaling must be an invertible {side}x{side} matrix"
                )
            if imag is None and scaling.imag.any():
                raise ModelError("PSDConstraint: a real matrix needs a real scaling")
        return psd_relation(entries, imag is not None, scaling)


def _is_rule(part: Any) -> bool:
    return callable(part) and not hasattr(part, "is_indexed")


def _upper_triangle(matrix: Any, side: int, name: str, symmetry: float) -> list[Node]:
    """The diagonal, then the entries above it, after checking those below against them."""
    try:
        rows = [[e.item() if isinstance(e, np.generic) else e for e in row] for row in matrix]
    except TypeError:
        rows = []
    if not side or len(rows) != side or any(len(row) != side for row in rows):
        raise ModelError(f"PSDConstraint: {name} must be a square list of rows, {side} by {side}")
    above = list(zip(*np.triu_indices(side, 1)))
    for i, j in [(k, k) for k in range(side)] + above:
        upper, lower = rows[i][j], rows[j][i]
        if upper is None and i == j and symmetry < 0:
            continue
        if not _is_real(upper) or not (lower is None or _is_real(lower)):
            cell = f"[{j}][{i}]" if _is_real(upper) else f"[{i}][{j}]"
            raise ModelError(f"PSDConstraint: {name}{cell} must be a real expression")
        if lower is not None and not _mirrors(upper, lower, symmetry):
            sign = "" if symmetry > 0 else "minus "
            raise ModelError(
                f"PSDConstraint: the matrix is not Hermitian, as {name}[{j}][{i}] is not "
                f"{sign}{name}[{i}][{j}]; use the same expression, or None below the diagonal"
            )
    return [rows[k][k] for k in range(side)] + [rows[i][j] for i, j in above]


def _is_real(entry: Any) -> bool:
    return isinstance(entry, Real | NumericValue) and not isinstance(entry, bool)


def _mirrors(upper: Node, lower: Node, symmetry: float) -> bool:
    if symmetry > 0 and (upper is lower or compare_expressions(upper, lower)):
        return True
    columns = Columns()
    first, second = columns.form(upper), columns.form(lower, -symmetry)
    size = max(map(abs, [first.constant, *first.values]))
    difference = first.add(second)
    leftovers = [difference.constant, *difference.merged().values()]
    return not difference.terms and max(map(abs, leftovers)) <= 1e-12 * size

"""What the method needs from a family of cones.

Each family has a Nesterov-Todd scaling W, which takes the slack s and the multiplier z to one
point: W s = inverse(W') z = λ. Every vector spans all the problem's rows, and a family reads and
writes its own.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis


class Move(NamedTuple):
    """A step that has just been taken: the scaled directions of s and z, and their lengths."""

    slack: Array
    multiplier: Array
    primal: float
    dual: float


class Cones(Protocol):
    degree: int
    scaling: tuple[Array, ...]  # all that holds W, which is changed in place
    elements: Sparse  # a row for each cone, which lists the variables in it

    def place(self, analysis: Analysis) -> None:
        """Find where the Hessian's entries go."""

    def start(self, sizes: Array, s: Array, z: Array, point: Array) -> None:
        """Begin on the central path with μ = 1, and with each cone's s as large as its entry of
        `sizes`, which is read at the cone's first row."""

    def magnitudes(self, scaled: Array, out: Array) -> None:
        """At each cone's first row, the size of its part of a vector, where the identity has 1."""

    def rescale(self, s: Array, z: Array, move: Move, point: Array) -> bool:
        """Bring W and λ up to date. False if rounding has put s or z on the boundary."""

    def scale(self, vector: Array, out: Array) -> None:
        """W times a vector."""

    def unscale(self, vector: Array, out: Array) -> None:
        """W' times a vector."""

    def add_hessian(self, panels: Array) -> None:
        """Add A' W' W A to the matrix that is about to be factorised."""

    def longest_step(self, point: Array, direction: Array, limit: float) -> float:
        """How far λ can go along a scaled direction, up to a limit."""

    def aim(self, point: Array, slack: Array, multiplier: Array, mu: float, out: Array) -> None:
        """What the next scaled directions must add up to, to reach the central path at μ despite
        the product of the given ones: λ \\ (μ e - slack ∘ multiplier) - λ."""

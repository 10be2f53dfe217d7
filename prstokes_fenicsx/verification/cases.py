"""The two test cases of section 6 of the paper, for the law A(Q) = |Q|^(r-2) Q."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from prstokes_fenicsx._base.parallel import total
from prstokes_fenicsx._base.types import Expr
from prstokes_fenicsx.equations.methods import METHODS
from prstokes_fenicsx.loads import BodyForce, Load, PointForces, StressLoad
from prstokes_fenicsx.meshes.cells import Cells
from prstokes_fenicsx.solution import Solution
from prstokes_fenicsx.verification.cut import left_fractions, line_rule


class Rates(NamedTuple):
    """Orders of convergence."""

    velocity: float
    pressure: float


class Case(ABC):
    """The vortex u = |x|^α (y, -x) and a pressure, on the paper's mesh T_level of a square.

    Attributes:
        title: The paper's name for the case.
        alpha: The exponent α.
        side: The interval whose square is the domain.
        msh: The mesh of 2^level squares a side, each cut by both diagonals.
        velocity: The exact velocity, in UFL.
    """

    title: ClassVar[str]
    alpha: ClassVar[float]
    side: ClassVar[tuple[float, float]]

    def __init__(self, comm: MPI.Comm, level: int, r: float) -> None:
        self.r, self.n = r, 2**level
        box = [np.full(2, end) for end in self.side]
        self.msh = mesh.create_rectangle(
            comm, box, [self.n, self.n], diagonal=mesh.DiagonalType.crossed
        )
        x = ufl.SpatialCoordinate(self.msh)
        self._radius = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
        self.velocity = self._radius**self.alpha * ufl.as_vector([x[1], -x[0]])

    def load(self, method: str) -> Load:
        """The load for which :attr:`velocity` and the pressure solve the method's equation.

        Continuous test functions take ∫ (A - p I) : ∇v. With broken gradients that would be
        another method, and a pressure-robust one, so ``"standard"`` takes the true -div A + ∇p.
        """
        Q = METHODS[method].strain(self.velocity, self.velocity)
        A = ufl.inner(Q, Q) ** (self.r / 2 - 1) * Q
        if METHODS[method].tested == "cr":
            return BodyForce(-ufl.div(A)) + self._pressure_gradient()
        return StressLoad(A - self._weak_pressure() * ufl.Identity(2))

    @classmethod
    def rates(cls, method: str, r: float) -> Rates:
        """The orders that the paper predicts.

        For ``"conforming"``, the velocity's is the smoothness of F(Du) ~ |x|^(αr/2), up to two.
        """
        standard, pressure = cls._pressure_limits(r / (r - 1))
        special = {"standard": standard, "conforming": min(2.0, 1 + cls.alpha * r / 2)}
        return Rates(special.get(method, 1.0), pressure)

    @abstractmethod
    def pressure_error(self, solution: Solution) -> float:
        """The error in L^r', with both means removed."""

    @abstractmethod
    def _weak_pressure(self) -> Expr:
        """The pressure, or a function with the same cell means."""

    @abstractmethod
    def _pressure_gradient(self) -> Load:
        """∇p as a distribution."""

    @staticmethod
    @abstractmethod
    def _pressure_limits(conjugate: float) -> Rates:
        """The orders that the pressure's smoothness allows ``"standard"``, given r'."""


class PowerCase(Case):
    """Test case 1: p = η |x|^γ, which is only just in W^{1,r'}."""

    title = "Test case 1 (power functions)"
    alpha = 0.01
    side = (-1.0, 1.0)

    def pressure_error(self, solution: Solution) -> float:
        """The error in L^r', with both means removed."""
        return solution.pressure_error(self._weak_pressure())

    def _weak_pressure(self) -> Expr:
        eta, gamma = 0.01 if self.r < 2 else 1.0, 2 / self.r - 1 + 0.01
        return eta * self._radius**gamma

    def _pressure_gradient(self) -> Load:
        return BodyForce(ufl.grad(self._weak_pressure()))

    @staticmethod
    def _pressure_limits(conjugate: float) -> Rates:
        return Rates(min(1.0, conjugate / 2), min(1.0, 2 / conjugate))


class JumpCase(Case):
    """Test case 2: p jumps from -3/2 to 3 across x = 2/3, a line that no mesh resolves."""

    title = "Test case 2 (jumping pressure)"
    alpha = 0.5
    side = (0.0, 1.0)

    LINE, LEFT, RIGHT = 2 / 3, -1.5, 3.0

    def __init__(self, comm: MPI.Comm, level: int, r: float) -> None:
        super().__init__(comm, level, r)
        self._cells = Cells(self.msh)
        left = left_fractions(self._cells.corners, self.LINE)
        self._fractions = np.column_stack([left, 1 - left])

    def pressure_error(self, solution: Solution) -> float:
        """The error in L^r', with both means removed. It is constant on each part of a cell."""
        cells, conjugate = self._cells, self.r / (self.r - 1)
        areas = cells.volumes[:, None] * self._fractions
        p = solution.p.x.array[solution.p.function_space.dofmap.list[: cells.count]]
        miss = np.array([self.LEFT, self.RIGHT]) - p
        miss -= total(cells.comm, areas * miss) / cells.volume
        return total(cells.comm, areas * np.abs(miss) ** conjugate) ** (1 / conjugate)

    def _weak_pressure(self) -> Expr:
        # A test function's divergence is constant on each cell, so the means give ∫ p div v.
        return self._cells.function(self._fractions @ [self.LEFT, self.RIGHT], "pressure")

    def _pressure_gradient(self) -> Load:
        points, weights = line_rule(self.n, self.LINE)
        return PointForces(points, np.outer(weights, [self.RIGHT - self.LEFT, 0.0]))

    @staticmethod
    def _pressure_limits(conjugate: float) -> Rates:
        return Rates(0.5, 1 / conjugate)


CASES: dict[str, type[Case]] = {"power": PowerCase, "jump": JumpCase}

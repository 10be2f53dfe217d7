"""The two blocks of the fieldsplit, each a fixed symmetric positive definite operator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from petsc4py import PETSc

from prstokes_fenicsx._parallel import largest, total
from prstokes_fenicsx._petsc import Owner
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.methods.interface import Matrices, Tangent

import os
def T(name, default):
    return type(default)(os.environ.get("T_" + name, default))


class Linearisation(NamedTuple):
    """The linear problem of one step.

    Attributes:
        tangents: The linear laws.
        scale: The factor that brings the matrix entries near one, whatever the units.
        nu: The mean of ν on each cell, times ``scale``.
        stiffness: The matrix of the tangents, times ``scale``.
        singular: Whether a rigid motion is free.
    """

    tangents: Sequence[Tangent]
    scale: float
    nu: Reals
    stiffness: PETSc.Mat
    singular: bool


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}


class Preconditioner(Owner):
    """What both kinds share. The costly part is rebuilt only when the viscosity has moved.

    Attributes:
        options: The defaults of the velocity block.
        weights: The diagonal of the pressure block.
        velocity: The matrix that PETSc builds the velocity block from.
        fresh: Whether the costly part belongs to the present linearisation.
    """

    name: ClassVar[str]
    options: dict[str, Any]
    weights: Reals
    velocity: PETSc.Mat

    def __init__(self, matrices: Matrices) -> None:
        super().__init__()
        self._matrices, self._cells = matrices, matrices.cells
        self._built_for: Reals | None = None
        self.fresh = False

    def _shift(self, step: Linearisation) -> Reals | None:
        """A small mass term, which makes the velocity block definite if a motion is free."""
        cells = self._cells
        return 1e-2 * step.nu * cells.volumes / cells.diameter**2 if step.singular else None

    def _drift(self, step: Linearisation) -> tuple[float, float]:
        """The root mean square and the maximum of log ν's change since the last build."""
        if self._built_for is None:
            return np.inf, np.inf
        comm, change = self._cells.comm, np.abs(np.log(step.nu / self._built_for))
        return np.sqrt(total(comm, change**2) / comm.allreduce(len(change))), largest(comm, change)

    def forget(self) -> None:
        """Have the next update rebuild everything."""
        self._built_for = None

    def update(self, step: Linearisation) -> None:
        """Follow a new linearisation."""
        raise NotImplementedError

    def attach(self, block: PETSc.KSP) -> None:
        """Complete the velocity block's solver after PETSc has made it from the options."""
        raise NotImplementedError


class Multigrid(Preconditioner):
    """A smoother on the true operator, then algebraic multigrid on conforming P1."""

    name = "amg"

    #: Gauss-Seidel needs no eigenvalue estimate, and smooths best for its cost.
    _GAUSS_SEIDEL: ClassVar = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
    #: An operator that is applied in factors offers only its diagonal.
    _CHEBYSHEV: ClassVar = {"ksp_type": "chebyshev", "ksp_max_it": T("CHEB", 2), "pc_type": "jacobi"}
    _GAMG: ClassVar = {
        "ksp_type": "preonly",
        "pc_type": "gamg",
        "pc_gamg_threshold": T("THR", 0.0),
        "pc_gamg_coarse_eq_limit": 200,
        "mg_coarse_sub_pc_type": "cholesky",
        **_prefixed("mg_levels_", _GAUSS_SEIDEL),
    }

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        smoother = self._CHEBYSHEV if matrices.factored else self._GAUSS_SEIDEL
        self.options = {
            "pc_type": "mg",
            "pc_mg_levels": 2,
            **_prefixed("mg_levels_", smoother),
            **_prefixed("mg_coarse_", self._GAMG),
        }

    def update(self, step: Linearisation) -> None:
        """See the base class."""
        self.velocity, self.weights = step.stiffness, T("PW", 1.0) * self._cells.volumes / step.nu
        typical, worst = self._drift(step)
        self.fresh = typical > T("MT", 0.1) or worst > T("MW", 1.0)
        if self.fresh:
            self._coarse = self._matrices.coarse(step.tangents, step.scale, self._shift(step))
            self._built_for = step.nu

    def attach(self, block: PETSc.KSP) -> None:
        """See the base class."""
        if block.pc.getType() == "mg":
            block.pc.setMGInterpolation(1, self._matrices.prolongation())
            block.pc.getMGCoarseSolve().setOperators(self._coarse)


class _Restricted:
    """The context of a shell preconditioner: a larger system's inverse, on part of its unknowns."""

    def __init__(self, inner: PETSc.PC, extension: PETSc.Mat, own: Owner) -> None:
        self._inner, self._extension = inner, extension
        self._x, self._y = own(extension.createVecLeft()), own(extension.createVecLeft())

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._extension.mult(x, self._x)
        self._inner.apply(self._x, self._y)
        self._extension.multTranspose(self._y, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)


class Cholesky(Preconditioner):
    """MUMPS on the stiffness matrix plus γ ν div u div v, with the pressure block divided by γ.

    All eigenvalues are then within 1/γ of ±1, whatever the domain, cells and viscosity.
    """

    name = "cholesky"

    _GAMMA = T("GAMMA", 1e4)

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        mumps = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_cntl_1": 0.0,  # The matrix is (quasi-)definite, so pivoting only costs.
            "mat_mumps_icntl_7": T("ORD", 7),
            "mat_mumps_icntl_14": 50,
            "mat_mumps_icntl_15": -self._cells.dim,  # Order nodes, not their components.
        }
        shell = {"pc_type": "python", **_prefixed("bordered_", mumps)}
        self.options = shell if matrices.factored else mumps

    def update(self, step: Linearisation) -> None:
        """See the base class."""
        typical, worst = self._drift(step)
        self.fresh = typical > T("CT", 0.1) or worst > T("CW", 1.0)
        if self.fresh:
            # Where ν is huge already, more would drown the rest of the matrix in round-off.
            ceiling = 1e10 * self._cells.width ** (2 - self._cells.dim)
            penalty = np.minimum(self._GAMMA * step.nu, np.maximum(10 * step.nu, ceiling))
            shift = self._shift(step)
            self._augmented = self._matrices.augmented(step.tangents, step.scale, penalty, shift)
            self.weights, self._built_for = self._cells.volumes / penalty, step.nu
        self.velocity = step.stiffness if self._matrices.factored else self._augmented

    def attach(self, block: PETSc.KSP) -> None:
        """See the base class."""
        if self._matrices.factored and block.pc.getType() == "python":
            inner = self(PETSc.PC().create(self._cells.comm))
            inner.setOptionsPrefix(block.getOptionsPrefix() + "bordered_")
            inner.setOperators(self._augmented)
            inner.setFromOptions()
            block.pc.setPythonContext(_Restricted(inner, self._matrices.extension(), self))

"""The augmented Cholesky preconditioner."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._petsc import Owner
from prstokes_fenicsx.methods.interface import Matrices
from prstokes_fenicsx.solvers.options import Prefixed, nested
from prstokes_fenicsx.solvers.preconditioners import Linearisation, Preconditioner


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

    _GAMMA = 1e4

    def __init__(self, matrices: Matrices, options: Prefixed) -> None:
        super().__init__(matrices, options)
        mumps = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_cntl_1": 0.0,  # The matrix is (quasi-)definite, so pivoting only costs.
            "mat_mumps_icntl_14": 50,
            "mat_mumps_icntl_15": -self._cells.dim,  # Order nodes, not their components.
        }
        shell = {"pc_type": "python", **nested("bordered_", mumps)}
        self.options = shell if matrices.factored else mumps

    def update(self, step: Linearisation) -> None:
        """See the base class."""
        typical, worst = self._drift(step)
        self.fresh = typical > 0.1 or worst > 1.0
        if self.fresh:
            # Where ν is huge already, more would drown the rest of the matrix in round-off.
            ceiling = 1e10 * self._cells.width ** (2 - self._cells.dim)
            penalty = np.minimum(self._GAMMA * step.nu, np.maximum(10 * step.nu, ceiling))
            shift = self._shift(step)
            self._augmented = self._matrices.augmented(step.tangents, step.scale, penalty, shift)
            self.weights, self._built_for = self._cells.volumes / penalty, step.nu
        self.velocity = step.stiffness.shell if self._matrices.factored else self._augmented

    def attach(self, block: PETSc.KSP) -> None:
        """See the base class."""
        if self._matrices.factored and block.pc.getType() == "python":
            inner = self(PETSc.PC().create(self._cells.comm))
            inner.setOptionsPrefix(block.getOptionsPrefix() + "bordered_")
            inner.setOperators(self._augmented)
            inner.setFromOptions()
            block.pc.setPythonContext(_Restricted(inner, self._matrices.extension(), self))

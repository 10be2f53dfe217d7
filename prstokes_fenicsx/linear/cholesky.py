"""The augmented Cholesky preconditioner."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._petsc import shell_context
from prstokes_fenicsx._types import override
from prstokes_fenicsx.linear.options import nested
from prstokes_fenicsx.linear.preconditioners import Linearisation, Preconditioner
from prstokes_fenicsx.methods.interface import Matrices


class Cholesky(Preconditioner):
    """MUMPS on the stiffness matrix plus γ ν div u div v, with the pressure block divided by γ.

    All eigenvalues are then within 1/γ of ±1, whatever the domain, cells and viscosity.
    """

    name = "cholesky"

    _GAMMA = 1e4

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        mumps = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_cntl_1": 0.0,  # The matrix is (quasi-)definite, so pivoting only costs.
            "mat_mumps_icntl_14": 50,
            "mat_mumps_icntl_15": -self._cells.dim,  # Order nodes, not their components.
        }
        shell = {"pc_type": "python", **nested("bordered_", mumps)}
        self.options = nested("fieldsplit_u_", shell if matrices.factored else mumps)

    @override
    def update(self, step: Linearisation) -> None:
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

    @override
    def attach(self, block: PETSc.KSP, pressure: PETSc.KSP) -> None:
        if self._matrices.factored and block.pc.getType() == "python":
            self._inner = self.own(PETSc.PC().create(self._cells.comm))
            self._inner.setOptionsPrefix(block.getOptionsPrefix() + "bordered_")
            self._inner.setOperators(self._augmented)
            self._inner.setFromOptions()
            self._x, self._y = (self.own(self._matrices.extension().createVecLeft()) for _ in "xy")
            block.pc.setPythonContext(shell_context(apply=self._restricted, view=self._view))

    def _restricted(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The bordered matrix's inverse, on the unknowns of the method."""
        extension = self._matrices.extension()
        extension.mult(x, self._x)
        self._inner.apply(self._x, self._y)
        extension.multTranspose(self._y, y)

    def _view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)

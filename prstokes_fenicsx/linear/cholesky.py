"""The direct preconditioner: Cholesky, or LU if the problem is not symmetric."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.petsc import shell_context
from prstokes_fenicsx._base.types import override
from prstokes_fenicsx.linear import mumps
from prstokes_fenicsx.linear.interface import Linearisation, Matrices
from prstokes_fenicsx.linear.options import nested
from prstokes_fenicsx.linear.preconditioners import Preconditioner

#: An iteration gains about as many digits as γ has, and the factor loses as many to round-off.
_GAMMA = 1e4


class Cholesky(Preconditioner):
    """MUMPS on the stiffness matrix plus γ ν div u div v, with the pressure block divided by γ.

    That is within 1/γ of the exact inverse, whatever the domain, cells and viscosity.
    """

    name = "cholesky"

    def __init__(self, matrices: Matrices, step: Linearisation) -> None:
        super().__init__(matrices)
        self._factored = matrices.is_factored(step.assembled)
        direct = mumps.options(self._cells.dim, step.symmetric, definite=step.assembled is None)
        shell = {"pc_type": "python", **nested("bordered_", direct)}
        self.options = nested("fieldsplit_u_", shell if self._factored else direct)
        self.penalty = np.zeros(self._cells.count)

    @override
    def update(self, step: Linearisation) -> None:
        self.operator = self._matrices.stiffness(step).shell

    @override
    def set_up(self, step: Linearisation) -> None:
        cells = self._cells
        # A mass term weighs on the longest wave of the pressure, about a third of the diameter.
        stiffness = step.nu + step.mass * (cells.diameter / 30) ** 2
        typical, worst = self._drift(stiffness)
        self.fresh = typical > 0.1 or worst > 1.0
        if self.fresh:
            # Where ν is huge already, more would drown the rest of the matrix in round-off.
            ceiling = (
                1e10
                * cells.width ** (2 - cells.dim)
                * np.maximum(step.mass * cells.width**cells.dim, 1)
            )
            self.surplus = np.minimum(_GAMMA * stiffness, np.maximum(10 * step.nu, ceiling))
            self._augmented = self._matrices.augmented(step, self.surplus, self._shift(step))
            self.weights, self._built_for = cells.volumes / self.surplus, stiffness
        self.velocity = self.operator if self._factored else self._augmented
        self._extension = self._matrices.extension(step) if self._factored else None

    @override
    def attach(self, block: PETSc.KSP, pressure: PETSc.KSP) -> None:
        self._factorisation = self.own(block.pc)
        if self._extension is not None and block.pc.getType() == "python":
            self._factorisation = self._inner = self.own(PETSc.PC().create(self._cells.comm))
            self._inner.setOptionsPrefix(block.getOptionsPrefix() + "bordered_")
            self._inner.setOperators(self._augmented)
            self._inner.setFromOptions()
            self._x, self._y = (self.own(self._extension.createVecLeft()) for _ in "xy")
            block.pc.setPythonContext(shell_context(apply=self._restricted, view=self._view))

    def _restricted(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The bordered matrix's inverse, on the unknowns of the method."""
        assert self._extension is not None
        self._extension.mult(x, self._x)
        self._inner.apply(self._x, self._y)
        self._extension.multTranspose(self._y, y)

    def _view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)

"""The multigrid preconditioner: a smoother on the true operator, then AMG on conforming P1."""

from __future__ import annotations

from types import SimpleNamespace
from typing import NamedTuple

from petsc4py import PETSc

from prstokes_fenicsx._petsc import Owner
from prstokes_fenicsx.methods.interface import Matrices
from prstokes_fenicsx.solvers.options import nested
from prstokes_fenicsx.solvers.preconditioners import Linearisation, Preconditioner, T
from prstokes_fenicsx.solvers.smoothers import Chebyshev, GaussSeidel, Smoother

#: GAMG builds the hierarchy and solves on its last level; the smoothers are the cycle's own.
_GAMG = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": T("THR", 0.0),
    "pc_gamg_aggressive_coarsening": T("AGG", 1),
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
}

#: For the operator that is applied in factors.
_CHEBYSHEV = {
    "ksp_type": "chebyshev",
    "ksp_max_it": T("CHEB", 2),
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": T("EST", "0,0.1,0,1.1"),
    "pc_type": "jacobi",
}


class _Level(NamedTuple):
    """A smoother, the map from the next coarser level, and that level's vectors."""

    smoother: Smoother
    prolongation: PETSc.Mat
    x: PETSc.Vec
    b: PETSc.Vec


class _Cycle(Owner):
    """A V-cycle, for a shell preconditioner.

    Attributes:
        fine_changed: Whether the finest matrix has changed since the last cycle.
        coarse_changed: Whether that of P1 has.
    """

    def __init__(self, fine: Smoother, prolongation: PETSc.Mat, coarse: PETSc.KSP) -> None:
        super().__init__()
        self._coarse = self._last = self(coarse)
        self._levels: list[_Level] = []
        self._add(fine, prolongation)
        coarse.setUp()
        if coarse.getType() == "preonly" and coarse.pc.getType() == "gamg":
            for level in range(coarse.pc.getMGLevels() - 1, 0, -1):
                matrix = self(self(coarse.pc.getMGSmoother(level)).getOperators()[1])
                sweeps = T("CSW", 1) if len(self._levels) == 1 else T("CCSW", 2)
                self._add(GaussSeidel(matrix, sweeps), self(coarse.pc.getMGInterpolation(level)))
            self._last = self(coarse.pc.getMGCoarseSolve())
        self.fine_changed = self.coarse_changed = True

    def _add(self, smoother: Smoother, prolongation: PETSc.Mat) -> None:
        x, b = (self(prolongation.createVecRight()) for _ in "xb")
        self._levels.append(_Level(self(smoother), prolongation, x, b))

    def _refresh(self) -> None:
        if self.fine_changed:
            self._levels[0].smoother.refresh()
        if self.coarse_changed:
            self._coarse.pc.setUp()
            for level in self._levels[1:]:
                level.smoother.refresh()
        self.fine_changed = self.coarse_changed = False

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._refresh()
        vectors = [(b, x), *((level.b, level.x) for level in self._levels)]
        steps = list(zip(self._levels, vectors, strict=False))
        for level, (right, left) in steps:
            level.smoother.down(right, left)
            level.prolongation.multTranspose(level.smoother.residual, level.b)
        self._last.solve(*vectors[-1])
        for level, (right, left) in reversed(steps):
            level.prolongation.multAdd(level.x, left, left)
            level.smoother.up(right, left)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._coarse.view(viewer)


class Multigrid(Preconditioner):
    """One V-cycle for the velocity, and the diagonal |K| / ν for the pressure."""

    name = "amg"

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        self._cycle: _Cycle | None = None
        self.options = {"pc_type": "python", **nested("p1_", _GAMG), **nested("fine_", _CHEBYSHEV)}

    def update(self, step: Linearisation) -> None:
        """See the base class."""
        self.velocity, self.weights = step.stiffness, T("PW", 1.0) * self._cells.volumes / step.nu
        typical, worst = self._drift(step)
        self.fresh = typical > T("MT", 0.1) or worst > T("MW", 1.0)
        if self.fresh:
            self._coarse = self._matrices.coarse(step.tangents, step.scale, self._shift(step))
            self._built_for = step.nu
        if self._cycle is not None:
            self._cycle.fine_changed = True
            self._cycle.coarse_changed |= self.fresh

    def attach(self, block: PETSc.KSP) -> None:
        """See the base class."""
        if block.pc.getType() != "python":
            return
        prefix, coarse = block.getOptionsPrefix(), PETSc.KSP().create(self._cells.comm)
        coarse.setOptionsPrefix(prefix + "p1_")
        coarse.setOperators(self._coarse)
        coarse.setFromOptions()
        fine: Smoother
        if self._matrices.factored:
            fine = Chebyshev(self.velocity, prefix + "fine_")
        else:
            fine = GaussSeidel(self.velocity, T("SW", 1))
        self._cycle = self(_Cycle(fine, self._matrices.prolongation(), coarse))
        block.pc.setPythonContext(SimpleNamespace(apply=self._cycle.apply, view=self._cycle.view))

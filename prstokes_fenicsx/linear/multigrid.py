"""The multigrid preconditioner: a smoother on the true operator, then AMG on conforming P1."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

from prstokes_fenicsx._petsc import shell_context
from prstokes_fenicsx._types import override
from prstokes_fenicsx.algebra.blocks import BlockCopy, BlockMatrix
from prstokes_fenicsx.linear import lubrication
from prstokes_fenicsx.linear.options import Prefixed, nested
from prstokes_fenicsx.linear.preconditioners import Linearisation, Preconditioner
from prstokes_fenicsx.linear.smoothers import Chebyshev, GaussSeidel, Smoother
from prstokes_fenicsx.methods.interface import Matrices

#: GAMG builds the hierarchy and solves on its last level; the smoothers are the cycle's own.
_GAMG = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.0,
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
}

#: GAMG's first aggregates are large, so their correction of P1 falls short. Any positive factor
#: keeps the cycle definite.
_OVERCORRECTION = 1.4

#: For the operator that is applied in factors.
_CHEBYSHEV = {
    "ksp_type": "chebyshev",
    "ksp_max_it": 2,
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": "0,0.1,0,1.1",
    "ksp_chebyshev_esteig_noisy": False,
    "ksp_chebyshev_esteig_steps": 15,
    "pc_type": "jacobi",
}


class _Level(NamedTuple):
    """A smoother, the map from the next coarser level, and that level's vectors."""

    smoother: Smoother
    prolongation: PETSc.Mat
    x: PETSc.Vec
    b: PETSc.Vec


class Multigrid(Preconditioner):
    """One V-cycle for the velocity, and the diagonal |K| / ν for the pressure.

    The two finest levels follow every change of the viscosity. The algebraic ones cost more and
    do not see its local changes, so they are kept until it has moved overall.
    """

    name = "amg"

    def __init__(self, matrices: Matrices, options: Prefixed) -> None:
        super().__init__(matrices)
        self._levels: list[_Level] = []
        self._algebraic: list[BlockCopy] = []
        self._replaced = "fieldsplit_u_pc_type" in options or "pc_type" in options
        self._lubrication: lubrication.Lubrication | None = None
        cycle = {"pc_type": "python", **nested("p1_", _GAMG), **nested("fine_", _CHEBYSHEV)}
        self.options = nested("fieldsplit_u_", cycle)
        if matrices.slenderness > lubrication.SLENDER and not self._replaced:
            self.options.update(nested("fieldsplit_p_", lubrication.OPTIONS))

    @override
    def update(self, step: Linearisation) -> None:
        self._fine, self.weights = step.stiffness, 2.0 * self._cells.volumes / step.nu
        self.velocity = self._fine.shell
        if self._replaced and isinstance(self._fine, BlockMatrix):  # Most others need entries.
            self.velocity = self._fine.aij()
        self._p1 = self._matrices.coarse(step.tangents, step.scale, self._shift(step))
        typical, worst = self._drift(step)
        self.fresh = typical > 0.03 or worst > 3
        if self.fresh:
            self._p1_entries, self._built_for = self._p1.aij(), step.nu
        if self._levels:
            self._refresh(self.fresh)

    def _refresh(self, algebraic: bool) -> None:
        if algebraic:
            self._amg.pc.setUp()
            for matrix in self._algebraic:
                matrix.reload()
        for level in self._levels:
            level.smoother.refresh()
        if self._lubrication is not None and self.fresh:
            self._lubrication.update(partial(self._cycle, None), self.weights)

    def _add(self, smoother: Smoother, prolongation: PETSc.Mat) -> None:
        x, b = (self.own(prolongation.createVecRight()) for _ in "xb")
        self._levels.append(_Level(self.own(smoother), prolongation, x, b))

    @override
    def attach(self, block: PETSc.KSP, pressure: PETSc.KSP) -> None:
        if block.pc.getType() != "python":
            return
        prefix, comm = block.getOptionsPrefix(), self._cells.comm
        if isinstance(self._fine, BlockMatrix):
            self._add(GaussSeidel(self._fine, sweeps=2), self._matrices.prolongation())
        else:
            self._add(Chebyshev(self.velocity, prefix + "fine_"), self._matrices.prolongation())
        if (motions := self._matrices.near_null_space()) is not None:
            self._p1_entries.setNearNullSpace(motions)
        self._amg = self._last = amg = self.own(PETSc.KSP().create(comm))
        amg.setOptionsPrefix(prefix + "p1_")
        amg.setOperators(self._p1_entries)
        amg.setFromOptions()
        amg.setUp()
        if amg.pc.getType() == "gamg" and amg.pc.getMGLevels() == 1:  # No two free vertices meet.
            amg.pc.setType("jacobi")
        if amg.getType() == "preonly" and amg.pc.getType() == "gamg":
            for level in range(amg.pc.getMGLevels() - 1, 0, -1):
                if len(self._levels) == 1:
                    smoother = GaussSeidel(self._p1, sweeps=2)
                else:
                    entries = self.own(amg.pc.getMGSmoother(level)).getOperators()[1]
                    self._algebraic.append(self.own(BlockCopy(comm, self.own(entries))))
                    smoother = GaussSeidel(self._algebraic[-1], sweeps=2)
                self._add(smoother, self.own(amg.pc.getMGInterpolation(level)))
            self._last = self.own(amg.pc.getMGCoarseSolve())
        block.pc.setPythonContext(shell_context(apply=self._cycle, view=self._view))
        if pressure.pc.getType() == "python":
            self._lubrication = self.own(lubrication.Lubrication(self._matrices, pressure))
        self._refresh(algebraic=False)

    def _cycle(self, _: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        vectors = [(b, x), *((level.b, level.x) for level in self._levels)]
        steps = list(zip(self._levels, vectors, strict=False))
        for level, (right, left) in steps:
            level.smoother.down(right, left)
            level.prolongation.multTranspose(level.smoother.residual, level.b)
        self._last.solve(*vectors[-1])
        for depth, (level, (right, left)) in reversed(list(enumerate(steps))):
            if depth == 1:
                level.x.scale(_OVERCORRECTION)
            level.prolongation.multAdd(level.x, left, left)
            level.smoother.up(right, left)

    def _view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._amg.view(viewer)

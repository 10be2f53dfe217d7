"""The solver on conforming P1: exact while that is cheap, and else GAMG's hierarchy."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc

from prstokes_fenicsx._base.petsc import Owner
from prstokes_fenicsx.algebra.blocks import BlockCopy, BlockMatrix
from prstokes_fenicsx.linear.smoothers import GaussSeidel, Level

#: GAMG builds the hierarchy and solves on its last level; the smoothers are the cycle's own.
GAMG: dict[str, Any] = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.0,
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
}

#: GAMG's first aggregates are large, so their correction of P1 falls short. Any positive factor
#: keeps the cycle definite.
_OVERCORRECTION = 1.6


class CoarseSolver(Owner):
    """PETSc's solver under ``prefix`` for the matrix ``p1``. GAMG's cycle is run here.

    Attributes:
        ksp: That solver.
    """

    def __init__(self, p1: BlockMatrix, motions: PETSc.NullSpace | None, prefix: str) -> None:
        super().__init__()
        self._p1, comm, symmetric = p1, p1.storage.comm, p1.storage.symmetric
        self._levels: list[Level] = []
        self._copies: list[BlockCopy] = []
        entries = p1.aij()
        if motions is not None:
            entries.setNearNullSpace(motions)
        self.ksp = self._last = ksp = self.own(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(entries)
        ksp.setFromOptions()
        ksp.setUp()
        if ksp.pc.getType() == "gamg" and ksp.pc.getMGLevels() == 1:  # No two free vertices meet.
            ksp.pc.setType("jacobi")
        if ksp.getType() == "preonly" and ksp.pc.getType() == "gamg":
            for level in range(ksp.pc.getMGLevels() - 1, 0, -1):
                if self._levels:
                    entries = self.own(ksp.pc.getMGSmoother(level)).getOperators()[1]
                    self._copies.append(self.own(BlockCopy(comm, self.own(entries), symmetric)))
                smoother = GaussSeidel(self._copies[-1] if self._levels else p1)
                prolongation = self.own(ksp.pc.getMGInterpolation(level))
                self._levels.append(self.own(Level(smoother, prolongation)))
            self._last = self.own(ksp.pc.getMGCoarseSolve())
        self.refresh(rebuild=False)

    @property
    def is_algebraic(self) -> bool:
        """Whether it smooths with the present matrix, so that the rest may lag behind."""
        return bool(self._levels)

    def refresh(self, rebuild: bool) -> None:
        """Take up the present entries in the first smoother and, to ``rebuild``, everywhere."""
        if rebuild:
            self._p1.aij()
            self.ksp.pc.setUp()
            for matrix in self._copies:
                matrix.reload()
        for level in self._levels:
            level.smoother.refresh()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, depth: int = 0) -> None:
        """Apply the cycle from the level ``depth`` down."""
        if depth == len(self._levels):
            self._last.solve(b, x)
            return
        level = self._levels[depth]
        level.descend(b, x)
        self.solve(level.b, level.x, depth + 1)
        if depth == 0:
            level.x.scale(_OVERCORRECTION)
        level.ascend(b, x)

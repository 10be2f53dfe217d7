"""Multigrid smoothers. Going down and going up are adjoint, as MINRES needs."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._petsc import Owner
from prstokes_fenicsx._types import override
from prstokes_fenicsx.algebra.blocks import BlockMatrix


class Smoother(Owner):
    """The smoother of one level.

    Attributes:
        residual: b - A x after :meth:`down`.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        super().__init__()
        self._matrix, self.residual = matrix, self.own(matrix.createVecLeft())

    def refresh(self) -> None:
        """Take up the matrix's present entries."""
        raise NotImplementedError

    def down(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Overwrite ``x`` with a smoothed zero guess, and set the residual."""
        raise NotImplementedError

    def up(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Smooth ``x``."""
        raise NotImplementedError


class GaussSeidel(Smoother):
    """Block Gauss-Seidel within each rank, with ``sweeps`` sweeps each way.

    Ranks sweep at the same time, which makes PETSc's SOR indefinite for the bubble space. So a
    row that is strongly coupled to other ranks gets a heavier diagonal, as in the ℓ1 smoothers of
    Baker, Falgout, Kolev and Yang (2011): just over half of that coupling, which is measured in
    the matrix scaled to a unit diagonal.
    """

    def __init__(self, matrix: BlockMatrix, sweeps: int) -> None:
        super().__init__(matrix.shell)
        self._storage, self._sweeps = matrix.storage, sweeps

    @override
    def refresh(self) -> None:
        s = self._storage
        self._matrix.getDiagonal(self.residual)
        diagonal = self.residual.array_r.reshape(-1, s.size)[s.rim]
        theirs = s.remote(self.residual)
        weights = np.where(theirs > 0, theirs, np.inf) ** -0.5
        outside = np.sqrt(diagonal.clip(0)) * (abs(s.coupling) @ weights).reshape(-1, s.size)
        extra = np.zeros((s.owned, s.size))
        extra[s.rim] = (outside / 2 - 0.45 * diagonal).clip(0)
        s.call("invert", extra)

    @override
    def down(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.zeroEntries()
        self._storage.call("load", x.array_r)
        for residual in [None] * (self._sweeps - 1) + [self.residual.array_w]:
            self._storage.call("forward", b.array_r, x.array_w, residual)
            self._storage.couple(x)
        self._storage.call("finish", self.residual.array_w)

    @override
    def up(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._storage.call("load", x.array_r)
        for _ in range(self._sweeps):
            self._storage.couple(x)
            self._storage.call("backward", b.array_r, x.array_w)


class Chebyshev(Smoother):
    """A PETSc solver under ``prefix``, for an operator that offers only products and a diagonal.

    If the largest eigenvalue is underestimated by a sixth, the smoother is indefinite. PETSc's
    noise hardly excites the modes where the viscosity is high, so the estimate starts from noise
    that is scaled with the diagonal.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str) -> None:
        super().__init__(matrix)
        self._ksp = self.own(PETSc.KSP().create(matrix.comm))
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(matrix)
        self._ksp.setFromOptions()

    @override
    def refresh(self) -> None:
        self._matrix.assemble()  # Tells PETSc that the shell has changed.
        self._ksp.setOperators(self._matrix)
        noise = self._matrix.getDiagonal()
        random = np.random.default_rng(noise.comm.rank).standard_normal(noise.getLocalSize())
        noise.array_w[:] = random * np.sqrt(noise.array_r.clip(0))
        self._ksp.setInitialGuessNonzero(False)
        self._ksp.solve(noise, self.residual)  # The first right-hand side starts the estimate.
        noise.destroy()

    @override
    def down(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._ksp.setInitialGuessNonzero(False)
        self._ksp.solve(b, x)
        self._matrix.mult(x, self.residual)
        self.residual.aypx(-1, b)

    @override
    def up(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._ksp.setInitialGuessNonzero(True)
        self._ksp.solve(b, x)

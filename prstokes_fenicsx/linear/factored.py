"""Eᵀ K E without forming it: it would have 170 entries in a row in 2D, and 1,300 in 3D."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.petsc import Owner, shell_matrix, sparse_matrix
from prstokes_fenicsx.spaces.space import Space
from prstokes_fenicsx.spaces.transfers import selection_matrix


def _squared(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix of the squares of the entries."""
    offsets, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(offsets, columns, values**2), comm=matrix.comm)


class Factored(Owner):
    """Eᵀ K E as a shell matrix."""

    def __init__(self, K: PETSc.Mat, E: PETSc.Mat) -> None:
        super().__init__()
        self._K, self._E = K, E
        self._smooth, self._force = map(self.own, K.createVecs())
        self._squares, sizes = self.own(_squared(E)), (E.sizes[1],) * 2
        self.shell = self.own(
            shell_matrix(E.comm, sizes, mult=self._mult, getDiagonal=self._diagonal)
        )

    def _mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._E.mult(x, self._smooth)
        self._K.mult(self._smooth, self._force)
        self._E.multTranspose(self._force, y)

    def _diagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """The diagonal of Eᵀ diag(K) E, which is close to the true one."""
        self._K.getDiagonal(self._force)
        self._squares.multTranspose(self._force, diagonal)


class TiedMatrix(Owner):
    """A sparse matrix whose inverse, restricted to the facets, is that of Eᵀ K E.

    It is K on vertices and facets, bordered by multipliers that tie each vertex to the average
    that E gives it. A little compliance in the ties lets LDLᵀ do without pivoting.

    Attributes:
        extension: The map from the facet unknowns to the matrix's.
    """

    _STIFFNESS = 1e4

    def __init__(self, E: PETSc.Mat, W: Space, cr: Space, p1: Space, symmetric: bool) -> None:
        super().__init__()
        self._symmetric = symmetric
        self._vertices = self.own(selection_matrix(p1, W))
        facets = self.own(selection_matrix(cr, W))
        self._ties = self.own(self._vertices.matMatMult(E, facets))
        self._ties.aypx(-1, self._vertices, PETSc.Mat.Structure.DIFFERENT)
        self._transposed = self.own(self._ties.transpose(PETSc.Mat()))
        self._squares = self.own(_squared(self._ties))
        self._diagonal, self._compliance = map(self.own, self._vertices.createVecs())
        own = np.arange(*self._compliance.getOwnershipRange())
        self._corner = self.own(
            sparse_matrix(W.comm, (len(own),) * 2, (W.dim,) * 2, own, own, own * 0.0)
        )
        nothing = self.own(
            sparse_matrix(W.comm, (len(own), cr.owned * W.dim), (W.dim,) * 2, *[own[:0]] * 3)
        )
        column = self.own(
            PETSc.Mat().createNest(
                [[self.own(facets.transpose(PETSc.Mat()))], [nothing]], comm=W.comm
            )
        )
        self.extension = self.own(column.convert("aij", PETSc.Mat()))
        self._matrix: PETSc.Mat | None = None

    def around(self, K: PETSc.Mat) -> PETSc.Mat:
        """The bordered matrix, with the present entries of ``K``."""
        K.getDiagonal(self._diagonal)
        self._diagonal.abs()
        self._squares.mult(self._diagonal, self._compliance)
        self._compliance.scale(-self._STIFFNESS)
        self._compliance.reciprocal()
        self._corner.setDiagonal(self._compliance)
        blocks = [[K, self._transposed], [self._ties, self._corner]]
        nest = PETSc.Mat().createNest(blocks, comm=K.comm)
        fresh = nest.convert("aij", PETSc.Mat())
        nest.destroy()
        if self._matrix is None:
            self._matrix = self.own(fresh)
            fresh.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
            fresh.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        else:
            fresh.copy(self._matrix, PETSc.Mat.Structure.SAME)
            fresh.destroy()
        return self._matrix

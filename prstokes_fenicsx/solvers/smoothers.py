"""Multigrid smoothers. Going down and going up are adjoint, as MINRES needs."""

from __future__ import annotations

import ctypes
from pathlib import Path

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from prstokes_fenicsx._jit import compile_library
from prstokes_fenicsx._native import INDEX, petsc_function, pointer, struct
from prstokes_fenicsx._parallel import on_all_ranks
from prstokes_fenicsx._petsc import Owner, lasting_communicator
from prstokes_fenicsx._types import Reals


class Smoother(Owner):
    """The smoother of one level.

    Attributes:
        residual: b - A x after :meth:`down`.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        super().__init__()
        self._matrix, self.residual = matrix, self(matrix.createVecLeft())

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

    PETSc's SOR is several times slower, and between ranks it can turn indefinite.
    """

    def __init__(self, matrix: PETSc.Mat, sweeps: int) -> None:
        super().__init__(matrix)
        self._comm, self._sweeps = lasting_communicator(matrix.comm.tompi4py()), sweeps
        size, (first, last) = matrix.getBlockSize(), matrix.getOwnershipRange()
        source = Path(__file__).with_name("gauss_seidel.c")
        self._library = compile_library(self._comm, source, B=size, INDEX=INDEX)
        nodes = (last - first) // size
        self._slots, starts = np.empty(nodes, dtype=np.int32), np.empty(nodes + 1, dtype=np.int64)
        self._stored = struct(ctypes.c_int64(nodes), starts, None, None, None, None)
        count = self._load(None, None, None)
        self._stored = struct(
            ctypes.c_int64(nodes),
            starts,
            np.empty(starts[-1], dtype=np.int32),
            *(np.empty((n, size, size)) for n in (starts[-1], nodes, nodes)),
        )
        self._foreign = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
        self._products = np.empty(last - first)
        self._scatter: PETSc.Scatter | None = None

    def _load(self, *foreign: np.ndarray | None) -> int:
        count = np.zeros(1, dtype=np.int64)
        source = struct(
            ctypes.c_void_p(self._matrix.handle),
            petsc_function("MatGetRow"),
            petsc_function("MatRestoreRow"),
            ctypes.c_int64(self._matrix.getOwnershipRange()[0]),
            self._slots,
            count,
            *foreign,
        )
        with on_all_ranks(self._comm):
            if code := self._library.load(ctypes.byref(self._stored), ctypes.byref(source)):
                raise PETSc.Error(code)
        return int(count[0])

    def refresh(self) -> None:
        """See the base class."""
        self._load(*self._foreign)
        self._rim, rows = np.unique(self._foreign[0], return_inverse=True)
        ghosts, columns = np.unique(self._foreign[1], return_inverse=True)
        shape = len(self._rim), len(ghosts)
        self._coupling = sparse.csr_array((self._foreign[2], (rows, columns)), shape)
        if self._scatter is None:
            self._ghosts = self(PETSc.Vec().createSeq(len(ghosts), comm=PETSc.COMM_SELF))
            wanted = PETSc.IS().createGeneral(ghosts.astype(PETSc.IntType), PETSc.COMM_SELF)
            self._scatter = self(PETSc.Scatter().create(self.residual, self(wanted), self._ghosts, None))

    def _add_foreign(self, x: PETSc.Vec) -> None:
        if self._scatter is not None and self._comm.size > 1:
            self._scatter.scatter(x, self._ghosts)
            self._products[self._rim] += self._coupling @ self._ghosts.array_r

    def _sweep(self, kernel: ctypes._NamedFuncPointer, b: PETSc.Vec, x: PETSc.Vec, *r: Reals) -> None:
        kernel(ctypes.byref(self._stored), *map(pointer, (b.array_r, x.array_w, self._products, *r)))

    def down(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """See the base class."""
        x.zeroEntries()
        self._products.fill(0)
        residual = self.residual.array_w
        for _ in range(self._sweeps):
            self._sweep(self._library.forward, b, x, residual)
            self._add_foreign(x)
        residual -= self._products

    def up(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """See the base class."""
        for _ in range(self._sweeps):
            self._products.fill(0)
            self._add_foreign(x)
            self._sweep(self._library.backward, b, x)


class Chebyshev(Smoother):
    """A PETSc solver under ``prefix``, for an operator that offers only products and a diagonal."""

    def __init__(self, matrix: PETSc.Mat, prefix: str) -> None:
        super().__init__(matrix)
        self._ksp = self(PETSc.KSP().create(matrix.comm))
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(matrix)
        self._ksp.setFromOptions()

    def refresh(self) -> None:
        """See the base class."""
        self._ksp.setOperators(self._matrix)

    def down(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """See the base class."""
        self._ksp.setInitialGuessNonzero(False)
        self._ksp.solve(b, x)
        self._matrix.mult(x, self.residual)
        self.residual.aypx(-1, b)

    def up(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """See the base class."""
        self._ksp.setInitialGuessNonzero(True)
        self._ksp.solve(b, x)

"""A block matrix, as PETSc sees it."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from prstokes_fenicsx._base.petsc import Owner, matrix_over, shell_matrix
from prstokes_fenicsx._base.types import Indices
from prstokes_fenicsx.algebra.storage import Blocks, Storage


class AijCopy(Owner):
    """The owned rows of a storage in full, as an AIJ matrix."""

    def __init__(self, s: Storage) -> None:
        super().__init__()
        size, rows, whole = s.size, s.size * s.owned, s.whole_rows()
        self._storage = s
        self._sources = (whole.indptr.astype(np.int64), whole.data.astype(np.int64))
        blocks = np.zeros((whole.nnz, size, size), dtype=np.int8)
        pattern = (a.astype(PETSc.IntType) for a in (whole.indices, whole.indptr))
        inside = sparse.bsr_array((blocks, *pattern), (rows, rows)).tocsr()
        outside, lengths = s.coupling.tocsr(), np.zeros((s.owned, size), dtype=np.int64)
        lengths[s.interface] = np.diff(outside.indptr).reshape(-1, size)
        far = (s.ghosts[:, None] * size + np.arange(size)).ravel()[outside.indices]
        self._inside, self._outside = np.zeros(inside.nnz), np.zeros(outside.nnz)
        parts = (
            (inside.indptr, inside.indices, self._inside),
            (np.append(0, lengths.cumsum()), far, self._outside),
        )
        self._matrix = self.own(matrix_over(s.comm, (rows, rows), (size, size), *parts))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, s.symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    def updated(self) -> PETSc.Mat:
        """The matrix, with the storage's present entries."""
        self._storage.call("expand", *self._sources, self._inside)
        self._outside[:] = self._storage.coupling.tocsr().data
        self._matrix.assemble()  # Tells PETSc that the entries have changed.
        return self._matrix


class BlockMatrix(Owner):
    """A matrix with its :class:`Storage`, whose arguments it takes, and its faces for PETSc.

    Attributes:
        shell: The matrix for products.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        owned: int,
        pairs: tuple[Indices, Indices],
        given: Blocks,
        symmetric: bool,
    ) -> None:
        super().__init__()
        self.storage = s = Storage(comm, size, owned, pairs, given, symmetric, self)
        methods: dict[str, Any] = {
            "mult": s.multiply,
            "multAdd": s.multiply_add,
            "getDiagonal": s.get_diagonal,
        }
        self.shell = self.own(shell_matrix(comm, s.sizes, **methods))
        self._entries: AijCopy | None = None

    def aij(self) -> PETSc.Mat:
        """A copy with the present entries, for PETSc's preconditioners; always the same object."""
        if self._entries is None:
            self._entries = self.own(AijCopy(self.storage))
        return self._entries.updated()


class BlockCopy(BlockMatrix):
    """A copy of a PETSc matrix with a symmetric pattern."""

    def __init__(self, comm: MPI.Comm, source: PETSc.Mat, symmetric: bool) -> None:
        self._source, size = source, source.getBlockSize()
        given, nothing = Blocks.of(source, size), np.zeros(0, dtype=np.int32)
        super().__init__(
            comm, size, source.getLocalSize()[0] // size, (nothing, nothing), given, symmetric
        )
        self.storage.complete(given.values)

    def reload(self) -> None:
        """Take up new entries in the same pattern."""
        self.storage.blocks.fill(0)
        self.storage.mirrors.fill(0)
        self.storage.complete(Blocks.of(self._source, self.storage.size).values)

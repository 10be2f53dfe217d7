"""The arrays of a distributed matrix of small blocks, with a symmetric pattern.

The iteration is bound by memory traffic. So a rank stores only the lower triangle of its own
unknowns' couplings, and the element kernels, the products and the smoother all share it.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from prstokes_fenicsx._base.jit import compile_library
from prstokes_fenicsx._base.native import aligned_zeros
from prstokes_fenicsx._base.parallel import offset
from prstokes_fenicsx._base.petsc import Owner
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.algebra.pattern import numbered, places_in


class Blocks(NamedTuple):
    """Blocks in this rank's rows, by local row and global column."""

    rows: Indices
    columns: Indices
    values: Reals

    @classmethod
    def of(cls, matrix: PETSc.Mat, size: int) -> Blocks:
        """The blocks of a PETSc matrix, explicit zeros included."""
        offsets, columns, values = matrix.getValuesCSR()
        shape = len(offsets) - 1, matrix.getSize()[1]
        blocks = sparse.csr_array((values, columns, offsets), shape).tobsr((size, size))
        rows = np.repeat(np.arange(len(blocks.indptr) - 1), np.diff(blocks.indptr))
        return cls(rows, blocks.indices, blocks.data)


def _pattern(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    return numbered(sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape))


class Storage:
    """The arrays of a matrix and the kernels on them.

    Attributes:
        starts: Where each local row starts. Rows of ghosts, which follow the owned ones, only
            collect entries during assembly.
        columns: The local column of each block. A row ends with its diagonal block.
        blocks: The blocks.
        mirrors: The same blocks of the transpose; ``blocks`` itself if the matrix is symmetric.
        coupling: The blocks in the owned rows ``interface`` and the foreign columns ``ghosts``.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        owned: int,
        pairs: tuple[Indices, Indices],
        given: Blocks,
        symmetric: bool,
        owner: Owner,
    ) -> None:
        """Make room for the lower local ``pairs``, and for the places of the ``given`` blocks."""
        self.comm, self.size, self.owned, self.symmetric = comm, size, owned, symmetric
        self.first = offset(comm, owned)
        local = given.columns - self.first
        inside = (local >= 0) & (local < owned)
        self._lower, self._outside = np.flatnonzero(inside & (local <= given.rows)), ~inside
        extra, diagonal = (given.rows[self._lower], local[self._lower]), np.arange(owned)
        rows, columns = (
            np.concatenate([a, b, diagonal], dtype=np.int32, casting="same_kind")
            for a, b in zip(pairs, extra, strict=True)
        )
        pattern = _pattern(rows, columns, (int(rows.max(initial=-1)) + 1,) * 2)
        self._lower_positions = places_in(pattern, *extra)
        self._upper = np.flatnonzero(inside & (local >= given.rows) & (not symmetric))
        self._upper_positions = places_in(pattern, local[self._upper], given.rows[self._upper])
        self.starts = pattern.indptr.astype(np.int64)
        self.columns = pattern.indices.astype(np.int32)
        self.blocks = aligned_zeros(pattern.nnz, size, size)
        self.mirrors = self.blocks if symmetric else aligned_zeros(pattern.nnz, size, size)

        self.interface, i = np.unique(given.rows[self._outside], return_inverse=True)
        self.ghosts, j = np.unique(given.columns[self._outside], return_inverse=True)
        pattern = _pattern(i, j, (len(self.interface), len(self.ghosts)))
        self._outside_positions = places_in(pattern, i, j)
        arrays = np.zeros((pattern.nnz, size, size)), pattern.indices, pattern.indptr
        self.coupling = sparse.bsr_array(arrays, tuple(size * n for n in pattern.shape))

        self._received = owner.own(
            PETSc.Vec().createSeq(self.coupling.shape[1], comm=PETSc.COMM_SELF)
        )
        layout = PETSc.Vec().createMPI((owned * size, PETSc.DETERMINE), size, comm)
        wanted = PETSc.IS().createBlock(size, self.ghosts.astype(PETSc.IntType), PETSc.COMM_SELF)
        self._scatter = owner.own(PETSc.Scatter().create(layout, wanted, self._received, None))
        self.sizes = (layout.sizes,) * 2
        layout.destroy()
        wanted.destroy()

        lanes = 1 << (size - 1).bit_length()
        source = Path(__file__).with_suffix(".c")
        self._library = compile_library(comm, source, B=size, LANES=lanes)
        self._products = aligned_zeros(owned, lanes)
        self._struct = self._library.struct(
            "Matrix",
            nodes=owned,
            starts=self.starts,
            columns=self.columns,
            blocks=self.blocks,
            mirrors=self.mirrors,
            inverses=aligned_zeros(owned, size, size),
            x=aligned_zeros(owned, lanes),
            t=self._products,
            interface_count=len(self.interface),
            interface_nodes=self.interface.astype(np.int64),
            interface_starts=self.coupling.indptr.astype(np.int64),
            interface_columns=self.coupling.indices.astype(np.int64),
            interface_blocks=self.coupling.data,
        )

    def complete(self, values: Reals) -> None:
        """Add the ``values`` of the given blocks."""
        self.coupling.data.fill(0)
        self._products.fill(0)  # An interrupted solve may have left some.
        entries = np.arange(self.size**2)
        for target, positions, added in (
            (self.blocks, self._lower_positions, values[self._lower]),
            (self.mirrors, self._upper_positions, values[self._upper].mT),
            (self.coupling.data, self._outside_positions, values[self._outside]),
        ):
            flat = (positions[:, None] * self.size**2 + entries).ravel()
            np.add.at(target.reshape(-1), flat, added.ravel())

    def whole_rows(self) -> sparse.csr_array:
        """The number of each block among the owned nodes, from one; negative for a mirror."""
        starts = self.starts[: self.owned + 1]
        numbers = np.arange(1, starts[-1] + 1, dtype=np.int32)
        arrays = numbers, self.columns[: starts[-1]], starts.astype(np.int32)
        lower = sparse.csr_array(arrays, (self.owned, self.owned))
        upper = lower.T.tocsr()
        upper.data[upper.indptr[:-1]] = 0  # Its rows start with the diagonal.
        return lower - upper

    def call(self, kernel: str, *arrays: Reals | Indices | None) -> None:
        """Run a kernel of ``storage.c``."""
        getattr(self._library, kernel)(self._struct, *arrays)

    def remote(self, x: PETSc.Vec) -> Reals:
        """The entries of ``x`` at the ``ghosts``, valid until the next call."""
        self._scatter.scatter(x, self._received)
        return np.asarray(self._received.array_r)

    def couple(self, x: PETSc.Vec) -> None:
        """Add the products with other ranks' entries of ``x`` to the kernels' ``t``."""
        if self.comm.size > 1:
            self.call("couple", self.remote(x))

    def multiply_add(self, _: PETSc.Mat, x: PETSc.Vec, v: PETSc.Vec | None, y: PETSc.Vec) -> None:
        """Set y = A x + v."""
        self.call("load", x.array_r)
        self.couple(x)
        self.call("multiply", x.array_r, None if v is None else v.array_r, y.array_w)

    def multiply(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        self.multiply_add(shell, x, None, y)

    def get_diagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Fill in the diagonal."""
        self.call("diagonal", diagonal.array_w)

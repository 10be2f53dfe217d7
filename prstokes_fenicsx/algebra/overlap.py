"""Whole rows of a block matrix: a rank's own, and those of other ranks that its patches hold."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from prstokes_fenicsx._base.native import aligned_zeros
from prstokes_fenicsx._base.parallel import Route, owners
from prstokes_fenicsx._base.petsc import Owner
from prstokes_fenicsx._base.types import Indices, Mask
from prstokes_fenicsx.algebra.storage import Storage


class Overlap:
    """The pattern of the rows. Nodes are numbered: owned, borrowed, then the other columns.

    Attributes:
        borrowed: The global numbers of the other ranks' rows, sorted.
        ghosts: Those, followed by the other columns that are not owned.
        pattern: The rows. Each entry is its block's number, as ``patches.c`` explains.
        lent: The positions in ``pattern`` of the blocks that other ranks need.
        route: Their way there. They arrive in the order of the borrowed entries.
    """

    def __init__(self, storage: Storage, nodes: Indices, fixed: Mask) -> None:
        """Take the rows of the global ``nodes`` too, and leave out the ``fixed`` owned nodes."""
        self._first, self._owned = storage.first, storage.owned
        comm, owned, coupling = storage.comm, storage.owned, storage.coupling
        inside = storage.whole_rows()
        inside.data[fixed[inside.indices] | fixed.repeat(np.diff(inside.indptr))] = 0
        inside.eliminate_zeros()
        rows = storage.interface.repeat(np.diff(coupling.indptr))
        numbers = len(storage.blocks) + 1 + np.arange(len(rows), dtype=np.int32)
        outside = sparse.csr_array(
            (numbers, (rows, coupling.indices)), (owned, len(storage.ghosts))
        )
        own = sparse.hstack([inside, outside], format="csr")
        own_numbers = np.append(storage.first + np.arange(owned), storage.ghosts)

        self.borrowed = np.unique(nodes[~self._is_owned(nodes)])
        requests = np.stack([self.borrowed, np.full_like(self.borrowed, comm.rank)], axis=1)
        wanted, askers = Route(comm, owners(comm, owned, self.borrowed)).send(requests).T
        starts = own.indptr[wanted - self._first]
        lengths = np.diff(own.indptr)[wanted - self._first]
        self.lent = np.arange(lengths.sum()) + np.repeat(
            starts + lengths - lengths.cumsum(), lengths
        )
        self.route = Route(comm, askers.repeat(lengths))
        entries = np.stack([wanted.repeat(lengths), own_numbers[own.indices[self.lent]]], axis=1)
        rows, columns = self.route.send(entries).T

        others = np.union1d(storage.ghosts, columns[~self._is_owned(columns)])
        self.ghosts = np.append(self.borrowed, np.setdiff1d(others, self.borrowed))
        counts = np.bincount(np.searchsorted(self.borrowed, rows), minlength=len(self.borrowed))
        arrays = (
            np.append(own.data, len(storage.blocks) + len(numbers) + 1 + np.arange(len(rows))),
            np.append(self.local(own_numbers)[own.indices], self.local(columns)),
            np.append(own.indptr, own.nnz + counts.cumsum()),
        )
        shape = owned + len(self.borrowed), owned + len(self.ghosts)
        self.pattern = sparse.csr_array(arrays, shape)

    def _is_owned(self, nodes: Indices) -> Mask:
        return (nodes >= self._first) & (nodes < self._first + self._owned)

    def local(self, nodes: Indices) -> Indices:
        """The local numbers of global ``nodes``."""
        local, foreign = nodes - self._first, ~self._is_owned(nodes)
        order = np.argsort(self.ghosts)
        local[foreign] = self._owned + order[np.searchsorted(self.ghosts[order], nodes[foreign])]
        return local.astype(np.int32)


class HaloArray(Owner):
    """A row of numbers for each owned node and each of some ``ghosts``, by global number."""

    def __init__(self, storage: Storage, ghosts: Indices, width: int) -> None:
        super().__init__()
        self._ghosts, self._width, self._owned = ghosts, width, storage.owned
        self.array = aligned_zeros(storage.owned + len(ghosts), width)
        mine, theirs = (part.reshape(-1) for part in np.split(self.array, [storage.owned]))
        sizes = (len(mine), PETSc.DETERMINE)
        self._mine = self.own(PETSc.Vec().createWithArray(mine, sizes, width, storage.comm))
        self._theirs = self.own(PETSc.Vec().createWithArray(theirs, None, width, PETSc.COMM_SELF))
        self._all = self.link(storage.owned + np.arange(len(ghosts)))

    def link(self, nodes: Indices) -> PETSc.Scatter:
        """The connection of some ghosts, by local number, with their owners. Collective."""
        ends = [
            PETSc.IS().createBlock(self._width, numbers.astype(PETSc.IntType), PETSc.COMM_SELF)
            for numbers in (self._ghosts[nodes - self._owned], nodes - self._owned)
        ]
        link = self.own(PETSc.Scatter().create(self._mine, ends[0], self._theirs, ends[1]))
        for end in ends:
            end.destroy()
        return link

    def update(self) -> None:
        """Give the ghosts their owners' values."""
        self._all.scatter(self._mine, self._theirs)

    def send_back(self, link: PETSc.Scatter) -> None:
        """Give the owners the values of the ghosts of ``link``."""
        link.scatter(self._theirs, self._mine, mode=PETSc.ScatterMode.REVERSE)

    def maximise(self) -> None:
        """Give all copies of a node their largest value."""
        self._all.scatter(self._theirs, self._mine, PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
        self.update()

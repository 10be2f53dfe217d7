"""Gauss-Seidel over overlapping patches of nodes, on any number of ranks.

A patch is never cut by the partition: one rank borrows the rows that it lacks, and solves it whole.
Patches of different ranks that touch each other take turns, in rounds. So the sweep is a true
Gauss-Seidel sweep in some order, which needs no damping and converges as it does on one rank.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.jit import compile_library
from prstokes_fenicsx._base.native import aligned_zeros
from prstokes_fenicsx._base.parallel import anywhere
from prstokes_fenicsx._base.petsc import Owner
from prstokes_fenicsx._base.types import Indices, Mask, Reals, Table
from prstokes_fenicsx.algebra.overlap import HaloArray, Overlap
from prstokes_fenicsx.algebra.storage import Storage

#: The kernels number the members of a patch with 15 bits.
_LARGEST = 2**15 - 1


class Patches(NamedTuple):
    """The patches that this rank solves.

    Attributes:
        sizes: The number of nodes in each.
        nodes: Their global numbers, patch after patch.
        fixed: The owned nodes that cannot move, and are in no patch.
    """

    sizes: Indices
    nodes: Indices
    fixed: Mask


class PatchSweeps(Owner):
    """The factors of the ``patches`` of the matrix ``storage``, and sweeps with them."""

    def __init__(self, storage: Storage, patches: Patches) -> None:
        super().__init__()
        self._storage, self._comm, size = storage, storage.comm, storage.size
        if anywhere(self._comm, patches.sizes > _LARGEST):
            raise ValueError(
                f"Over {_LARGEST} facets and edges meet at a vertex of the mesh, which is too many "
                'for multigrid. Remesh there, or choose preconditioner="cholesky".'
            )
        self._overlap = overlap = Overlap(storage, patches.nodes, patches.fixed)
        self._lanes = lanes = 1 << (size - 1).bit_length()
        self._library = compile_library(
            self._comm,
            Path(__file__).with_suffix(".c"),
            B=size,
            LANES=lanes,
            SYMMETRIC=int(storage.symmetric),
        )
        self._x = self.own(HaloArray(storage, overlap.ghosts, lanes))
        self._b = self.own(HaloArray(storage, overlap.borrowed, lanes))
        pattern = overlap.pattern
        borrowed = pattern.nnz - pattern.indptr[storage.owned]
        self._outside = np.zeros((len(storage.coupling.data) + borrowed, size, size))
        self._rows = self._library.struct(
            "Rows",
            rows=pattern.shape[0],
            stored=len(storage.blocks),
            starts=pattern.indptr.astype(np.int64),
            columns=pattern.indices.astype(np.int32),
            sources=pattern.data.astype(np.int32),
            lower=storage.blocks,
            mirrors=storage.mirrors,
            outside=self._outside,
            x=self._x.array,
        )
        self._copy: Table = np.zeros(0, dtype=bool)
        self._shape = pattern.nnz + 1, size, size  # The last block's rows are read beyond its end.
        self._place = np.full(pattern.shape[1], -1, dtype=np.int32)
        self._analyse(*self._schedule(patches.sizes, overlap.local(patches.nodes)))
        del overlap.pattern

    def _schedule(self, sizes: Indices, nodes: Indices) -> tuple[Indices, Indices]:
        """Sort the patches into rounds. Of two that touch, the higher rank's goes first."""
        reads = self._overlap.pattern.astype(bool)
        claims, rank = self._x.array[:, 0], self._comm.rank
        first, turn = sizes.cumsum() - sizes, np.full(len(sizes), -1)
        self._rounds: list[tuple[int, int, PETSc.Scatter]] = []
        done = 0
        while anywhere(self._comm, waiting := turn < 0):
            claims.fill(-1)
            claims[nodes[waiting.repeat(sizes)]] = rank
            self._x.maximise()
            contested = reads @ (claims > rank)
            ready = waiting & ~np.logical_or.reduceat(contested[nodes], first)
            turn[ready] = len(self._rounds)
            written = nodes[ready.repeat(sizes)]
            link = self._x.link(np.unique(written[written >= self._storage.owned]))
            self._rounds.append((done, done + int(ready.sum()), link))
            done += int(ready.sum())
        order = np.argsort(turn, kind="stable")
        return sizes[order], nodes[np.argsort(turn.repeat(sizes), kind="stable")]

    def _analyse(self, sizes: Indices, nodes: Indices) -> None:
        size, largest = self._storage.size, int(sizes.max(initial=1))
        first, starts = np.append(0, sizes.cumsum()), np.zeros(len(nodes) + 1, dtype=np.int64)
        graph = np.empty((largest, -(-largest // 64)), dtype=np.uint64)
        later, done = np.zeros(0, dtype=np.uint16), 0

        counts = {"count": len(sizes), "largest": largest}
        struct = partial(
            self._library.struct, "Patches", **counts, first=first, nodes=nodes, starts=starts
        )
        while done < len(sizes):  # The analysis stops when it runs out of room, and then goes on.
            later = np.append(later, np.empty(16 * len(nodes) + largest**2, dtype=np.uint16))
            patches = struct(later=later, fullest=0, left=None, right=None, inverses=None)
            done = self._library.analyse(self._rows, patches, done, len(later), self._place, graph)
        later, fullest = later[: starts[-1]].copy(), int(np.diff(starts[first]).max(initial=0))
        left = np.zeros((len(later) + 1, size, size), dtype=np.float32)
        right = left if self._storage.symmetric else np.zeros_like(left)
        inverses = aligned_zeros(len(nodes), size, size)
        self._patches = struct(
            later=later, fullest=fullest, left=left, right=right, inverses=inverses
        )
        self._work = aligned_zeros(2 * (fullest + largest), size, self._lanes)

    def factorise(self, shift: float) -> float:
        """Factorise with the present entries, and return this rank's least pivot over its diagonal.

        The patches' diagonals are multiplied by 1 + ``shift``.
        """
        storage, lent = self._storage, self._overlap.lent
        coupled, sent = len(storage.coupling.data), np.empty((len(lent), *self._outside.shape[1:]))
        self._outside[:coupled] = storage.coupling.data
        self._library.pack(self._rows, len(lent), lent, sent)
        self._outside[coupled:] = self._overlap.route.send(sent)
        return float(
            self._library.factorise(self._rows, self._patches, shift, self._place, self._work)
        )

    def load(self, single: bool) -> None:
        """Copy those entries for the sweeps, which are faster with ``single`` precision."""
        kind = np.float32 if single else np.float64
        if self._copy.dtype != kind:
            self._copy = np.zeros(self._shape, kind)
        self._entries = self._copy, single
        self._library.load(self._rows, *self._entries)

    def start(self, b: Reals, x: Reals | None) -> None:
        """Set the right-hand side and the iterate, which is zero if absent."""
        owned = self._storage.owned
        self._library.pad(owned, b, self._b.array)
        self._b.update()
        if x is None:
            self._x.array.fill(0)
        else:
            self._library.pad(owned, x, self._x.array)
            self._x.update()

    def sweep(self, forward: bool) -> None:
        """Relax every patch once."""
        for begin, end, link in self._rounds if forward else reversed(self._rounds):
            ends = (begin, end) if forward else (end - 1, begin - 1)
            self._library.sweep(self._rows, self._patches, *self._entries, *ends, self._b.array)
            self._x.send_back(link)
            self._x.update()

    def read(self, x: Reals) -> None:
        """Copy the iterate to ``x``."""
        self._library.unpad(self._storage.owned, self._x.array, x)

    def residual(self, b: Reals, r: Reals) -> None:
        """Set r = b - A x."""
        self._library.residual(self._rows, *self._entries, self._storage.owned, b, r)

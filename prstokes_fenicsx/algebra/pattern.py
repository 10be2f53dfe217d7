"""The sum of one rank's cell matrices, in a pattern that stays the same."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.cells import blocks
from prstokes_fenicsx.spaces.space import Space


class Pattern:
    """The d × d blocks that couple the local nodes of ``space`` within the owned cells.

    They are found on first use.
    """

    def __init__(self, space: Space) -> None:
        self.space = space

    @cached_property
    def _numbers(self) -> sparse.csr_array:
        """The number of the block between two nodes."""
        nodes = self.space.nodes
        starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
        flags, shape = np.ones(nodes.size, dtype=bool), (len(nodes), self.space.local)
        incidence = sparse.csr_array((flags, nodes.ravel(), starts), shape)
        graph = sparse.csr_array(incidence.T @ incidence)
        graph.sort_indices()
        numbers = np.arange(graph.nnz, dtype=np.int32)
        return sparse.csr_array((numbers, graph.indices, graph.indptr), graph.shape)

    @cached_property
    def places(self) -> Indices:
        """The number of each block, by cell, test node and trial node."""
        nodes = self.space.nodes
        places = np.empty((*nodes.shape, nodes.shape[1]), dtype=np.int32)
        for block in blocks(len(nodes)):
            rows, columns = np.broadcast_arrays(nodes[block, :, None], nodes[block, None])
            places[block] = self._numbers[rows.ravel(), columns.ravel()].reshape(rows.shape)
        return places

    def zeros(self) -> Reals:
        """The entries of a zero matrix."""
        return np.zeros((self._numbers.nnz, self.space.dim, self.space.dim))

    def add(self, entries: Reals, index: Indices, matrices: Reals) -> None:
        """Add the ``matrices`` of the cells ``index``, which are ordered as :attr:`places`."""
        places = self.places[index].ravel()
        for i, j in np.ndindex(entries.shape[1:]):
            np.add.at(entries[:, i, j], places, matrices[..., i, j].ravel())

    def matrix(self, entries: Reals) -> sparse.bsr_array:
        """The matrix with these entries."""
        size, numbers = self.space.local * self.space.dim, self._numbers
        return sparse.bsr_array((entries, numbers.indices, numbers.indptr), shape=(size, size))

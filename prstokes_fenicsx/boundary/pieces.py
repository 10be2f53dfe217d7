"""The connected pieces of the domain, each of which has its own undetermined modes."""

from __future__ import annotations

import copy

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from prstokes_fenicsx._base.parallel import anywhere, reduced
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.cells import Cells
from prstokes_fenicsx.spaces.space import Space, sum_by


class Pieces:
    """The classes of cells that are joined through facets, numbered alike on all ranks.

    Attributes:
        count: The number of pieces.
        of_cell: The piece of each owned cell.
        volumes: The measure of each piece.
    """

    def __init__(self, cr: Space) -> None:
        self.cells, self.comm = cr.cells, cr.comm
        star = cr.nodes[:, :1].repeat(cr.dim), cr.nodes[:, 1:].ravel()
        graph = sparse.coo_array((np.ones(len(star[0]), dtype=bool), star), (cr.local, cr.local))
        parts, part = csgraph.connected_components(graph, directed=False)
        labels = np.full(parts, np.inf)
        np.minimum.at(labels, part, cr.numbers)
        # The least label spreads from rank to rank. A facet lies in the cells of at most two.
        used = np.flatnonzero(np.bincount(cr.nodes.ravel(), minlength=cr.local))
        shared = used[cr.count(used)[used] == 2]
        while True:
            own = labels[part[shared]]
            other = cr.accumulate(shared, own[:, None])[shared, 0] - own
            if not anywhere(self.comm, other < own):
                break
            np.minimum.at(labels, part[shared], other)
        of_cell = labels[part[cr.nodes[:, 0]]]
        distinct = np.unique(self.comm.allreduce(np.unique(of_cell).tolist()))
        self.count, self.of_cell = len(distinct), np.searchsorted(distinct, of_cell)
        self.volumes = self.sum(self.cells.volumes)

    def moved(self, cells: Cells) -> Pieces:
        """The same pieces on the ``cells`` of the moved mesh."""
        twin = copy.copy(self)
        twin.cells, twin.volumes = cells, self.sum(cells.volumes)
        return twin

    def sum(self, values: Reals, piece: Indices | None = None) -> Reals:
        """Sum the rows of ``values`` by their ``piece``, by default that of each cell."""
        piece = self.of_cell if piece is None else piece
        rows = values.reshape(len(piece), int(np.prod(values.shape[1:])))
        sums = reduced(self.comm, sum_by(piece, rows, self.count))
        return sums.reshape(self.count, *values.shape[1:])

    def means(self, values: Reals) -> Reals:
        """The mean over each piece of a function that is constant on cells."""
        return self.sum(values * self.cells.volumes) / self.volumes

    def of_node(self, space: Space) -> Indices:
        """The piece of each local node; a vertex between two pieces goes to one of them."""
        piece = np.broadcast_to(self.of_cell[:, None, None], (*space.nodes.shape, space.dim))
        return space.ghosted(space.from_cells(piece))[:, 0].astype(np.intp)

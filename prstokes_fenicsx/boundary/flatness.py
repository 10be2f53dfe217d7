"""Which facets belong to flat walls, and which to the polygon of a curved one.

A *sheet* is a set of facets that are joined without a corner, and a *patch* a part of it that lies
in one plane. Every facet is flat, so only the patches around it can tell what it stands for.
"""

from __future__ import annotations

import itertools

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from prstokes_fenicsx._base.parallel import Route, anywhere, offset
from prstokes_fenicsx._base.types import Indices, Mask, Reals
from prstokes_fenicsx.boundary.facets import Boundary
from prstokes_fenicsx.spaces.space import sum_by

#: Facets that meet at more than this angle form a corner; at less, they may be a curved wall.
CORNER = np.radians(40)

#: A facet of a curved wall; of a patch that is two facets wide but may be the side of a refined
#: polygon; of a flat wall. Where they meet without a corner, the normal of the higher one holds.
CURVED, PLANE, WALL = 0, 1, 2

#: A sheet of more patches than this is a curve, but for those with more than such a share of its
#: area. So every closed regular polygon without corners is one, having at least nine sides.
_FEW = 8


def _totals(comm: MPI.Comm, keys: Indices, rows: Reals) -> Reals:
    """For each of ``rows``, the sum of those on all ranks that have its key."""
    route = Route(comm, keys % comm.size)
    distinct, group = np.unique(route.send(keys), return_inverse=True)
    return route.answer(sum_by(group, route.send(rows), len(distinct))[group])


class _Neighbours:
    """The facets on either side of each ridge, which is an edge in 3D and a vertex in 2D.

    Attributes:
        ridges: The vertices of each ridge of a facet, by their place in the facet.
        paired: By facet and ridge, whether exactly one other facet has that ridge.
    """

    def __init__(self, comm: MPI.Comm, vertices: Indices) -> None:
        count, dim = vertices.shape
        self._comm, self._shape = comm, (count, dim)
        self.ridges = np.array(list(itertools.combinations(range(dim), dim - 1)))
        keys = np.sort(vertices[:, self.ridges], axis=2).reshape(-1, dim - 1)
        self._route = Route(comm, keys[:, 0] % comm.size)
        _, ridge, sizes = np.unique(
            self._route.send(keys), axis=0, return_inverse=True, return_counts=True
        )
        rows = np.arange(len(ridge))
        sums = np.bincount(ridge, rows, len(sizes)).astype(np.intp)
        self._partner = np.where(sizes[ridge] == 2, sums[ridge] - rows, rows)
        self._first = offset(comm, count)
        self._numbers = self._first + np.arange(count)
        self._others = self.across(self._numbers)
        self.paired = self._others != self._numbers[:, None]

    def across(self, values: np.ndarray) -> np.ndarray:
        """By facet and ridge, the row of ``values`` of the neighbour, or its own if it has none."""
        arrived = self._route.send(values.repeat(self._shape[1], axis=0))
        return self._route.answer(arrived[self._partner]).reshape(*self._shape, *values.shape[1:])

    def components(self, joined: Mask) -> tuple[Indices, Mask]:
        """Label the classes of facets under the ``joined`` ridges, and mark one facet of each."""
        count, others = self._shape[0], self._others - self._first
        here = joined & (others >= 0) & (others < count)
        links = np.ones(here.sum(), dtype=bool), (np.nonzero(here)[0], others[here])
        parts, part = csgraph.connected_components(sparse.coo_array(links, (count, count)), False)
        least = np.full(parts, np.iinfo(np.int64).max)
        np.minimum.at(least, part, self._numbers)
        while True:  # The least number spreads from rank to rank.
            labels = least[part]
            offered = np.where(joined, self.across(labels), labels[:, None]).min(axis=1)
            if not anywhere(self._comm, offered < labels):
                return labels, labels == self._numbers
            np.minimum.at(least, part, offered)


def flatness(boundary: Boundary, mask: Mask) -> Indices:
    """``CURVED``, ``PLANE`` or ``WALL`` for each selected facet, as one of just these facets."""
    comm, vertices, normals = boundary.comm, boundary.vertices(mask), boundary.normals[mask]
    neighbours = _Neighbours(comm, vertices)
    chords = np.linalg.norm(neighbours.across(normals) - normals[:, None], axis=2)
    # Mesh files often hold coordinates to fewer digits than a double has.
    coplanar = neighbours.paired & (chords < max(1e-6, 100 * boundary.cells.round_off))
    sheet, _ = neighbours.components(neighbours.paired & (chords < 2 * np.sin(CORNER / 2)))
    patch, first = neighbours.components(coplanar)

    incidence = np.eye(vertices.shape[1])[neighbours.ridges].sum(axis=1)
    breaks = _totals(comm, vertices.ravel(), (~coplanar @ incidence).reshape(-1, 1))
    inner_vertex = (breaks.reshape(vertices.shape) == 0).any(axis=1)
    areas = boundary.areas[mask]
    wide, area = _totals(comm, patch, np.stack([inner_vertex, areas], axis=1)).T
    patches, whole = _totals(comm, sheet, np.stack([first, areas], axis=1)).T
    wall = (patches == 1) | ((wide > 0) & ((patches <= _FEW) | (_FEW * area > whole)))
    return np.where(wall, WALL, np.where(wide > 0, PLANE, CURVED))

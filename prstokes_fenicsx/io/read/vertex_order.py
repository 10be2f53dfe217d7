"""An order of a mesh's points, which tells where its quadrilateral faces are cut.

Each face is cut through its first vertex, so the cells on both sides agree. The points are ordered
by their height along a fixed direction, which a shift does not change, so periodic sides agree too.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.graphs import components
from prstokes_fenicsx._base.parallel import Route, anywhere, offset, owners
from prstokes_fenicsx._base.rows import Integers, positions, rows_at
from prstokes_fenicsx._base.types import Indices, Mask, Reals

#: The faces of a hexahedron, all turning the same way as seen from outside.
FACES = np.array(
    [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
)

#: A corner is flat if cutting it off leaves a triangle of less than this share of those from the
#: other diagonal. In a kite, that is an angle of about 170°.
FLAT = 0.1

# For each axis of a hexahedron, the faces at its ends. Corners in the same place share an edge.
_ENDS = np.array(
    [[[0, 3, 7, 4], [1, 2, 6, 5]], [[0, 1, 5, 4], [3, 2, 6, 7]], [[0, 1, 2, 3], [4, 5, 6, 7]]]
)
# A cell is part of a layer if it is this much shorter along one axis than along both others. A
# thicker one is seldom warped by as much as its thickness.
_THIN = 0.5
# No edge of a usual mesh is normal to this. It is nearly level, so that the columns of a mesh that
# was extruded along z come one after the other.
_UPHILL = np.array([0.8317, 0.4729, 0.0613])


def all_differ(rows: Integers) -> Mask:
    """Whether no vertex occurs twice along the last axis."""
    return np.asarray(np.diff(np.sort(rows, axis=-1), axis=-1).all(axis=-1))


def corner_shares(x: Reals) -> Reals:
    """How flat the corners of quadrilaterals are, as `FLAT` measures it, and at most that.

    A reflex corner has a negative share. ``x`` has the shape (..., 4, 3).
    """
    normals = np.cross(x[..., 2, :] - x[..., 0, :], x[..., 3, :] - x[..., 1, :])
    edges = np.roll(x, -1, axis=-2) - x
    areas = (np.cross(np.roll(edges, 1, axis=-2), edges) * normals[..., None, :]).sum(axis=-1)
    others = np.minimum(np.roll(areas, 1, axis=-1), np.roll(areas, -1, axis=-1))
    flat = (others > 0) & (areas < FLAT * others)
    return np.asarray(np.divide(areas, others, out=np.full_like(areas, FLAT), where=flat))


class VertexOrder:
    """The order of the points, of which this rank has the run ``points``. Collective.

    It does not depend on the number of ranks.
    """

    def __init__(self, comm: MPI.Comm, points: Reals) -> None:
        self._comm = comm
        heights = (points * _UPHILL).sum(axis=1)
        # The keys, by falling weight: the flattest corner, the least height and the least number
        # in the point's column; and its own height. At first each point is a column of its own.
        shares, numbers = np.full(len(points), FLAT), positions(comm, len(points))
        self._keys: Reals = np.column_stack([shares, heights, numbers, heights])

    def places(self, vertices: Integers) -> Indices:
        """For each row of ``vertices``, the place that each takes when the row is put in order."""
        keys = np.moveaxis(rows_at(self._comm, self._keys, vertices), 2, 0)
        return np.argsort(np.lexsort((vertices, *keys[::-1]), axis=1), axis=1)

    def suit(self, hexahedra: Integers, x: Reals) -> None:
        """Change the order where it would cut the ``hexahedra``, with the corners ``x``, badly.

        A flat corner comes first, since it must be cut through. And the two large faces of a thin
        cell must be cut alike: else a tetrahedron joins four columns, and folds over where the
        layer is warped. If any are not, the points are ordered column by column.
        """
        shares = corner_shares(x[:, FACES])
        self._lower(self._keys[:, 0], hexahedra[:, FACES][shares < FLAT], shares[shares < FLAT])
        lengths = np.linalg.norm(x[:, _ENDS[:, 1]] - x[:, _ENDS[:, 0]], axis=3).max(axis=2)
        shortest, middle, _ = np.sort(lengths, axis=1).T
        thin = np.flatnonzero(shortest < _THIN * middle)
        corners = thin[:, None, None], _ENDS[lengths[thin].argmin(axis=1)]
        ends, diagonals = hexahedra[corners], self.places(hexahedra)[corners].argmin(axis=2) % 2
        crossed = (diagonals[:, 0] != diagonals[:, 1]) & all_differ(ends).all(axis=1)
        if anywhere(self._comm, crossed):
            self._join_columns(ends.transpose(0, 2, 1).reshape(-1, 2))

    def _join_columns(self, edges: Integers) -> None:
        """Give the points that a chain of ``edges`` joins the least keys among them."""
        comm, count = self._comm, len(self._keys)
        links = np.vstack([edges, edges[:, ::-1]])
        starts, ends = Route(comm, owners(comm, count, links[:, 0])).send(links).T
        columns = components(comm, count, starts - offset(comm, count), ends)
        least = self._keys[:, :3].copy()
        self._lower(least, columns, self._keys[:, :3])
        self._keys[:, :3] = rows_at(comm, least, columns)

    def _lower(self, table: Reals, numbers: Indices, values: Reals) -> None:
        """Lower the rows ``numbers`` of a table with a row for each point to ``values``."""
        route = Route(self._comm, owners(self._comm, len(table), numbers))
        rows = route.send(numbers) - offset(self._comm, len(table))
        np.minimum.at(table, rows, route.send(values))

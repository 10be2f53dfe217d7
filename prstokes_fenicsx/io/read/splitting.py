"""Quadrilaterals, pyramids, prisms and hexahedra as simplices that fit across faces.

This is the pulling triangulation: in one order of all points, each face is cut through its first
vertex, and each cell joins its first vertex to the faces that lack it. No point is added.
"""

from __future__ import annotations

from itertools import combinations

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, on_all_ranks, total
from prstokes_fenicsx._base.rows import Integers, is_first, look_up, rows_at
from prstokes_fenicsx._base.types import Indices, Mask, Reals
from prstokes_fenicsx.io.read.contents import CORNERS, NO_GROUP, SIMPLICES, Block
from prstokes_fenicsx.io.read.vertex_order import (
    FACES,
    FLAT,
    VertexOrder,
    all_differ,
    corner_shares,
)

# The triangles of a quadrilateral that is cut through its corner 0.
_HALVES = np.array([[0, 1, 2], [0, 2, 3]])
# The shapes by their dimension and their number of different vertices.
_NAMES = {(2, 4): "quadrilaterals", (3, 5): "pyramids", (3, 6): "prisms", (3, 8): "hexahedra"}
# A simplex with less than this share of its cell has only round-off for a volume.
_NO_VOLUME = 1e-12


class Splitter:
    """Splits the ``cells`` of a mesh, and alike the cells and facets that tags list. Collective.

    Args:
        comm: The communicator.
        points: This rank's run of the points.
        cells: This rank's share of the cells.
        notes: Receives the warning that cells are split.

    Attributes:
        simplices: The vertices of the simplices that the cells become.
    """

    def __init__(self, comm: MPI.Comm, points: Reals, cells: Block, notes: list[str]) -> None:
        self._comm, self._points, self._tdim = comm, points, cells.dim
        self._order = VertexOrder(comm, points)
        kept, others = _simplices_among(cells)
        rows, self.simplices = cells.vertices[others], kept
        if not anywhere(comm, others):
            return
        x = rows_at(comm, points, rows)
        if cells.dim == 3:
            self._order.suit(rows, x)
        parents, corners = self._cut(rows, cells.dim)
        with on_all_ranks(comm):
            _refuse_folded(x, parents, corners)
        self.simplices = np.vstack([kept, rows[parents[:, None], corners]])
        if cells.dim == 3:
            self._refuse_cracks(rows)
        notes.append(f"its {_census(comm, rows, cells.dim)} were split into {SIMPLICES[cells.dim]}")

    def split(self, block: Block) -> Block:
        """The simplices of the elements that are in a group, each in that of its element."""
        grouped = block.groups != NO_GROUP
        block = Block(block.dim, block.vertices[grouped], block.groups[grouped])
        kept, others = _simplices_among(block)
        if not anywhere(self._comm, others):
            return Block(block.dim, kept, block.groups)
        rows, count = block.vertices[others], total(self._comm, len(self._points))
        if anywhere(self._comm, (rows < 0) | (rows >= count)):
            raise ValueError(f"a tag refers to a point that is not among the file's {count:.0f}")
        parents, corners = self._cut(rows, block.dim)
        groups = np.append(block.groups[~others], block.groups[others][parents])
        return Block(block.dim, np.vstack([kept, rows[parents[:, None], corners]]), groups)

    def _cut(self, rows: Integers, dim: int) -> tuple[Indices, Indices]:
        """For each simplex of some quadrilaterals or hexahedra, its row and its corners in that."""
        places, row = self._order.places(rows), np.arange(len(rows))[:, None]
        first = places.argmin(axis=1)[:, None]
        if dim == 3:
            triangles = _halves(places[:, FACES].argmin(axis=2)).reshape(-1, 12, 3)
            corners = np.dstack([first.repeat(12, axis=1), triangles])
            wanted = (rows[:, FACES] != rows[row, first][..., None]).all(axis=2).repeat(2, axis=1)
        else:
            if self._tdim == 2:  # No other cell has a say in the diagonal.
                shares = corner_shares(rows_at(self._comm, self._points, rows))
                flat = shares.min(axis=1) < FLAT
                first[flat, 0] = shares[flat].argmin(axis=1)
            corners, wanted = (first[..., None] + _HALVES) % 4, np.True_
        wanted = wanted & all_differ(rows[row[..., None], corners])
        return np.nonzero(wanted)[0], corners[wanted]

    def _refuse_cracks(self, hexahedra: Integers) -> None:
        """Refuse a face that meets two triangles with the other diagonal: it would be a wall."""
        other = _halves(self._order.places(hexahedra)[:, FACES].argmin(axis=2) + 1)
        triangles = hexahedra[np.arange(len(hexahedra))[:, None, None, None], other]
        triangles = np.sort(triangles[all_differ(hexahedra[:, FACES])].reshape(-1, 3), axis=1)
        facets = np.sort(self.simplices, axis=1)[:, list(combinations(range(4), 3))].reshape(-1, 3)
        met = look_up(self._comm, facets, np.ones(len(facets), np.int64), triangles, 0) > 0
        x = rows_at(self._comm, self._points, triangles[met][:1])
        with on_all_ranks(self._comm):
            if len(x):
                raise ValueError(
                    f"the quadrilateral face at {x[0].mean(axis=0).tolist()} meets triangular "
                    "ones, so the cells do not fit. Remesh with pyramids between them"
                )


def _simplices_among(block: Block) -> tuple[Integers, Mask]:
    """The vertices of the elements that are simplices already, and which rows are not."""
    rows = block.vertices
    if rows.shape[1] == block.dim + 1:
        return rows, np.zeros(len(rows), dtype=bool)
    layout = np.array(CORNERS[SIMPLICES[block.dim]])
    vertices = rows[:, np.unique(layout, return_index=True)[1]]
    others = (vertices[:, layout] != rows).any(axis=1)
    return vertices[~others], others


def _halves(through: Indices) -> Indices:
    """The corners, (cells, 6, 2, 3), of the faces' triangles when cut ``through`` a corner each."""
    return np.asarray(FACES[np.arange(6)[:, None, None], (through[..., None, None] + _HALVES) % 4])


def _refuse_folded(x: Reals, parents: Indices, corners: Indices) -> None:
    """Refuse a cell, with the corners ``x``, unless its simplices all have its orientation."""
    edges = x[parents[:, None], corners[:, 1:]] - x[parents[:, None], corners[:, :1]]
    normals = np.cross(edges[:, 0], edges[:, 1])
    if edges.shape[1] == 3:
        sizes = (normals * edges[:, 2]).sum(axis=1)
    else:
        sizes = (normals * np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])[parents]).sum(axis=1)
    whole = np.bincount(parents, sizes, len(x))
    folded = whole == 0
    folded[parents[sizes * np.sign(whole[parents]) <= _NO_VOLUME * abs(whole[parents])]] = True
    if folded.any():
        raise ValueError(
            f"the cell at {x[folded][0].mean(axis=0).tolist()} is so flat or twisted that it does "
            f"not split into {SIMPLICES[edges.shape[1]]}: one would be inverted or have no volume. "
            "Remesh there"
        )


def _census(comm: MPI.Comm, rows: Integers, dim: int) -> str:
    """How many cells there are of each shape, in words. One in several groups counts once."""
    ordered = np.sort(rows, axis=1)
    sizes = 1 + np.count_nonzero(np.diff(ordered[is_first(comm, ordered)], axis=1), axis=1)
    counts = {name: total(comm, sizes == n) for (d, n), name in _NAMES.items() if d == dim}
    counts["collapsed cells"] = total(comm, len(sizes)) - sum(counts.values())
    return " and ".join(f"{count:.0f} {name}" for name, count in counts.items() if count)

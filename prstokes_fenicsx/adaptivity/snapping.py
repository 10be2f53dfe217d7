"""New vertices of the boundary, moved onto a curved wall without spoiling a cell."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import la

from prstokes_fenicsx._base.parallel import anywhere, on_all_ranks, warn
from prstokes_fenicsx._base.types import Mask, Reals
from prstokes_fenicsx.meshes.cells import Cells

#: Takes points of shape (3, n), and returns where they belong or moves them in place.
Snap = Callable[[Reals], Any]

#: The share of its volume that a cell must keep.
_LEAST_VOLUME = 0.1
#: A vertex that is in the way has its move halved so often, and then stays where it is.
_HALVINGS = 5


def _marked_nodes(cells: Cells, corners: Mask) -> Mask:
    """The local nodes of the geometry that any rank has marked, in a mask (cells, vertices)."""
    geometry = cells.msh.geometry
    marks = la.vector(geometry.index_map())
    marks.array[geometry.dofmaps[0][: cells.count][corners]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return np.asarray(marks.array > 0)


def _places(snap: Snap, x: Reals, dim: int) -> Reals:
    """Call the user's function on the rows ``x``."""
    columns = x.T.copy()
    try:
        returned = snap(columns)
        moved = np.array(columns if returned is None else returned, dtype=float)
    except Exception as error:
        raise ValueError(f"snap failed with {type(error).__name__}: {error}") from error
    if moved.shape not in ((3, len(x)), (dim, len(x))):
        raise ValueError(f"snap must return the shape {columns.shape} of x, not {moved.shape}.")
    if not (finite := np.isfinite(moved).all(axis=0)).all():
        raise ValueError(f"snap gives NaN or infinity at {x[~finite][0, :dim].tolist()}.")
    return moved[:dim].T


def snap_vertices(cells: Cells, new: Mask, outer: Mask, snap: Snap) -> None:
    """Move the mesh of ``cells``, which are out of date then. Collective.

    Args:
        cells: The owned cells.
        new: Which vertices of each are new.
        outer: Which facets of each are on the boundary.
        snap: The user's function.
    """
    geometry, dim = cells.msh.geometry, cells.dim
    on_boundary = outer.sum(axis=1, keepdims=True) > outer  # Facet f has all vertices but f.
    chosen = np.flatnonzero(_marked_nodes(cells, new & on_boundary))
    chosen = chosen[chosen < geometry.index_map().size_local]
    vector = la.vector(geometry.index_map(), dim)
    moves = vector.array.reshape(-1, dim)
    with on_all_ranks(cells.comm):
        if len(chosen):
            moves[chosen] = _places(snap, geometry.x[chosen], dim) - geometry.x[chosen, :dim]
    vector.scatter_forward()

    nodes, attempts = geometry.dofmaps[0][: cells.count], 0
    touched = np.flatnonzero(moves.any(axis=1)[nodes].any(axis=1))
    while True:
        corners, spoilt = cells.corners[touched] + moves[nodes[touched]], np.zeros_like(new)
        left = np.linalg.det(corners[:, 1:] - corners[:, :1]) / cells.determinants[touched]
        spoilt[touched[left < _LEAST_VOLUME]] = True
        if not anywhere(cells.comm, spoilt):
            break
        moves[_marked_nodes(cells, spoilt)] *= 0.5 if attempts < _HALVINGS else 0.0
        attempts += 1
    geometry.x[:, :dim] += moves
    if attempts:
        warn(
            "snap would invert or flatten cells, so some new vertices stop short of the wall. "
            "Start from a mesh that is finer along the wall, or has thicker cells on it."
        )

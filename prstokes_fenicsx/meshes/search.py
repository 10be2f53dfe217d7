"""Find the cells that hold given points."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import geometry

from prstokes_fenicsx._base.parallel import on_all_ranks, reduced
from prstokes_fenicsx._base.rows import in_three_dimensions
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.cells import Cells
from prstokes_fenicsx.meshes.quadrature import barycentric


class Hits(NamedTuple):
    """Pairs of a point and an owned cell that holds it.

    Attributes:
        points: The point of each pair.
        cells: The cell of each pair.
        reference: The point's reference coordinates in that cell.
        counts: For every point, the number of cells that hold it on all ranks together.
    """

    points: Indices
    cells: Indices
    reference: Reals
    counts: Reals


def shared_array(cells: Cells, values: npt.ArrayLike, name: str) -> Reals:
    """Check that ``values`` has shape (n, d) and is the same on all ranks."""
    with on_all_ranks(cells.comm):
        array = np.array(values, dtype=float)
        if array.ndim != 2 or array.shape[1] != cells.dim:
            raise ValueError(f"{name} must have shape (n, {cells.dim}), not {array.shape}.")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} has NaN or infinite entries.")
    if not cells.comm.allreduce(np.array_equal(array, cells.comm.bcast(array)), op=MPI.LAND):
        raise ValueError(f"{name} must be the same on all ranks.")
    return array


def holding(cells: Cells, points: Reals) -> tuple[Indices, Indices, Reals]:
    """The first three fields of :class:`Hits`, for points that may differ by rank. Collective."""
    # A point that a user has put on a facet misses it by the round-off of a few operations.
    slack = max(1e-10, 8 * cells.round_off)
    owned = np.arange(cells.count, dtype=np.int32)
    padding = slack * cells.width
    tree = geometry.bb_tree(cells.frozen_mesh, cells.dim, padding=padding, entities=owned)
    boxes = geometry.compute_collisions_points(tree, in_three_dimensions(points))
    which, index = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array
    offsets = points[which] - cells.corners[index, 0]
    reference = np.einsum("nij,nj->ni", cells.inverses[index], offsets)
    inside = barycentric(reference).min(axis=1) >= -slack
    return which[inside], index[inside], reference[inside]


def locate(cells: Cells, points: Reals) -> Hits:
    """Find every owned cell that holds one of ``points``, to within round-off."""
    which, index, reference = holding(cells, points)
    counts = reduced(cells.comm, np.bincount(which, minlength=len(points)))
    return Hits(which, index, reference, counts)

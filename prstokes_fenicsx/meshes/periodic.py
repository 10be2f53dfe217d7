"""Periodic meshes: opposite sides are joined in the topology, and stay apart in the geometry."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import mesh
from dolfinx.mesh import Mesh, MeshTags

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.rows import Integers, by_key, distinct, look_up, positions
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.arrays import (
    MeshArrays,
    global_numbers,
    joined_mesh,
    mesh_arrays,
    rows_at,
)
from prstokes_fenicsx.meshes.cells import Cells
from prstokes_fenicsx.meshes.seams import NONE, Sides, join_nodes, match_sides
from prstokes_fenicsx.meshes.search import shared_array


@dataclass(frozen=True)
class PeriodicMesh:
    """A mesh whose opposite sides are joined.

    Attributes:
        mesh: The same cells at the same places, shared out anew, with ghost cells across facets.
        facet_tags: The given tags on it, or ``None``. Two joined facets are one interior facet,
            with the tag of the side that the shift starts from, or else that of the other.
        cell_tags: The same for cells.
    """

    mesh: Mesh
    facet_tags: MeshTags | None
    cell_tags: MeshTags | None


def _checked_shifts(cells: Cells, shifts: npt.ArrayLike) -> Reals:
    with on_all_ranks(cells.comm):
        rows = np.atleast_2d(np.array(shifts, dtype=float))
    rows = shared_array(cells, rows, "shifts")
    if not len(rows) or (np.linalg.norm(rows, axis=1) <= 1e-9 * cells.diameter).any():
        raise ValueError(f"shifts must hold one or more vectors, none zero, not {rows.tolist()}.")
    return rows


def check_tags(msh: Mesh, tags: MeshTags | None, dim: int, name: str) -> None:
    """Refuse ``tags`` that are not on the entities of dimension ``dim`` of the mesh."""
    if tags is None:
        return
    if not isinstance(tags, MeshTags):
        raise TypeError(f"{name} must be MeshTags, not {type(tags).__name__}.")
    if tags.dim != dim:
        raise ValueError(f"{name} must mark entities of dimension {dim}, not {tags.dim}.")
    top = msh.topology.dim
    if tags.topology.index_map(tags.topology.dim) is not msh.topology.index_map(top):
        raise ValueError(f"{name} belong to another mesh.")


def _refuse_coarse(cells: Cells, vertices: Integers, shifts: Reals) -> None:
    """DOLFINx tells edges apart by their vertices, so no two may have the same after joining."""
    order = np.argsort(vertices, axis=1)
    ends = np.stack(np.triu_indices(cells.dim + 1, 1), axis=1)
    keys = np.take_along_axis(vertices, order, axis=1)[:, ends].reshape(-1, 2)
    corners = np.take_along_axis(cells.corners, order[..., None], axis=1)
    route = by_key(cells.comm, keys)
    keys, x = route.send(keys), route.send(corners[:, ends].reshape(-1, 2, cells.dim))
    first, edge = distinct(keys)
    vectors = x[:, 1] - x[:, 0]
    # Two such edges differ by whole shifts, and the two copies of one on the seam hardly at all.
    gaps = np.linalg.norm(vectors - vectors[first[edge]], axis=1)
    clash = (gaps > 0.01 * np.linalg.norm(shifts, axis=1).min()) | (keys[:, 0] == keys[:, 1])
    with on_all_ranks(cells.comm):
        if clash.any():
            start, end = x[clash][0].tolist()
            raise ValueError(
                f"The mesh is too coarse to be joined: the edge from {start} to {end} closes a "
                "period, alone or with one other. Refine it to at least three cells along a shift."
            )


def _entity_nodes(msh: Mesh, dim: int, entities: Indices) -> Indices:
    """The local nodes of ``entities``; for one on a seam, those of either side."""
    msh.topology.create_connectivity(dim, msh.topology.dim)
    return mesh.entities_to_geometry(msh, dim, entities.astype(np.int32)).reshape(-1, dim + 1)


def _carried(
    tags: MeshTags | None, old: Mesh, new: Mesh, labels: Integers, far_sides: Integers
) -> MeshTags | None:
    """The ``tags`` on the joined mesh.

    Args:
        tags: Tags of facets or cells.
        old: Their mesh.
        new: The joined mesh.
        labels: The joined vertex of each node that this rank owns in ``old``.
        far_sides: The nodes of the facets that the shifts lead to.
    """
    if tags is None:
        return None
    comm: MPI.Comm = old.comm
    dim = tags.dim
    nodes = global_numbers(old.geometry.index_map())[_entity_nodes(old, dim, tags.indices)]
    keys, rows = np.sort(rows_at(comm, labels, nodes), axis=1), positions(comm, len(nodes))
    new.topology.create_entities(dim)
    entities = np.arange(len(global_numbers(new.topology.index_map(dim))), dtype=np.int32)
    inputs = np.asarray(new.geometry.input_global_indices)[_entity_nodes(new, dim, entities)]
    wanted = np.sort(rows_at(comm, labels, inputs), axis=1)
    found = look_up(comm, keys, rows, wanted, NONE)
    if dim < old.topology.dim:
        flags = np.ones(len(far_sides), dtype=np.int64)
        near = look_up(comm, np.sort(far_sides, axis=1), flags, np.sort(nodes, axis=1), 0) == 0
        preferred = look_up(comm, keys[near], rows[near], wanted, NONE)
        found = np.where(preferred == NONE, found, preferred)
    values = rows_at(comm, np.asarray(tags.values), found[found != NONE])
    result = mesh.meshtags(new, dim, entities[found != NONE], values)
    result.name = tags.name
    return result


def periodic_mesh(
    msh: Mesh,
    shifts: npt.ArrayLike,
    facet_tags: MeshTags | None = None,
    cell_tags: MeshTags | None = None,
) -> PeriodicMesh:
    """Join the boundary facets that the vectors ``shifts`` map onto each other. Collective.

    Every function on the new mesh is periodic, the pressure too.

    Args:
        msh: A mesh whose opposite sides are meshed alike. It is left as it is.
        shifts: One vector for each pair of sides, in any direction.
        facet_tags: Tags to carry over.
        cell_tags: Tags to carry over.

    Raises:
        ValueError: If the sides do not match, or there are fewer than three cells along a shift.
    """
    cells = Cells(msh)
    comm, vectors = cells.comm, _checked_shifts(cells, shifts)
    if cells.periodic:
        raise ValueError("The mesh is periodic already. Give all shifts in one call.")
    with on_all_ranks(comm):
        check_tags(msh, facet_tags, cells.dim - 1, "facet_tags")
        check_tags(msh, cell_tags, cells.dim, "cell_tags")
    nodes, _, points = mesh_arrays(msh)
    sides = Sides(cells, nodes)
    matches = match_sides(sides, vectors)
    labels, points = join_nodes(comm, points, sides, matches)
    vertices = rows_at(comm, labels, nodes)
    _refuse_coarse(cells, vertices, vectors)
    joined = joined_mesh(msh.comm, MeshArrays(nodes, vertices, points))
    joined.name = msh.name
    far_sides = np.vstack([match.images[match.joined] for match in matches[: len(vectors)]])
    facets, regions = (_carried(t, msh, joined, labels, far_sides) for t in (facet_tags, cell_tags))
    return PeriodicMesh(joined, facets, regions)

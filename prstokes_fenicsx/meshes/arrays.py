"""Meshes whose topology joins points that the geometry keeps apart, to and from plain arrays.

A *node* is a row of the geometry, and a *vertex* an entity of the topology. On the seam of a
periodic mesh, one vertex has several nodes.
"""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import mesh
from dolfinx.common import IndexMap

from prstokes_fenicsx._base.parallel import Route, offset, owners
from prstokes_fenicsx._base.rows import Integers, is_first, look_up
from prstokes_fenicsx._base.types import Indices, Reals, Table
from prstokes_fenicsx.meshes.quadrature import SIMPLEX


class MeshArrays(NamedTuple):
    """A rank's share of a mesh, which may be periodic. Cells and points are shared out in any way.

    Attributes:
        nodes: For each cell, the global rows of ``points`` at its corners.
        vertices: For the same corners, numbers that are equal where they are joined. They too are
            less than the number of points.
        points: This rank's run of the points.
    """

    nodes: Integers
    vertices: Integers
    points: Reals


def global_numbers(index_map: IndexMap) -> Integers:
    """The global number of each local index."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def rows_at(comm: MPI.Comm, rows: Table, numbers: Indices) -> Table:
    """The rows with the given global ``numbers``, of a table of which each rank has a run."""
    wanted, places = np.unique(numbers.astype(np.int64), return_inverse=True)
    route = Route(comm, owners(comm, len(rows), wanted))
    found = route.answer(rows[route.send(wanted) - offset(comm, len(rows))])
    return found[places.reshape(numbers.shape)]


def mesh_arrays(msh: mesh.Mesh) -> MeshArrays:
    """The owned cells and nodes of ``msh``, from which :func:`joined_mesh` builds it again."""
    topology, geometry, dim = msh.topology, msh.geometry, msh.topology.dim
    count = topology.index_map(dim).size_local
    vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[:count]
    return MeshArrays(
        global_numbers(geometry.index_map())[geometry.dofmaps[0][:count]],
        global_numbers(topology.index_map(0))[vertices],
        geometry.x[: geometry.index_map().size_local, :dim].copy(),
    )


def _share_out(comm: MPI.Comm, nodes: Integers, owned_cells: int) -> tuple[IndexMap, Integers]:
    """Give each node to the lowest rank that owns one of its cells.

    Returns:
        The index map, and the node at each of its local indices.
    """
    candidates = np.unique(nodes[:owned_cells])
    owned = candidates[is_first(comm, candidates[:, None])]
    ghosts = np.setdiff1d(nodes, owned)
    numbers = offset(comm, len(owned)) + np.arange(len(owned))
    remote = look_up(comm, owned[:, None], numbers, ghosts[:, None], -1)
    ranks = owners(comm, len(owned), remote).astype(np.int32)
    return IndexMap(comm, len(owned), remote, ranks, 1), np.concatenate([owned, ghosts])


def joined_mesh(comm: MPI.Comm, arrays: MeshArrays) -> mesh.Mesh:
    """Create the mesh, with ghost cells across all facets, those of the seam too.

    Its ``original_cell_index`` and ``input_global_indices`` refer to the rows of ``arrays``, and
    each cell keeps the order of its corners.
    """
    dim = arrays.points.shape[1]
    element = basix.ufl.element("Lagrange", SIMPLEX[dim], 1, shape=(dim,), dtype=np.float64)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    wrapped = mesh.create_mesh(comm, arrays.vertices, element, arrays.points, partitioner)
    topology = wrapped.topology

    nodes = rows_at(comm, arrays.nodes, topology.original_cell_index)
    index_map, local = _share_out(comm, nodes, topology.index_map(dim).size_local)
    order = np.argsort(local)
    dofmap = order[np.searchsorted(local[order], nodes)].astype(np.int32)
    x = rows_at(comm, arrays.points, local)
    geometry = mesh.create_geometry(index_map, dofmap, wrapped.geometry.cmaps[0], x, local)
    # DOLFINx has no public way to pair a topology with a geometry.
    paired = dolfinx.cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(paired, ufl.Mesh(element))

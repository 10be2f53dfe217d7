"""The conforming velocity as a Lagrange function on the barycentric split of the mesh."""

from __future__ import annotations

import numpy as np
from dolfinx import fem, mesh

from prstokes_fenicsx._base.parallel import offset
from prstokes_fenicsx._base.rows import rows_at
from prstokes_fenicsx.meshes.arrays import create_mesh, mesh_arrays
from prstokes_fenicsx.meshes.cells import Cells, filled
from prstokes_fenicsx.meshes.quadrature import barycentric, split_simplices
from prstokes_fenicsx.postprocess.flow import DiscreteFlow


def _split_mesh(cells: Cells) -> mesh.Mesh:
    """Split each cell on the rank that owns it. Part ``s`` has the centroid for vertex ``s``.

    The sides of a periodic mesh come apart, so that DOLFINx's writers can draw the function.
    """
    comm, dim = cells.comm, cells.dim
    nodes, _, points = mesh_arrays(cells)
    # A rank hands in its nodes and then its centroids, which shifts the nodes' numbers.
    first = offset(comm, len(points)) + cells.first
    numbers = rows_at(comm, first + np.arange(len(points)), nodes)
    parts = np.repeat(numbers[:, None], dim + 1, axis=1)
    corner = np.arange(dim + 1)
    parts[:, corner, corner] = first + len(points) + np.arange(cells.count)[:, None]
    x = np.vstack([points, cells.corners.mean(axis=1)])
    return create_mesh(cells.msh.comm, parts.reshape(-1, dim + 1), x, in_place=True)


def split_function(flow: DiscreteFlow) -> fem.Function:
    """The velocity, exactly: of degree 2 in 2D and 3 in 3D."""
    cells, dim = flow.discretisation.cells, flow.discretisation.cells.dim
    split = _split_mesh(cells)
    V = fem.functionspace(split, ("Lagrange", dim, (dim,)))
    points = (barycentric(V.element.interpolation_points) @ split_simplices(dim))[..., 1:]
    values = flow.space.values(flow.smooth, cells.at(points.reshape(-1, dim))).T
    order = split.topology.original_cell_index - cells.first * (dim + 1)
    return filled(V, values.reshape(-1, *points.shape[1:])[order], "velocity")

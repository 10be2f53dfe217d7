"""The cells that a rank owns, as arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh

from prstokes_fenicsx._base.graphs import Partners
from prstokes_fenicsx._base.internals import paired_mesh
from prstokes_fenicsx._base.parallel import anywhere, largest, on_all_ranks, reduced, total
from prstokes_fenicsx._base.petsc import lasting_communicator
from prstokes_fenicsx._base.rows import global_numbers
from prstokes_fenicsx._base.types import Indices, Mask, Reals
from prstokes_fenicsx.meshes.quadrature import Rule, barycentric, barycentric_gradients

#: Points in one block of array work: few enough for its temporaries to stay in the cache.
BLOCK = 16384

#: A cell has no volume if its det J is this share of a regular cell's: that is round-off.
_FLAT = 1e-14


def blocks(count: int, size: int = BLOCK) -> Iterator[slice]:
    """Cut ``range(count)`` into slices of ``size``."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def _check(msh: mesh.Mesh) -> None:
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    kinds = [kind.name for kind in msh.topology.entity_types[msh.topology.dim]]
    if kinds not in (["triangle"], ["tetrahedron"]):
        raise ValueError(
            f"The mesh has {' and '.join(kinds)} cells; it must have triangles or tetrahedra."
        )
    if msh.geometry.dim != msh.topology.dim:
        raise ValueError(
            f"The mesh is a manifold: its cells have dimension {msh.topology.dim} and its points "
            f"{msh.geometry.dim}. If it is flat, read it with gdim=2 or with read_mesh."
        )
    if msh.geometry.cmaps[0].degree != 1:
        raise ValueError(
            f"The mesh has curved cells (geometry of degree {msh.geometry.cmaps[0].degree}); it "
            "must be of first order. read_mesh straightens second-order cells."
        )
    if msh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision (float32); create it with float64.")
    if msh.topology.index_map(msh.topology.dim).size_global == 0:
        raise ValueError("The mesh has no cells.")


def is_periodic(msh: mesh.Mesh) -> bool:
    """Whether the topology joins points that the geometry keeps apart. Alike on all ranks."""
    return bool(msh.geometry.index_map().size_global > msh.topology.index_map(0).size_global)


def filled(V: fem.FunctionSpace, values: Reals, name: str = "f") -> fem.Function:
    """The function with ``values``, (cells, nodes, ...), whose nodes each lie in an owned cell."""
    function = fem.Function(V, name=name)
    function.x.array.reshape(-1, *values.shape[2:])[V.dofmap.list[: len(values)]] = values
    function.x.scatter_forward()
    return function


def _adjugate(jacobians: Reals) -> Reals:
    if jacobians.shape[1] == 2:
        return jacobians[:, ::-1, ::-1].transpose(0, 2, 1) * np.array([[1.0, -1.0], [-1.0, 1.0]])
    a, b, c = jacobians.transpose(2, 0, 1)
    return np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)


def facet_vectors_of(corners: Reals) -> Reals:
    """:attr:`Cells.facet_vectors` for cells with other ``corners``."""
    dim, edges = corners.shape[2], corners[:, 1:] - corners[:, :1]
    adjugates = _adjugate(edges.mT)
    signs = np.sign(np.einsum("ci,ci->c", adjugates[:, 0], edges[:, 0]))[:, None, None]
    return np.asarray(-signs / math.factorial(dim - 1) * (barycentric_gradients(dim) @ adjugates))


class Cells:
    """Affine maps of the owned cells of a mesh, which is checked first.

    They keep the coordinates that the mesh had when they were made, whatever becomes of it.

    Attributes:
        x: The coordinates of the geometry's local nodes, (nodes, 3).
        corners: Coordinates, (cells, vertices, dim).
        jacobians: The matrix J of each map from the reference cell, (cells, dim, dim).
        inverses: J⁻¹.
        determinants: det J, of either sign.
        volumes: The cells' measures.
        width: The mean cell size.
        periodic: Whether the cells at one vertex may have it at different places.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        _check(msh)
        self.msh = msh
        self.comm = lasting_communicator(msh.comm)
        self.dim: int = msh.topology.dim
        self.periodic = is_periodic(msh)
        cell_map = msh.topology.index_map(self.dim)
        self.count: int = cell_map.size_local
        self.first: int = cell_map.local_range[0]
        self.x = msh.geometry.x.copy()
        self.corners = self.x[:, : self.dim][msh.geometry.dofmaps[0][: self.count]]
        edges = self.corners[:, 1:] - self.corners[:, :1]
        self.jacobians = np.ascontiguousarray(edges.transpose(0, 2, 1))
        adjugates = _adjugate(self.jacobians)
        self.determinants = np.einsum("ci,ci->c", adjugates[:, 0], edges[:, 0])
        with on_all_ranks(self.comm):
            size = np.einsum("cij,cij->c", edges, edges) ** (self.dim / 2)
            flat = np.flatnonzero(~(np.abs(self.determinants) > _FLAT * size))
            if len(flat):
                raise ValueError(
                    "The mesh has degenerate cells, of zero volume or with coordinates that are "
                    f"not finite. One has the vertices {self.corners[flat[0]].tolist()}."
                )
        self.inverses = np.ascontiguousarray(adjugates / self.determinants[:, None, None])
        self.volumes = np.abs(self.determinants) / math.factorial(self.dim)
        self.volume = total(self.comm, self.volumes)
        self.width: float = (self.volume / cell_map.size_global) ** (1 / self.dim)

    def has_moved(self) -> bool:
        """Whether the mesh now has other coordinates than these cells, on any rank."""
        return anywhere(self.comm, not np.array_equal(self.x, self.msh.geometry.x))

    def moved(self) -> Cells:
        """The cells at the mesh's present coordinates, unless the move has spoilt the mesh."""
        cells = Cells(self.msh)
        cells._constants = self._constants
        owners = la.vector(self.msh.geometry.index_map(), 3)
        owners.array[:] = cells.x.ravel()
        owners.scatter_forward()
        slack = cells.tolerance * cells.width
        torn = np.abs(owners.array.reshape(-1, 3) - cells.x).max(axis=1) > slack
        inverted = np.sign(cells.determinants) != np.sign(self.determinants)
        with on_all_ranks(self.comm):
            if torn.any():
                raise ValueError(
                    "The ranks that share a vertex have moved it to different places, one of them "
                    f"{cells.x[torn][0, : self.dim].tolist()}. Move all rows of msh.geometry.x, "
                    "ghosts included, and call scatter_forward on a displacement first."
                )
            if inverted.any():
                raise ValueError(
                    "The move of the mesh has inverted cells. One now has the vertices "
                    f"{cells.corners[inverted][0].tolist()}. Take a smaller step, or remesh."
                )
        return cells

    @cached_property
    def frozen_mesh(self) -> mesh.Mesh:
        """The mesh at these coordinates, for DOLFINx to search or evaluate on this rank alone."""
        old = self.msh.geometry
        inputs = np.array(old.input_global_indices)
        x = np.ascontiguousarray(self.x[:, : self.dim])
        geometry = mesh.create_geometry(old.index_map(), old.dofmaps[0], old.cmaps[0], x, inputs)
        # It takes no communicator, of which MPI has too few for every kept solution to have one.
        element = self.msh.ufl_domain().ufl_coordinate_element()
        return paired_mesh(MPI.COMM_NULL, self.msh.topology, geometry, element)

    def entities(self, dim: int) -> Indices:
        """The local entities of dimension ``dim`` of each owned cell, and then of each ghost."""
        topology, width = self.msh.topology, math.comb(self.dim + 1, dim + 1)
        topology.create_connectivity(self.dim, dim)
        return np.asarray(topology.connectivity(self.dim, dim).array).reshape(-1, width)

    def partners(self) -> Partners:
        """Pair the two sides of each facet. The entries are (cells, facets), flattened."""
        facets = self.entities(self.dim - 1)[: self.count].ravel()
        numbers = global_numbers(self.msh.topology.index_map(self.dim - 1))
        return Partners(self.comm, facets, numbers)

    @cached_property
    def exterior(self) -> Mask:
        """Which facets are on the boundary: (cells, facets). Collective."""
        return ~self.partners().paired.reshape(-1, self.dim + 1)

    @cached_property
    def facet_vectors(self) -> Reals:
        """Outward normal times measure, (cells, facets, dim)."""
        gradients = barycentric_gradients(self.dim) @ self.inverses
        return -self.dim * self.volumes[:, None, None] * gradients

    @cached_property
    def edge_lengths(self) -> Reals:
        """(cells, edges), with the edges in the order of ``np.triu_indices``."""
        a, b = np.triu_indices(self.dim + 1, 1)
        edges = self.corners[:, a] - self.corners[:, b]
        return np.sqrt(np.einsum("cei,cei->ce", edges, edges))

    @property
    def heights(self) -> Reals:
        """Each cell's height over each of its facets."""
        areas = np.sqrt(np.einsum("cfi,cfi->cf", self.facet_vectors, self.facet_vectors))
        return self.dim * self.volumes[:, None] / areas

    @cached_property
    def aspect_ratios(self) -> Reals:
        """Each cell's diameter over its least height."""
        return self.edge_lengths.max(axis=1) / self.heights.min(axis=1)

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the bounding box of the whole mesh."""
        low = reduced(self.comm, self.x.min(axis=0, initial=np.inf), MPI.MIN)
        high = reduced(self.comm, self.x.max(axis=0, initial=-np.inf), MPI.MAX)
        return float(np.linalg.norm(high - low))

    @cached_property
    def round_off(self) -> float:
        """The relative error of a difference of coordinates across a cell."""
        extent = largest(self.comm, np.abs(self.x))
        return float(np.finfo(float).eps * (1 + extent / self.width))

    @property
    def tolerance(self) -> float:
        """The share of a cell within which two points, or two normals, count as the same.

        Mesh files, and users' displacements, often have fewer digits than a double.
        """
        return max(1e-6, 100 * self.round_off)

    def function(self, values: Reals, name: str) -> fem.Function:
        """A DG0 function with one of ``values`` on each owned cell."""
        return filled(self._constants, values[:, None], name)

    @cached_property
    def _constants(self) -> fem.FunctionSpace:
        return fem.functionspace(self.msh, ("DG", 0))

    def at(self, reference: Reals) -> CellPoints:
        """The points ``reference`` in every cell."""
        return CellPoints(self, reference, np.arange(self.count, dtype=np.int32))

    def sites(self, reference: Reals) -> Iterator[CellPoints]:
        """The same points, in blocks of cells."""
        for block in blocks(self.count, max(BLOCK // len(reference), 1)):
            yield CellPoints(self, reference, np.arange(block.start, block.stop, dtype=np.int32))


@dataclass(frozen=True)
class CellPoints:
    """The same number of points in each of some cells, and the geometry there.

    Attributes:
        cells: All cells.
        reference: Points of the reference cell.
        index: The cells in question.
        pick: For each of them, the rows of ``reference`` that it uses; all rows if absent.
        sides: For each of them, the facet on which its points lie, if they do.
    """

    cells: Cells
    reference: Reals
    index: Indices
    pick: Indices | None = None
    sides: Indices | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells, and of points in each."""
        return len(self.index), len(self.reference) if self.pick is None else self.pick.shape[1]

    @cached_property
    def x(self) -> Reals:
        """Physical coordinates, (dim, points)."""
        corners, weights = self.cells.corners[self.index], barycentric(self.reference)
        if self.pick is None:
            x = corners.transpose(2, 0, 1).reshape(-1, self.cells.dim + 1) @ weights.T
        else:
            x = np.einsum("cai,cqa->icq", corners, weights[self.pick])
        return x.reshape(self.cells.dim, -1)

    @property
    def jacobians(self) -> Reals:
        """J at the points. An affine cell has one for all of them: (cells, dim, dim)."""
        return self.cells.jacobians[self.index]

    @property
    def inverses(self) -> Reals:
        """J⁻¹, in the same shape."""
        return self.cells.inverses[self.index]

    def weights(self, rule: Rule) -> Reals:
        """The weights with which these points of a ``rule`` integrate: (cells, points)."""
        return self.cells.volumes[self.index, None] * rule.weights


class ScatteredPoints(CellPoints):
    """Points anywhere: row i of ``reference`` lies in the cell ``index[i]``."""

    def __init__(self, cells: Cells, reference: Reals, index: Indices) -> None:
        super().__init__(cells, reference, index, np.arange(len(index))[:, None])

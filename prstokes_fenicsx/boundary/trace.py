"""Values of a space's functions at quadrature points on part of the boundary."""

from __future__ import annotations

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.petsc import sparse_matrix
from prstokes_fenicsx._base.rows import sum_by
from prstokes_fenicsx._base.types import Mask, Reals
from prstokes_fenicsx.boundary.facets import Boundary
from prstokes_fenicsx.meshes.quadrature import Rule, on_facets
from prstokes_fenicsx.spaces.constraints import Constraints
from prstokes_fenicsx.spaces.space import Space


class Trace:
    """The trace of ``space`` on the facets ``mask``. Arrays at its points are (dim, points).

    A law on the boundary acts on a *part* of it: the tangential one or else the normal one.

    Attributes:
        sites: The points.
        weights: Their quadrature weights, (facets, points).
        normals: The outward normals, (facets, dim).
    """

    def __init__(self, space: Space, boundary: Boundary, mask: Mask, rule: Rule) -> None:
        self.space, self.boundary, self.mask = space, boundary, mask
        self.sites = boundary.sites(mask, rule.barycentric)
        self.weights = boundary.areas[mask, None] * rule.weights
        self.normals = boundary.normals[mask]
        shapes = np.stack([space.element.shapes(points) for points in on_facets(rule.barycentric)])
        local, sides = space.element.trace_nodes, boundary.side[mask]
        self._shapes = np.take_along_axis(shapes, local[:, None], axis=2)[sides]
        self._nodes = space.nodes[self.sites.index[:, None], local[sides]]

    def _by_facet(self, values: Reals) -> Reals:
        return values.T.reshape(*self.weights.shape, self.space.dim)

    def projectors(self, normal: bool) -> Reals:
        """What takes a vector to a part of it, on each facet."""
        across = self.normals[:, :, None] * self.normals[:, None]
        return across if normal else np.eye(self.space.dim) - across

    def values(self, local: Reals) -> Reals:
        """The function with the nodal values ``local``: (facets, points, dim)."""
        return self._shapes @ local[self._nodes]

    def part(self, local: Reals, normal: bool, less: Reals | float) -> Reals:
        """A part of that function, ``less`` an array shaped like its :meth:`values`."""
        values = self.values(local) - less
        return np.ascontiguousarray(
            (values @ self.projectors(normal)).reshape(-1, self.space.dim).T
        )

    def totals(self, values: Reals) -> Reals:
        """The integral of ``values`` over each boundary facet; zero beyond the trace's own."""
        totals = np.zeros_like(self.boundary.normals)
        totals[self.mask] = (self.weights[..., None] * self._by_facet(values)).sum(axis=1)
        return totals

    def integrate(self, values: Reals) -> Reals:
        """The owned array of ∫ values · v, for the basis functions v."""
        moments = self._shapes.mT @ (self.weights[..., None] * self._by_facet(values))
        return self.space.summed(sum_by(self._nodes, moments, self.space.local))

    def matrix(self, tangents: Reals, normal: bool, constraints: Constraints) -> PETSc.Mat:
        """The matrix of ∫ C u · v between parts, for a matrix C at each point."""
        space, dim = self.space, self.space.dim
        weighted = tangents.reshape(*self.weights.shape, dim, dim) * self.weights[..., None, None]
        blocks = np.einsum(
            "fqm,fqn,fqij->fmnij", self._shapes, self._shapes, weighted, optimize=True
        )
        maps = self.projectors(normal)[:, None] @ constraints.table[constraints.index[self._nodes]]
        blocks = maps.mT[:, :, None] @ blocks @ maps[:, None]
        unknowns = space.numbers[self._nodes][..., None] * dim + np.arange(dim)
        rows, columns = unknowns[:, :, None, :, None], unknowns[:, None, :, None, :]
        shape = (space.owned * dim,) * 2
        return sparse_matrix(space.comm, shape, (dim, dim), rows, columns, blocks)

    @cached_property
    def basis(self) -> Reals:
        """All basis functions of each facet's cell: (facets, points, dim, cell's unknowns)."""
        return self.space.basis(self.sites)

    @cached_property
    def normal_slopes(self) -> Reals:
        """Their derivatives along the normal, in the same shape."""
        dim = self.space.dim
        slopes = self.space.basis(self.sites, np.eye(dim**2).reshape(-1, dim, dim))
        slopes = slopes.reshape(*self.weights.shape, dim, dim, slopes.shape[-1])
        return np.einsum("fqijk,fj->fqik", slopes, self.normals)

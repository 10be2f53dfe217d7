"""Values of a space's functions at quadrature points on part of the boundary."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.petsc import sparse_matrix
from prstokes_fenicsx._base.types import Mask, Reals
from prstokes_fenicsx.boundary.facets import Boundary
from prstokes_fenicsx.meshes.quadrature import Rule, on_facets
from prstokes_fenicsx.spaces.constraints import Constraints
from prstokes_fenicsx.spaces.space import Space, sum_by


class Trace:
    """The trace of ``space`` on the selected facets. Point arrays have a row for each direction.

    A law on the boundary acts on a *part* of it: the tangential one or else the ``normal`` one.

    Attributes:
        weights: The quadrature weights, by facet and point.
    """

    def __init__(
        self, space: Space, boundary: Boundary, mask: Mask, rule: Rule, normal: bool = False
    ) -> None:
        self.space, self.weights = space, boundary.areas[mask, None] * rule.weights
        shapes = np.stack([space.element.shapes(points) for points in on_facets(rule.barycentric)])
        local = np.tile(np.arange(space.element.size), (space.dim + 1, 1))
        if space.element.kind != "cr":
            local = space.element.on_facet
        side = boundary.side[mask]
        self._shapes = np.take_along_axis(shapes, local[:, None], axis=2)[side]
        self._nodes = space.nodes[boundary.cell[mask, None], local[side]]
        n = boundary.normals[mask]
        across = n[:, :, None] * n[:, None]
        self._part = across if normal else np.eye(space.dim) - across

    def _by_facet(self, values: Reals) -> Reals:
        return values.T.reshape(*self.weights.shape, self.space.dim)

    def part(self, local: Reals, less: Reals | None = None) -> Reals:
        """That part of the function with the nodal values ``local``, ``less`` a point array."""
        values = self._shapes @ local[self._nodes]
        if less is not None:
            values -= self._by_facet(less)
        return np.ascontiguousarray((values @ self._part).reshape(-1, self.space.dim).T)

    def totals(self, values: Reals) -> Reals:
        """The integral of ``values`` over each facet."""
        return (self.weights[..., None] * self._by_facet(values)).sum(axis=1)

    def integrate(self, values: Reals) -> Reals:
        """The owned array of ∫ values · v, for the basis functions v."""
        moments = self._shapes.transpose(0, 2, 1) @ (
            self.weights[..., None] * self._by_facet(values)
        )
        return self.space.summed(sum_by(self._nodes, moments, self.space.local))

    def matrix(self, tangents: Reals, constraints: Constraints) -> PETSc.Mat:
        """The matrix of ∫ C u · v between those parts, for a matrix C at each point."""
        space, dim = self.space, self.space.dim
        weighted = tangents.reshape(*self.weights.shape, dim, dim) * self.weights[..., None, None]
        blocks = np.einsum(
            "fqm,fqn,fqij->fmnij", self._shapes, self._shapes, weighted, optimize=True
        )
        maps = self._part[:, None] @ constraints.table[constraints.index[self._nodes]]
        blocks = maps.transpose(0, 1, 3, 2)[:, :, None] @ blocks @ maps[:, None]
        unknowns = space.numbers[self._nodes][..., None] * dim + np.arange(dim)
        rows, columns = unknowns[:, :, None, :, None], unknowns[:, None, :, None, :]
        shape = (space.owned * dim,) * 2
        return sparse_matrix(space.comm, shape, (dim, dim), rows, columns, blocks)

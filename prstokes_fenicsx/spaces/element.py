"""Velocity elements on the reference cell, with the correction built into their basis.

Each node carries d unknowns. The nodes are the vertices (values), in 3D the edges (midpoint
values), and the facets (means). With facet means for unknowns, only facet nodes
carry flux, E is the identity on them, and every boundary condition acts node by node.
"""

from __future__ import annotations

import functools
from typing import Any, Literal

import basix
import basix.ufl
import numpy as np

from prstokes_fenicsx._base.types import Indices, Mask, Reals
from prstokes_fenicsx.meshes.quadrature import (
    SIMPLEX,
    barycentric,
    facet_vertices,
    on_facets,
    simplex_rule,
)
from prstokes_fenicsx.spaces import bubbles

#: Crouzeix-Raviart; conforming P1; the part of W that E reaches; all of W.
Kind = Literal["cr", "p1", "smoothed", "full"]


def _edges(dim: int, kind: Kind) -> Indices:
    """The edges that carry nodes without being facets."""
    edges = np.array(basix.topology(SIMPLEX[dim])[1])
    return edges if (dim, kind) == (3, "full") else edges[:0]


def _hierarchical(points: Reals, kind: Kind) -> Reals:
    """Values of the functions that span W0: hats, edge bubbles and facet bubbles."""
    dim, lam = points.shape[1], barycentric(points)
    return np.hstack([lam, *(lam[:, v].prod(2) for v in (_edges(dim, kind), facet_vertices(dim)))])


def _bubble_element(dim: int, kind: Kind) -> Any:
    cell, vertices = SIMPLEX[dim], np.eye(dim + 1)[:, 1:]
    points, weights = basix.make_quadrature(cell, 2 * dim)
    orthonormal = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, dim, points)
    span = (orthonormal * weights) @ _hierarchical(np.asarray(points), kind)
    counts = [len(entities) for entities in basix.topology(cell)]
    x = [[np.zeros((0, dim))] * count for count in counts]
    M = [[np.zeros((0, 1, 0, 1))] * count for count in counts]
    x[0], M[0] = [vertex[None].copy() for vertex in vertices], [np.ones((1, 1, 1, 1))] * (dim + 1)
    if len(edges := _edges(dim, kind)):
        x[1], M[1] = [vertices[edge].mean(0)[None] for edge in edges], [np.ones((1, 1, 1, 1))] * 6
    rule = simplex_rule(dim - 1, 4)
    x[dim - 1] = [np.ascontiguousarray(facet) for facet in on_facets(rule.barycentric)]
    M[dim - 1] = [rule.weights.reshape(1, 1, -1, 1)] * (dim + 1)
    scalar = basix.ufl.custom_element(
        cell,
        (),
        np.ascontiguousarray(span.T),
        x,
        M,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        1 if (dim, kind) == (3, "smoothed") else 2,
        dim,
    )
    return basix.ufl.blocked_element(scalar, (dim,))


class Element:
    """The basis functions of one element.

    The function of node n and direction j on a cell is J Φ_n J⁻¹ e_j, where the matrix field Φ_n
    on the reference cell is the shape function times the identity, less its correction.

    Attributes:
        ufl: The vector element of the uncorrected space.
        size: The number of nodes.
        degree: The highest degree of its polynomials.
        continuous: Whether its functions are.
        affine: Whether gradients are constant, so that there is nothing to correct.
        order: The highest degree of which it holds all polynomials.
        positions: Barycentric coordinates of the nodes, (nodes, vertices).
        flux_nodes: For each facet, the node that is the mean over it, if there are such nodes.
        on_facet: For each facet, the nodes on its closure, in an order that all facets share.
        facet_positions: Their barycentric coordinates on the facet.
        is_mean: Which of them is the facet's mean. The others are point values.
        trace_nodes: For each facet, the nodes whose basis functions are not zero on it.
        correction: Its coefficients, (monomials, dim, nodes, dim).
    """

    def __init__(self, dim: int, kind: Kind) -> None:
        self.dim, self.kind = dim, kind
        self.affine, self.continuous = kind in ("cr", "p1"), kind != "cr"
        if self.affine:
            family = "CR" if kind == "cr" else "Lagrange"
            self.ufl = basix.ufl.element(family, SIMPLEX[dim], 1, shape=(dim,))
        else:
            self.ufl = _bubble_element(dim, kind)
        self._scalar = self.ufl.basix_element
        self.size: int = self._scalar.dim
        self.degree: int = self._scalar.embedded_superdegree
        self.order: int = self._scalar.embedded_subdegree
        self.on_facet = np.array(self._scalar.entity_closure_dofs[dim - 1])
        everywhere = np.tile(np.arange(self.size), (dim + 1, 1))
        self.trace_nodes = self.on_facet if self.continuous else everywhere
        entities = [e for group in basix.topology(SIMPLEX[dim]) for e in group]
        dofs = [e for group in self._scalar.entity_dofs for e in group]
        pairs = zip(entities, dofs, strict=True)
        self.positions = np.array([np.eye(dim + 1)[e].mean(axis=0) for e, has in pairs if has])
        self.flux_nodes = np.array(self._scalar.entity_dofs[dim - 1], dtype=np.int32).ravel()
        self.facet_positions = self.positions[self.on_facet[0]][:, facet_vertices(dim)[0]]
        self.is_mean = np.isin(self.on_facet[0], self.flux_nodes)
        self.correction = None if self.affine else self._corrections()

    def common_nodes(self, other: Element) -> Mask:
        """Which nodes are also nodes of ``other``: (nodes, other's nodes)."""
        return np.asarray(np.isclose(self.positions[:, None], other.positions).all(axis=2))

    def facet_places(self, other: Element) -> Indices:
        """Where the nodes on a facet stand among those of ``other``, which has them all."""
        return self.common_nodes(other)[np.ix_(self.on_facet[0], other.on_facet[0])].argmax(axis=1)

    @property
    def functionals(self) -> tuple[Reals, Reals]:
        """Reference points, and the weights (nodes, points) that make unknowns of values there."""
        if self.continuous:
            return np.asarray(self._scalar.points), np.asarray(self._scalar.interpolation_matrix)
        # Basix's Crouzeix-Raviart nodes are midpoint values, so the means are taken from W.
        smooth = element_of(self.dim, "smoothed")
        points, weights = smooth.functionals
        return points, weights[smooth.flux_nodes]

    def shapes(self, points: Reals) -> Reals:
        """The scalar shape functions, (points, nodes). On facets they need no correction."""
        return np.asarray(self._scalar.tabulate(0, points))[0, :, :, 0]

    def _slopes(self, points: Reals) -> Reals:
        return np.asarray(self._scalar.tabulate(1, points))[1:, :, :, 0].transpose(1, 2, 0)

    def _corrections(self) -> Reals:
        vertices = np.eye(self.dim + 1)[:, 1:]
        slopes, cubic = self._slopes(vertices), 0.0
        if self.dim == 3:
            points = simplex_rule(3, 6).points
            faces = np.linalg.lstsq(_hierarchical(points, self.kind), self.shapes(points))[0][-4:]
            slopes = slopes - np.einsum("qfj,fn->qnj", bubbles.face_bubbles(vertices)[1], faces)
            cubic = np.einsum("iafj,fn->ianj", bubbles.face_correction(), faces)
        grad_div = slopes[1:] - slopes[0]
        return np.einsum("iab,bnj->ianj", bubbles.linear_correction(self.dim), grad_div) + cubic

    def values(self, points: Reals) -> Reals:
        """Φ, as (points, components, nodes, directions)."""
        table = np.einsum("qn,aj->qanj", self.shapes(points), np.eye(self.dim))
        if self.correction is not None:
            table -= np.tensordot(bubbles.monomial_values(points), self.correction, 1)
        return table

    def gradients(self, points: Reals) -> Reals:
        """∇Φ, as (points, components, derivatives, nodes, directions)."""
        table = np.einsum("qnb,aj->qabnj", self._slopes(points), np.eye(self.dim))
        if self.correction is not None:
            slopes = bubbles.monomials(points)[1]
            table -= np.tensordot(slopes, self.correction, (1, 0)).swapaxes(1, 2)
        return table


@functools.cache
def element_of(dim: int, kind: Kind) -> Element:
    """The shared element of a kind. In 2D, E reaches all of W0."""
    return element_of(2, "full") if (dim, kind) == (2, "smoothed") else Element(dim, kind)

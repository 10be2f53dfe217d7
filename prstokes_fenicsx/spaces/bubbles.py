"""Cell bubbles on the barycentric split, which make a divergence constant.

The split has the hat functions μ = (d+1) min λ of the centroid and λ_a - min λ of the vertices.
A continuous piecewise polynomial that vanishes on the cell's boundary is μ times a polynomial in
them. A correction is a combination of these monomials, of degree 2 in 2D and 3 in 3D.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.meshes.quadrature import (
    barycentric,
    barycentric_gradients,
    facet_vertices,
    split_rule,
)


def monomial_factors(dim: int) -> list[tuple[int, ...]]:
    """The hat functions in each monomial, where number 0 is μ."""
    return [(0, *c) for c in itertools.combinations_with_replacement(range(dim + 2), dim - 1)]


def products(
    factors: list[tuple[int, ...]], values: Reals, gradients: Reals
) -> tuple[Reals, Reals]:
    """Values and gradients of products of functions, by point and product."""
    index = np.array(factors)
    rests = [values[:, np.delete(index, k, axis=1)].prod(axis=2) for k in range(index.shape[1])]
    slopes = sum(rest[..., None] * gradients[..., index[:, k], :] for k, rest in enumerate(rests))
    return values[:, index].prod(axis=2), np.asarray(slopes)


def _hats(points: Reals) -> Reals:
    lam = barycentric(points)
    least = lam.min(axis=1, keepdims=True)
    return np.hstack([lam.shape[1] * least, lam - least])


def monomial_values(points: Reals) -> Reals:
    """The values of the monomials at reference ``points``."""
    return _hats(points)[:, monomial_factors(points.shape[1])].prod(axis=2)


def monomials(points: Reals) -> tuple[Reals, Reals]:
    """Values and gradients of the monomials at reference ``points``."""
    dim = points.shape[1]
    slopes = barycentric_gradients(dim)
    hats, slope = _hats(points), slopes[barycentric(points).argmin(axis=1), None]
    gradients = np.concatenate([(dim + 1) * slope, slopes - slope], axis=1)
    return products(monomial_factors(dim), hats, gradients)


def face_bubbles(points: Reals) -> tuple[Reals, Reals]:
    """Values and gradients of the four cubic face bubbles λ_a λ_b λ_c of the tetrahedron."""
    faces = [tuple(face) for face in facet_vertices(3)]
    return products(faces, barycentric(points), barycentric_gradients(3))


@functools.cache
def linear_correction(dim: int) -> Reals:
    """The correction of a field with linear divergence, by monomial, component and ∇ div.

    It is -μ Σ_a (λ_a - μ / (2(d+1))) y_a (y_a · ∇ div v), where y_a = x_a - centroid.
    """
    rule = split_rule(dim, 2 * dim)
    lam = rule.barycentric
    mu = (dim + 1) * lam.min(axis=1, keepdims=True)
    y = np.eye(dim + 1)[:, 1:] - 1 / (dim + 1)
    values = -np.einsum("qa,ai,aj->qij", mu * (lam - mu / (2 * dim + 2)), y, y)
    fit = np.linalg.lstsq(monomials(rule.points)[0], values.reshape(len(lam), -1))[0]
    return fit.reshape(-1, dim, dim)


@functools.cache
def face_correction() -> Reals:
    """The correction of the face bubbles, by monomial, component, face and direction.

    It is not unique. This one has the least gradient on the regular tetrahedron, whose symmetry
    makes it independent of the vertex numbering. It is stated on the reference tetrahedron.
    """
    rule = split_rule(3, 4)
    slopes = monomials(rule.points)[1]
    metric = (np.eye(3) + 1) / 2  # JᵀJ of the map onto the regular tetrahedron
    stiffness = np.einsum("q,qia,ab,qjb->ij", rule.weights, slopes, np.linalg.inv(metric), slopes)
    whiten = np.linalg.inv(np.linalg.cholesky(np.kron(stiffness, metric))).T
    divergence = face_bubbles(rule.points)[1].reshape(len(slopes), -1)
    target = divergence - rule.weights @ divergence
    least = np.linalg.lstsq(slopes.reshape(len(slopes), -1) @ whiten, target, rcond=1e-10)[0]
    # The exact entries are multiples of 1/7680, and forms are shorter with their zeros exact.
    return np.rint(7680 * whiten @ least).reshape(-1, 3, 4, 3) / 7680

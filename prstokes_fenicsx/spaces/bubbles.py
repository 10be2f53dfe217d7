"""Cell bubbles on the barycentric split, which make a divergence constant.

The split has the hat functions μ = (d+1) min λ of the centroid and λ_a - min λ of the vertices.
A continuous piecewise polynomial that vanishes on the cell's boundary is μ times a polynomial in
them. A correction is a combination of these monomials, of degree 2 in 2D and 3 in 3D.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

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
    """Values and gradients of products of functions, with (points, products) first."""
    index = np.array(factors)
    rests = [values[:, np.delete(index, k, axis=1)].prod(axis=2) for k in range(index.shape[1])]
    slopes = sum(rest[..., None] * gradients[..., index[:, k], :] for k, rest in enumerate(rests))
    return values[:, index].prod(axis=2), np.asarray(slopes)


def split_hats(lam: Sequence[Any], least: Any) -> list[Any]:
    """The hat functions, μ first, from the λ_a and their least; or gradients, from gradients."""
    return [len(lam) * least, *(value - least for value in lam)]


def hats(points: Reals) -> Reals:
    """The hat functions at reference ``points``: (points, hats)."""
    lam = barycentric(points)
    return np.stack(split_hats(list(lam.T), lam.min(axis=1)), axis=1)


def hat_gradients(points: Reals) -> Reals:
    """Their reference gradients, (points, hats, dim)."""
    slopes = barycentric_gradients(points.shape[1])
    return np.stack(split_hats(list(slopes), slopes[barycentric(points).argmin(axis=1)]), axis=1)


def monomial_values(points: Reals) -> Reals:
    """The values of the monomials at reference ``points``."""
    return hats(points)[:, monomial_factors(points.shape[1])].prod(axis=2)


def monomials(points: Reals) -> tuple[Reals, Reals]:
    """Values and gradients of the monomials at reference ``points``."""
    return products(monomial_factors(points.shape[1]), hats(points), hat_gradients(points))


def face_bubbles(points: Reals) -> tuple[Reals, Reals]:
    """Values and gradients of the four cubic face bubbles λ_a λ_b λ_c of the tetrahedron."""
    faces = [tuple(face) for face in facet_vertices(3)]
    return products(faces, barycentric(points), barycentric_gradients(3))


@functools.cache
def linear_correction(dim: int) -> Reals:
    """The correction of a field with linear divergence, as (monomials, components, ∇ div).

    It is -μ Σ_a (λ_a - μ / (2(d+1))) y_a (y_a · ∇ div v), where y_a = x_a - centroid.
    """
    rule = split_rule(dim, 2 * dim)
    lam, mu = rule.barycentric, hats(rule.points)[:, :1]
    y = np.eye(dim + 1)[:, 1:] - 1 / (dim + 1)
    values = -np.einsum("qa,ai,aj->qij", mu * (lam - mu / (2 * dim + 2)), y, y)
    fit = np.linalg.lstsq(monomials(rule.points)[0], values.reshape(len(lam), -1))[0]
    # Forms are shorter if the zeros are exact.
    return np.where(np.abs(fit) > 1e-12, fit, 0).reshape(-1, dim, dim)


@functools.cache
def face_correction() -> Reals:
    """The correction of the face bubbles, as (monomials, components, faces, directions).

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

"""The velocity of the boundary of a mesh that moves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.boundary.facets import Boundary
from prstokes_fenicsx.meshes.quadrature import facet_vertices


class WallMotion(NamedTuple):
    """How the boundary facets move in a time step.

    Attributes:
        corners: The velocity of their vertices, (facets, vertices, dim).
        means: Its mean on each facet, (facets, dim). The normal part is that of the volume that
            the facet has swept, so the fluxes balance exactly if the domain keeps its volume.
    """

    corners: Reals
    means: Reals


def _area_vectors(corners: Reals) -> Reals:
    """Normal times measure of facets, with the sign that the order of their ``corners`` gives."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def wall_motion(boundary: Boundary, rates: Sequence[float], earlier: Sequence[Reals]) -> WallMotion:
    """The velocity Σ rate (x - earlier x), from the ``earlier`` corners of all cells."""
    now, vectors = boundary.corners, _area_vectors(boundary.corners)
    velocity, flux = np.zeros_like(now), np.zeros(boundary.count)
    for rate, corners in zip(rates, earlier, strict=True):
        then = corners[boundary.cell[:, None], facet_vertices(now.shape[2])[boundary.side]]
        # Simpson's rule is exact for the area along a straight path.
        on_the_way = (_area_vectors(then) + 4 * _area_vectors((then + now) / 2) + vectors) / 6
        velocity += rate * (now - then)
        flux += rate * np.einsum("fi,fi->f", on_the_way, (now - then).mean(axis=1))
    means, normals = velocity.mean(axis=1), boundary.normals
    missing = flux / np.einsum("fi,fi->f", vectors, normals) - np.einsum("fi,fi->f", means, normals)
    return WallMotion(velocity, means + missing[:, None] * normals)

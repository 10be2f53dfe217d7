"""The directions in which the nodes on the boundary may move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prstokes_fenicsx._parallel import anywhere
from prstokes_fenicsx._types import Indices, Mask, Reals
from prstokes_fenicsx.boundary.facets import Boundary
from prstokes_fenicsx.spaces.constraints import FIXED, Constraints
from prstokes_fenicsx.spaces.space import Space

#: Facets that meet at more than this angle form a corner; at less, a curved wall.
CORNER = np.radians(40)


class Normals(NamedTuple):
    """The normals of a part of the boundary at the nodes on it.

    Attributes:
        nodes: The local nodes.
        across: The projector onto the span of a node's normals; a corner has several.
        bend: By what angle the facets at a node depart from that span.
    """

    nodes: Indices
    across: Reals
    bend: Reals


def _weights(boundary: Boundary, mask: Mask, space: Space) -> tuple[Reals, Reals]:
    """The weights of each facet at its nodes: for finding corners, and for the mean normal.

    The latter are those of Max (1999), which are exact for vertices on a circle or sphere. Only
    then is a rigid rotation along such a wall free of stress.
    """
    corners, areas = boundary.corners[mask], boundary.areas[mask, None]
    even = np.ones((len(areas), space.basis.on_facet.shape[1]))
    mean = even / areas
    if space.dim == 3 and space.basis.kind != "cr":
        a, b = (np.roll(corners, shift, axis=1) - corners for shift in (1, 2))
        even[:, :3] = np.arctan2(2 * areas, (a * b).sum(axis=2))
        mean[:, :3] = areas / ((a * a).sum(axis=2) * (b * b).sum(axis=2))
    return even, mean


def node_normals(space: Space, boundary: Boundary, mask: Mask) -> Normals:
    """Find the normals of the selected facets at the nodes of ``space``."""
    dim, n = space.dim, boundary.normals[mask, None]
    even, mean = _weights(boundary, mask, space)
    outer = (n[..., None] * n[..., None, :]).reshape(-1, 1, dim * dim)
    parts = np.concatenate([even[..., None] * outer, mean[..., None] * n], axis=2)
    sums = space.accumulate(boundary.nodes(space, mask), parts)
    nodes = np.flatnonzero(sums.any(axis=1))
    spread, normal = sums[nodes, :-dim].reshape(-1, dim, dim), sums[nodes, -dim:]
    sizes, axes = np.linalg.eigh(spread)
    blocked = sizes > np.tan(CORNER / 2) ** 2 * sizes[:, -1:]
    length = np.linalg.norm(normal, axis=1)
    # At the tip of a slit the normals cancel, and the principal axis stands.
    agrees = np.abs((normal * axes[:, :, -1]).sum(axis=1)) > 0.5 * length
    smooth = (blocked.sum(axis=1) == 1) & agrees
    axes[smooth, :, -1] = normal[smooth] / length[smooth, None]
    across = np.einsum("nik,nk,njk->nij", axes, blocked, axes)
    bend = np.sqrt(np.abs((sizes * ~blocked).sum(axis=1)) / sizes.sum(axis=1))
    return Normals(nodes, across, bend)


def constraints(
    space: Space, boundary: Boundary, fixed: Mask, slip: Mask, opening: Mask
) -> Constraints:
    """Constrain the nodes of ``space``.

    Args:
        space: The space.
        boundary: The boundary.
        fixed: The facets with a given velocity.
        slip: The facets with no normal velocity.
        opening: The facets with no tangential velocity.
    """
    identity = np.eye(space.dim)
    index = np.zeros(space.local, dtype=np.int32)
    table = np.stack([identity, 0 * identity])
    if anywhere(space.comm, slip):
        wall = node_normals(space, boundary, slip)
        index[wall.nodes] = len(table) + np.arange(len(wall.nodes))
        along = identity - wall.across
        table = np.concatenate(
            [table, along * (np.trace(along, axis1=1, axis2=2) > 0.5)[:, None, None]]
        )
    if anywhere(space.comm, opening):
        # Where an opening meets a slip wall, its normal is turned into the wall, which stays tight.
        mouth = node_normals(space, boundary, opening)
        along = table[index[mouth.nodes]]
        free = along @ mouth.across @ along
        size = np.trace(free, axis1=1, axis2=2)
        moves = (np.trace(mouth.across, axis1=1, axis2=2) < 1.5) & (size > np.cos(CORNER) ** 2)
        index[mouth.nodes] = FIXED
        index[mouth.nodes[moves]] = len(table) + np.arange(moves.sum())
        table = np.concatenate([table, free[moves] / size[moves, None, None]])
    index[space.count(boundary.nodes(space, fixed)) > 0] = FIXED
    return Constraints(space, index, table)

"""A velocity and a pressure, carried to another mesh of the same domain."""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.parallel import largest, on_all_ranks
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.cells import Cells, ScatteredPoints
from prstokes_fenicsx.meshes.quadrature import barycentric
from prstokes_fenicsx.meshes.remote_values import sampled
from prstokes_fenicsx.spaces.space import Space


def _longest_edge(cells: Cells) -> float:
    return largest(cells.comm, cells.edge_lengths)


def _node_samples(space: Space) -> tuple[Reals, Reals, Indices]:
    """The points that determine the nodes of the owned cells, with their weights and nodes."""
    size, (points, functionals) = space.element.size, space.element.functionals
    user = np.full(space.local, -1)  # One pair of a cell and its node stands for each node.
    user[space.nodes.ravel()] = np.arange(space.nodes.size)
    cell, node = np.divmod(user[user >= 0], size)
    pair, point = np.nonzero(functionals[node])
    weights = barycentric(points)[point]
    x = np.einsum("na,nai->ni", weights, space.cells.corners[cell[pair]])
    return x, functionals[node[pair], point], space.nodes[cell, node][pair]


def transferred(
    source: Space, velocity: Reals, pressure: Reals, target: Space
) -> tuple[Reals, Reals]:
    """Interpolate a flow on another mesh, with any partition. Collective.

    Two meshes of a curved domain differ at its walls, so a point may lie outside the source by
    half a cell.

    Args:
        source: The space of a conforming velocity.
        velocity: Its local array.
        pressure: On the source, (cells, vertices); one column serves for a constant.
        target: The new space.

    Returns:
        The owned unknowns of ``target``, and the pressure on its owned cells.
    """
    old, new, dim = source.cells, target.cells, target.dim
    if old.dim != dim:
        raise ValueError(f"initial is a flow in {old.dim}D, but the problem's mesh is in {dim}D.")

    def pressure_at(sites: ScatteredPoints) -> Reals:
        return (pressure[sites.index] * barycentric(sites.reference)).sum(axis=1, keepdims=True)

    distance = max(_longest_edge(old), _longest_edge(new)) / 2
    x, weights, nodes = _node_samples(target)
    values = sampled(old, x, lambda sites: source.values(velocity, sites).T, dim, distance)
    centroids = new.corners.mean(axis=1)
    p = sampled(old, centroids, pressure_at, 1, distance)[:, 0]
    with on_all_ranks(new.comm):
        if len(lost := np.vstack([x[np.isnan(values[:, 0])], centroids[np.isnan(p)]])):
            raise ValueError(
                "initial is a flow on another mesh, which does not cover the problem's domain: "
                f"it has no cell near the point {lost[0].tolist()}."
            )
    # The weights of a node sum to the number of ranks that have sampled it.
    sums = target.accumulate(nodes, np.c_[weights[:, None] * values, weights])[: target.owned]
    return (sums[:, :dim] / sums[:, dim:]).ravel(), p

"""Values on the other side of each facet, without ghost cells."""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.quadrature import facet_vertices
from prstokes_fenicsx.spaces.space import Space, to_owners


def _partners(nodes: Indices, count: int) -> Indices:
    """For each entry of ``nodes``, the other entry that has its value, or else itself."""
    entries, first, last = np.arange(len(nodes)), np.empty(count, int), np.empty(count, int)
    last[nodes], first[nodes[::-1]] = entries, entries[::-1]
    return first[nodes] + last[nodes] - entries


class Neighbours:
    """Pairs the points on the facets of the owned cells with those of the cells beyond.

    Args:
        cr: The Crouzeix-Raviart space, whose nodes are the facets.
        p1: The space of the vertices.
        points: How many a facet has: one, or one near each of its vertices, in their order.
    """

    def __init__(self, cr: Space, p1: Space, points: int) -> None:
        facets = cr.nodes.ravel()
        partners, entries = _partners(facets, cr.local), np.arange(len(facets))
        # Both cells of a facet list its points by the global numbers of their vertices.
        ordered = points * entries[:, None]
        if points > 1:
            vertices = p1.numbers[p1.nodes][:, facet_vertices(cr.dim)]
            ordered = ordered + vertices.reshape(-1, cr.dim).argsort(axis=1)
        self._twins = np.empty(ordered.size, int)
        self._twins[ordered] = ordered[partners]
        # The two sides of a facet between ranks meet at its owner.
        single = partners == entries
        self._sides, self._single, self._sent = cr.dim + 1, np.flatnonzero(single), ordered[single]
        self._cells = partners // self._sides
        self._route, arrived = to_owners(cr.cells, cr.V, facets[single])
        self._met = _partners(arrived, cr.owned)

    def _swapped(self, rows: Reals) -> Reals:
        """Exchange a row for each facet that has only one owned cell."""
        return self._route.answer(self._route.send(rows)[self._met])

    def cells(self, rows: Reals) -> Reals:
        """From a row for each owned cell, that of the cell beyond, by cell and facet."""
        others = rows[self._cells]
        others[self._single] = self._swapped(others[self._single])
        return others.reshape(len(rows), self._sides, *rows.shape[1:])

    def points(self, values: Reals) -> Reals:
        """The other side's ``values``, by component and point; its own on the boundary."""
        others = values.take(self._twins, axis=1)
        rows = self._swapped(np.moveaxis(values[:, self._sent], 0, -1))
        others[:, self._sent] = np.moveaxis(rows, -1, 0)
        return others

"""Graphs that are spread over the ranks: partners across a shared entity, and components."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from prstokes_fenicsx._base.parallel import Route, anywhere, offset
from prstokes_fenicsx._base.rows import rows_at
from prstokes_fenicsx._base.types import Indices, Mask, Table


def _twins(keys: Indices) -> Indices:
    """For each entry of ``keys``, the other entry that has its value, or else itself."""
    entries = np.arange(len(keys))
    first, last = np.empty((2, keys.max(initial=0) + 1), dtype=int)
    last[keys], first[keys[::-1]] = entries, entries[::-1]
    return first[keys] + last[keys] - entries


class Partners:
    """Pairs the entries that name the same entity, such as the two sides of a facet. Collective.

    Args:
        comm: The ranks, on which together an entity has one entry or two.
        entities: The local entity of each entry.
        numbers: The global number of each local entity.

    Attributes:
        nearby: The partner of each entry if that is on this rank, and else the entry itself.
        single: The entries that have no partner on this rank.
        paired: Whether an entry has a partner on any rank.
    """

    def __init__(self, comm: MPI.Comm, entities: Indices, numbers: Indices) -> None:
        self.nearby = _twins(entities)
        self.paired: Mask = self.nearby != np.arange(len(entities))
        self.single = np.flatnonzero(~self.paired)
        keys = numbers[entities[self.single]]
        self._route = Route(comm, keys % comm.size)
        self._met = _twins(np.unique(self._route.send(keys), return_inverse=True)[1])
        self.paired[self.single] = self._route.answer(self._met != np.arange(len(self._met)))

    def swapped(self, rows: Table) -> Table:
        """Exchange a row for each of the :attr:`single` entries with its partner, if any."""
        return self._route.answer(self._route.send(rows)[self._met])

    def __call__(self, rows: Table) -> Table:
        """From a row for each entry, that of its partner, or its own if it has none."""
        others = rows[self.nearby]
        others[self.single] = self.swapped(others[self.single])
        return others


def components(comm: MPI.Comm, count: int, items: Indices, others: Indices) -> Indices:
    """Label each of this rank's ``count`` items with the least global number in its component.

    The local ``items`` are linked to the global ``others``. Each link is given from both its ends.
    """
    first = offset(comm, count)
    here = (others >= first) & (others < first + count)
    links = np.ones(here.sum(), dtype=bool), (items[here], others[here] - first)
    parts, part = csgraph.connected_components(sparse.coo_array(links, (count, count)), False)
    least = np.full(parts, np.iinfo(np.int64).max)
    np.minimum.at(least, part, first + np.arange(count))
    ends, remote = part[items[~here]], others[~here]
    while True:  # The least number spreads from rank to rank.
        offered = rows_at(comm, least[part], remote)
        if not anywhere(comm, offered < least[ends]):
            return least[part]
        np.minimum.at(least, ends, offered)

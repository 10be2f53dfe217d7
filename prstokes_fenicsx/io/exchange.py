"""Tables whose rows are spread over the ranks: moving, counting and looking up rows."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

Integers = npt.NDArray[np.int64]
Table = npt.NDArray[Any]


class Route:
    """A way for rows to travel to other ranks, and for answers to come back. Collective."""

    def __init__(self, comm: MPI.Comm, destinations: Integers) -> None:
        """Plan to send row ``i`` to rank ``destinations[i]``."""
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @classmethod
    def by_key(cls, comm: MPI.Comm, keys: Integers) -> Route:
        """The route on which equal rows of ``keys`` meet on one rank."""
        mixed = keys.sum(axis=1).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        return cls(comm, (mixed >> np.uint64(32)).astype(np.int64) % comm.size)

    def send(self, rows: Table) -> Table:
        """Return the rows that arrive here, ordered by sender and then as they were sent."""
        return self._swap(rows[self._order], self._sent, self._received)

    def answer(self, rows: Table) -> Table:
        """Take an answer for each row that arrived, and return one for each that was sent."""
        answers = self._swap(rows, self._received, self._sent)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result

    def _swap(self, rows: Table, sent: Integers, received: Integers) -> Table:
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


def positions(comm: MPI.Comm, count: int) -> Integers:
    """The global numbers of this rank's ``count`` rows."""
    return np.arange(count, dtype=np.int64) + sum(comm.allgather(count)[: comm.rank])


def spread(comm: MPI.Comm, rows: Table) -> Table:
    """Share the rows evenly among the ranks, keeping their order."""
    count = max(comm.allreduce(len(rows)), 1)
    return Route(comm, positions(comm, len(rows)) * comm.size // count).send(rows)


def distinct(rows: Integers) -> tuple[Integers, Integers]:
    """Sort out equal rows on this rank, several times faster than ``np.unique(axis=0)``.

    Returns:
        Where each distinct row first occurs, in lexical order, and for each row its place
        in that list.
    """
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels


def is_first(comm: MPI.Comm, keys: Integers) -> npt.NDArray[np.bool_]:
    """Whether each row differs from all before it, on this rank and on lower ones."""
    route = Route.by_key(comm, keys)
    arrived = route.send(keys)
    first = np.zeros(len(arrived), dtype=bool)
    first[distinct(arrived)[0]] = True
    return route.answer(first)


def most_repeats(comm: MPI.Comm, keys: Integers) -> int:
    """How often the commonest row occurs on all ranks together."""
    labels = distinct(Route.by_key(comm, keys).send(keys))[1]
    return int(comm.allreduce(np.bincount(labels).max(initial=0), op=MPI.MAX))


def look_up(
    comm: MPI.Comm, keys: Integers, values: Integers, queries: Integers, missing: int
) -> Integers:
    """For each row of ``queries``, the value of that key on any rank, or ``missing``."""
    store, ask = Route.by_key(comm, keys), Route.by_key(comm, queries)
    stored = store.send(keys)
    first, labels = distinct(np.vstack([stored, ask.send(queries)]))
    table = np.full(len(first), missing, dtype=np.int64)
    table[labels[: len(stored)]] = store.send(values)
    return ask.answer(table[labels[len(stored) :]])

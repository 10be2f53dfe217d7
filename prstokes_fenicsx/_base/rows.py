"""Tables whose rows are spread over the ranks: moving, counting and looking up rows."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.common import IndexMap

from prstokes_fenicsx._base.parallel import Route, offset, owners
from prstokes_fenicsx._base.types import Indices, Reals, Table

Integers = npt.NDArray[np.int64]


def by_key(comm: MPI.Comm, keys: Integers) -> Route:
    """The route on which equal rows of ``keys`` meet on one rank."""
    mixed = keys.sum(axis=1).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return Route(comm, (mixed >> np.uint64(32)).astype(np.int64) % comm.size)


def positions(comm: MPI.Comm, count: int) -> Integers:
    """The global numbers of this rank's ``count`` rows."""
    return np.arange(count, dtype=np.int64) + offset(comm, count)


def spread(comm: MPI.Comm, rows: Table) -> Table:
    """Share the rows evenly among the ranks, keeping their order."""
    count = max(comm.allreduce(len(rows)), 1)
    return Route(comm, positions(comm, len(rows)) * comm.size // count).send(rows)


def gather(comm: MPI.Comm, rows: Table) -> Table:
    """All rows on rank 0, in their order, and none on the others."""
    return Route(comm, np.zeros(len(rows), dtype=np.int64)).send(rows)


def coordinate_bits(points: Table) -> Integers:
    """Points as keys: the bits of their coordinates, with those of -0.0 and 0.0 made equal."""
    return (points.astype(np.float64) + 0.0).view(np.int64)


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
    route = by_key(comm, keys)
    arrived = route.send(keys)
    first = np.zeros(len(arrived), dtype=bool)
    first[distinct(arrived)[0]] = True
    return route.answer(first)


def most_repeats(comm: MPI.Comm, keys: Integers) -> int:
    """How often the commonest row occurs on all ranks together."""
    labels = distinct(by_key(comm, keys).send(keys))[1]
    return int(comm.allreduce(np.bincount(labels).max(initial=0), op=MPI.MAX))


def look_up(
    comm: MPI.Comm, keys: Integers, values: Integers, queries: Integers, missing: int
) -> Integers:
    """For each row of ``queries``, the value of that key on any rank, or ``missing``."""
    store, ask = by_key(comm, keys), by_key(comm, queries)
    stored = store.send(keys)
    first, labels = distinct(np.vstack([stored, ask.send(queries)]))
    table = np.full(len(first), missing, dtype=np.int64)
    table[labels[: len(stored)]] = store.send(values)
    return ask.answer(table[labels[len(stored) :]])


def global_numbers(index_map: IndexMap) -> Integers:
    """The global number of each local index."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def rows_at(comm: MPI.Comm, rows: Table, numbers: Indices) -> Table:
    """The rows with the given global ``numbers``, of a table of which each rank has a run."""
    wanted, places = np.unique(numbers.astype(np.int64), return_inverse=True)
    route = Route(comm, owners(comm, len(rows), wanted))
    found = route.answer(rows[route.send(wanted) - offset(comm, len(rows))])
    return found[places.reshape(numbers.shape)]


def sum_by(index: Indices, values: Reals, count: int) -> Reals:
    """Add each row of ``values`` to row ``index`` of an array of ``count`` rows, on this rank."""
    columns = values.reshape(index.size, values.shape[-1]).T
    sums = [np.bincount(index.ravel(), column, count) for column in columns]
    return np.stack(sums, axis=1).astype(float, copy=False)


def totals_by_key(comm: MPI.Comm, keys: Indices, rows: Reals) -> Reals:
    """For each of ``rows``, the sum of those on all ranks that have its key."""
    route = Route(comm, keys % comm.size)
    known, group = np.unique(route.send(keys), return_inverse=True)
    return route.answer(sum_by(group, route.send(rows), len(known))[group])


def in_three_dimensions(vectors: Reals) -> Reals:
    """Pad rows with zeros, since DOLFINx's and VTK's points have three components."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))

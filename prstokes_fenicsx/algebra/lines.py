"""Lines: clusters of vertices that lie close together in stretched cells.

Most are joined by short edges. A flat cell with an obtuse angle has none, but its apex may be close
to that of the cell across its long facet. Such a pair is a *bridge*, and counts like an edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prstokes_fenicsx._base.graphs import Partners
from prstokes_fenicsx._base.parallel import Route, anywhere, owners
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.spaces.space import Space

#: An edge is short below this share of its cell's diameter. Single stars cope up to there.
SHORT = 0.25

#: The most vertices in a line, by dimension. A line's factor is banded, so its cost per vertex
#: hardly grows with its length; but where the short edges span a plane, the band widens.
LONGEST = {2: 2048, 3: 24}

#: A vertex counts once more for each so many cells at it, as on the axis of a pipe. That is twice
#: the usual number.
_CROWDED = {2: 12, 3: 48}

#: It makes every grade of a length positive. Its fraction keeps the lengths of a regular mesh,
#: which are often powers of two, away from the border between two grades.
_GRADE_SHIFT = 1024.1

_NONE = np.iinfo(np.int64).max


def _combined(p1: Space, keys: Indices, values: Indices, operation: np.ufunc) -> Indices:
    """For each key, a global vertex number, the sum or minimum of its values on all ranks."""
    route = Route(p1.comm, owners(p1.comm, p1.owned, keys))
    arrived, given = route.send(np.stack([keys, values], axis=1)).T
    table = np.full(p1.owned, _NONE if operation is np.minimum else 0)
    places = arrived - p1.V.dofmap.index_map.local_range[0]
    operation.at(table, places, given)
    return route.answer(table[places])


class Lines(NamedTuple):
    """The lines of a mesh.

    Attributes:
        labels: For each local vertex, the least global number in its line; else its own.
        bridged: The owned cells, and their facets, through which a line passes.
    """

    labels: Indices
    bridged: tuple[Indices, Indices]


def _short_edges(p1: Space) -> tuple[Indices, Reals]:
    """The local ends of the short edges, and their lengths."""
    ends, lengths = np.array(np.triu_indices(p1.dim + 1, 1)), p1.cells.edge_lengths
    cell, edge = np.nonzero(lengths < SHORT * lengths.max(axis=1, keepdims=True))
    pairs = np.sort(p1.nodes[cell, ends[:, edge]], axis=0).astype(np.int64)
    distinct = np.unique(pairs[0] * p1.local + pairs[1], return_index=True)[1]
    return pairs[:, distinct], lengths[cell, edge][distinct]


def _bridges(p1: Space, cr: Space) -> tuple[Indices, Indices, Indices, Reals]:
    """The cell and the apex of each bridge, the global number of its other end, and its length."""
    cells, flat = p1.cells, np.flatnonzero(p1.cells.aspect_ratios > 1 / SHORT)
    diameters = cells.edge_lengths[flat].max(axis=1).repeat(p1.dim + 1)
    # An apex is measured from the middle of its facet, which holds across a periodic seam too.
    corners, numbers = cells.corners[flat], p1.numbers[p1.nodes[flat]].ravel()
    x = (corners - corners.mean(axis=1, keepdims=True)).reshape(-1, p1.dim) * (1 + 1 / p1.dim)
    mine = np.column_stack([x, numbers, diameters])
    partners = Partners(cr.comm, cr.nodes[flat].ravel(), cr.numbers)
    theirs = partners(mine)
    lengths = np.linalg.norm(theirs[:, :-2] - x, axis=1)
    limits = SHORT * np.minimum(diameters, theirs[:, -1])
    short = np.flatnonzero(partners.paired & (lengths < limits))
    cell, apex = np.divmod(short, p1.dim + 1)
    return flat[cell], apex, theirs[short, -2].astype(np.int64), lengths[short]


def _keys(ends: Indices, lengths: Reals) -> Indices:
    """A different integer for each pair of global ``ends``, which sorts the pairs by length.

    Lengths within a fifth of each other count as equal, and a hash of the ends decides. Else a
    line of slowly growing edges would take a round for each of them.
    """
    # A grade is a quarter of an octave. The bound keeps that of a zero length above zero.
    grade = np.floor(4 * np.log2(lengths.clip(1e-70)) + _GRADE_SHIFT).astype(np.int64)
    low, high = np.sort(ends, axis=0).astype(np.uint64)
    # The multipliers are those of the SplitMix64 hash.
    scrambled = (low * np.uint64(0x9E3779B97F4A7C15) ^ high) * np.uint64(0xBF58476D1CE4E5B9)
    return grade << 48 | (scrambled >> np.uint64(16)).astype(np.int64)


def find_lines(p1: Space, cr: Space) -> Lines:
    """Join close vertices, the closest first, as long as no line gets too long.

    In each round a line picks its shortest link to another, and two that pick the same one merge.
    The partition plays no part, so a line may run through many ranks.
    """
    edges, lengths = _short_edges(p1)
    cell, apex, others, spans = _bridges(p1, cr)
    bridges = np.stack([p1.nodes[cell, apex], p1.local + np.arange(len(others))])
    pairs, labels = np.hstack([edges, bridges]), np.append(p1.numbers, others)
    keys = _keys(labels[pairs], np.append(lengths, spans) / p1.cells.diameter)
    weights = np.ceil(p1.count(p1.nodes) / _CROWDED[p1.dim]).astype(np.int64)
    weights = np.append(weights * (np.arange(p1.local) < p1.owned), 0 * others)
    sizes = np.zeros_like(labels)
    joined = np.append(np.flatnonzero(p1.count(np.append(edges, bridges[0]))), bridges[1])
    while True:
        sizes[joined] = _combined(p1, labels[joined], weights[joined], np.add)
        possible = np.not_equal(*labels[pairs]) & (sizes[pairs].sum(axis=0) <= LONGEST[p1.dim])
        pairs, keys = pairs[:, possible], keys[possible]
        if not anywhere(p1.comm, possible):
            within = np.equal(*labels[bridges])
            return Lines(labels[: p1.local], (cell[within], apex[within]))
        picks = _combined(p1, labels[pairs].ravel(), np.tile(keys, 2), np.minimum)
        kept, absorbed = np.sort(labels[pairs[:, (picks.reshape(2, -1) == keys).all(0)]], axis=0)
        old = labels[joined]
        new = _combined(p1, np.append(old, absorbed), np.append(old, kept), np.minimum)
        labels[joined] = new[: len(joined)]

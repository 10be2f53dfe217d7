"""Matrices between velocity spaces: the smoothing operator and the embedding of P1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from prstokes_fenicsx._petsc import sparse_matrix
from prstokes_fenicsx._types import Indices, Reals
from prstokes_fenicsx.smoothing.space import Space

FREE, FIXED = 0, 1


@dataclass(frozen=True)
class Constraints:
    """For each local node of a space, the projector onto the directions in which it may move.

    Attributes:
        space: The space.
        index: Each node's row of ``table``.
        table: Projectors; the identity and zero come first.
    """

    space: Space
    index: Indices
    table: Reals

    @cached_property
    def _held(self) -> Indices:
        return np.flatnonzero(self.index[: self.space.owned])

    def project(self, owned: Reals) -> Reals:
        """Remove the constrained components from an owned array, in place, and return it."""
        values, held = owned.reshape(-1, self.space.dim), self._held
        values[held] = np.einsum("nij,nj->ni", self.table[self.index[held]], values[held])
        return values


Entries = tuple[Indices, Indices, Reals]


def _averages(rows: Space, columns: Space, weights: Reals) -> Entries:
    """For each node of ``rows``, the mean over its cells of the cell matrix ``weights``."""
    counts = rows.count(rows.nodes)
    i, j = np.nonzero(weights)
    values = np.tile(weights[i, j], rows.cells.count)
    pairs = rows.nodes[:, i].ravel(), columns.nodes[:, j].ravel()
    summed = sparse.csr_array((values, pairs), shape=(rows.local, columns.local)).tocoo()
    keep = summed.data != 0
    return summed.row[keep], summed.col[keep], summed.data[keep] / counts[summed.row[keep]]


def _blocked(entries: Entries, rows: Constraints, columns: Constraints, both: bool) -> Entries:
    """Give each entry d components, between the projectors of its row and, if ``both``, column."""
    i, j, values = entries
    dim, left, right = rows.space.dim, rows.index[i], columns.index[j] * both
    i, j = rows.space.numbers[i] * dim, columns.space.numbers[j] * dim
    plain = (left == FREE) & (right == FREE)
    held = np.flatnonzero(~plain)
    blocks = rows.table[left[held]] @ columns.table[right[held]]
    n, a, b = np.nonzero(blocks)
    return (
        np.concatenate([(i[plain, None] + np.arange(dim)).ravel(), i[held[n]] + a]),
        np.concatenate([(j[plain, None] + np.arange(dim)).ravel(), j[held[n]] + b]),
        np.concatenate([np.repeat(values[plain], dim), values[held[n]] * blocks[n, a, b]]),
    )


def _matrix(rows: Space, columns: Space, *parts: Entries) -> PETSc.Mat:
    dim = rows.dim
    joined = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return sparse_matrix(rows.comm, (rows.owned * dim, columns.owned * dim), (dim, dim), *joined)


def _copies(rows: Space, columns: Space) -> Entries:
    """The entries that copy the unknowns of the nodes that two spaces have in common."""
    same = np.isclose(rows.basis.positions[:, None], columns.basis.positions).all(axis=2)
    source = np.full(rows.local, -1)
    for i, j in zip(*np.nonzero(same), strict=True):
        source[rows.nodes[:, i]] = columns.numbers[columns.nodes[:, j]]
    found, components = np.flatnonzero(source >= 0), np.arange(rows.dim)
    return (
        (rows.numbers[found, None] * rows.dim + components).ravel(),
        (source[found, None] * rows.dim + components).ravel(),
        np.repeat(1 / rows.count(found)[found], rows.dim),
    )


def selection_matrix(rows: Space, columns: Space) -> PETSc.Mat:
    """The matrix that copies the unknowns of the nodes that two spaces have in common."""
    return _matrix(rows, columns, _copies(rows, columns))


def smoothing_matrix(W: Constraints, V: Constraints, homogeneous: bool = False) -> PETSc.Mat:
    """The matrix of E, from Crouzeix-Raviart unknowns to those of W0.

    A vertex takes the mean of the values that the cells around it have there, within its
    constraints. A facet keeps its mean. With ``homogeneous``, vertices ignore the constrained
    components of facets, which leaves those to the facets' own rows.
    """
    dim = V.space.dim
    averages = _averages(W.space, V.space, 1 - dim * np.eye(dim + 1))
    return _matrix(
        W.space, V.space, _blocked(averages, W, V, homogeneous), _copies(W.space, V.space)
    )


def embedding_matrix(fine: Constraints, coarse: Constraints) -> PETSc.Mat:
    """The interpolation of conforming P1, which every velocity space contains."""
    entries = _averages(fine.space, coarse.space, fine.space.basis.positions)
    return _matrix(fine.space, coarse.space, _blocked(entries, fine, coarse, True))

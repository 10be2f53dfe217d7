"""Matrices between velocity spaces: the smoothing operator E, selections and P1's embedding."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from prstokes_fenicsx._base.petsc import sparse_matrix
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.spaces.constraints import FREE, Constraints
from prstokes_fenicsx.spaces.space import Space

#: Rows, columns and values.
Triplets = tuple[Indices, Indices, Reals]


def cell_averages(rows: Space, columns: Space, weights: Reals) -> Triplets:
    """For each node of ``rows``, the mean over its cells of the cell matrix ``weights``."""
    counts = rows.count(rows.nodes)
    i, j = np.nonzero(weights)
    values = np.tile(weights[i, j], rows.cells.count)
    pairs = rows.nodes[:, i].ravel(), columns.nodes[:, j].ravel()
    summed = sparse.csr_array((values, pairs), shape=(rows.local, columns.local)).tocoo()
    keep = summed.data != 0
    return summed.row[keep], summed.col[keep], summed.data[keep] / counts[summed.row[keep]]


def projected(entries: Triplets, rows: Constraints, columns: Constraints, both: bool) -> Triplets:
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


def transfer_matrix(rows: Space, columns: Space, *parts: Triplets) -> PETSc.Mat:
    """The sum of ``parts``, which hold global numbers, as a matrix between two spaces."""
    dim = rows.dim
    joined = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return sparse_matrix(rows.comm, (rows.owned * dim, columns.owned * dim), (dim, dim), *joined)


def common_nodes(rows: Space, columns: Space) -> Triplets:
    """The entries that copy the unknowns of the nodes that two spaces have in common."""
    same = rows.element.common_nodes(columns.element)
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
    return transfer_matrix(rows, columns, common_nodes(rows, columns))


def embedding_matrix(fine: Constraints, coarse: Constraints) -> PETSc.Mat:
    """The interpolation of conforming P1, which every velocity space contains."""
    entries = cell_averages(fine.space, coarse.space, fine.space.element.positions)
    return transfer_matrix(fine.space, coarse.space, projected(entries, fine, coarse, True))


def smoothing_matrix(W: Constraints, V: Constraints, homogeneous: bool = False) -> PETSc.Mat:
    """The matrix of E, from Crouzeix-Raviart unknowns to those of W0.

    A vertex takes the mean of the values that the cells around it have there, within its
    constraints. A facet keeps its mean. With ``homogeneous``, vertices ignore the constrained
    components of facets, which leaves those to the facets' own rows.
    """
    dim = V.space.dim
    averages = cell_averages(W.space, V.space, 1 - dim * np.eye(dim + 1))
    return transfer_matrix(
        W.space, V.space, projected(averages, W, V, homogeneous), common_nodes(W.space, V.space)
    )

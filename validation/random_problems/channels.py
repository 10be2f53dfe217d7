"""The mesh of a recipe, as arrays that every rank holds."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from random_problems.recipes import Recipe


class Channel(NamedTuple):
    """An unstructured mesh.

    Attributes:
        cells: The vertices of each cell.
        x: Their coordinates.
        faces: For each vertex, whether it lies at the low and at the high end of each axis.
        lengths: The sides of the box that the channel was made from.
    """

    cells: NDArray
    x: NDArray
    faces: NDArray
    lengths: NDArray

    @property
    def volumes(self) -> NDArray:
        edges = self.x[self.cells[:, 1:]] - self.x[self.cells[:, :1]]
        return np.abs(np.linalg.det(edges)) / math.factorial(self.x.shape[1])

    def facets(self, face: int) -> tuple[NDArray, NDArray]:
        """The corners of a face's facets, and their outward normals times their measures."""
        on = self.faces[self.cells, face]
        cells, on = (array[on.sum(axis=1) == self.x.shape[1]] for array in (self.cells, on))
        corners = self.x[cells[on].reshape(len(cells), -1)]
        edges = corners[:, 1:] - corners[:, :1]
        flat = self.x.shape[1] == 2
        vectors = edges[:, 0, ::-1] * [1, -1] if flat else np.cross(edges[:, 0], edges[:, 1]) / 2
        outwards = np.einsum("fi,fi->f", vectors, corners[:, 0] - self.x[cells[~on]])
        return corners, vectors * np.sign(outwards)[:, None]


def channel(recipe: Recipe) -> Channel:
    """Cut boxes into simplices, shake the inner vertices, and give the whole its shape."""
    counts, dim, height = np.array(recipe.counts), recipe.dim, recipe.height
    grid = np.indices(counts + 1).reshape(dim, -1).T
    lowest = grid[(grid < counts).all(axis=1)]
    orders = itertools.permutations(np.eye(dim, dtype=int))
    paths = np.array([np.cumsum([0 * counts, *order], axis=0) for order in orders])
    corners = (lowest[:, None, None] + paths).reshape(-1, dim + 1, dim)
    cells = np.ravel_multi_index(tuple(corners.T), counts + 1).T
    faces = np.stack([grid == 0, grid == counts], axis=2).reshape(len(grid), -1)
    # Columns move as a whole, as in a layered mesh, and the two ends of an axis move alike.
    random = np.random.default_rng(recipe.seed)
    shifts = random.uniform(-0.2, 0.2, (*counts, dim))[
        tuple((grid * (np.arange(dim) != 1) % counts).T)
    ]
    shifts[:, 1] = random.uniform(-0.2, 0.2, counts)[tuple((grid % counts).T)]
    x = (grid + shifts * ((grid > 0) & (grid < counts))) / counts
    if recipe.shape == "wavy":
        x[:, 1] += 0.08 * np.sin(2 * np.pi * x[:, 0]) * (1 - x[:, 1])
    if recipe.shape == "tapered":
        x[:, 1] += 0.3 * x[:, 0] * (1 - x[:, 1])
    lengths = np.array([1, height, 0.8][:dim])
    x *= lengths
    if recipe.shape == "bent":
        radius, angle = 2 + x[:, 1], (x[:, 0] - 0.5) / 2
        x[:, 0], x[:, 1] = 0.5 + radius * np.sin(angle), radius * np.cos(angle) - 2
    return Channel(np.ascontiguousarray(cells, dtype=np.int64), x, faces, lengths)

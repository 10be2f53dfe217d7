"""The corrected basis as an element for UFL forms, which DOLFINx assembles cell by cell.

The basis function of node n and direction j is J Φ_n J⁻¹ e_j. Written out in UFL, that takes FFCx
minutes to compile. But the columns of Φ are a fixed basis under the contravariant Piola map, and
J⁻¹ only mixes a node's unknowns. So FFCx is given the tables of Φ as those of a discontinuous
element, and the mixing is done on the cells' vectors and matrices.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from prstokes_fenicsx._base.internals import BasixElement, space_numbered_like
from prstokes_fenicsx._base.jit import compile_form
from prstokes_fenicsx._base.types import Indices, Reals, override
from prstokes_fenicsx.meshes.quadrature import (
    SIMPLEX,
    barycentric,
    split_rule,
)
from prstokes_fenicsx.spaces.centroid_hat import values_with_bubble
from prstokes_fenicsx.spaces.space import Space


def facet_indicators(points: Reals) -> Reals:
    """A table with a node for each facet: the identity on its sub-simplex, and zero elsewhere."""
    dim = points.shape[1]
    nearest = np.eye(dim + 1)[barycentric(points).argmin(axis=1)]
    return np.einsum("qn,aj->qanj", nearest, np.eye(dim))


class _SplitElement(BasixElement):
    """Vector fields that are polynomials of degree d on each simplex of the barycentric split.

    Basix has no such element. A Raviart-Thomas element lends the map and the degree.
    """

    def __init__(self, dim: int, table: Callable[[Reals], Reals]) -> None:
        self._simplex = SIMPLEX[dim]
        variant = basix.LagrangeVariant.legendre
        super().__init__(
            basix.create_element(
                basix.ElementFamily.RT, self._simplex, dim, variant, discontinuous=True
            )
        )
        pieces = split_rule(dim, 2 * dim).points.reshape(dim + 1, -1, dim)
        fits = [
            np.linalg.lstsq(self._polynomials(0, x)[0], table(x).reshape(len(x), -1))[0]
            for x in pieces
        ]
        self._coefficients = np.reshape(fits, (dim + 1, len(fits[0]), dim, -1))
        # The name keys FFCx's cache. Adding zero makes the two signs of a rounded zero one.
        digest = hashlib.sha256((self._coefficients.round(8) + 0.0).tobytes()).hexdigest()
        self._repr = f"SplitElement({self._simplex.name}, {digest[:16]})"

    def _polynomials(self, derivatives: int, points: Reals) -> Reals:
        """Orthonormal polynomials: (derivatives, points, polynomials)."""
        table = basix.polynomials.tabulate_polynomial_set(
            self._simplex, basix.PolysetType.standard, points.shape[1], derivatives, points
        )
        return np.asarray(table).transpose(0, 2, 1)

    @override
    def tabulate(self, nderivs: int, points: Reals) -> Reals:
        points = np.ascontiguousarray(points, dtype=float)
        coefficients = self._coefficients[barycentric(points).argmin(axis=1)]
        table = np.einsum("kqp,qpan->kqan", self._polynomials(nderivs, points), coefficients)
        return table.reshape(*table.shape[:2], -1)

    @property
    @override
    def dim(self) -> int:
        return int(self._coefficients.shape[-1])

    @override
    def basix_hash(self) -> None:
        return None

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


class CellwiseSpace:
    """A discontinuous space for UFL, with the nodes of ``table`` in each cell.

    Args:
        space: The space whose functions it holds.
        table: Φ at reference points; by default the space's own with the bubble for a last node.

    Attributes:
        test: The test function.
        mixing: On each cell, the map from a node's unknowns to those of the Piola basis.
    """

    def __init__(self, space: Space, table: Callable[[Reals], Reals] | None = None) -> None:
        self.space, self._cells, msh = space, space.cells, space.cells.msh
        element = _SplitElement(
            space.dim, table or (lambda x: values_with_bubble(space.element, x))
        )
        self._size = element.dim
        # DOLFINx needs only a numbering, which any element with as many unknowns in a cell gives.
        points, weights = np.zeros((self._size, space.dim)), np.ones(self._size)
        counter = basix.ufl.quadrature_element(SIMPLEX[space.dim], points=points, weights=weights)
        self._V = space_numbered_like(fem.functionspace(msh, counter), element)
        self._dofs = self._V.dofmap.list[: self._cells.count]
        assert np.array_equal(self._dofs.ravel(), np.arange(self._dofs.size))
        self.mixing = self._cells.inverses * self._cells.determinants[:, None, None]
        self.test = ufl.TestFunction(self._V)

    def _by_cell(self, array: Reals) -> Reals:
        dim = self.space.dim
        return array[: self._dofs.size].reshape(-1, self._size // dim, dim)

    def function(self) -> fem.Function:
        """A function that is zero."""
        return fem.Function(self._V)

    def assign(self, function: fem.Function, local: Reals) -> None:
        """Give ``function`` the nodal values ``local``."""
        nodal = local[self.space.nodes]
        self._by_cell(function.x.array)[:, : nodal.shape[1]] = nodal @ self.mixing.mT

    @np.errstate(invalid="ignore")
    def vectors(self, form: fem.Form) -> Reals:
        """A linear form's values, (cells, nodes, dim)."""
        array = np.zeros(self._V.dofmap.list.size)
        fem.assemble_vector(array, form)
        return self._by_cell(array) @ self.mixing


class CellMatrices:
    """A compiled bilinear form on a cellwise space. It may be empty."""

    def __init__(self, cellwise: CellwiseSpace, form: ufl.Form) -> None:
        self._cellwise = cellwise
        self._form = None if form.empty() else compile_form(cellwise.space.comm, form)
        self._storage = None if self._form is None else fem.create_matrix(self._form)

    @np.errstate(invalid="ignore")
    def __call__(self) -> tuple[Indices, Reals]:
        """The cells that it touches, and their matrices: (cells, nodes, nodes, dim, dim)."""
        space, storage = self._cellwise.space, self._storage
        dim, nodes = space.dim, space.element.size
        if storage is None:
            return np.zeros(0, int), np.zeros((0, nodes, nodes, dim, dim))
        storage.set_value(0.0)
        fem.assemble_matrix(storage, self._form)
        size = (nodes + 1) * dim
        index = np.flatnonzero(np.diff(storage.indptr[: space.cells.count * size + 1 : size]))
        entries = storage.data[: len(index) * size**2].reshape(-1, nodes + 1, dim, nodes + 1, dim)
        mixing = self._cellwise.mixing[index]
        mixed = mixing.mT[:, None] @ entries[:, :-1, :, :-1].reshape(-1, nodes, dim, nodes * dim)
        mixed = mixed.reshape(-1, nodes * dim * nodes, dim) @ mixing
        # The derivative of |u| u is zero at rest, but UFL's formula for it is 0/0.
        np.nan_to_num(mixed, copy=False, posinf=0.0, neginf=0.0)
        return index, mixed.reshape(-1, nodes, dim, nodes, dim).swapaxes(2, 3)

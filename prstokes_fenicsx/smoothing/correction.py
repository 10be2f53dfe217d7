"""The map from W0 to W in UFL, and the measure that integrates its results."""

from __future__ import annotations

import math
from functools import cached_property, reduce

import numpy as np
import ufl
from dolfinx import fem, mesh

from prstokes_fenicsx._types import Expr
from prstokes_fenicsx.geometry.quadrature import facet_vertices, split_rule
from prstokes_fenicsx.smoothing import bubbles


def split_measure(msh: mesh.Mesh, degree: int) -> ufl.Measure:
    """``dx`` with a rule of ``degree`` on each simplex of the barycentric split."""
    dim = msh.topology.dim
    rule = split_rule(dim, degree)
    metadata = {
        "quadrature_rule": "custom",
        "quadrature_points": rule.points,
        "quadrature_weights": rule.weights / math.factorial(dim),
    }
    return ufl.Measure("dx", domain=msh, metadata=metadata)


class Correction:
    """Subtracts the cell bubble that makes a field's divergence constant."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self._msh, self._dim = msh, msh.topology.dim

    @cached_property
    def _reference_coordinates(self) -> fem.Function:
        """A DG1 function stands in for ``CellCoordinate``, which FFCx cannot compile here."""
        V = fem.functionspace(self._msh, ("DG", 1, (self._dim,)))
        X = fem.Function(V)
        X.x.array.reshape(-1, self._dim)[V.dofmap.list] = V.element.interpolation_points
        return X

    def __call__(self, v: Expr) -> Expr:
        """The corrected field."""
        d, X, J = self._dim, self._reference_coordinates, ufl.Jacobian(self._msh)
        if getattr(v, "ufl_shape", None) != (d,):
            raise ValueError(f"The field to correct must be a UFL expression of shape ({d},).")
        lam = [1 - sum(X[i] for i in range(d)), *(X[i] for i in range(d))]
        least = reduce(ufl.min_value, lam)
        mu = (d + 1) * least
        y = [J * ufl.as_vector(corner[1:] - 1 / (d + 1)) for corner in np.eye(d + 1)]
        grad_div, corrected = ufl.grad(ufl.div(v)), v
        if d == 3:
            hats = [mu, *(value - least for value in lam)]
            faces, cubic = self._face_bubbles(v, lam, hats, y)
            grad_div, corrected = grad_div - ufl.grad(ufl.div(faces)), v - cubic
        for a in range(d + 1):
            corrected += mu * (lam[a] - least / 2) * ufl.dot(y[a], grad_div) * y[a]
        return corrected

    def _face_bubbles(
        self, v: Expr, lam: list[Expr], hats: list[Expr], y: list[Expr]
    ) -> tuple[Expr, Expr]:
        """The face bubbles in ``v``, and their correction.

        Along the edges of a face, only that face's bubble has a third derivative.
        """
        third, K = ufl.grad(ufl.grad(ufl.grad(v))), ufl.JacobianInverse(self._msh)
        faces, weights = ufl.zero(3), []
        for a, b, c in facet_vertices(3):
            weight = -ufl.dot(ufl.dot(ufl.dot(third, y[b] - y[a]), y[b] - y[a]), y[c] - y[a]) / 2
            faces += lam[a] * lam[b] * lam[c] * weight
            weights.append(K * weight)
        monomials = [math.prod(hats[k] for k in factors) for factors in bubbles.monomial_factors(3)]
        table = bubbles.face_correction()
        cubic = ufl.zero(3)
        for face, weight in enumerate(weights):
            rows = [
                [ufl.dot(ufl.as_vector(monomials), ufl.as_vector(entry)) for entry in row]
                for row in table[:, :, face].transpose(1, 2, 0)
            ]
            cubic += ufl.as_matrix(rows) * weight
        return faces, ufl.Jacobian(self._msh) * cubic

"""The NumPy evaluation of UFL against FFCx's."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from flows import box, peak
from prstokes_fenicsx.fields.field import Field
from prstokes_fenicsx.geometry.cells import CellPoints, Cells
from prstokes_fenicsx.geometry.quadrature import simplex_rule


@pytest.mark.parametrize("dim", [2, 3])
def test_operators(dim):
    msh = box(dim, 2, shake=0.1)
    x, c = ufl.SpatialCoordinate(msh), fem.Constant(msh, np.arange(1.0, dim + 1))
    g = fem.Function(fem.functionspace(msh, ("P", 2, (dim,))))
    g.interpolate(lambda x: x[:dim] * x[1])
    a, b = x[0] / 2 + 0.1, x[1] + 0.2
    M = ufl.outer(c, x) + ufl.grad(g) + 3 * ufl.Identity(dim)
    i, j, k = ufl.indices(3)
    t = ufl.variable(a)
    unary = [ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh, ufl.asin, ufl.acos, ufl.atan]
    unary += [
        ufl.exp,
        ufl.ln,
        ufl.sqrt,
        ufl.erf,
        lambda z: abs(z - 0.3),
        lambda z: ufl.sign(z - 0.3),
    ]
    both = ufl.And(a < 0.4, ufl.Not(ufl.Or(b >= 0.9, ufl.eq(a, b))))
    scalars = [
        *(f(a) for f in unary),
        ufl.atan2(a, b) ** b / ufl.max_value(a, ufl.min_value(b, 0.5)),
        ufl.bessel_J(1, a),
        ufl.conditional(both, M, M.T)[0, 1],
        ufl.det(M) + ufl.tr(ufl.inv(M)) + ufl.inner(ufl.dev(M), ufl.skew(M) * ufl.sym(M)),
        M[i, i] + ufl.as_tensor(M[i, k] * M[j, k] * x[j], i)[1],
        ufl.div(a * b * g) + ufl.diff(t**3, t) + ufl.CellDiameter(msh),
    ]
    expression, cells = ufl.as_vector(scalars), Cells(msh)
    points, index = simplex_rule(dim, 2).points, np.arange(cells.count, dtype=np.int32)
    found = Field(expression, cells, (len(scalars),), "test").sample(
        CellPoints(cells, points, index)
    )
    expected = fem.Expression(expression, points).eval(msh, index).reshape(-1, len(scalars))
    assert peak(found.T - expected) < 1e-11

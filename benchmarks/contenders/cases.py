"""The meshes and data of the cases.

smooth     An exact solution whose strain vanishes nowhere.
smooth3d   The same in the unit cube.
jump       An exact solution with a singular velocity at a corner, and a jump in the pressure.
cavity     The unit square under a lid whose speed falls smoothly to zero at its ends.
cavity3d   The same in the unit cube.
stretched  The cavity on n/10 by 10 n cells, so that they are stretched 100:1.
thin       A cavity of depth 1/100 on n by n cells, which are stretched likewise.
solcx      Buoyancy between free-slip walls; a Newtonian viscosity jumps by 1e6 at x = 1/2.
"""

from typing import NamedTuple

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

_THIN = 0.01


class Data(NamedTuple):
    """The boundary velocity. Where there is a pressure, the two are the exact solution."""

    velocity: Expr
    pressure: Expr | None = None


def create_mesh(case: str, n: int) -> mesh.Mesh:
    comm, crossed = MPI.COMM_WORLD, mesh.DiagonalType.crossed
    if case.endswith("3d"):
        return mesh.create_unit_cube(comm, n, n, n)
    if case == "thin":
        return mesh.create_rectangle(comm, [(0, 1 - _THIN), (1, 1)], (n, n), diagonal=crossed)
    if case == "stretched":
        columns = max(round(n / 10), 1)
        return mesh.create_unit_square(comm, columns, 100 * columns, diagonal=crossed)
    return mesh.create_unit_square(comm, n, n, diagonal=crossed)


def _smooth(x: Expr) -> Data:
    a, b = ufl.pi * x[0], ufl.pi * x[1]
    vortex = ufl.as_vector([ufl.sin(a) * ufl.cos(b), -ufl.cos(a) * ufl.sin(b)])
    return Data(vortex + 4 * ufl.as_vector([x[0], -x[1]]), x[0] ** 3 + x[1] ** 3 - 0.5)


def _smooth3d(x: Expr) -> Data:
    a, b, c = (ufl.pi * coordinate for coordinate in x)
    waves = ufl.as_vector([ufl.sin(s) * ufl.cos(t) for s, t in [(b, c), (c, a), (a, b)]])
    stretch = ufl.as_vector([4 * x[0], -3 * x[1], -x[2]])
    return Data(waves + stretch, sum(coordinate**3 for coordinate in x) - 0.75)


def _jump(x: Expr) -> Data:
    swirl = ufl.dot(x, x) ** 0.25 * ufl.as_vector([x[1], -x[0]])
    return Data(swirl, ufl.conditional(x[0] < 2 / 3, -1.5, 3.0))


def _cavity(x: Expr) -> Data:
    *along, height = x
    profile = ufl.product([16 * s**2 * (1 - s) ** 2 for s in along])
    speed = ufl.conditional(height > 1 - 1e-12, profile, 0.0)
    return Data(ufl.as_vector([speed, *(0.0 for _ in along)]))


_DATA = {"smooth": _smooth, "smooth3d": _smooth3d, "jump": _jump} | dict.fromkeys(
    ["cavity", "cavity3d", "stretched", "thin"], _cavity
)


def data(case: str, msh: mesh.Mesh) -> Data:
    return _DATA[case](ufl.SpatialCoordinate(msh))


def solcx(msh: mesh.Mesh) -> tuple[fem.Function, Expr]:
    """The viscosity and the body force. The jump follows faces if n is even."""
    viscosity = fem.Function(fem.functionspace(msh, ("DG", 0)))
    viscosity.interpolate(lambda x: 1e6 ** (x[0] > 0.5))
    x = ufl.SpatialCoordinate(msh)
    return viscosity, ufl.as_vector([0.0, ufl.cos(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])])


def strain(u: Expr, symmetric: bool) -> Expr:
    return ufl.sym(ufl.grad(u)) if symmetric else ufl.grad(u)


def weighted(Q: Expr, exponent: float | Expr, eps: float) -> Expr:
    """(eps² + |Q|²)^(exponent/2) Q: the stress A(Q) for r - 2, and F(Q) for (r - 2)/2."""
    return (eps**2 + ufl.inner(Q, Q)) ** (exponent / 2) * Q


def exact_stress(exact: Data, symmetric: bool, r: float, eps: float) -> Expr:
    """The load, as a stress, that makes ``exact`` the solution."""
    viscous = weighted(strain(exact.velocity, symmetric), r - 2, eps)
    return viscous - exact.pressure * ufl.Identity(len(exact.velocity))

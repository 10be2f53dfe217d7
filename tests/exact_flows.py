"""Exact flows, smooth and singular, and the problems that they solve."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import prstokes_fenicsx as prs
from flows import SYMMETRIC, WORLD, build, plane

#: The exponent of Stokes flow past a re-entrant right angle: the least root of sin(3πλ/2) = λ.
CORNER = 0.5444837367824639


def _vector(msh, u, v, w=0):
    return ufl.as_vector([u, v, w][: msh.topology.dim])


def smooth(msh):
    """A flow whose strain vanishes nowhere."""
    a, b = ufl.pi * ufl.SpatialCoordinate(msh)[0], ufl.pi * ufl.SpatialCoordinate(msh)[1]
    along, up = ufl.sin(a) * ufl.cos(b) + 1.3 * a, -ufl.cos(a) * ufl.sin(b) - 1.3 * b
    return _vector(msh, along, up, ufl.sin(a + b / 2))


def singular(msh, power=0.5):
    """|x|^power (y, -x), which is the paper's second case."""
    x = ufl.SpatialCoordinate(msh)
    return (ufl.dot(x, x) + 1e-60) ** (power / 2) * _vector(msh, x[1], -x[0])


def past_corner(msh):
    """Newtonian flow without a force around the quadrant x > 0 > y, on whose sides it sticks."""
    x, y = (ufl.SpatialCoordinate(msh)[i] for i in range(2))
    angle, half = ufl.atan2(-x - y, y - x + 1e-30), 0.75 * np.pi
    even = [ufl.cos(k * angle) / np.cos(k * half) for k in (CORNER + 1, CORNER - 1)]
    psi = (x * x + y * y + 1e-60) ** ((1 + CORNER) / 2) * (even[0] - even[1])
    return _vector(msh, psi.dx(1), -psi.dx(0))


def notched(dim, n, axes=2, comm=WORLD):
    """(-1, 1)^d with 2n cells a side, less x > 0 > y; with three ``axes``, only where z > 0."""
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    whole = create(MPI.COMM_SELF, [[-1] * dim, [1] * dim], [2 * n] * dim)
    cells, x = whole.geometry.dofmaps[0], whole.geometry.x[:, :dim]
    kept = cells[(x[cells].mean(axis=1) * [1, -1, 1][:dim])[:, :axes].min(axis=1) < 0]
    used, numbers = np.unique(kept, return_inverse=True)
    return build(numbers.reshape(kept.shape), x[used], comm)


def corner_problem(msh, method="conforming"):
    """The problem of :func:`past_corner`."""
    dim = msh.topology.dim
    outer = [plane(axis, end) for axis in range(dim) for end in (-1, 1)]
    bcs = [prs.Velocity(past_corner(msh), outer)]
    return prs.StokesProblem(msh, prs.Newtonian(1.0), method=method, bcs=bcs, rtol=1e-5)


def stress(u, method, r):
    Q = ufl.sym(ufl.grad(u)) if method in SYMMETRIC else ufl.grad(u)
    return (ufl.inner(Q, Q) + 1e-60) ** (r / 2 - 1) * Q


def manufactured(msh, u, method="conforming", r=1.5, f=0, **options):
    """The problem whose velocity is ``u``, if the further load ``f`` is a gradient."""
    options = {"bcs": [prs.Velocity(u)], "rtol": 1e-5, **options}
    load = f + prs.StressLoad(stress(u, method, r))
    return prs.StokesProblem(msh, prs.RLaplace(r), method=method, f=load, **options)

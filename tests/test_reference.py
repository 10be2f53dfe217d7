"""Values from an independent implementation, rates, and agreement between numbers of ranks."""

import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import prstokes_fenicsx as prs
from flows import (
    METHODS,
    ROBUST,
    WORLD,
    box,
    distance,
    integral,
    plane,
    probes,
    refinement_study,
    swirl,
)

with (Path(__file__).parent / "data" / "small_meshes.csv").open() as file:
    ROWS = list(csv.DictReader(file))


@pytest.mark.parametrize("preconditioner", ["cholesky", "amg"])
@pytest.mark.parametrize("row", ROWS, ids=lambda row: "{dim}d-{method}-{r}".format(**row))
def test_small_meshes(row, preconditioner):
    msh, method = box(int(row["dim"]), int(row["n"])), row["method"]
    options = {"f": swirl(msh), "quadrature_degree": 8, "preconditioner": preconditioner}
    s = prs.StokesProblem(msh, prs.RLaplace(float(row["r"])), method=method, **options).solve()
    work = integral(ufl.dot(swirl(msh), s.u if method == "standard" else s.velocity) * s.dx)
    assert work == pytest.approx(float(row["work"]), rel=1e-7)
    assert integral(s.p**2 * ufl.dx) ** 0.5 == pytest.approx(float(row["pressure_l2"]), rel=1e-7)


def manufactured(msh, method):
    """A smooth flow whose strain vanishes nowhere, and its load for r = 1.5."""
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    wave = [ufl.sin(2 * x[(i + 1) % dim]) for i in range(dim)]
    u = ufl.as_vector(wave) + 4 * ufl.as_vector([x[0], -x[1], 0][:dim])
    p = ufl.cos(2 * x[0]) * x[dim - 1]
    Q = ufl.grad(u) if method == "gradient" else ufl.sym(ufl.grad(u))
    return u, p, -ufl.div(ufl.inner(Q, Q) ** -0.25 * Q) + ufl.grad(p)


@pytest.mark.study
@refinement_study
@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("dim", [2, 3])
def test_orders_of_convergence(dim, method):
    errors, order = [], 2 if method == "conforming" else 1
    for n in (8, 16) if dim == 2 else (6 // order, 12 // order):
        msh = box(dim, n)
        u, p, f = manufactured(msh, method)
        s = prs.StokesProblem(
            msh, prs.RLaplace(1.5), method=method, f=f, bcs=[prs.Velocity(u)], rtol=1e-5
        ).solve()
        errors.append((s.velocity_error(u), s.pressure_error(p)))
    velocity, pressure = np.log2(np.divide(*errors))
    assert velocity > order - 0.15
    assert pressure > 0.85


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [2, 3])
def test_any_number_of_ranks_agrees(dim, method):
    """All ranks, with and without ghosts, against one rank alone and against groups of two."""

    def solve(comm, ghosts):
        msh = box(dim, 3, comm, ghosts, shake=0.1)
        bcs = [prs.Slip(plane(1, 0), 1.0, 0.5), prs.Pressure(1.0, plane(0, 1))]
        s = prs.StokesProblem(msh, prs.RLaplace(1.5), method=method, f=swirl(msh), bcs=bcs).solve()
        return s.eval(probes(dim)), s.force(plane(0, 0)), s.pressure_error(0.0)

    pairs = WORLD.Split(WORLD.rank // 2)
    alone = solve(MPI.COMM_SELF, True)
    for comm, ghosts in [(WORLD, True), (WORLD, False), (pairs, False)]:
        for found, expected in zip(solve(comm, ghosts), alone, strict=True):
            assert distance(found, expected) < 1e-7
    pairs.Free()

"""The velocity must not feel the pressure."""

import pytest
import ufl

import prstokes_fenicsx as prs
from flows import ROBUST, box, distance, peak, plane, probes, swirl


def cubic(msh):
    x = ufl.SpatialCoordinate(msh)
    return x[0] ** 3 + x[0] * x[1] * x[len(x) - 1] - 2 * x[1] ** 2


def velocities(dim, r, **options):
    msh = box(dim, 8 - 5 * (dim - 2), shake=0.1)
    for size in (0.0, 1e6):
        f = swirl(msh) / 100 + size * ufl.grad(cubic(msh))
        yield prs.StokesProblem(msh, prs.RLaplace(r), f=f, **options).solve().eval(probes(dim))


@pytest.mark.parametrize("r", [1.5, 2, 3])
@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize(("dim", "preconditioner"), [(2, "auto"), (2, "amg"), (3, "auto")])
def test_a_large_gradient_leaves_the_velocity(dim, preconditioner, method, r):
    assert distance(*velocities(dim, r, method=method, preconditioner=preconditioner)) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("method", ROBUST)
def test_also_with_a_moving_lid_and_kacanov(method):
    lid = prs.Velocity((0.01, 0.0), plane(1, 1))
    assert distance(*velocities(2, 3, method=method, bcs=[lid], nonlinear_solver="kacanov")) < 1e-6


def test_the_standard_method_feels_it():
    calm, stirred = velocities(2, 2, method="standard")
    assert distance(stirred, calm) > 1e3


@pytest.mark.parametrize("preconditioner", ["cholesky", "amg"])
@pytest.mark.parametrize("r", [1.1, 2, 3, 10])
@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_pure_gradient_gives_rest(dim, method, r, preconditioner):
    msh = box(dim, 3, shake=0.1)
    options = {"method": method, "f": ufl.grad(cubic(msh)), "preconditioner": preconditioner}
    solution = prs.StokesProblem(msh, prs.RLaplace(r), **options).solve()
    assert peak(solution.u) == 0
    # The pressure is the projection of the potential, as a load on the cell means shows.
    options["f"] = prs.StressLoad(-cubic(msh) * ufl.Identity(dim))
    projected = prs.StokesProblem(msh, prs.RLaplace(r), **options).solve()
    assert peak(solution.p.x.array - projected.p.x.array) < 1e-10
    assert solution.pressure_error(cubic(msh)) < 0.5 * solution.pressure_error(0.0)

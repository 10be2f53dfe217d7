"""Every law against its channel profile, with the channel at an angle to the axes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate, optimize

import prstokes_fenicsx as prs
from flows import (
    METHODS,
    box,
    distance,
    integral,
    moved,
    probes,
    refinement_study,
    rotation,
    swirl,
    tagged_box,
)

#: Each law with the shear stress that it gives at the shear rate g.
FLUIDS = {
    "Newtonian": (prs.Newtonian(3.0), lambda g: 3 * g),
    "PowerLaw": (prs.PowerLaw(2.0, 0.5), lambda g: 2 * g**0.5),
    "thickening": (prs.PowerLaw(2.0, 1.5), lambda g: 2 * g**1.5),
    "CarreauYasuda": (
        prs.CarreauYasuda(5.0, 0.5, 2.0, 0.3, 1.2),
        lambda g: g * (0.5 + 4.5 * (1 + (2 * g) ** 1.2) ** (-0.7 / 1.2)),
    ),
    "Cross": (prs.Cross(5.0, 0.5, 2.0, 0.8), lambda g: g * (0.5 + 4.5 / (1 + (2 * g) ** 0.8))),
    "HerschelBulkley": (
        prs.HerschelBulkley(1.0, 0.7, 1.5, 20.0),
        lambda g: g**0.7 + 1.5 * (1 - np.exp(-20 * g)),
    ),
    "Glen": (prs.Glen(0.1), lambda g: (g / 0.2) ** (1 / 3)),
    "GeneralizedNewtonian": (
        prs.GeneralizedNewtonian(lambda g: 1 + 2 * ufl.exp(-g / 10)),
        lambda g: g * (1 + 2 * np.exp(-g / 10)),
    ),
}


def channel_error(law, stress, method, dim=2, n=16):
    """Half a channel of width 2, from its wall to its plane of symmetry, under a gradient 4."""
    R = rotation(dim)
    msh, tags = tagged_box(dim, (n // 4, n, 1)[:dim])
    bcs = [prs.Pressure(4.0, 1), prs.Pressure(0.0, 2), prs.Slip([4, 5, 6][: 2 * dim - 3])]
    solution = prs.StokesProblem(
        moved(msh, R), law, method=method, bcs=bcs, facet_tags=tags
    ).solve()
    points = probes(dim, 6)
    rate = lambda y: optimize.brentq(lambda g: stress(g) - 4 * (1 - y), 0, 1e3)  # noqa: E731
    speeds = [integrate.quad(rate, 0, y)[0] for y in points[:, 1]]
    return distance(solution.eval(points @ R.T), np.outer(speeds, R[:, 0]))


@pytest.mark.parametrize("name", FLUIDS)
def test_channel_profiles(name):
    assert channel_error(*FLUIDS[name], "conforming") < 5e-4


@pytest.mark.study
@refinement_study
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dim", "name"), [(2, "CarreauYasuda"), (2, "Glen"), (3, "PowerLaw")])
def test_all_methods_approach_the_profile(dim, name, method):
    sizes = (4, 12) if method == "conforming" else (16, 48)
    coarse, fine = (channel_error(*FLUIDS[name], method, dim, n) for n in sizes)
    assert fine < min(coarse / 2.5, 0.03)


def flow(law, msh, method="symmetric", **options):
    solution = prs.StokesProblem(msh, law, method=method, f=swirl(msh), **options).solve()
    return solution.eval(probes(msh.topology.dim))


def cubic(Q):
    return ufl.sqrt(ufl.inner(Q, Q)) * Q


@pytest.mark.parametrize("method", ["gradient", "symmetric"])
@pytest.mark.parametrize(
    "laws",
    [
        (prs.Glen(0.1, 3), prs.PowerLaw(0.2 ** (-1 / 3), 1 / 3)),
        (prs.RLaplace(1.5, 2.0), prs.NFunction(lambda t: (4 + t**2) ** -0.25 * t)),
        (prs.ShiftedRLaplace(3, 2.0), prs.NFunction(lambda t: 2 * t + t**2)),
        (prs.RLaplace(3), prs.TensorLaw(cubic, prs.PowerLaw(100.0, 2))),
    ],
    ids=lambda laws: type(laws[0]).__name__,
)
def test_one_fluid_in_two_forms(laws, method):
    msh = box(2, 4)
    assert distance(*(flow(law, msh, method) for law in laws)) < 1e-7


@pytest.mark.parametrize("solver", ["auto", "kacanov"])
@pytest.mark.parametrize("dim", [2, 3])
def test_anisotropic_tensor_law_keeps_a_quadratic_flow(dim, solver):
    msh = box(dim, 2, shake=0.1)
    x, fibre = ufl.SpatialCoordinate(msh), ufl.as_vector(rotation(dim)[0])
    M = ufl.outer(fibre, fibre)
    A = lambda Q: (1 + ufl.inner(Q, Q)) * Q + 5 * ufl.inner(M, Q) * M  # noqa: E731
    u = ufl.as_vector([x[1] ** 2, x[0] ** 2 + x[0], x[0] * x[1]][:dim])
    options = {"f": prs.StressLoad(A(ufl.sym(ufl.grad(u)))), "bcs": [prs.Velocity(u)]}
    law = prs.TensorLaw(A, prs.RLaplace(4, 1.0))
    problem = prs.StokesProblem(msh, law, method="conforming", nonlinear_solver=solver, **options)
    assert problem.solve().velocity_error(u) < 1e-6


def test_tensor_law_without_a_potential():
    msh = box(2, 4)
    turn = ufl.as_matrix([[0, 1.5], [-1.5, 0]])
    law = prs.TensorLaw(lambda Q: Q + turn * Q, prs.RLaplace(2))
    s = prs.StokesProblem(msh, law, method="gradient", f=swirl(msh)).solve()
    work = integral(ufl.dot(swirl(msh), s.velocity) * s.dx)
    assert integral(ufl.inner(s.stress, ufl.grad(s.u)) * s.dx) == pytest.approx(work, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["callable", "expression", "function", "closure"])
def test_two_layers_in_shear(kind, method):
    """K is 1 below y = 1/2 and 2 above, so with n = 1/2 the lower layer shears 4 times as fast."""
    msh, tags = tagged_box(2, (2, 8))
    K = lambda x: np.where(x[1] < 0.5, 1.0, 2.0)  # noqa: E731
    field = fem.Function(fem.functionspace(msh, ("DG", 0)))
    field.interpolate(K)
    law = {
        "callable": prs.PowerLaw(K, 0.5),
        "expression": prs.PowerLaw(ufl.conditional(ufl.SpatialCoordinate(msh)[1] < 0.5, 1, 2), 0.5),
        "function": prs.PowerLaw(field, fem.Constant(msh, 0.5)),
        "closure": prs.GeneralizedNewtonian(lambda rate: field * rate**-0.5),
    }[kind]
    exact = lambda x: np.stack([np.minimum(1.6 * x[1], 0.6 + 0.4 * x[1]), 0 * x[1]])  # noqa: E731
    bcs = [prs.Velocity(exact, [3, 4]), prs.Pressure(0.0, [1, 2])]
    s = prs.StokesProblem(msh, law, method=method, bcs=bcs, facet_tags=tags).solve()
    assert distance(s.eval(probes(2)), exact(probes(2).T).T) < 1e-7
    assert integral(s.viscosity * s.shear_rate * s.dx) == pytest.approx(1.6**0.5, rel=1e-7)


def test_an_exponent_that_varies_in_space():
    msh = box(2, 4)
    x = ufl.SpatialCoordinate(msh)
    r, u = 1.3 + 2 * x[0], ufl.as_vector([x[1] ** 2 + x[1], x[0] ** 2]) * 1e3
    D = ufl.sym(ufl.grad(u))
    options = {"f": prs.StressLoad(ufl.inner(D, D) ** (r / 2 - 1) * D), "bcs": [prs.Velocity(u)]}
    problem = prs.StokesProblem(
        msh, prs.RLaplace(r), method="conforming", quadrature_degree=4, **options
    )
    y = probes(2).T
    assert distance(problem.solve().eval(y.T), 1e3 * np.c_[y[1] ** 2 + y[1], y[0] ** 2]) < 1e-6

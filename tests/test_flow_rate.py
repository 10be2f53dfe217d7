"""Openings with a given flux, and the mean pressure on a place."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import prstokes_fenicsx as prs
from flows import (
    METHODS,
    ROBUST,
    WORLD,
    arrays,
    build,
    distance,
    integral,
    moved,
    peak,
    plane,
    probes,
    refinement_study,
    rotation,
    round_off_corners,
    swirl,
    tagged_box,
)


def problem(msh, tags, method, *bcs, law=None, **options):
    law = law or prs.PowerLaw(1.0, 0.5)
    return prs.StokesProblem(msh, law, method=method, bcs=bcs, facet_tags=tags, **options)


@pytest.mark.parametrize(("dim", "preconditioner"), [(2, "cholesky"), (2, "amg"), (3, "amg")])
def test_poiseuille_flow_from_its_flux(dim, preconditioner):
    R, (msh, tags) = rotation(dim), tagged_box(dim, 2, shake=0.1)
    bcs = [prs.FlowRate(-2.0, 1), prs.Pressure(5.0, 2), *[prs.Slip([5, 6])] * (dim - 2)]
    options = {"law": prs.Newtonian(1.0), "preconditioner": preconditioner}
    s, y = problem(moved(msh, R), tags, "conforming", *bcs, **options).solve(), probes(dim)[:, 1]
    assert distance(s.eval(probes(dim) @ R.T), np.outer(12 * y * (1 - y), R[:, 0])) < 1e-7
    assert s.flux(1) == pytest.approx(-2, rel=1e-14)
    assert [s.mean_pressure(on) for on in (1, 2, 3, [1, 2])] == pytest.approx([29, 5, 17, 17])
    assert np.abs(s.force(None)).max() < 1e-7


def test_a_power_law_channel_in_si_units():
    """A melt in a slit 2 mm wide and 10 cm long. With n = ½ its profile is cubic."""
    K, n, h, L, Q = 5e3, 0.5, 1e-3, 0.1, 4e-5
    msh, tags = tagged_box(2, (4, 24))
    moved(msh, np.diag([L, 2 * h]), [0, -h])
    bcs = prs.FlowRate(-Q, 1), prs.FlowRate(Q, 2)
    s = problem(msh, tags, "conforming", *bcs, law=prs.PowerLaw(K, n)).solve()
    y, top = np.linspace(-h, h, 21), Q / (2 * h) * (2 * n + 1) / (n + 1)
    assert distance(s.eval(np.c_[0 * y, y])[:, 0], top * (1 - np.abs(y / h) ** 3)) < 1e-3
    drop = K * L / h * (top * (n + 1) / n / h) ** n
    assert (s.mean_pressure(1), s.mean_pressure(2)) == pytest.approx((drop / 2, -drop / 2), 1e-4)
    assert abs(integral(s.p * ufl.dx)) < 1e-12 * drop * L * h


@pytest.mark.study
@refinement_study
def test_a_power_law_pipe_in_si_units():
    """Blood in a vessel 4 mm wide. The polygon has the area of the circle."""
    K, n, R, L, Q = 0.017, 0.7, 2e-3, 0.04, 1e-6
    msh, tags = tagged_box(3, (8, 8, 1))
    round_off_corners(msh, 2)
    scale = R * np.sqrt(np.pi / integral(1 * ufl.dx(msh)))
    bcs = prs.FlowRate(-Q, 5), prs.Pressure(0, 6)
    moved(msh, np.diag([scale, scale, L]))
    s = problem(msh, tags, "conforming", *bcs, law=prs.PowerLaw(K, n), rtol=1e-5).solve()
    r, top = np.linspace(0, 0.95 * R, 11), Q / (np.pi * R**2) * (3 * n + 1) / (n + 1)
    found = s.eval(np.c_[0.6 * r, 0.8 * r, 0 * r])[:, 2]
    assert distance(found, top * (1 - (r / R) ** (1 + 1 / n))) < 0.01
    assert s.mean_pressure(5) == pytest.approx(2 * K * L / R * (top * (n + 1) / n / R) ** n, 2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("method", "preconditioner"), [*((method, "amg") for method in METHODS), ("symmetric", "auto")]
)
def test_the_fluxes_of_given_pressures_give_those_pressures(method, preconditioner):
    msh, tags = tagged_box(2, 3, shake=0.1)
    pressures = {1: 9.0, 2: -1.0, 4: 2.0}
    options = {"f": swirl(msh) / 20, "preconditioner": preconditioner}
    given = [prs.Pressure(p, on) for on, p in pressures.items()]
    expected = problem(msh, tags, method, prs.Slip(3, 2.0), *given, **options).solve()
    rates = [prs.FlowRate(expected.flux(on), on) for on in (1, 4)]
    s = problem(msh, tags, method, prs.Slip(3, 2.0), given[1], *rates, **options).solve()
    assert distance(s.eval(probes(2)), expected.eval(probes(2))) < 1e-7
    assert [s.mean_pressure(on) for on in pressures] == pytest.approx([*pressures.values()])
    assert distance(s.force(1), expected.force(1)) < 1e-6


@pytest.mark.parametrize("assembler", ["auto", "ufl"])
def test_the_same_with_inertia_and_a_rate_that_changes_in_time(assembler):
    msh, tags = tagged_box(2, 3, shake=0.1)
    pressure, rate = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    options = {"law": prs.Newtonian(0.05), "density": 1.0, "assembler": assembler}
    driven, rated = (
        problem(msh, tags, "conforming", inlet, prs.Pressure(0, 4), **options)
        for inlet in (prs.Pressure(pressure, 1), prs.FlowRate(rate, 1))
    )
    expected = s = None
    for pressure.value in (1.0, 2.0, -3.0):
        expected = driven.step(expected, 0.2)
        rate.value = expected.flux(1)
        s = rated.step(s, 0.2)
        assert distance(s.eval(probes(2)), expected.eval(probes(2))) < 1e-6
        assert s.mean_pressure(1) == pytest.approx(expected.mean_pressure(1))


def test_rates_must_balance_if_every_opening_has_one():
    msh, tags = tagged_box(2, 2)
    last = fem.Constant(msh, 0.75 - 5e-7)
    bcs = prs.Velocity((1, 0), 1), prs.FlowRate(0.25, 4), prs.FlowRate(last, 2)
    channel = problem(msh, tags, "gradient", *bcs)
    with warnings.catch_warnings(action="error"):
        earlier = channel.solve()
    assert (earlier.flux(4), earlier.flux(2)) == pytest.approx((0.25, 0.75), rel=1e-6)
    last.value = 0.71
    with pytest.warns(UserWarning, match="imbalance of 4%"):
        s = channel.solve(initial=earlier)
    assert s.flux(2) / s.flux(4) == pytest.approx(0.71 / 0.25, rel=1e-7)
    last.value = 0.5
    with pytest.raises(ValueError, match="inflow 1 and outflow 0.75"):
        channel.solve()


@pytest.mark.parametrize("preconditioner", ["cholesky", "amg"])
@pytest.mark.parametrize(("dim", "method"), [(2, "symmetric"), (2, "gradient"), (3, "conforming")])
def test_a_rate_sets_the_plug_flow_between_walls_without_friction(dim, method, preconditioner):
    """The pressure at the inlet bears the weight."""
    msh, tags = tagged_box(dim, 2, shake=0.1)
    bcs = prs.FlowRate(-3, 1), prs.Pressure(1, 2), prs.Slip(range(3, 2 * dim + 1))
    options = {"f": -2 * np.eye(dim)[0], "preconditioner": preconditioner}
    s = problem(msh, tags, method, *bcs, **options).solve()
    assert distance(s.eval(probes(dim)), 3 * np.eye(dim)[0]) < 1e-10
    assert s.mean_pressure(1) == pytest.approx(3)


@pytest.mark.parallel
def test_pieces_with_and_without_a_free_motion():
    cells, x = arrays(2, 2)
    msh = build(np.vstack([cells, cells + len(x)]), np.vstack([x, x + np.array([0, 2])]))

    def end(at, low):
        return lambda x: plane(0, at)(x) & (np.abs(x[1] - low - 0.5) < 0.6)

    def solve(*bcs):
        slip = prs.Slip([plane(1, 2), plane(1, 3)])
        return problem(msh, None, "conforming", slip, *bcs, law=prs.Newtonian(1.0)).solve()

    s = solve(
        prs.FlowRate(-1, end(0, 0)), prs.FlowRate(-2, end(0, 2)), prs.Pressure(0, plane(0, 1))
    )
    assert s.eval([[0.3, 0.5], [0.3, 2.1]])[:, 0] == pytest.approx([1.5, 2])
    s = solve(
        prs.FlowRate(-5, plane(0, 0)), prs.Pressure(12, end(1, 2)), prs.Pressure(0, end(1, 0))
    )
    assert (s.flux(end(1, 0)), s.flux(end(1, 2)), s.mean_pressure(plane(0, 0))) == pytest.approx(
        (1, 4, 12)
    )
    with pytest.raises(ValueError, match="several pieces"):
        solve(prs.FlowRate(-1, plane(0, 0)), prs.Pressure(0, end(1, 0)))


@pytest.mark.parametrize(
    ("method", "preconditioner"), [*((method, "auto") for method in ROBUST), ("conforming", "amg")]
)
def test_a_gradient_that_is_constant_on_each_opening_changes_only_pressures(method, preconditioner):
    msh, tags = tagged_box(2, 4, shake=0.1)
    x, size, rate = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0), fem.Constant(msh, 0.01)
    f = size * ufl.grad(x[0] ** 3 + x[0] * (1 - x[0]) * x[1])
    bcs = prs.FlowRate(rate, 2), prs.Pressure(0, 1)
    channel = problem(msh, tags, method, *bcs, f=f, preconditioner=preconditioner)
    calm, size.value = channel.solve(), 1e6
    heavy = channel.solve()
    assert distance(heavy.eval(probes(2)), calm.eval(probes(2))) < 1e-6
    assert heavy.mean_pressure(2) - calm.mean_pressure(2) == pytest.approx(1e6, rel=1e-10)
    rate.value = 0.0
    assert peak(channel.solve().u) == 0


def test_a_rate_is_one_number():
    msh = mesh.create_unit_square(WORLD, 2, 2)
    for value in (ufl.SpatialCoordinate(msh)[1], lambda x: x[1]):
        with pytest.raises(TypeError, match="whole opening"):
            problem(msh, None, "gradient", prs.FlowRate(value, plane(0, 0)))
    with pytest.raises(ValueError, match="FlowRate must have shape"):
        problem(msh, None, "gradient", prs.FlowRate((1, 0), plane(0, 0)))


@pytest.mark.parallel
def test_every_condition_on_a_mesh_of_two_cells_that_moves():
    """On three ranks, one has no cell. The layer is squeezed by 1 and fed by 2."""
    msh = mesh.create_unit_square(WORLD, 1, 1)
    bcs = [prs.FlowRate(-2, plane(0, 0)), prs.Traction(0, plane(0, 1), stiffness=1)]
    bcs += [prs.Slip(plane(1, 0), 1), prs.Slip(plane(1, 1), velocity=(0, -1))]
    layer = problem(msh, None, "conforming", *bcs, f=(0, -1))
    assert layer.solve().flux(bcs[1].on) == pytest.approx(3)
    msh.geometry.x[:, 0] *= 2
    assert layer.solve().flux(bcs[1].on) == pytest.approx(4)

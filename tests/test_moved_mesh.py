"""A problem follows its mesh, and its earlier solutions do not."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import prstokes_fenicsx as prs
from flows import METHODS, WORLD, box, distance, integral, peak, plane, probes, swirl, tagged_box

pytestmark = pytest.mark.parallel


def warp(msh, seed):
    """Stretch, shear and bend the unit box. Returns the map."""
    dim, random = msh.topology.dim, np.random.default_rng(seed)
    linear = np.diag(random.uniform(0.5, 2, dim)) + random.uniform(-0.1, 0.1, (dim, dim))
    waves, shift = random.uniform(-2, 2, (dim, dim)), random.normal(size=dim)

    def mapping(x):
        return (x + 0.04 * np.sin(x @ waves)) @ linear + shift

    msh.geometry.x[:, :dim] = mapping(msh.geometry.x[:, :dim])
    return mapping


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 7])
def test_a_moved_mesh_gives_the_flow_of_a_new_problem(seed):
    dim, method = 2 + seed // 4, METHODS[seed % 4]
    msh, tags = tagged_box(dim, 5 - dim, shake=0.1)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    law = prs.PowerLaw(lambda x: 2 + np.sin(x[0]), 0.7)
    options = {
        "method": method,
        "f": swirl(msh) / 100,
        "bcs": [prs.Velocity(-n, 1), prs.Pressure(x[1], 2), prs.Slip(3, 2), prs.Traction(n, 4)],
        "facet_tags": tags,
        "preconditioner": ("cholesky", "amg")[(seed + dim) % 2],
    }
    problem = prs.StokesProblem(msh, law, **options)
    earlier = problem.solve()
    points = warp(msh, seed)(0.2 + 0.6 * probes(dim))
    expected = prs.StokesProblem(msh, law, **options).solve()
    found = problem.solve(initial=earlier if seed % 3 else None)
    assert distance(found.eval(points), expected.eval(points)) < 1e-6
    assert distance(found.force(3), expected.force(3)) < 1e-6
    assert peak(found.p.x.array - expected.p.x.array) < 1e-6 * peak(expected.p)
    assert found.u.function_space is earlier.u.function_space


def channel():
    msh, top = box(2, 4), plane(1, 1)
    bcs = [prs.Pressure(3.0, plane(0, 0)), prs.Pressure(0.0, plane(0, 1)), prs.Slip([top])]
    return msh, top, prs.StokesProblem(msh, prs.Newtonian(1.0), method="conforming", bcs=bcs)


def test_the_markers_of_conditions_keep_their_facets():
    msh, top, problem = channel()
    for height in (2.0, 0.5):
        msh.geometry.x[:, 1] *= height / peak(msh.geometry.x[:, 1])
        s = problem.solve()
        assert s.flux(plane(0, 1)) == pytest.approx(height**3)
        assert s.force(top) == pytest.approx(s.force(plane(1, height)))
        assert s.force(top)[1] == pytest.approx(1.5)


def test_an_earlier_solution_stays_right_or_raises():
    msh, _, problem = channel()
    s, before = problem.solve(), msh.geometry.x.copy()
    assert s.stress.ufl_shape == (2, 2)
    warp(msh, 0)
    after, y = msh.geometry.x.copy(), probes(2)[:, 1]
    problem.solve()

    def exact(x):
        return np.stack([3 * x[1] - 1.5 * x[1] ** 2, 0 * x[1]])

    assert distance(s.eval(probes(2))[:, 0], 3 * y - 1.5 * y**2) < 1e-7
    assert s.velocity_error(exact) < 1e-7
    assert s.flux(plane(0, 1)) == pytest.approx(1)
    assert s.force(plane(1, 0))[0] == pytest.approx(3)
    assert integral(s.to_function()[0] * ufl.dx) == pytest.approx(1)
    assert np.array_equal(msh.geometry.x, after)
    for name in ("velocity", "stress", "viscosity", "shear_rate"):
        with pytest.raises(RuntimeError, match=f"mesh has moved.*{name}"):
            getattr(s, name)
    for method in (s.stream_function, s.wall_shear_stress):
        with pytest.raises(RuntimeError, match="mesh has moved"):
            method()
    msh.geometry.x[:] = before
    assert peak(s.stream_function()) == pytest.approx(1)


def test_an_earlier_solution_writes_its_own_mesh(shared_path):
    msh, _, problem = channel()
    s = problem.solve()
    msh.geometry.x[:, 1] *= 2
    s.write(shared_path / "earlier.xdmf")
    written = prs.read_mesh(shared_path / "earlier.xdmf", WORLD).mesh
    assert (peak(written.geometry.x), peak(msh.geometry.x)) == (1, 2)


def test_a_move_that_spoils_the_mesh_is_refused_and_can_be_taken_back():
    msh, _, problem = channel()
    x, before = msh.geometry.x, msh.geometry.x.copy()
    x[np.abs(x[:, :2] - 0.5).max(axis=1) < 1e-9, 0] = 0.8
    with pytest.raises(ValueError, match="inverted cells"):
        problem.solve()
    with pytest.raises(ValueError, match="inverted cells"):
        prs.StokesProblem(msh, prs.Newtonian(1.0), method="gradient")
    x[:] = before * [1, -1, 1]  # The surface has sunk through the bed.
    with pytest.raises(ValueError, match="inverted cells"):
        problem.solve()
    if WORLD.size > 1:
        x[:] = before + 1e-3 * WORLD.rank * np.eye(3)[0]
        with pytest.raises(ValueError, match="different places"):
            problem.solve()
    x[:] = before
    assert problem.solve().flux(plane(0, 1)) == pytest.approx(1)


def test_the_smoothing_operator_follows_the_mesh():
    msh = box(2, 3)
    u = fem.Function(fem.functionspace(msh, ("CR", 1, (2,))))
    u.interpolate(lambda x: np.sin(5 * x[:2] + x[1]))
    E = prs.SmoothingOperator(u.function_space, [])
    warp(msh, 1)
    assert integral(ufl.div(E.correct(E.apply(u)) - u) ** 2 * E.dx) < 1e-24

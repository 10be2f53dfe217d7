"""On a submesh, a rank may own a vertex but none of its cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import prstokes_fenicsx as prs
from flows import METHODS, WORLD, box, integral, peak, several_ranks

pytestmark = pytest.mark.parallel


def random_submesh(dim, seed):
    """The cells between two wavy cuts."""
    whole, random = box(dim, 10 if dim == 2 else 4), np.random.default_rng(seed)
    cells = np.arange(len(whole.geometry.dofmaps[0]), dtype=np.int32)
    x = mesh.compute_midpoints(whole, dim, cells)
    if dim == 2:  # Whole squares, so that no two parts touch in a point alone.
        x = (np.floor(10 * x) + 0.5) / 10
    cuts = random.uniform(0.1, 0.3, 2) + 0.1 * np.sin(x[:, 1:2] * random.uniform(3, 9, 2))
    return mesh.create_submesh(
        whole, dim, cells[(x[:, 0] > cuts[:, 0]) & (x[:, 0] < 1 - cuts[:, 1])]
    )[0]


def miss(function, exact):
    """The largest error of a Lagrange function at its nodes, ghosts included."""
    x = function.function_space.tabulate_dof_coordinates().T
    return peak(function.x.array - exact(x).T.ravel())


@pytest.mark.parametrize("seed", range(8))
def test_every_function_of_a_shear_flow_is_filled(seed):
    dim, method = 2 + seed // 6, METHODS[(3 * seed + 3) % 4]
    msh = random_submesh(dim, seed)

    def shear(x):
        return np.outer(np.eye(dim)[0], 1 + x[1])

    def solve(method, initial=None):
        law, bcs = prs.PowerLaw(1.0, 0.5), [prs.Velocity(shear)]
        return prs.StokesProblem(msh, law, method=method, bcs=bcs).solve(initial)

    s = solve(method)
    assert miss(s.to_function(), shear) < 1e-7
    again = solve("gradient" if method == "conforming" else "conforming", s)
    assert again.history[0].change < 1e-6
    if dim == 2:
        psi = s.stream_function()
        exact = fem.Function(psi.function_space)
        exact.interpolate(lambda x: x[1] + x[1] ** 2 / 2)
        offset = integral((psi - exact) * ufl.dx) / integral(1 * ufl.dx(msh))
        assert miss(psi, lambda x: x[1] + x[1] ** 2 / 2 + offset) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_shear_stress_and_free_motions(seed):
    """A free body is sheared by tractions, and its floor feels the stress 1."""
    msh = random_submesh(2, seed)
    pull = prs.Traction(ufl.as_matrix([[0, 1], [1, 0]]) * ufl.FacetNormal(msh), None)
    s = prs.StokesProblem(msh, prs.Newtonian(1.0), method="conforming", bcs=[pull]).solve()
    floor = s.wall_shear_stress(lambda x: x[1] < 1e-9)
    assert miss(floor, lambda x: np.outer([1, 0], x[1] < 1e-9)) < 1e-7
    u, x = s.velocity, ufl.SpatialCoordinate(msh)
    for moment in (u[0], u[1], x[0] * u[1] - x[1] * u[0]):
        assert abs(integral(moment * s.dx)) < 1e-12


@several_ranks
def test_these_submeshes_have_vertices_without_cells_on_their_owner():
    orphans = 0
    for seed in range(6):
        msh = random_submesh(2, seed)
        dofs = fem.functionspace(msh, ("P", 1)).dofmap
        owned = dofs.list[: msh.topology.index_map(2).size_local]
        orphans += len(np.setdiff1d(np.arange(dofs.index_map.size_local), owned))
    assert WORLD.allreduce(orphans) > 0

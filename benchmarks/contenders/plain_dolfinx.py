"""What a DOLFINx user writes instead: Newton's method in SNES, with MUMPS for each step.

Taylor-Hood takes the symmetric gradient. Crouzeix-Raviart, which has no Korn inequality, takes
the full one.
"""

import time
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl.core.expr import Expr

from contenders import cases
from harness.records import Job, Result, peak_megabytes


class _Pair(NamedTuple):
    velocity: tuple[str, int]
    pressure: tuple[str, int]
    symmetric: bool
    quadrature_degree: int


_PAIRS = {
    "dolfinx-th": _Pair(("P", 2), ("P", 1), symmetric=True, quadrature_degree=4),
    "dolfinx-cr": _Pair(("CR", 1), ("DG", 0), symmetric=False, quadrature_degree=0),
}

_NEWTON = {
    "snes_rtol": 1e-6,
    "snes_max_it": 100,
    "snes_linesearch_type": "cp",
    "snes_error_if_not_converged": True,
}
_ONE_SOLVE = {"snes_type": "ksponly", "ksp_error_if_not_converged": True}
_MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}

#: Fixes the constant in the pressure.
_PENALTY = 1e-10
_DATA_DEGREE = 6


def walls(V: fem.FunctionSpace, velocity: Expr) -> fem.DirichletBC:
    values, topology = fem.Function(V), V.mesh.topology
    values.interpolate(fem.Expression(velocity, V.element.interpolation_points))
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    return fem.dirichletbc(values, fem.locate_dofs_topological(V, topology.dim - 1, facets))


def _residual(
    job: Job, data: cases.Data, u: fem.Function, p: fem.Function, r: fem.Constant
) -> list[ufl.Form]:
    pair = _PAIRS[job.solver]
    v, q = ufl.TestFunction(u.function_space), ufl.TestFunction(p.function_space)
    Du, Dv = cases.strain(u, pair.symmetric), cases.strain(v, pair.symmetric)
    viscous = Du if job.r == 2 else cases.weighted(Du, r - 2, job.eps)
    dx = ufl.dx(degree=pair.quadrature_degree)
    momentum = (ufl.inner(viscous, Dv) - p * ufl.div(v)) * dx
    if data.pressure is not None:
        load = cases.exact_stress(data, pair.symmetric, job.r, job.eps)
        momentum -= ufl.inner(load, Dv) * ufl.dx(degree=_DATA_DEGREE)
    return [momentum, -(ufl.div(u) + _PENALTY * p) * q * dx]


def _distance(job: Job, u: fem.Function, exact: Expr | None) -> float:
    def F(w: Expr) -> Expr:
        return cases.weighted(cases.strain(w, job.solver != "dolfinx-cr"), job.r / 2 - 1, job.eps)

    difference = F(u) if exact is None else F(u) - F(exact)
    square = fem.form(ufl.inner(difference, difference) * ufl.dx(degree=_DATA_DEGREE))
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(square)) ** 0.5


def measured(result: Result, job: Job, u: fem.Function, data: cases.Data) -> Result:
    """``result`` with the error of ``u`` or, without an exact solution, its norm."""
    if data.pressure is None:
        return replace(result, norm=_distance(job, u, None))
    return replace(result, error=_distance(job, u, data.velocity))


def solve(job: Job) -> Result:
    msh, pair = cases.create_mesh(job.case, job.n), _PAIRS[job.solver]
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    u = fem.Function(fem.functionspace(msh, (*pair.velocity, (msh.topology.dim,))))
    p = fem.Function(fem.functionspace(msh, pair.pressure))
    data, r = cases.data(job.case, msh), fem.Constant(msh, 2.0)
    problem = NonlinearProblem(
        _residual(job, data, u, p, r),
        [u, p],
        bcs=[walls(u.function_space, data.velocity)],
        kind="mpi",
        petsc_options=(_ONE_SOLVE if job.r == 2 else _NEWTON) | _MUMPS,
        petsc_options_prefix="baseline_",
        jit_options=JIT,
    )
    problem.solve()  # The Newtonian flow is the start.
    if job.r != 2:
        r.value = job.r
        problem.solve()
    result = Result(
        seconds=max(MPI.COMM_WORLD.allgather(time.perf_counter() - start)),
        megabytes=MPI.COMM_WORLD.allreduce(peak_megabytes()),
        unknowns=problem.x.size,
        steps=problem.solver.getIterationNumber(),
    )
    return measured(result, job, u, data)

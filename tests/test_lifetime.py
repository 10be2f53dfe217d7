"""Problems come and go without leaving anything behind, and the cache survives a kill."""

import contextlib
import gc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import pytest
from dolfinx import fem

import prstokes_fenicsx as prs
from flows import METHODS, WORLD, box, distance, plane, probes, serial_environment
from prstokes_fenicsx import _jit

#: The full check is PRSTOKES_LEAK_PROBLEMS=3000, on two ranks.
PROBLEMS = int(os.environ.get("PRSTOKES_LEAK_PROBLEMS", "96"))


def megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def spare_communicators():
    """How many more MPI will give. MPICH has about 2,000 in all, and Open MPI far more."""
    batch = []
    with contextlib.suppress(MPI.Exception):
        while len(batch) < 2100:
            batch.append(MPI.COMM_SELF.Dup())
    for comm in batch:
        comm.Free()
    return len(batch)


def churn(count):
    for i in range(count):
        problem = prs.StokesProblem(
            box(2, 2),
            prs.RLaplace(2),
            method=METHODS[i % 4],
            bcs=[prs.Velocity((1.0, 0.0), plane(1, 1)), prs.Slip(plane(1, 0), 1.0)],
            preconditioner=("cholesky", "amg")[i // 4 % 2],
            petsc_options={"ksp_max_it": 500},
            rtol=1e-2,
        )
        problem.solve().force(None)
        if i % 3 == 0:
            problem.destroy()
    problem.destroy()
    gc.collect()


@pytest.mark.timeout(60 + PROBLEMS)
def test_nothing_leaks():
    options = PETSc.Options().getAll()
    churn(24)
    spare, memory = spare_communicators(), megabytes()
    churn(PROBLEMS)
    assert WORLD.allreduce(spare - spare_communicators()) <= 0
    assert WORLD.allreduce(megabytes() - memory) / WORLD.size < 3 + 0.002 * PROBLEMS
    assert PETSc.Options().getAll() == options


def test_a_problem_may_be_dropped_at_different_times():
    options = {"method": "gradient", "bcs": [prs.Velocity((1.0, 0.0), plane(1, 1))]}
    problems = [prs.StokesProblem(box(2, 3), prs.RLaplace(2), **options)]
    expected = problems[0].solve().eval(probes(2))
    if WORLD.rank == 0:
        problems.clear()
    with prs.StokesProblem(box(2, 3), prs.RLaplace(2), **options) as problem:
        assert distance(problem.solve().eval(probes(2)), expected) < 1e-7
    assert distance(problem.solve().eval(probes(2)), expected) < 1e-7


def test_new_values_compile_nothing():
    msh = box(2, 2)
    K = fem.Function(fem.functionspace(msh, ("P", 1)))

    def dissipation(law):
        s = prs.StokesProblem(
            msh, law, method="symmetric", f=lambda x: x[1::-1] ** 2 * [[1], [0]]
        ).solve()
        return (s.viscosity * s.shear_rate**2 * s.dx).signature()

    K.x.array[:] = 1.0
    first = [dissipation(prs.RLaplace(1.5)), dissipation(prs.PowerLaw(K, 0.5))]
    before = sorted(_jit._cache().iterdir())
    K.x.array[:] = 2.0
    assert [dissipation(prs.RLaplace(3, 0.1)), dissipation(prs.PowerLaw(K, 1.5))] == first
    assert sorted(_jit._cache().iterdir()) == before


SCRIPT = """
from mpi4py import MPI
from dolfinx import fem, mesh
import prstokes_fenicsx as prs
msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
eta = fem.Function(fem.functionspace(msh, ("DG", 0)))
eta.x.array[:] = 3.0
bcs = [prs.Velocity(lambda x: (x[1], 0))]
solution = prs.StokesProblem(msh, prs.Newtonian(eta), method="gradient", bcs=bcs).solve()
print(solution.force(lambda x: x[1] < 1e-9)[0])
"""


@pytest.mark.skipif(WORLD.size > 1, reason="runs its own processes")
def test_a_killed_compilation_does_not_break_the_next_run(tmp_path):
    """The first run dies inside the kernels' compiler, and the second inside FFCx."""
    start = {
        "args": [sys.executable, "-c", SCRIPT],
        "env": serial_environment(XDG_CACHE_HOME=str(tmp_path)),
    }
    for sign in ("kernels_*.lock", "libffcx_*.c"):
        with subprocess.Popen(**start, start_new_session=True) as run:
            while not list(tmp_path.rglob(sign)):
                assert run.poll() is None
                time.sleep(0.005)
            os.killpg(run.pid, signal.SIGKILL)
    assert not list(tmp_path.rglob("*.cached"))
    assert float(subprocess.check_output(**start)) == pytest.approx(3.0)

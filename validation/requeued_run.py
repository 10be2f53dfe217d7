"""A convection run in time that goes on from its last state, as a job in a queue would."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import prstokes_fenicsx as prs

RAYLEIGH, DT = 1e4, 2e-3
#: The state is saved less often than a frame is written, so that a restart has frames to drop.
SAVE_EVERY = 2


def heat(T: fem.Function, u: fem.Function) -> LinearProblem:
    """Euler's step for the temperature ``T``, which is held at the floor and at the top."""
    V = T.function_space
    new, w, walls = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    walls.interpolate(lambda x: 1 - x[1])
    held = fem.locate_dofs_geometrical(V, lambda x: abs(x[1] - 0.5) > 0.5 - 1e-9)
    change = ufl.dot(u, ufl.grad(new)) * w + ufl.dot(ufl.grad(new), ufl.grad(w))
    return LinearProblem(
        (new * w + DT * change) * ufl.dx,
        T * w * ufl.dx,
        bcs=[fem.dirichletbc(walls, held)],
        petsc_options_prefix="heat_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )


def run(folder: Path, steps: int) -> None:
    """Go on until so many ``steps`` are done in all."""
    comm, path = MPI.COMM_WORLD, folder / "state.h5"
    if comm.bcast(path.exists()):
        flow = prs.load(path, comm)
        msh, T = flow.mesh, flow.fields["T"]
    else:
        flow, msh = None, mesh.create_unit_square(comm, 8, 8)
        T = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
        T.interpolate(lambda x: 1 - x[1] + 0.2 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))
    options = {"f": (0, RAYLEIGH * T), "bcs": [prs.Slip(None)], "density": 0.1, "rtol": 1e-11}
    problem = prs.StokesProblem(msh, prs.Newtonian(ufl.exp(-T)), method="conforming", **options)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (2,))))
    transport = heat(T, u)
    series = [prs.Series(folder / f"run.{suffix}", append=True) for suffix in ("xdmf", "pvd")]
    for number in range(round(flow.time / DT) + 1 if flow else 1, steps + 1):
        flow = problem.step(flow, DT)
        u.interpolate(fem.Expression(flow.velocity, u.function_space.element.interpolation_points))
        T.x.array[:] = transport.solve().x.array
        if comm.rank == 0:
            print("writing", number, flush=True)
        for one in series:
            one.write(flow, fields={"T": T})
        if number % SAVE_EVERY == 0 or number == steps:
            flow.save(path, fields={"T": T})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("steps", type=int)
    run(**vars(parser.parse_args()))

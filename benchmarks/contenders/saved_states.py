"""Times one save and one load. The arguments are a job in JSON, and a folder for the file."""

import json
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

from mpi4py import MPI

import prstokes_fenicsx as prs
from contenders import cases
from harness.launcher import ANSWER
from harness.records import Job, Result


def measure(job: Job, path: Path) -> Result:
    """The seconds of both as ``phases``, and the file's megabytes as ``figure``."""
    comm, msh = MPI.COMM_WORLD, cases.create_mesh(job.case, job.n)
    lid = prs.Velocity(cases.data(job.case, msh).velocity)
    # Any flow costs the same to save, so it is a rough one of a Newtonian fluid.
    with prs.StokesProblem(
        msh, prs.Newtonian(1), method=job.solver, bcs=[lid], rtol=0.1
    ) as problem:
        solution = problem.solve()
    phases = {}
    for name, action in (("save", solution.save), ("load", lambda file: prs.load(file, comm))):
        comm.barrier()
        start = time.perf_counter()
        action(path)
        phases[name] = max(comm.allgather(time.perf_counter() - start))
    dofmaps = [function.function_space.dofmap for function in (solution.u, solution.p)]
    return Result(
        seconds=sum(phases.values()),
        unknowns=sum(dofmap.index_map.size_global * dofmap.index_map_bs for dofmap in dofmaps),
        phases=phases,
        figure=path.stat().st_size / 2**20,
    )


def main() -> None:
    job, folder = Job(**json.loads(sys.argv[1])), Path(sys.argv[2])
    measure(replace(job, n=3), folder / "first.h5")  # This imports and compiles everything.
    result = measure(job, folder / "state.h5")
    if MPI.COMM_WORLD.rank == 0:
        print(ANSWER + json.dumps(asdict(result)), flush=True)


if __name__ == "__main__":
    main()

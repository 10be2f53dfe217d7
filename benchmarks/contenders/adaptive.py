"""This package's error estimate, and its adaptive refinement."""

import statistics
import time
from dataclasses import replace

from mpi4py import MPI

from dolfinx import mesh

import prstokes_fenicsx as prs
from contenders import cases
from contenders.ours import model_of, summary
from harness.records import Job, Result


def _problem(job: Job, msh: mesh.Mesh) -> prs.StokesProblem:
    settings = {"method": job.solver, "preconditioner": job.preconditioner, "rtol": 1e-6}
    return prs.StokesProblem(msh, **model_of(job, msh)[0], **settings)


def _adapt(job: Job, msh: mesh.Mesh) -> Result:
    """All rounds from the mesh of the job. The steps and iterations are those of the last."""
    comm, rounds = MPI.COMM_WORLD, []
    comm.barrier()
    start = time.perf_counter()
    solution = prs.adapt(lambda m, *_: _problem(job, m), msh, tol=job.tol, monitor=rounds.append)
    result = summary(solution, max(comm.allgather(time.perf_counter() - start)))
    error = solution.velocity_error(cases.data(job.case, solution.mesh).velocity)
    phases = {f"{each.cells:,} cells": each.seconds for each in rounds}
    return replace(result, error=error, phases=phases)


def _estimate(job: Job, msh: mesh.Mesh) -> Result:
    """The ``phases`` are the estimate and the median of the steps after the start."""
    comm = MPI.COMM_WORLD
    with _problem(job, msh) as problem:
        solution = problem.solve()
    comm.barrier()
    start = time.perf_counter()
    solution.error_estimate()
    seconds = max(comm.allgather(time.perf_counter() - start))
    step = statistics.median(step.seconds for step in solution.history[1:])
    return replace(summary(solution, seconds), phases={"estimate": seconds, "step": step})


def solve(job: Job) -> Result:
    return (_adapt if job.task == "adapt" else _estimate)(job, cases.create_mesh(job.case, job.n))

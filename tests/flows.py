"""Small meshes and measurements that many tests share."""

import os
import resource
import sys
import time
from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import prstokes_fenicsx as prs
from prstokes_fenicsx._base.parallel import on_all_ranks

WORLD = MPI.COMM_WORLD
METHODS = ["gradient", "symmetric", "standard", "conforming"]
ROBUST = ["gradient", "symmetric", "conforming"]
SYMMETRIC = ["symmetric", "conforming"]

#: For studies on fine meshes. That several ranks give the results of one is tested on small ones.
refinement_study = pytest.mark.skipif(WORLD.size > 1, reason="a refinement study runs on one rank")
several_ranks = pytest.mark.skipif(WORLD.size == 1, reason="it is about the partition")


def box(dim, n, comm=WORLD, ghosts=True, shake=0.0):
    """The unit square or cube. ``shake`` moves interior vertices, alike on any partition."""
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    counts = np.broadcast_to(n, dim).tolist()
    if dim == 2:
        crossed = mesh.DiagonalType.crossed
        msh = mesh.create_unit_square(comm, *counts, diagonal=crossed, ghost_mode=mode)
    else:
        msh = mesh.create_unit_cube(comm, *counts, ghost_mode=mode)
    x = msh.geometry.x[:, :dim]
    inside = (np.abs(x - 0.5) < 0.5 - 1e-9).all(axis=1, keepdims=True)
    waves = np.random.default_rng(7).uniform(20, 50, (dim, dim))
    x += shake / np.array(counts) * inside * np.sin(x @ waves)
    return msh


def arrays(dim, n):
    """The cells and vertices of a shaken box, on every rank."""
    msh = box(dim, n, MPI.COMM_SELF, shake=0.1)
    return np.array(msh.geometry.dofmaps[0], dtype=np.int64), msh.geometry.x[:, :dim].copy()


def build(cells, x, comm=WORLD, **options):
    """A mesh from arrays that every rank holds."""
    dim = x.shape[1]
    cell = {2: "triangle", 3: "tetrahedron"}[dim]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    mine = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(
        comm, np.asarray(cells, dtype=np.int64)[mine], domain, x[mine], **options
    )


def annulus(n, layers, inner=1.0, outer=2.0):
    """A ring whose vertices are unevenly spaced on concentric circles."""
    i, j = np.meshgrid(np.arange(n), np.arange(layers + 1), indexing="ij")
    angle = 2 * np.pi * (i + 0.2 * np.sin(2.3 * i)) / n
    radius = inner + (outer - inner) * j / layers
    x = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=2).reshape(-1, 2)
    a = (i * (layers + 1) + j)[:, :-1].ravel()
    b = (a + layers + 1) % len(x)
    return build(np.vstack([np.c_[a, b, b + 1], np.c_[a, b + 1, a + 1]]), x)


def round_off_corners(msh, axes):
    """Map the unit box so that its section along the first ``axes`` axes is the unit ball."""
    x = 2 * msh.geometry.x[:, :axes] - 1
    factor = np.abs(x).max(axis=1) / np.linalg.norm(x, axis=1).clip(1e-30)
    msh.geometry.x[:, :axes] = x * factor[:, None]
    return msh


def rotation(dim, seed=0):
    """A rotation that follows no axis."""
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]
    return Q * np.r_[np.linalg.det(Q), np.ones(dim - 1)]


def moved(msh, matrix, shift=0.0):
    """Map the mesh by x ↦ matrix x + shift."""
    dim = msh.topology.dim
    msh.geometry.x[:, :dim] = msh.geometry.x[:, :dim] @ np.asarray(matrix).T + shift
    return msh


def tagged_box(dim, n, **options):
    """A box and its facet tags: 2 axis + 1 at the low end of an axis, and 2 axis + 2 at the top."""
    msh = box(dim, n, **options)
    sides = [
        mesh.locate_entities_boundary(msh, dim - 1, plane(axis, end))
        for axis in range(dim)
        for end in (0, 1)
    ]
    facets = np.concatenate(sides)
    tags = np.repeat(np.arange(1, 2 * dim + 1, dtype=np.int32), [len(side) for side in sides])
    order = np.argsort(facets)
    return msh, mesh.meshtags(msh, dim - 1, facets[order], tags[order])


def joined(msh, tags, shifts):
    """The periodic mesh and its tags."""
    periodic = prs.periodic_mesh(msh, shifts, tags)
    return periodic.mesh, periodic.facet_tags


def slab(dim, length, height, layers=2):
    """A shaken layer that is periodic along its bed, with the tags of :func:`tagged_box`."""
    msh, tags = tagged_box(dim, (3,) * (dim - 1) + (layers,), shake=0.1)
    sizes = np.diag([length] * (dim - 1) + [height])
    return joined(moved(msh, sizes), tags, sizes[:-1])


def conforming(msh, law, **options):
    return prs.StokesProblem(msh, law, method="conforming", **options)


def plane(axis, value):
    return lambda x: np.abs(x[axis] - value) < 1e-9


def swirl(msh):
    """A force with a curl."""
    x = ufl.SpatialCoordinate(msh)
    rest = [x[0] * x[2]] if len(x) == 3 else []
    return 100 * ufl.as_vector([x[1] ** 2, *rest, -x[0] * x[1]])


def probes(dim, count=20):
    """Points inside the unit box, the same on all ranks."""
    return np.random.default_rng(1).uniform(0.05, 0.95, (count, dim))


def at_vertices(solution):
    """The velocity at this rank's vertices."""
    dim = solution.mesh.topology.dim
    parts = WORLD.allgather(solution.mesh.geometry.x[:, :dim])
    ends = np.cumsum([len(part) for part in parts])
    return np.split(solution.eval(np.vstack(parts)), ends)[WORLD.rank]


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def peak(values, comm=WORLD):
    """The largest magnitude in an array or a function, on all ranks."""
    array = values.x.array if isinstance(values, fem.Function) else values
    return comm.allreduce(np.abs(array).max(initial=0.0), op=MPI.MAX)


def distance(a, b):
    """The largest difference between two arrays, relative to the second."""
    return np.abs(np.asarray(a) - b).max() / np.abs(b).max()


def iterations(solution):
    return sum(step.linear_iterations for step in solution.history)


def serial_environment(**extra):
    """The environment for a child process that is not part of this MPI job."""
    launchers = ("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDI_", "HYDRA_", "MPI_LOCAL")
    kept = {key: value for key, value in os.environ.items() if not key.startswith(launchers)}
    return {**kept, "PYTHONPATH": os.pathsep.join(sys.path), **extra}


@contextmanager
def files_of_at_most(size):
    """Let the system refuse to make a file larger, as a full disk does."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def on_first_rank(function, *arguments, **options):
    """Call ``function`` on rank 0 while the others sleep, and return its result on all."""
    WORLD.barrier()
    with on_all_ranks(WORLD):
        try:
            result = function(*arguments, **options) if WORLD.rank == 0 else None
        finally:
            arrival = WORLD.Ibarrier()
            while not arrival.Test():
                time.sleep(0.01)
    return WORLD.bcast(result)

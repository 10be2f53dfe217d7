"""PETSc objects: their communicator, their lifetime and their construction from arrays."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast
from weakref import WeakMethod

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from prstokes_fenicsx._base.parallel import Route
from prstokes_fenicsx._base.types import Indices, Mask, Reals

T = TypeVar("T")

#: Compressed rows: where each starts, the columns, and the values.
Rows = tuple[Indices, Indices, Reals]

_communicators: dict[tuple[int, ...], MPI.Comm] = {}


def lasting_communicator(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator with the ranks of ``comm`` that is never freed.

    Python drops objects at different times on different ranks, so petsc4py does not destroy a
    parallel object there and then: it parks it on its communicator until ``garbage_cleanup``.
    A mesh's own communicator may be gone by that time, and the object with it for good.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    if comm.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        return MPI.COMM_WORLD
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    key = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    if key not in _communicators:
        _communicators[key] = comm.Dup()
    return _communicators[key]


class Owner:
    """A set of PETSc objects that are destroyed together."""

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def own(self, item: T) -> T:
        """Take charge of ``item`` and return it."""
        self._objects.append(item)
        return item

    def destroy(self) -> None:
        """Destroy the objects, the newest first."""
        while self._objects:
            self._objects.pop().destroy()


def shell_context(**methods: Callable[..., None]) -> SimpleNamespace:
    """The context of a Python shell. It does not keep the objects of its bound ``methods`` alive.

    If it did, they would be dropped in the middle of ``garbage_cleanup``, and PETSc loses whatever
    is parked at that time.
    """

    def weak(reference: WeakMethod[Any]) -> Callable[..., None]:
        return lambda *arguments: cast("Any", reference())(*arguments)

    return SimpleNamespace(**{name: weak(WeakMethod(method)) for name, method in methods.items()})


def shell_matrix(comm: MPI.Comm, sizes: Any, **methods: Callable[..., None]) -> PETSc.Mat:
    """A matrix that is defined by the bound ``methods`` of an object that the caller keeps."""
    return PETSc.Mat().createPython(sizes, shell_context(**methods), comm).setUp()


def matrix_over(
    comm: MPI.Comm, shape: tuple[int, int], blocks: tuple[int, int], inside: Rows, outside: Rows
) -> PETSc.Mat:
    """An AIJ matrix of local ``shape`` that works on the given values, and does not copy them.

    ``inside`` has this rank's columns by local number, and ``outside`` the others by global
    number. Both are sorted within each row.
    """
    parts = [
        (starts.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), data)
        for starts, columns, data in (inside, outside)
    ]
    sizes = [(size, PETSc.DETERMINE) for size in shape]
    matrix = PETSc.Mat().createAIJWithArrays(sizes, parts if comm.size > 1 else parts[0], comm=comm)
    matrix.setBlockSizes(*blocks)
    return matrix


def sparse_matrix(
    comm: MPI.Comm,
    shape: tuple[int, int],
    blocks: tuple[int, int],
    rows: Indices,
    columns: Indices,
    values: Reals,
) -> PETSc.Mat:
    """Sum entries, given by global indices on any rank, into a matrix of local ``shape``."""
    rows, columns = (a.astype(PETSc.IntType, copy=False) for a in (rows, columns))
    entries = [a.ravel() for a in np.broadcast_arrays(rows, columns, np.asarray(values, float))]
    ends = np.cumsum(comm.allgather(shape), axis=0)
    (top, left), (bottom, right) = (ends[comm.rank] - shape).tolist(), ends[comm.rank].tolist()
    here = (entries[0] >= top) & (entries[0] < bottom)
    route = Route(comm, np.searchsorted(ends[:, 0], entries[0][~here], side="right"))
    rows, columns, values = (np.concatenate([a[here], route.send(a[~here])]) for a in entries)
    near = (columns >= left) & (columns < right)

    def summed(mask: Mask, first: int, width: int) -> Rows:
        places = rows[mask] - top, columns[mask] - first
        part = sparse.csr_array((values[mask], places), (shape[0], width))
        return part.indptr, part.indices, part.data

    inside, outside = summed(near, left, shape[1]), summed(~near, 0, ends[-1, 1])
    return matrix_over(comm, shape, blocks, inside, outside)


def multiply(matrix: PETSc.Mat, x: Reals, transpose: bool = False) -> Reals:
    """Return the product of ``matrix``, or its transpose, with the owned entries ``x``."""
    right, left = matrix.createVecs()
    source, target = (left, right) if transpose else (right, left)
    source.array_w[:] = x.ravel()
    (matrix.multTranspose if transpose else matrix.mult)(source, target)
    result = np.array(target.array_r)
    source.destroy()
    target.destroy()
    return result

"""HDF5 files that all ranks read or write at once, also where h5py is built without MPI."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import offset, on_all_ranks, total
from prstokes_fenicsx._base.types import Table

#: The numbers of rows and of columns.
Shape = tuple[int, int]

#: The first bytes of an HDF5 file.
SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def open_hdf5(path: Path, mode: str = "r") -> Iterator[Any]:
    """Open a file with h5py, on this rank alone."""
    import h5py  # Only a run that uses such a file pays for the import.

    # Through a Python file, HDF5 takes no lock, which some cluster file systems would refuse.
    source = path.open({"r": "rb", "r+": "r+b", "w": "w+b"}[mode])
    with source as stream, h5py.File(stream, mode) as file:
        yield file


def own_rows(comm: MPI.Comm, dataset: Any, shape: Shape) -> Table:
    """This rank's even share of the rows of a table, which may be stored flat."""
    count, width = shape
    start, stop = (count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    step = width if dataset.ndim == 1 else 1
    return np.asarray(dataset[start * step : stop * step]).reshape(stop - start, width)


def _lay_out(
    path: Path, arrays: Mapping[str, Table], shapes: Mapping[str, Shape]
) -> dict[str, int]:
    """Make the file with room for each array, and return the byte at which each starts."""
    import h5py

    starts = {}
    with open_hdf5(path, "w") as file:
        for name, rows in arrays.items():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(name, shapes[name], rows.dtype, dcpl=layout)
            starts[name] = dataset.id.get_offset()
    return starts


def write_arrays(comm: MPI.Comm, path: Path, arrays: Mapping[str, Table]) -> dict[str, Shape]:
    """Write each array's rows in the order of the ranks, and return the whole arrays' shapes."""
    shapes = {name: (int(total(comm, len(rows))), rows.shape[1]) for name, rows in arrays.items()}
    before = {name: offset(comm, rows.nbytes) for name, rows in arrays.items()}
    starts = {}
    with on_all_ranks(comm):
        if comm.rank == 0:
            starts = _lay_out(path, arrays, shapes)
    starts = comm.bcast(starts)
    with on_all_ranks(comm), path.open("r+b") as stream:
        for name, rows in arrays.items():
            if rows.size:
                start = starts[name] + before[name]
                # Unless it holds a lock, an NFS client may write back the whole of a shared page.
                with suppress(OSError):
                    fcntl.lockf(stream, fcntl.LOCK_EX | fcntl.LOCK_NB, rows.nbytes, start)
                stream.seek(start)
                stream.write(np.ascontiguousarray(rows).data)
        stream.flush()
        os.fsync(stream.fileno())  # Rank 0 cannot empty the caches of other nodes.
    return shapes

"""An HDF5 file that all ranks write at once, also where h5py is built without MPI."""

from __future__ import annotations

import fcntl
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import offset, on_all_ranks, total
from prstokes_fenicsx._base.types import Table

#: The numbers of rows and of columns.
Shape = tuple[int, int]


def _lay_out(
    path: Path, arrays: Mapping[str, Table], shapes: Mapping[str, Shape]
) -> dict[str, int]:
    """Make the file with room for each array, and return the byte at which each starts."""
    import h5py  # Only a run that writes pays for the import.

    starts = {}
    # Through a Python file, HDF5 takes no lock, which some cluster file systems would refuse.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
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
    return shapes

"""Tables in HDF5 files, of which each rank reads its own rows.

``dolfinx.io.XDMFFile`` will not do here. It cannot read what meshio compresses if HDF5 was built
without zlib, as in the binary wheel, and after a failed parallel read it aborts the process.
h5py opens the file on each rank alone, so it needs neither MPI nor the HDF5 that DOLFINx has.
"""

from __future__ import annotations

import errno
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.rows import spread
from prstokes_fenicsx._base.types import Table
from prstokes_fenicsx.io.files import read_bytes
from prstokes_fenicsx.io.hdf5 import SIGNATURE, own_rows
from prstokes_fenicsx.io.read.unpacking import Unpacker


@contextmanager
def reading_hdf5(path: Path) -> Iterator[Any]:
    """Open a user's file, and turn h5py's errors into ours."""
    read_bytes(path, limit=len(SIGNATURE))
    file = None
    try:
        with _open(path) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path.name} is truncated, open for writing, or not an HDF5 file"
            if file is None
            else f"the data in {path.name} are corrupt, or compressed in a way that h5py lacks "
            f"({error})"
        ) from None


def _open(path: Path) -> Any:
    """Open a file by its name, which links to other files need, and locked where that can be."""
    import h5py  # Only a run that uses such a file pays for the import.

    try:
        return h5py.File(path, "r")
    except OSError as error:
        # A writer's lock gives EAGAIN. NFS without a lock daemon and Cray's DVS refuse all locks.
        if "lock file" not in str(error) or error.errno == errno.EAGAIN:
            raise
    return h5py.File(path, "r", locking=False)


def unpacked_size(dataset: Any) -> int:
    """The bytes that reading a dataset takes. A chunk is unpacked whole, even if it is larger."""
    return int(max(dataset.size or 0, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize)


@dataclass(frozen=True)
class StoredTable:
    """A table of numbers in an HDF5 file.

    Attributes:
        path: The file.
        name: The path of the dataset in it.
        shape: The rows and columns. The dataset may also be flat.
        integer: Whether the numbers are stored as integers.
    """

    path: Path
    name: str
    shape: tuple[int, int]
    integer: bool

    @classmethod
    def find(
        cls, path: Path, name: str, unpacker: Unpacker, shape: tuple[int, int] | None = None
    ) -> StoredTable:
        """Check that the table is there, has ``shape`` if one is given, and is not too large."""
        with reading_hdf5(path) as file:
            dataset = file.get(name)
            if not getattr(dataset, "shape", None):
                raise ValueError(f"{path.name} has no table {name}")
            if dataset.dtype.kind not in "iufb":
                raise ValueError(f"{name} in {path.name} holds neither integers nor real numbers")
            shape = shape or (dataset.shape[0], math.prod(dataset.shape[1:]))
            if dataset.shape not in (shape, (math.prod(shape),)):
                raise ValueError(
                    f"it claims the shape {shape} for {name}, but {path.name} holds {dataset.shape}"
                )
            if dataset.size and not dataset.id.get_storage_size():
                raise ValueError(f"{path.name} claims rows for {name}, but holds none")
            unpacker.spend(path, unpacked_size(dataset))
            return cls(path.absolute(), name, shape, dataset.dtype.kind != "f")

    def read(self, comm: MPI.Comm) -> Table:
        """This rank's share of the rows, as doubles. Tables of equal length are shared alike."""
        with on_all_ranks(comm), reading_hdf5(self.path) as file:
            rows = own_rows(comm, file[self.name], self.shape).astype(np.float64)
        return spread(comm, rows)

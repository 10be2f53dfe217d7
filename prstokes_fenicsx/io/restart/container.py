"""An HDF5 file with a version, a header in JSON, and tables that are spread over the ranks."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import offset, on_all_ranks
from prstokes_fenicsx._base.types import Table
from prstokes_fenicsx.io.drafts import drafted
from prstokes_fenicsx.io.files import read_bytes
from prstokes_fenicsx.io.hdf5 import SIGNATURE, open_hdf5, own_rows, write_arrays

FORMAT = b"prstokes_fenicsx state"
#: Raise it for any change that a reader of the last version would misread, and keep reading that.
VERSION = 2

#: HDF5's superblock, which states the length of the file, has at most so many bytes.
_SUPERBLOCK = 96
#: What h5py raises for a structure that makes no sense.
_HDF5_ERRORS = (OSError, KeyError, RuntimeError, TypeError, OverflowError)

Header = dict[str, Any]


def checksum(comm: MPI.Comm, rows: Table) -> str:
    """A weighted sum of the entries' bits, which does not depend on how the ranks share them."""
    words = np.ascontiguousarray(rows).ravel().view(np.uint64)
    words = words ^ (words >> np.uint64(32))  # A round real has only its highest bits set.
    first = offset(comm, len(words))
    weights = 2 * np.arange(first, first + len(words), dtype=np.uint64) + np.uint64(1)
    return f"{comm.allreduce(int(words @ weights)) % 2**64:016x}"


def is_state(file: Any) -> bool:
    """Whether an open HDF5 file is a saved state."""
    return np.array_equal(file.attrs.get("format"), FORMAT)


def _refuse_other_data(path: Path) -> None:
    """A mesh, or the flow.h5 of a flow.xdmf, may well have the name that a user picks."""
    is_foreign = False
    with suppress(*_HDF5_ERRORS), open_hdf5(path) as file:
        is_foreign = len(file) > 0 and not is_state(file)
    if is_foreign:
        raise FileExistsError("it is an HDF5 file with other data than a saved state")


def _add_header(path: Path, header: Header) -> None:
    text = json.dumps(header).encode()
    with open_hdf5(path, "r+") as file:
        file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), VERSION
        file["header"] = np.bytes_(text)
        file["header"].attrs["crc32"] = zlib.crc32(text)


def write_file(comm: MPI.Comm, path: Path, header: Header, tables: Mapping[str, Table]) -> None:
    """Write rank 0's ``header``, and tables of 64-bit numbers with their rows in rank order."""
    with drafted(comm, path, Path.is_file) as folder:
        with on_all_ranks(comm):
            if comm.rank == 0:
                _refuse_other_data(path)
        shapes = write_arrays(comm, folder / path.name, tables)
        listed = {
            name: {"shape": shapes[name], "checksum": checksum(comm, rows)}
            for name, rows in tables.items()
        }
        with on_all_ranks(comm):
            if comm.rank == 0:
                _add_header(folder / path.name, {**header, "tables": listed})


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a file on this rank alone, and say what is wrong with it if HDF5 cannot."""
    start = read_bytes(path, _SUPERBLOCK)
    if not SIGNATURE.startswith(start[: len(SIGNATURE)]):
        raise ValueError("it is not a saved state, nor any HDF5 file. For a mesh, use read_mesh")
    try:
        with open_hdf5(path) as file:
            yield file
    except _HDF5_ERRORS as error:
        if "truncated" in str(error) or len(start) < _SUPERBLOCK:
            raise ValueError(f"it is truncated, after {path.stat().st_size} bytes") from None
        raise ValueError(f"it is damaged ({error})") from None


def _header(file: Any) -> Header:
    if not is_state(file):
        raise ValueError(
            "it is an HDF5 file, but not a saved state. Only Solution.save writes one, and "
            "Solution.write does not. For a mesh, use read_mesh"
        )
    if (version := int(file.attrs["version"])) > VERSION:
        raise ValueError(
            f"it has version {version} of the format, which is newer than the version {VERSION} "
            "that this release reads. Upgrade prstokes-fenicsx"
        )
    text = bytes(file["header"][()])
    if zlib.crc32(text) != file["header"].attrs["crc32"]:
        raise ValueError("it is damaged: the header does not match its checksum")
    return dict(json.loads(text))


def _share(comm: MPI.Comm, dataset: Any, shape: list[int]) -> Table:
    """This rank's run of the rows, in this machine's byte order."""
    if list(dataset.shape) != shape or dataset.dtype.str[1:] not in ("i8", "f8"):
        raise ValueError(f"it is damaged: the table {dataset.name} is not as the header says")
    return own_rows(comm, dataset, dataset.shape).astype(dataset.dtype.newbyteorder("="))


def read_file(comm: MPI.Comm, path: Path) -> tuple[Header, dict[str, Table]]:
    """The header, and this rank's run of the rows of each table.

    Raises:
        ValueError: On all ranks, if the file is missing, truncated, damaged, foreign or newer.
    """
    with on_all_ranks(comm), _opened(path) as file:
        header = _header(file)
        listed = header["tables"]
        tables = {name: _share(comm, file[name], listed[name]["shape"]) for name in listed}
    if not comm.allreduce(header == comm.bcast(header), op=MPI.LAND):
        raise ValueError("the ranks found different files under that name")
    for name, rows in tables.items():
        if checksum(comm, rows) != listed[name]["checksum"]:
            raise ValueError(f"it is damaged: the table {name} does not match its checksum")
    return header, tables

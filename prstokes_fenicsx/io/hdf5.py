"""Rows of an HDF5 table, read through the HDF5 library that DOLFINx has already loaded.

``dolfinx.io.XDMFFile`` will not do here. It cannot read what meshio compresses if HDF5 was built
without zlib, as in the binary wheel, and after a failed parallel read it aborts the process.
Nothing here is collective, so a damaged file cannot leave a rank waiting.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it first)

import dolfinx.cpp
import numpy as np

from prstokes_fenicsx._types import Table

_DEFLATE, _SHUFFLE = 1, 2
_BEST_COMPRESSION = 1100  # Deflate cannot shrink data by more than this factor.
_ID, _INT, _SIZE, _POINTER = ctypes.c_int64, ctypes.c_int, ctypes.c_size_t, ctypes.c_void_p
# The result and argument types of each function.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "H5Eget_auto2": (_INT, _ID, _POINTER, _POINTER),
    "H5Eset_auto2": (_INT, _ID, _POINTER, _POINTER),
    "H5Idec_ref": (_INT, _ID),
    "H5Fopen": (_ID, ctypes.c_char_p, _INT, _ID),
    "H5Dopen2": (_ID, _ID, ctypes.c_char_p, _ID),
    "H5Dget_space": (_ID, _ID),
    "H5Dget_type": (_ID, _ID),
    "H5Dget_create_plist": (_ID, _ID),
    "H5Dget_storage_size": (ctypes.c_uint64, _ID),
    "H5Dget_chunk_storage_size": (_INT, _ID, _POINTER, _POINTER),
    "H5Dread": (_INT, _ID, _ID, _ID, _ID, _ID, _POINTER),
    "H5Dread_chunk": (_INT, _ID, _ID, _POINTER, _POINTER, _POINTER),
    "H5Screate_simple": (_ID, _INT, _POINTER, _POINTER),
    "H5Sget_simple_extent_dims": (_INT, _ID, _POINTER, _POINTER),
    "H5Sselect_hyperslab": (_INT, _ID, _INT, _POINTER, _POINTER, _POINTER, _POINTER),
    "H5Tget_class": (_INT, _ID),
    "H5Tget_order": (_INT, _ID),
    "H5Tget_sign": (_INT, _ID),
    "H5Tget_size": (_SIZE, _ID),
    "H5Pget_chunk": (_INT, _ID, _INT, _POINTER),
    "H5Pget_nfilters": (_INT, _ID),
    "H5Pget_filter2": (_INT, _ID, _INT, _POINTER, _POINTER, _POINTER, _SIZE, _POINTER, _POINTER),
    "H5Zfilter_avail": (_INT, _INT),
}


@functools.cache
def _function(name: str) -> Any:
    """A function of the library; a module's symbols include those of what it links to."""
    library = ctypes.CDLL(dolfinx.cpp.__file__)
    # HDF5 2 keeps the earlier form of a changed function under the suffix 1.
    function = getattr(library, name if hasattr(library, name) else name + "1")
    function.restype, *arguments = _SIGNATURES[name]
    function.argtypes = arguments
    return function


def _call(name: str, *arguments: Any, error: str = "its HDF5 data are corrupt") -> int:
    """Call a function, with arrays as pointers, and raise ``error`` if it fails."""
    result = _function(name)(*(a.ctypes if isinstance(a, np.ndarray) else a for a in arguments))
    if result < 0:
        raise ValueError(error)
    return int(result)


def _sizes(*values: int) -> Table:
    return np.array(values, dtype=np.uint64)


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep the library from printing its call stack on an error."""
    handler, data = _POINTER(), _POINTER()
    _function("H5Eget_auto2")(0, ctypes.byref(handler), ctypes.byref(data))
    _call("H5Eset_auto2", 0, None, None)
    try:
        yield
    finally:
        _call("H5Eset_auto2", 0, handler, data)


def read_rows(path: Path, name: str, shape: tuple[int, int], start: int, stop: int) -> Table:
    """Read the rows from ``start`` to ``stop`` of the table ``name``, which must have ``shape``."""
    with _quietly(), ExitStack() as stack:

        def acquire(function: str, *arguments: Any, **error: str) -> int:
            handle = _call(function, *arguments, **error)
            stack.callback(_call, "H5Idec_ref", handle)
            return handle

        unreadable = f"{path.name} is truncated, open for writing, or not an HDF5 file"
        file = acquire("H5Fopen", bytes(path), 0, 0, error=unreadable)
        table = acquire("H5Dopen2", file, name.encode(), 0, error=f"{path.name} has no {name}")
        space, kind = acquire("H5Dget_space", table), acquire("H5Dget_type", table)
        extents = np.zeros(32, dtype=np.uint64)
        stored = tuple(extents[: _call("H5Sget_simple_extent_dims", space, extents, None)].tolist())
        dtype, size = _dtype(kind), math.prod(shape)
        if stored not in (shape, (size,)):
            raise ValueError(
                f"it claims the shape {shape} for {name}, but {path.name} holds {stored}"
            )
        if size * dtype.itemsize > _BEST_COMPRESSION * _call("H5Dget_storage_size", table):
            raise ValueError(f"{path.name} claims more rows for {name} than it holds")
        if len(stored) == 1:
            start, stop = start * shape[1], stop * shape[1]
        rows = np.zeros((stop - start, *stored[1:]), dtype=dtype)
        properties = acquire("H5Dget_create_plist", table)
        filters = [
            _call("H5Pget_filter2", properties, i, None, None, None, 0, None, None)
            for i in range(_call("H5Pget_nfilters", properties))
        ]
        if not all(_call("H5Zfilter_avail", code) for code in filters):
            _read_chunks(table, properties, filters, start, rows)
        elif rows.size:
            corner, count = _sizes(start, 0), _sizes(*rows.shape)
            _call("H5Sselect_hyperslab", space, 0, corner, None, count, None)
            memory = acquire("H5Screate_simple", rows.ndim, count, None)
            _call("H5Dread", table, kind, memory, space, 0, rows)
    return rows.reshape(-1, shape[1])


def _dtype(kind: int) -> np.dtype[Any]:
    """The NumPy type with the layout of an HDF5 type."""
    family, size = _call("H5Tget_class", kind), _call("H5Tget_size", kind)
    if size not in {0: (1, 2, 4, 8), 1: (4, 8)}.get(family, ()):
        raise ValueError("its HDF5 data are neither integers nor real numbers")
    letter = "f" if family else "i" if _call("H5Tget_sign", kind) else "u"
    return np.dtype(f"{'>' if _call('H5Tget_order', kind) else '<'}{letter}{size}")


def _read_chunks(table: int, properties: int, filters: list[int], start: int, rows: Table) -> None:
    """Fill ``rows``, which begin at row ``start``, from chunks that Python decompresses."""
    if not set(filters) <= {_DEFLATE, _SHUFFLE}:
        raise ValueError("its HDF5 compression is not supported; write it with gzip or with none")
    extents = _sizes(1, 1)
    _call("H5Pget_chunk", properties, 2, extents)
    height, width = extents.tolist()
    target = rows if rows.ndim == 2 else rows[:, None]
    tops = range(start // height * height, start + len(rows), height) if len(rows) else ()
    for top, left in itertools.product(tops, range(0, target.shape[1], width)):
        corner, size, skipped = _sizes(top, left), _sizes(0), np.zeros(1, dtype=np.uint32)
        _call("H5Dget_chunk_storage_size", table, corner, size)
        expected = height * width * rows.itemsize
        if not 0 < size[0] <= 2 * expected + 1024:
            raise ValueError("its HDF5 data are incomplete or corrupt")
        packed = np.empty(int(size[0]), dtype=np.uint8)
        _call("H5Dread_chunk", table, 0, corner, skipped, packed)
        applied = [code for i, code in enumerate(filters) if not int(skipped[0]) >> i & 1]
        data = _unpack(packed.tobytes(), applied, expected, rows.itemsize)
        chunk = np.frombuffer(data, dtype=rows.dtype).reshape(height, width)
        part = target[max(top - start, 0) : top + height - start, left : left + width]
        part[:] = chunk[max(start - top, 0) :][: len(part), : part.shape[1]]


def _unpack(data: bytes, filters: list[int], size: int, itemsize: int) -> bytes:
    """Undo the filters of a chunk of ``size`` bytes."""
    for code in reversed(filters):
        if code == _DEFLATE:
            try:
                data = zlib.decompressobj().decompress(data, size + 1)
            except zlib.error:
                data = b""
        elif len(data) == size:
            data = np.frombuffer(data, dtype=np.uint8).reshape(itemsize, -1).T.tobytes()
    if len(data) != size:
        raise ValueError("its compressed HDF5 data are corrupt")
    return data

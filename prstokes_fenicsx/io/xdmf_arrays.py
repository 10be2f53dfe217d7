"""The arrays of an XDMF file, wherever they are stored."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._parallel import on_all_ranks
from prstokes_fenicsx._types import Table
from prstokes_fenicsx.io.exchange import spread
from prstokes_fenicsx.io.hdf5 import read_rows
from prstokes_fenicsx.io.records import parse_numbers, read_bytes


@dataclass(frozen=True)
class Array:
    """Where a table is to be found.

    Attributes:
        shape: Its rows and columns, as the XML claims them.
        file: The HDF5 file, or ``None`` if rank 0 has the values.
        dataset: The path in that file.
        values: The values of a table that is not in an HDF5 file; on other ranks, no rows.
    """

    shape: tuple[int, int]
    file: Path | None = None
    dataset: str = ""
    values: Table | None = None

    @classmethod
    def parse(cls, parent: ElementTree.Element, folder: Path, width: int) -> Array:
        """The table of ``width`` columns in a geometry, a topology or an attribute."""
        item, where = parent.find("DataItem"), f"<{parent.tag}>"
        if item is None or not item.get("Dimensions"):
            raise ValueError(f"{where} has no <DataItem> with Dimensions")
        dimensions = parse_numbers(item.get("Dimensions", ""), np.int64, "Dimensions").tolist()
        size = math.prod(dimensions)
        if size < 0 or size % width or dimensions[1:] not in ([], [width]):
            raise ValueError(f"{where} has the shape {dimensions}, but needs {width} columns")
        shape, text, storage = (size // width, width), item.text or "", item.get("Format", "XML")
        if storage == "HDF":
            name, _, dataset = text.strip().rpartition(":")
            read_bytes(folder / name, limit=8)
            return cls(shape, (folder / name).absolute(), dataset)
        if storage == "XML":
            values = parse_numbers(text, np.float64, where)
        elif storage == "Binary":
            values = _raw_values(item, folder / text.strip())
        else:
            raise ValueError(f"{where} has the Format {storage!r}, not HDF, XML or Binary")
        if len(values) != size:
            raise ValueError(
                f"{where} claims {size} numbers, but the file holds {len(values)}: "
                "it is truncated or corrupt"
            )
        return cls(shape, values=values.astype(np.float64, copy=False).reshape(shape))

    def __reduce__(self) -> tuple[type[Array], tuple[object, ...]]:
        """Leave the rows behind when the description is sent to other ranks."""
        values = None if self.values is None else self.values[:0]
        return Array, (self.shape, self.file, self.dataset, values)

    def read(self, comm: MPI.Comm) -> Table:
        """This rank's share of the rows, as doubles. Tables of equal length are shared alike."""
        rows = np.empty((0, self.shape[1])) if self.values is None else self.values
        if self.file is not None and self.shape[0]:
            start, stop = (self.shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
            with on_all_ranks(comm):
                rows = read_rows(self.file, self.dataset, self.shape, start, stop)
        return spread(comm, rows.astype(np.float64, copy=False))


def number_type(item: ElementTree.Element) -> str | None:
    """The type that a ``<DataItem>`` declares, under either name."""
    return item.get("NumberType", item.get("DataType"))


def _raw_values(item: ElementTree.Element, path: Path) -> Table:
    """The numbers in a file of bare binary data."""
    kind = {"Int": "i", "UInt": "u"}.get(number_type(item) or "", "f")
    order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    precision = item.get("Precision", "4")
    if precision not in (("4", "8") if kind == "f" else ("1", "2", "4", "8")):
        raise ValueError(f"the Precision {precision!r} is not supported")
    data = read_bytes(path)
    return np.frombuffer(data, dtype=order + kind + precision, count=len(data) // int(precision))

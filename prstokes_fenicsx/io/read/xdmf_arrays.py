"""The arrays of an XDMF file, wherever they are stored."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.rows import spread
from prstokes_fenicsx._base.types import Table
from prstokes_fenicsx.io.files import read_bytes
from prstokes_fenicsx.io.read.hdf5_tables import StoredTable
from prstokes_fenicsx.io.read.parsing import parse_numbers
from prstokes_fenicsx.io.read.unpacking import Unpacker


@dataclass(frozen=True)
class LoadedTable:
    """A table that rank 0 has read, from the XML or from a file of bare binary data.

    Attributes:
        values: The rows as doubles; on other ranks, none.
        shape: The rows and columns of the whole table.
        integer: Whether the file declares integers.
    """

    values: Table
    shape: tuple[int, int]
    integer: bool

    def __reduce__(self) -> tuple[type[LoadedTable], tuple[object, ...]]:
        """Leave the rows behind when the description is sent to other ranks."""
        return LoadedTable, (self.values[:0], self.shape, self.integer)

    def read(self, comm: MPI.Comm) -> Table:
        """This rank's share of the rows. Tables of equal length are shared alike."""
        return spread(comm, self.values)


DataItem = StoredTable | LoadedTable


class DataItems:
    """Finds the tables that one XDMF file refers to."""

    def __init__(self, path: Path, unpacker: Unpacker) -> None:
        """Look for data beside the file ``path``."""
        self._folder = path.parent
        self._unpacker = unpacker

    def find(self, parent: ElementTree.Element, width: int, default: str = "Float") -> DataItem:
        """The table in a geometry, a topology or an attribute.

        Args:
            parent: The element around the ``<DataItem>``.
            width: The number of columns.
            default: The type of numbers in text for which none is declared.
        """
        item, where = parent.find("DataItem"), f"<{parent.tag}>"
        if item is None or not item.get("Dimensions"):
            raise ValueError(f"{where} has no <DataItem> with Dimensions")
        dimensions = parse_numbers(item.get("Dimensions", ""), np.int64, "Dimensions").tolist()
        size = math.prod(dimensions)
        if size < 0 or size % width or dimensions[1:] not in ([], [width]):
            raise ValueError(f"{where} has the shape {dimensions}, but needs {width} columns")
        shape, text, storage = (size // width, width), item.text or "", item.get("Format", "XML")
        if storage == "HDF" and size:
            table = StoredTable.find(*self._dataset(text.strip()), self._unpacker, shape)
            declared = _number_type(item) not in (None, "Float")
            return replace(table, integer=table.integer or declared)
        if storage == "XML":
            values = parse_numbers(text, np.float64, where)
        elif storage not in ("HDF", "Binary"):
            raise ValueError(f"{where} has the Format {storage!r}, not HDF, XML or Binary")
        else:
            values = self._raw(item, self._beside(text.strip())) if size else np.empty(0)
        if len(values) != size:
            raise ValueError(
                f"{where} claims {size} numbers, but the file holds {len(values)}: "
                "it is truncated or corrupt"
            )
        integer = (_number_type(item) or default) != "Float"
        return LoadedTable(values.astype(np.float64, copy=False).reshape(shape), shape, integer)

    def _dataset(self, text: str) -> tuple[Path, str]:
        """The file and the dataset that a colon divides. The name of either may have colons too."""
        cuts = [(text[:i], text[i + 1 :]) for i, letter in enumerate(text) if letter == ":"]
        found = (cut for cut in cuts if self._beside(cut[0]).is_file())
        rooted = (cut for cut in reversed(cuts) if cut[1].startswith("/"))
        name, dataset = next(chain(found, rooted, cuts), (text, ""))
        return self._beside(name), dataset

    def _raw(self, item: ElementTree.Element, path: Path) -> Table:
        values = _raw_values(item, path)
        self._unpacker.spend(path, values.nbytes)
        return values

    def _beside(self, name: str) -> Path:
        """The file ``name``. meshio names binary data by their path from where it was run."""
        stated, neighbour = self._folder / name, self._folder / Path(name).name
        return neighbour if neighbour.exists() and not stated.exists() else stated


def _number_type(item: ElementTree.Element) -> str | None:
    """The type that a ``<DataItem>`` declares, under either name."""
    return item.get("NumberType", item.get("DataType"))


def _raw_values(item: ElementTree.Element, path: Path) -> Table:
    """The numbers in a file of bare binary data."""
    kind = {"Int": "i", "UInt": "u"}.get(_number_type(item) or "", "f")
    order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    precision = item.get("Precision", "4")
    if precision not in (("4", "8") if kind == "f" else ("1", "2", "4", "8")):
        raise ValueError(f"the Precision {precision!r} is not supported")
    data = read_bytes(path)
    return np.frombuffer(data, dtype=order + kind + precision, count=len(data) // int(precision))

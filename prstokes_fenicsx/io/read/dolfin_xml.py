"""Legacy DOLFIN's XML: meshes and their markers, of which meshio reads none on facets."""

from __future__ import annotations

from array import array
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.rows import Integers, distinct, gather
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.io.read.contents import (
    SIMPLICES,
    Block,
    Contents,
    DataArray,
    checked_points,
    parse_on_first_rank,
)
from prstokes_fenicsx.io.read.parsing import encoding, refusing_bad_xml, whole
from prstokes_fenicsx.io.read.unpacking import Unpacker

SHAPES = {
    "point": "points",
    "interval": "lines",
    "triangle": "triangles",
    "tetrahedron": "tetrahedra",
}
SHAPES |= {"quadrilateral": "quadrilaterals", "hexahedron": "hexahedra"}
_MARKERS = ("mesh_value_collection", "mesh_function", "meshfunction")
# The attributes that make up a row, for each element that is one.
_COLUMNS = {
    "vertex": ("index", "x", "y", "z"),
    "triangle": ("index", "v0", "v1", "v2"),
    "tetrahedron": ("index", "v0", "v1", "v2", "v3"),
    "value": ("cell_index", "local_entity", "value"),
    "entity": ("index", "value"),
}


@dataclass
class _Table:
    """An element such as ``<cells>``, with the numbers of its rows."""

    tag: str
    attributes: dict[str, str]
    width: int = 1
    numbers: array[float] = field(default_factory=lambda: array("d"))

    def rows(self) -> Reals:
        """The rows, which must be as many as the element says."""
        rows = np.array(self.numbers).reshape(-1, self.width)
        claimed = self.attributes.get("size", str(len(rows))).strip()
        if claimed != str(len(rows)):
            raise ValueError(
                f"<{self.tag}> claims {claimed} entries, but holds {len(rows)}: "
                "it is truncated or corrupt"
            )
        return rows

    def rows_by_index(self) -> Reals:
        """The rows in the order of their first column, and without it."""
        rows = self.rows()
        rows = rows[np.argsort(rows[:, 0])]
        if not np.array_equal(rows[:, 0], np.arange(len(rows))):
            raise ValueError(f"the indices in <{self.tag}> do not run from 0 to {len(rows) - 1}")
        return rows[:, 1:]


def read_dolfin_xml(
    path: Path, comm: MPI.Comm, unpacker: Unpacker, mesh: Contents | None
) -> Contents:
    """Parse a mesh, or markers for ``mesh``, on rank 0 and share them out."""
    cells = gather(comm, mesh.blocks[0].vertices) if mesh and mesh.dolfin_order else None
    return parse_on_first_rank(comm, lambda: _parse(unpacker.read(path), cells))


def facets_opposite(cells: Integers, local: Integers) -> Integers:
    """For each cell, the facet that DOLFIN numbers ``local``: it lacks the vertex of that rank."""
    corners = cells.shape[1]
    if np.any((local < 0) | (local >= corners)):
        raise ValueError(f"a marker refers to a facet that a cell of {corners} vertices lacks")
    return np.sort(cells, axis=1)[np.arange(corners) != local[:, None]].reshape(-1, corners - 1)


def _parse(data: bytes, cells: Integers | None) -> Contents:
    """The contents of a file. Markers refer to its own cells, or else to ``cells``."""
    contents = Contents(np.empty((0, 3)), [], dolfin_order=True)
    tables = _tables(data, contents.notes)
    first = {table.tag: table for table in reversed(tables)}
    if "vertices" in first and "cells" in first:
        contents.points = checked_points(first["vertices"].rows_by_index())
        cells = whole(first["cells"].rows_by_index(), "<cells>")
        contents.blocks.append(Block.bare(cells.shape[1] - 1, cells))
    if cells is None:
        raise ValueError(
            "it is DOLFIN XML without a mesh. If it holds markers, pass it as facets= or cells= "
            "beside the DOLFIN XML mesh that they belong to"
        )
    for table in tables:
        if table.tag in _MARKERS and table.numbers:
            contents.blocks += _marked(table, cells, contents.notes)
    return contents


def _tables(data: bytes, notes: list[str]) -> list[_Table]:
    """Stream through the XML: as a tree it would take twenty times the memory of its numbers."""
    tables = [_Table("dolfin", {})]
    entry: dict[str, str] = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag in _COLUMNS:
            if tag == "vertex":
                attributes = {"y": "0", "z": "0"} | attributes
            tables[-1].width = len(_COLUMNS[tag])
            try:
                tables[-1].numbers.extend([float(attributes[key]) for key in _COLUMNS[tag]])
            except (KeyError, ValueError):
                raise ValueError(
                    f"the <{tag}> in line {parser.CurrentLineNumber} needs numbers like -1.5e3 "
                    f"for {', '.join(_COLUMNS[tag])}"
                ) from None
        elif tag == "mesh":
            shape = attributes.get("celltype", "triangle")
            if SHAPES.get(shape) not in SIMPLICES:
                raise ValueError(
                    f"its cells are {SHAPES.get(shape, shape)}, but DOLFIN's XML holds only "
                    "simplices. Write the mesh with XDMFFile or HDF5File"
                )
        elif tag == "data_entry":
            entry["name"] = attributes.get("name", "")
        elif tag == "array":
            notes.append(f"its <array> {(entry | attributes).get('name', '')!r} was not read")
        elif tag in ("vertices", "cells", *_MARKERS):
            tables.append(_Table(tag, entry | attributes))

    parser = expat.ParserCreate(encoding(data))
    parser.StartElementHandler = start
    with refusing_bad_xml():
        parser.Parse(data.lstrip(), True)
    return tables


def _marked(table: _Table, cells: Integers, notes: list[str]) -> list[Block]:
    """The cells or facets that a table marks. Markers of other dimensions are left out."""
    tdim, dim = cells.shape[1] - 1, table.attributes.get("dim", "").strip()
    if dim not in (str(tdim), str(tdim - 1)):
        return []
    if table.tag == "mesh_value_collection":
        rows = table.rows()
        (numbers, local), values = whole(rows[:, :2], f"<{table.tag}>").T, rows[:, 2]
        if np.any((numbers < 0) | (numbers >= len(cells))):
            raise ValueError("it marks cells that the mesh lacks: it is for another mesh")
        vertices = cells[numbers] if int(dim) == tdim else facets_opposite(cells[numbers], local)
    else:
        values = table.rows_by_index()[:, 0]
        vertices = cells if int(dim) == tdim else _numbered_facets(cells, values, notes)
        if len(vertices) != len(values):
            raise ValueError(
                f"it has {len(values)} values for {len(vertices)} cells: it is for another mesh"
            )
    data = DataArray(values, integer=table.attributes.get("type") != "double")
    return [Block.bare(int(dim), vertices, {table.attributes.get("name", "f"): data})]


def _numbered_facets(cells: Integers, values: Reals, notes: list[str]) -> Integers:
    """All facets, in the order that the DOLFIN which wrote ``values`` gave them.

    DOLFIN 2019 numbers facets in the lexical order of their vertices, and early versions as they
    first occur in the cells. The file does not say which wrote it. But the interior facets mostly
    share one value, and the wrong order scatters the others among them.
    """
    corners = cells.shape[1]
    facets = facets_opposite(cells.repeat(corners, axis=0), np.tile(np.arange(corners), len(cells)))
    first, labels = distinct(facets)
    if len(first) != len(values):
        raise ValueError(
            f"it has {len(values)} values for {len(first)} facets: it is for another mesh"
        )
    interior = np.bincount(labels) > 1
    orders = [np.arange(len(first)), np.argsort(first)]
    scattered = []
    for order in orders:
        counts = np.unique(values[interior[order]], return_counts=True)[1]
        scattered.append(counts.sum() - counts.max(initial=0))
    # Marked interfaces count against both orders, so only a wide margin is evidence.
    if 2 * min(scattered) >= max(scattered) and np.any(values != values[np.argsort(orders[1])]):
        notes.append(
            "its markers go by facet numbers, which depend on the version of DOLFIN, and it is "
            "unclear which numbering is meant. Check the facet tags"
        )
    return np.asarray(facets[first[orders[int(np.argmin(scattered))]]])

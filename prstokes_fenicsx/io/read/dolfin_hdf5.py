"""Legacy DOLFIN's ``HDF5File``: a group for the mesh, and one for each set of markers."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, on_all_ranks
from prstokes_fenicsx._base.rows import Integers, look_up, positions
from prstokes_fenicsx.io.read.contents import (
    DIMENSIONS,
    SIMPLICES,
    VERTEX_COUNTS,
    Block,
    Contents,
    DataArray,
    checked_points,
    require_known,
)
from prstokes_fenicsx.io.read.dolfin_xml import SHAPES, facets_opposite
from prstokes_fenicsx.io.read.foreign import refuse_foreign
from prstokes_fenicsx.io.read.hdf5_tables import StoredTable, reading_hdf5
from prstokes_fenicsx.io.read.parsing import whole
from prstokes_fenicsx.io.read.unpacking import Unpacker

_TABLES = ("coordinates", "topology", "values", "cell_indices", "cells", "entities")
# In a value collection, DOLFIN lists the vertices of a quadrilateral or a hexahedron row by row.
_AROUND = {"quadrilaterals": [0, 1, 3, 2], "hexahedra": [0, 1, 3, 2, 4, 5, 7, 6]}


@dataclass(frozen=True)
class _Group:
    """A mesh or markers, with the tables by their names.

    Markers that go by the cells' numbers have no ``shape``. Only a value collection has ``dim``.
    """

    name: str
    tables: dict[str, StoredTable]
    shape: str
    dim: int | None

    def indices(self, comm: MPI.Comm, table: str) -> Integers:
        """This rank's share of a table of indices."""
        rows = self.tables[table].read(comm)
        with on_all_ranks(comm):
            return whole(rows, f"{self.name}/{table}")


def read_dolfin_hdf5(path: Path, comm: MPI.Comm, unpacker: Unpacker) -> Contents:
    """List the groups on rank 0, and read their tables on all ranks."""
    groups = []
    with on_all_ranks(comm):
        if comm.rank == 0:
            groups = _groups(path, unpacker)
    groups = comm.bcast(groups)
    meshes = [group for group in groups if "values" not in group.tables]
    markers = [group for group in groups if "values" in group.tables]
    # Of a mesh and its boundary mesh, the former is meant.
    meshes.sort(key=lambda group: -DIMENSIONS[group.shape])
    first, contents = (meshes or markers)[0], Contents(np.empty((0, 3)), [])
    coordinates = first.tables.get("coordinates")
    if coordinates:
        contents.points = checked_points(coordinates.read(comm))
    if meshes:
        cells = Block.of(first.shape, first.indices(comm, "topology"))
        contents.blocks.append(cells)
    if len(meshes) > 1:
        names = [group.name for group in meshes]
        contents.notes.append(f"the file holds several meshes, {names}; only the first was read")
    for group in markers:
        own = group.tables.get("coordinates")
        if own and coordinates and own.shape != coordinates.shape:
            contents.notes.append(f"{group.name!r} is for another mesh, and was left out")
            continue
        if "topology" in group.tables:
            nodes = group.indices(comm, "topology")
            if group.dim is not None and group.shape in _AROUND:
                nodes = nodes[:, _AROUND[group.shape]]
            marked = Block.of(group.shape, nodes)
        elif not meshes:
            raise ValueError(f"{group.name!r} goes by cell numbers, but the file has no mesh")
        elif group.dim in (cells.dim, cells.dim - 1):
            marked = _entities_of_cells(comm, group, first, cells)
        else:
            continue
        values = group.tables["values"]
        foreign = len(meshes) > 1 and not own and not group.name.startswith(f"{first.name}/")
        marked.arrays[group.name] = DataArray(values.read(comm)[:, 0], values.integer, foreign)
        contents.blocks.append(marked)
    return contents


def _groups(path: Path, unpacker: Unpacker) -> list[_Group]:
    """The meshes and markers in a file."""
    groups = []

    def visit(name: str, node: Any) -> None:
        present = {key for key in _TABLES if hasattr(node, "keys") and key in node}
        by_vertices = "topology" in present and present & {"coordinates", "values"}
        if not by_vertices and not present >= {"cells", "entities", "values"}:
            return
        stated = node.attrs.get("dimension")
        dim = None if stated is None else int(np.ravel(stated)[0])
        shape = _shape(node["topology"], dim) if by_vertices else ""
        if by_vertices and not shape:
            return  # These are the data of an XDMF file.
        tables = {key: StoredTable.find(path, f"{name}/{key}", unpacker) for key in sorted(present)}
        if len({table.shape[0] for key, table in tables.items() if key != "coordinates"}) > 1:
            raise ValueError(f"the tables of {name!r} differ in length: it is corrupt")
        groups.append(_Group(name, tables, shape, dim))

    with reading_hdf5(path) as file:
        file.visititems(visit)
    if not groups:
        refuse_foreign(path, b"")
        raise ValueError(
            "this HDF5 file holds no mesh of legacy DOLFIN. If it has the data of an XDMF file, "
            "pass the .xdmf file that describes it"
        )
    return groups


def _shape(topology: Any, dim: int | None) -> str:
    """The shape that DOLFIN states for a topology, or that a value collection's ``dim`` implies."""
    stated = topology.attrs.get("celltype")
    if stated is None:
        size = (dim, *getattr(topology, "shape", ())[1:])
        return next((s for s in SHAPES.values() if (DIMENSIONS[s], VERTEX_COUNTS[s]) == size), "")
    name = stated.decode() if isinstance(stated, bytes) else str(stated)
    require_known([SHAPES.get(name, name)])
    return SHAPES.get(name, name)


def _entities_of_cells(comm: MPI.Comm, group: _Group, mesh: _Group, cells: Block) -> Block:
    """The cells or facets that ``group`` gives by cell and local number."""
    numbers = positions(comm, len(cells.vertices))[:, None]
    if "cell_indices" in mesh.tables:
        numbers = mesh.indices(comm, "cell_indices")
    wanted = group.indices(comm, "cells")
    columns = [look_up(comm, numbers, column, wanted, -1) for column in cells.vertices.T]
    marked = Block.bare(cells.dim, np.column_stack(columns))
    if anywhere(comm, marked.vertices < 0):
        raise ValueError(f"{group.name!r} marks cells that the mesh lacks")
    if group.dim == cells.dim:
        return marked
    if mesh.shape not in SIMPLICES:
        raise ValueError(
            f"{group.name!r} marks the facets of {mesh.shape} by their numbers in the cells, "
            "which is not supported. Write it as a MeshFunction"
        )
    local = group.indices(comm, "entities")[:, 0]
    with on_all_ranks(comm):
        return Block.bare(cells.dim - 1, facets_opposite(marked.vertices, local))

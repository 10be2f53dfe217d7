"""Legacy DOLFIN's ``HDF5File``: a group for the mesh, and one for each set of markers."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, on_all_ranks
from prstokes_fenicsx._base.rows import Integers, look_up, positions
from prstokes_fenicsx.io.files import UnpackLimit
from prstokes_fenicsx.io.read.contents import (
    Block,
    Contents,
    DataArray,
    checked_points,
    require_simplices,
)
from prstokes_fenicsx.io.read.dolfin_xml import SHAPES, facets_opposite
from prstokes_fenicsx.io.read.hdf5_tables import StoredTable, reading_hdf5
from prstokes_fenicsx.io.read.parsing import whole

_TABLES = ("coordinates", "topology", "values", "cell_indices", "cells", "entities")


@dataclass(frozen=True)
class _Group:
    """A mesh or markers: the tables by their names, and the dimension if the file states it."""

    name: str
    tables: dict[str, StoredTable]
    dim: int | None

    def indices(self, comm: MPI.Comm, table: str) -> Integers:
        """This rank's share of a table of indices."""
        rows = self.tables[table].read(comm)
        with on_all_ranks(comm):
            return whole(rows, f"{self.name}/{table}")


def read_dolfin_hdf5(path: Path, comm: MPI.Comm) -> Contents:
    """List the groups on rank 0, and read their tables on all ranks."""
    groups = []
    with on_all_ranks(comm):
        if comm.rank == 0:
            groups = _groups(path)
    groups = comm.bcast(groups)
    meshes = [group for group in groups if "values" not in group.tables]
    markers = [group for group in groups if "values" in group.tables]
    # Of a mesh and its boundary mesh, the former is meant.
    meshes.sort(key=lambda group: -group.tables["topology"].shape[1])
    first, contents = (meshes or markers)[0], Contents(np.empty((0, 3)), [])
    coordinates = first.tables.get("coordinates")
    if coordinates:
        contents.points = checked_points(coordinates.read(comm))
    if meshes:
        cells = first.indices(comm, "topology")
        contents.blocks.append(Block.without_groups(cells, cells.shape[1] - 1, {}))
    if len(meshes) > 1:
        names = [group.name for group in meshes]
        contents.notes.append(f"the file holds several meshes, {names}; only the first was read")
    for group in markers:
        own = group.tables.get("coordinates")
        if own and coordinates and own.shape != coordinates.shape:
            contents.notes.append(f"{group.name!r} is for another mesh, and was left out")
            continue
        if "topology" in group.tables:
            vertices = group.indices(comm, "topology")
        elif not meshes:
            raise ValueError(f"{group.name!r} goes by cell numbers, but the file has no mesh")
        elif group.dim in (cells.shape[1] - 1, cells.shape[1] - 2):
            vertices = _entities_of_cells(comm, group, first, cells)
        else:
            continue
        values = group.tables["values"]
        foreign = len(meshes) > 1 and not own and not group.name.startswith(f"{first.name}/")
        data = DataArray(values.read(comm)[:, 0], values.integer, foreign)
        dim = vertices.shape[1] - 1
        contents.blocks.append(Block.without_groups(vertices, dim, {group.name: data}))
    return contents


def _groups(path: Path) -> list[_Group]:
    """The meshes and markers in a file."""
    limit, groups = UnpackLimit(path), []

    def visit(name: str, node: Any) -> None:
        present = {key for key in _TABLES if hasattr(node, "keys") and key in node}
        by_vertices = "topology" in present and present & {"coordinates", "values"}
        if not by_vertices and not present >= {"cells", "entities", "values"}:
            return
        if by_vertices:
            shape = node["topology"].attrs.get("celltype")
            if shape is None:
                return  # Only DOLFIN states it. These are the data of an XDMF file.
            shape = shape.decode() if isinstance(shape, bytes) else str(shape)
            require_simplices([SHAPES.get(shape, shape)])
        tables = {key: StoredTable.find(path, f"{name}/{key}", limit) for key in sorted(present)}
        if len({table.shape[0] for key, table in tables.items() if key != "coordinates"}) > 1:
            raise ValueError(f"the tables of {name!r} differ in length: it is corrupt")
        dim = node.attrs.get("dimension")
        groups.append(_Group(name, tables, None if dim is None else int(np.ravel(dim)[0])))

    with reading_hdf5(path) as file:
        file.visititems(visit)
    if not groups:
        raise ValueError(
            "this HDF5 file holds no mesh of legacy DOLFIN. If it has the data of an XDMF file, "
            "pass the .xdmf file that describes it"
        )
    return groups


def _entities_of_cells(comm: MPI.Comm, group: _Group, mesh: _Group, cells: Integers) -> Integers:
    """The vertices of the cells or facets that ``group`` gives by cell and local number."""
    numbers = positions(comm, len(cells))[:, None]
    if "cell_indices" in mesh.tables:
        numbers = mesh.indices(comm, "cell_indices")
    marked = group.indices(comm, "cells")
    vertices = np.column_stack([look_up(comm, numbers, column, marked, -1) for column in cells.T])
    if anywhere(comm, vertices < 0):
        raise ValueError(f"{group.name!r} marks cells that the mesh lacks")
    if group.dim == cells.shape[1] - 1:
        return vertices
    local = group.indices(comm, "entities")[:, 0]
    with on_all_ranks(comm):
        return facets_opposite(vertices, local)

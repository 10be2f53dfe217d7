"""Mesh tags as a table with a row for each cell, which no numbering of the facets enters."""

from __future__ import annotations

import numpy as np
from dolfinx import mesh

from prstokes_fenicsx._base.parallel import Route, anywhere, owners
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.arrays import global_numbers, rows_at
from prstokes_fenicsx.meshes.cells import Cells


def _entities(cells: Cells, dim: int) -> Indices:
    """The facets of each owned and ghost cell, or the cell itself."""
    topology = cells.msh.topology
    topology.create_connectivity(cells.dim, dim)
    width = 1 if dim == cells.dim else cells.dim + 1
    return np.asarray(topology.connectivity(cells.dim, dim).array).reshape(-1, width)


def tag_table(cells: Cells, tags: mesh.MeshTags) -> Reals:
    """The tags by owned cell and entity, whichever rank holds them; NaN where there is none."""
    comm, entities = cells.comm, _entities(cells, tags.dim)[: cells.count]
    index_map = cells.msh.topology.index_map(tags.dim)
    numbers, count = global_numbers(index_map), index_map.size_local
    route = Route(comm, owners(comm, count, numbers[tags.indices]))
    owned = np.full(count, np.nan)
    arrived = route.send(numbers[tags.indices]) - index_map.local_range[0]
    owned[arrived] = route.send(np.asarray(tags.values, dtype=float))
    return rows_at(comm, owned, numbers[entities])


def table_tags(cells: Cells, dim: int, table: Reals, name: str) -> mesh.MeshTags:
    """The tags of dimension ``dim`` in a table with a row for each owned and ghost cell."""
    tagged = ~np.isnan(table)
    entities, first = np.unique(_entities(cells, dim)[tagged], return_index=True)
    values = table[tagged][first]
    whole = values.clip(-(2**31), 2**31 - 1).astype(np.int32)
    cells.msh.topology.create_connectivity(dim, cells.dim)
    are_reals = anywhere(cells.comm, whole != values)
    tags = mesh.meshtags(cells.msh, dim, entities, values if are_reals else whole)
    tags.name = name
    return tags

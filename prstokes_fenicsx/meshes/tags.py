"""Mesh tags as a table with a row for each cell, which no numbering of the facets enters."""

from __future__ import annotations

import numpy as np
from dolfinx import mesh

from prstokes_fenicsx._base.parallel import Route, anywhere, owners
from prstokes_fenicsx._base.rows import global_numbers, rows_at
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.meshes.cells import Cells


def check_tags(msh: mesh.Mesh, tags: mesh.MeshTags | None, dim: int, name: str) -> None:
    """Refuse ``tags`` that are not on the entities of dimension ``dim`` of the mesh."""
    if tags is None:
        return
    if not isinstance(tags, mesh.MeshTags):
        raise TypeError(f"{name} must be MeshTags, not {type(tags).__name__}.")
    if tags.dim != dim:
        raise ValueError(f"{name} must mark entities of dimension {dim}, not {tags.dim}.")
    top = msh.topology.dim
    if tags.topology.index_map(tags.topology.dim) is not msh.topology.index_map(top):
        raise ValueError(f"{name} belong to another mesh than the one they are given with.")


def tag_table(cells: Cells, tags: mesh.MeshTags) -> Reals:
    """The tags, whichever rank holds them, as (cells, entities); NaN where there is none."""
    comm, entities = cells.comm, cells.entities(tags.dim)[: cells.count]
    index_map = cells.msh.topology.index_map(tags.dim)
    numbers, count = global_numbers(index_map), index_map.size_local
    route = Route(comm, owners(comm, count, numbers[tags.indices]))
    owned = np.full(count, np.nan)
    arrived = route.send(numbers[tags.indices]) - index_map.local_range[0]
    owned[arrived] = route.send(np.asarray(tags.values, dtype=float))
    return rows_at(comm, owned, numbers[entities])


def table_tags(
    cells: Cells, dim: int, table: Reals, name: str, dtype: np.dtype | None = None
) -> mesh.MeshTags:
    """The tags of dimension ``dim`` in a table with a row for each owned and ghost cell.

    Without a ``dtype``, they are 32-bit integers if those can hold them all.
    """
    tagged = ~np.isnan(table)
    entities, first = np.unique(cells.entities(dim)[tagged], return_index=True)
    values = table[tagged][first]
    if dtype is None:
        whole = values.clip(-(2**31), 2**31 - 1).astype(np.int32)
        dtype = values.dtype if anywhere(cells.comm, whole != values) else whole.dtype
    cells.msh.topology.create_connectivity(dim, cells.dim)
    tags = mesh.meshtags(cells.msh, dim, entities, values.astype(dtype))
    tags.name = name
    return tags

"""From groups, which may overlap, to mesh tags, which hold one value for each entity."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from prstokes_fenicsx._base.parallel import anywhere, largest, total
from prstokes_fenicsx._base.rows import Integers, by_key, distinct, look_up
from prstokes_fenicsx.io.read.contents import NO_GROUP, SIMPLICES, Contents

TagsByName = dict[str, int | tuple[int, ...]]


def tag_entities(msh: mesh.Mesh, dim: int, contents: Contents) -> tuple[mesh.MeshTags, TagsByName]:
    """The tags of the entities of dimension ``dim``, ghosts included, and the groups' names."""
    comm = msh.comm
    rows = np.empty((0, dim + 2), dtype=np.int64)
    for block in contents.blocks:
        if block.dim == dim:
            members = np.column_stack([np.sort(block.vertices, axis=1), block.groups])
            rows = np.vstack([rows, members[block.groups != NO_GROUP]])
    named = {number: name for (d, number), name in contents.names.items() if d == dim}
    rows = by_key(comm, rows[:, :-1]).send(rows)
    highest = int(largest(comm, np.append(abs(rows[:, -1]), [0, *named])))
    keys, tags, combined = _one_tag_each(comm, rows, highest + 1)
    if highest + len(combined) > np.iinfo(np.int32).max:
        raise ValueError(f"the group number {highest} is too large for 32-bit tags")

    msh.topology.create_entities(dim)
    msh.topology.create_connectivity(dim, msh.topology.dim)
    values = np.empty(0, dtype=np.int64)
    if anywhere(comm, len(keys)):
        values = look_up(comm, keys, tags, _input_vertices(msh, dim), NO_GROUP)
    entities = np.flatnonzero(values != NO_GROUP).astype(np.int32)
    strays = total(comm, len(keys)) - total(comm, entities < msh.topology.index_map(dim).size_local)
    if strays:
        contents.notes.append(
            f"{strays:.0f} tagged {SIMPLICES[dim]} are not part of any cell, and were left out"
        )
    present = set().union(*comm.allgather(set(np.unique(tags).tolist())))
    names = _names(named, combined, present, contents.notes)
    return mesh.meshtags(msh, dim, entities, values[entities].astype(np.int32)), names


def _input_vertices(msh: mesh.Mesh, dim: int) -> Integers:
    """The sorted vertices of each local entity, in the numbering of the file's points."""
    index_map = msh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes = mesh.entities_to_geometry(msh, dim, entities).reshape(-1, dim + 1)
    return np.sort(np.asarray(msh.geometry.input_global_indices, dtype=np.int64)[nodes], axis=1)


def _one_tag_each(
    comm: MPI.Comm, rows: Integers, fresh: int
) -> tuple[Integers, Integers, dict[int, tuple[int, ...]]]:
    """Give each entity its group's number, or a new one for its combination of groups.

    Args:
        comm: The communicator.
        rows: Sorted vertices and a group. All rows of an entity are on one rank.
        fresh: The first number that is free.

    Returns:
        The vertices of each entity, its tag, and the groups that each new tag stands for.
    """
    rows = rows[distinct(rows)[0]]
    first, entity = distinct(rows[:, :-1])
    tags, counts = rows[first, -1], np.bincount(entity)
    width = int(comm.allreduce(counts.max(initial=1), op=MPI.MAX))
    overlaps = np.flatnonzero(counts > 1)
    inside = np.arange(width) < counts[overlaps, None]
    members = np.full(inside.shape, NO_GROUP)
    members[inside] = rows[counts[entity] > 1, -1]
    examples, kind = distinct(members)
    local = [tuple(row[row != NO_GROUP].tolist()) for row in members[examples]]
    everywhere = sorted(set().union(*comm.allgather(local)))
    numbers = {groups: fresh + i for i, groups in enumerate(everywhere)}
    tags[overlaps] = np.array([numbers[groups] for groups in local], dtype=np.int64)[kind]
    return rows[first, :-1], tags, {tag: groups for groups, tag in numbers.items()}


def _names(
    named: dict[int, str], combined: dict[int, tuple[int, ...]], present: set[int], notes: list[str]
) -> TagsByName:
    """Map each name, and the number of each split group, to the tags that make it up."""
    split: dict[int, tuple[int, ...]] = {}
    for tag, groups in combined.items():
        for group in groups:
            split[group] = (*split.get(group, (group,) if group in present else ()), tag)
    names: TagsByName = {str(group): tags for group, tags in sorted(split.items())}
    numbers: dict[str, list[int]] = {}
    for group, name in named.items():
        numbers.setdefault(name, []).append(group)
    taken = {str(group) for group in (*present, *split)}
    for name, same in numbers.items():
        if name in taken and [name] != [str(group) for group in same]:
            notes.append(f"group {same[0]} is named {name!r}, which hides the group of that number")
        if len(same) == 1 and same[0] not in split:
            names[name] = same[0]
        else:
            names[name] = tuple(sorted({tag for g in same for tag in split.get(g, (g,))}))
    return names

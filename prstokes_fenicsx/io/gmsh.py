"""Gmsh's formats 2.2 and 4.1, parsed as data: Gmsh itself would run a script given as a mesh."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._parallel import on_all_ranks
from prstokes_fenicsx._types import Table
from prstokes_fenicsx.io.elements import NO_GROUP, Contents, simplex_blocks, spread_blocks
from prstokes_fenicsx.io.exchange import Integers, spread
from prstokes_fenicsx.io.gmsh_sections import RESAVE, Cursor, Format, sections
from prstokes_fenicsx.io.records import leading_run, read_bytes, whole, without_byte_order_mark

# Gmsh's element types, with their numbers of nodes. The vertices always come first.
_SHAPES = {
    "points": {15: 1},
    "lines": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangles": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36},
    "tetrahedra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 137: 16},
    "quadrilaterals": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "hexahedra": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32},
    "prisms": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramids": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
_TYPES = {kind: (shape, n) for shape, kinds in _SHAPES.items() for kind, n in kinds.items()}

_Run = tuple[str, Integers, Integers]
_Entities = dict[tuple[int, int], list[int]]


def read_gmsh(path: Path, comm: MPI.Comm) -> Contents:
    """Parse the file on rank 0 and share it out."""
    contents = Contents(np.empty((0, 3)), [])
    with on_all_ranks(comm):
        if comm.rank == 0:
            contents = _parse(without_byte_order_mark(read_bytes(path)))
    names, notes = comm.bcast((contents.names, contents.notes))
    points = spread(comm, contents.points)
    return Contents(points, spread_blocks(comm, contents.blocks), names, notes)


def _parse(data: bytes) -> Contents:
    """The contents of a whole file."""
    contents = Contents(np.empty((0, 3)), [])
    form: Format | None = None
    entities: _Entities = {}
    nodes: list[tuple[Integers, Table]] = []
    runs: list[_Run] = []
    for name, body in sections(data):
        if name == "MeshFormat":
            form = Format.parse(body)
        elif name == "PhysicalNames":
            _read_names(body, contents)
        elif name == "ParametricNodes":
            raise ValueError(f"format 2.2 with parametric nodes is not supported. {RESAVE}")
        elif name in ("Entities", "PartitionedEntities", "Nodes", "Elements"):
            if form is None:
                raise ValueError(f"${name} has no $MeshFormat before it")
            cursor = Cursor(name, body, form)
            if name == "Nodes":
                nodes += _nodes_2(cursor) if form.major == 2 else _nodes_4(cursor)
            elif name == "Elements":
                runs += _elements_2(cursor) if form.major == 2 else _elements_4(cursor, entities)
            else:
                entities |= _entities(cursor, partitioned=name == "PartitionedEntities")
            cursor.finish()
    if not any(len(numbers) for numbers, _ in nodes) or not runs:
        raise ValueError(
            "the file has no nodes or no elements: it is truncated, or was saved before meshing"
        )
    contents.points = np.vstack([points for _, points in nodes], dtype=np.float64)
    contents.blocks = simplex_blocks(runs)
    if contents.names and all(np.all(block.groups == NO_GROUP) for block in contents.blocks):
        contents.notes.append(
            "it names groups, but no element lies in one. Format 2.2 loses the groups when "
            "Mesh.SaveAll = 1: turn that off, or use format 4.1"
        )
    _renumber(contents, np.concatenate([numbers for numbers, _ in nodes]))
    return contents


def _renumber(contents: Contents, numbers: Integers) -> None:
    """Replace the nodes' numbers, which may be any, by their positions."""
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise ValueError(f"$Nodes lists node {repeated[0]} twice")
    contiguous = ordered[-1] - ordered[0] == len(ordered) - 1
    for block in contents.blocks:
        wanted = block.vertices
        places = wanted - ordered[0] if contiguous else np.searchsorted(ordered, wanted)
        places = places.clip(0, len(ordered) - 1)
        unknown = wanted[ordered[places] != wanted]
        if len(unknown):
            raise ValueError(f"an element refers to node {unknown[0]}, which $Nodes does not list")
        block.vertices = order[places]


def _read_names(body: bytes, contents: Contents) -> None:
    """Add the names in ``$PhysicalNames`` to ``contents``."""
    for line in body.strip().splitlines()[1:]:
        match = re.fullmatch(rb'\s*(\d)\s+-?(\d+)\s+"?(.*?)"?\s*', line)
        if match is None:
            if line.strip():
                raise ValueError(f'$PhysicalNames has {line!r}, not: dimension number "name"')
            continue
        try:
            name = match[3].decode()
        except UnicodeDecodeError:
            name = match[3].decode("cp1252", errors="replace")
            contents.notes.append(f"a name is not UTF-8, and was read as Windows-1252: {name!r}")
        if name:
            contents.names[int(match[1]), int(match[2])] = unicodedata.normalize("NFC", name)


def _element_type(kind: int) -> tuple[str, int]:
    """The shape and the number of nodes of an element type."""
    if kind not in _TYPES:
        raise ValueError(
            f"Gmsh's element type {kind} is not supported. Remesh with triangles or tetrahedra "
            "and Mesh.ElementOrder = 1"
        )
    return _TYPES[kind]


def _nodes_2(cursor: Cursor) -> list[tuple[Integers, Table]]:
    """The numbers and coordinates of the nodes in format 2."""
    count = cursor.line_count()
    if cursor.form.binary:
        order = cursor.form.order
        record = np.dtype([("number", f"{order}i4"), ("x", f"{order}f8", 3)])
        records = cursor.take(count, record, "nodes")
        return [(records["number"].astype(np.int64), records["x"])]
    rows = cursor.reals(4 * count, "nodes").reshape(-1, 4)
    return [(whole(rows[:, 0], "$Nodes"), rows[:, 1:])]


def _elements_2(cursor: Cursor) -> list[_Run]:
    """The elements in format 2, where the first tag of each is its group.

    A text record is: number, type, count of tags, tags, nodes. A binary record is: type, count
    of elements, count of tags, and then number, tags and nodes for each element. Gmsh writes a
    binary record for each element, other programs one for each type.
    """
    left, binary, runs = cursor.line_count(), cursor.form.binary, []
    while left > 0:
        numbers = cursor.ints_left()
        if len(numbers) < 3:
            raise cursor.too_short("elements")
        kind, count = numbers[:2].tolist() if binary else (int(numbers[1]), 1)
        (shape, nodes), tags = _element_type(kind), int(numbers[2])
        width = int(binary) + tags + nodes
        if tags < 0 or count < 0 or 3 + count * width > len(numbers):
            raise cursor.too_short("elements")
        records = leading_run(numbers, 3 + count * width, (0, 1, 2) if binary else (1, 2))
        cursor.take(records.size, "i4", "elements")
        rows = records[:, 3:].reshape(-1, width)[:, int(binary) :]
        groups = abs(rows[:, 0].astype(np.int64)) if tags else np.zeros(len(rows), dtype=np.int64)
        runs.append((shape, rows[:, tags:], np.where(groups == 0, NO_GROUP, groups)))
        left -= len(rows)
    if left < 0:
        raise ValueError("$Elements is corrupt: it holds more than its header says")
    return runs


def _entities(cursor: Cursor, partitioned: bool) -> _Entities:
    """The groups of each point, curve, surface and volume of the model."""
    if partitioned:
        cursor.size()
        cursor.ints(2 * cursor.size())
    entities = {}
    for dim, count in enumerate(cursor.sizes(4).tolist()):
        for _ in range(count):
            tag, parent_dim = int(cursor.ints(1, "entities")[0]), dim
            if partitioned:
                parent_dim = int(cursor.ints(2)[0])
                cursor.ints(cursor.size())
            cursor.reals(6 if dim else 3)
            # A sign gives the orientation. A cut between partitions repeats its parent's groups.
            groups = abs(cursor.ints(cursor.size())).tolist()
            entities[dim, tag] = groups if parent_dim == dim else []
            if dim:
                cursor.ints(cursor.size())
    return entities


def _nodes_4(cursor: Cursor) -> list[tuple[Integers, Table]]:
    """The numbers and coordinates of the nodes in format 4.1."""
    blocks, claimed = cursor.sizes(4)[:2].tolist()
    nodes = []
    for _ in range(blocks):
        dim, _, parametric = cursor.ints(3, "nodes").tolist()
        count, width = cursor.size(), 3 + (max(dim, 0) if parametric else 0)
        numbers = cursor.sizes(count, "nodes")
        nodes.append((numbers, cursor.reals(count * width, "nodes").reshape(-1, width)[:, :3]))
    if claimed > sum(len(numbers) for numbers, _ in nodes):
        raise cursor.too_short("nodes")
    return nodes


def _elements_4(cursor: Cursor, entities: _Entities) -> list[_Run]:
    """The elements in format 4.1, repeated for each group of their entity."""
    blocks, left = cursor.sizes(4)[:2].tolist()
    runs = []
    for _ in range(blocks):
        dim, tag, kind = cursor.ints(3, "elements").tolist()
        (shape, nodes), count = _element_type(kind), cursor.size()
        rows = cursor.sizes(count * (nodes + 1), "elements").reshape(-1, nodes + 1)
        for group in entities.get((dim, tag)) or [0]:
            runs.append((shape, rows[:, 1:], np.full(count, group or NO_GROUP, dtype=np.int64)))
        left -= count
    if left > 0:
        raise cursor.too_short("elements")
    return runs

"""The text formats of Medit and of FreeFEM: tables of points and of elements, each row with a tag.

meshio reads no FreeFEM. Of Medit it refuses the sections that Mmg adds and those of higher order,
and rounds the coordinates of version 1 to single precision.
"""

from __future__ import annotations

import re

import numpy as np

from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.io.read.contents import (
    SIMPLICES,
    VERTEX_COUNTS,
    Contents,
    DataArray,
    blocks_with_arrays,
    checked_points,
)
from prstokes_fenicsx.io.read.parsing import note_open_end, parse_numbers, whole

_SHAPES = {"edges": "lines", "hexaedra": "hexahedra", "pentahedra": "prisms"}
_SHAPES |= {shape: shape for shape in VERTEX_COUNTS if shape not in SIMPLICES[:2]}
_KEYWORD = re.compile(rb"(?<!\S)((?!(?i:nan|inf)\b)[A-Za-z]\w*)(?!\S)")
_ELEMENTS = re.compile(rf"({'|'.join(_SHAPES)})([pq]\d)?")
# Elements that cannot be split, and orders of the nodes in which the vertices may not come first.
_REFUSED = re.compile(r"polygons|polyhedra|\w+[pq]\dordering")


def parse_medit(data: bytes) -> Contents:
    """The contents of a whole file. Its counts tell whether it is whole: many lack ``End``."""
    _, *parts = _KEYWORD.split(re.sub(rb'#[^\r\n]*|"[^"\r\n]*"', b"", data))
    sections = [(name.decode(), body) for name, body in zip(parts[::2], parts[1::2], strict=True)]
    dim, points, tables, notes = 0, [], [], list[str]()
    for name, body in sections:
        if name.lower() == "dimension":
            dim = int(body) if body.strip() in (b"2", b"3") else 0
        elif name.lower() == "vertices":
            if not dim:
                raise ValueError("its Vertices have no Dimension 2 or 3 before them")
            points.append(_rows(name, body, dim + 1)[:, :dim])
        elif found := _ELEMENTS.fullmatch(name.lower()):
            shape = _SHAPES[found[1]]
            tables.append(
                (shape, _rows(name, body, None if found[2] else VERTEX_COUNTS[shape] + 1))
            )
        elif _REFUSED.fullmatch(name.lower()):
            raise ValueError(f"its section {name} is not supported")
    if not points or not tables:
        raise ValueError("it has no Vertices or no elements: it is truncated, or not Medit's")
    if all(name.lower() != "end" for name, _ in sections):
        _rows(*sections[-1], None)  # The cut may lie in a section that is not needed.
        note_open_end(data, notes)
    return _contents(np.vstack(points), tables, "medit:ref", notes)


def parse_freefem(data: bytes) -> Contents:
    """The contents of a whole ``.msh``: the counts of points, cells and facets, and their rows."""
    header, first_point, *_ = [*data.lstrip().splitlines()[:2], b""]
    dim, numbers = len(first_point.split()) - 1, parse_numbers(data, np.float64, "FreeFEM's mesh")
    sizes = whole(numbers[:3], "its first line") * [dim + 1, dim + 2, dim + 1]
    if dim not in (2, 3) or sizes.min() < 0 or 3 + sum(sizes.tolist()) != len(numbers):
        raise ValueError(
            f"it begins as a mesh of FreeFEM, with the counts {header.decode()!r}, but they do not "
            "fit the rest: it is truncated or corrupt, or a surface or a curve"
        )
    points, cells, facets = np.split(numbers[3:], np.cumsum(sizes[:2]))
    tables = [
        (SIMPLICES[d], rows.reshape(-1, d + 2)) for d, rows in ((dim, cells), (dim - 1, facets))
    ]
    notes: list[str] = []
    note_open_end(data, notes)
    return _contents(points.reshape(-1, dim + 1)[:, :dim], tables, "freefem:ref", notes)


def _rows(name: str, body: bytes, width: int | None) -> Reals:
    """The rows of a section that begins with their count. Without a ``width``, any will do."""
    numbers = parse_numbers(body, np.float64, f"its section {name}")
    if not len(numbers):
        raise ValueError(f"its section {name} has no count: it is truncated")
    count = int(whole(numbers[:1], name)[0])
    width = width or max((len(numbers) - 1) // max(count, 1), 1)
    if count * width != len(numbers) - 1:
        raise ValueError(
            f"its section {name} claims {count} rows, but holds {(len(numbers) - 1) / width:g}: "
            "it is truncated or corrupt"
        )
    return numbers[1:].reshape(count, width)


def _contents(
    points: Reals, tables: list[tuple[str, Reals]], name: str, notes: list[str]
) -> Contents:
    """From tables of nodes, which count from 1, and of tags, which become the array ``name``."""
    runs = [(shape, whole(rows[:, :-1], f"the list of {shape}") - 1) for shape, rows in tables]
    tags = DataArray(np.concatenate([rows[:, -1] for _, rows in tables]), integer=True)
    return Contents(checked_points(points), blocks_with_arrays(runs, {name: tags}), notes=notes)

"""What meshio would misread or drop without a word, format by format: mended, refused or named."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from prstokes_fenicsx.io.read.contents import Contents
from prstokes_fenicsx.io.read.parsing import note_open_end, parse_numbers

_NO_COUNTS = "is missing, and the format has no counts, so it may be truncated"
# The cards of Nastran's elements with an area or a volume, and those among them that meshio reads.
_NASTRAN_CELL = rb"(?im)^C(?:TRIA|TRAX|QUAD|TETRA|PYRA|PENTA|HEXA|PLST[NS])\w*\*?"
_NASTRAN_READ = rb"CTRIA[36R]|CTRAX6|CQUAD[489R]|CTETRA|CPYRAM?|CPENTA|CHEXA"
# Kratos's types end as these geometries do. meshio knows only these names, and else guesses the
# shape from the number of nodes alone.
_KRATOS_TYPES = {
    b"Elements": b"Triangle2D6 Quadrilateral2D4 Quadrilateral2D8 Quadrilateral2D9 Tetrahedra3D4 "
    b"Tetrahedra3D10 Prism3D6 Hexahedra3D8 Hexahedra3D20 Hexahedra3D27 Triangle2D3",
    b"Conditions": b"Line2D3 Triangle3D3 Triangle3D6 Quadrilateral3D4 Quadrilateral3D8 "
    b"Quadrilateral3D9",
}


def prepared(kind: str, data: bytes, contents: Contents) -> bytes:
    """The text of a file as meshio reads it right. Names and notes go into ``contents``."""
    return _GUARDS[kind](data, contents) if kind in _GUARDS else data


def check(kind: str, path: Path, data: bytes, mesh: Any, notes: list[str]) -> None:
    """Hold the ``mesh`` that meshio has read against its file."""
    if kind == "nastran" and np.any(mesh.point_data.get("nastran:ref", 0)):
        raise ValueError("a GRID is in a local coordinate system, which is not supported")
    if kind == "su2":
        claimed = sum(map(int, re.findall(rb"(?m)^\s*(?:NELEM|MARKER_ELEMS)=\s*(\d+)", data)))
        if claimed != sum(len(cells) for cells in mesh.cells):
            raise ValueError(f"it has fewer than the {claimed} elements it claims: it is truncated")
    if kind == "tetgen" and path.with_suffix(".face").exists():
        notes.append(f"the facets' tags in {path.with_suffix('.face').name} were not read")
    if kind == "exodus":
        notes.append("meshio reads neither the side sets nor the numbers of Exodus's blocks")
    if kind == "h5m" and re.search(rb"(MATERIAL|NEUMANN|DIRICHLET)_SET", data):
        notes.append("meshio does not read the sets of MOAB")
    if kind == "tecplot" and len(re.findall(rb"(?im)^[ \t]*ZONE\b", data)) > 1:
        notes.append("it has several zones, and only the first was read")
    if kind == "obj" and len(re.findall(rb"(?m)^[go][ \t]", data)) > 1:
        notes.append("meshio does not read its groups as tags")
    if kind == "flac3d":  # Its sets count through all blocks, and not within each.
        starts = np.cumsum([0, *(len(cells) for cells in mesh.cells)])
        for name, parts in mesh.cell_sets.items():
            mesh.cell_sets[name] = [
                part - start for part, start in zip(parts, starts, strict=False)
            ]


def _refuse_repeats(data: bytes, opening: bytes, what: str) -> None:
    if len(re.findall(rb"(?im)^[ \t]*" + opening, data)) > 1:
        raise ValueError(f"it has several {what}, of which meshio would read only one")


def _kratos(data: bytes, contents: Contents) -> bytes:
    _refuse_repeats(data, rb"Begin Nodes\b", "lists of nodes")
    if nodes := re.search(rb"(?s)Begin Nodes[^\n]*(.*?)End Nodes", data):
        numbers = parse_numbers(nodes[1], np.float64, "its list of nodes")[::4]
        if not np.array_equal(numbers, 1 + np.arange(len(numbers))):
            raise ValueError("its nodes are not numbered 1, 2, 3 and so on, as meshio assumes")
    for section, geometries in _KRATOS_TYPES.items():
        for geometry in geometries.split():
            ending = geometry[geometry.index(b"D") - 1 :]
            data = re.sub(rb"(Begin %s) \w*%sN\b" % (section, ending), rb"\1 " + geometry, data)
    if re.search(rb"Begin SubModelPart|Begin Properties +[1-9]", data):
        contents.notes.append("meshio reads neither the sub-model parts nor the properties as tags")
    return data


def _nastran(data: bytes, contents: Contents) -> bytes:
    cards = set(re.findall(_NASTRAN_CELL, data))
    for card in sorted(set(re.findall(rb"(?im)^(INCLUDE|GRDSET)\b", data))):
        contents.notes.append(f"meshio does not read {card.decode()}, which may change the mesh")
    if unread := sorted(card.decode() for card in cards if not re.fullmatch(_NASTRAN_READ, card)):
        raise ValueError(f"meshio would pass over Nastran's {' and '.join(unread)}")
    if not re.search(rb"(?m)^ENDDATA", data):
        contents.notes.append(f"its closing line ENDDATA {_NO_COUNTS}")
        data += b"\nENDDATA\n"
    return data if b"BEGIN BULK" in data else b"BEGIN BULK\n" + data


def _netgen(data: bytes, contents: Contents) -> bytes:
    """The names are read here, since meshio drops those that repeat or have a blank."""
    _, *parts = re.split(rb"(?m)^([a-z]\w*)[ \t\r]*$", re.sub(rb"(?m)^#.*", b"", data))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if b"endmesh" not in sections and sections:
        count, *last = re.findall(rb"\S[^\r\n]*", parts[-1]) or [b""]
        if not count.strip().isdigit() or len(last) < int(count):
            raise ValueError(f"its section {parts[-2].decode()} is truncated")
        note_open_end(data, contents.notes)
    tdim = 2 if sections.get(b"dimension", b"").strip() == b"2" else 3
    for dim, key in (tdim, b"materials"), (tdim - 1, b"bcnames"):
        for number, name in re.findall(
            rb"(?m)^[ \t]*(\d+)[ \t]+(\S.*?)\s*$", sections.get(key, b"")
        ):
            contents.names[dim, int(number)] = name.decode()
    return data


def _permas(data: bytes, contents: Contents) -> bytes:
    _refuse_repeats(data, rb"\$COOR", "lists of nodes")
    if re.search(rb"(?im)^\s*\$(ESET|SURFACE)", data):
        contents.notes.append("meshio does not read its sets and surfaces as tags")
    if not re.search(rb"(?i)\s\$FIN\b", data):
        contents.notes.append(f"its closing line $FIN {_NO_COUNTS}")
    return data


def _su2(data: bytes, contents: Contents) -> bytes:
    """Each named marker gets the next number that is free."""
    _refuse_repeats(data, rb"NPOIN\b", "zones")
    data = re.sub(rb"(?m)^[ \t]*([A-Z_]+)[ \t]*=", rb"\1=", data)
    marker = re.compile(rb"(?m)^MARKER_TAG=[ \t]*(.*?)[ \t\r]*$")
    taken = {int(tag) for tag in marker.findall(data) if tag.isdigit()}
    dim, number = 1 if re.search(rb"NDIME=\s*2", data) else 2, 0

    def numbered(found: re.Match[bytes]) -> bytes:
        nonlocal number
        if found[1].isdigit():
            number = int(found[1])
        else:
            number = min(set(range(number + 1, number + len(taken) + 2)) - taken)
            taken.add(number)
            contents.names[dim, number] = found[1].decode()
        return b"MARKER_TAG= %d" % number

    return marker.sub(numbered, data)


_GUARDS: dict[str, Callable[[bytes, Contents], bytes]] = {
    "mdpa": _kratos,
    "nastran": _nastran,
    "netgen": _netgen,
    "permas": _permas,
    "su2": _su2,
}

"""The formats of other programs that are known, but not read."""

from __future__ import annotations

import re
from pathlib import Path

_EXPORT = "Export the mesh in a format that the manual lists"
# For each: its name, the pattern of the file's name, that of its first bytes, and what to do.
_FORMATS = [
    (
        "Fluent's",
        r".*\.(cas|(cas|msh)\.h5)",
        None,
        "OpenFOAM converts one in text form: run `fluentMeshToFoam` and `foamToVTK`, and read "
        "internal.vtu with the folder boundary as facets=",
    ),
    (
        "COMSOL's",
        r".*\.mph(txt|bin)?",
        rb"# Created by COMSOL",
        _EXPORT,
    ),
    (
        "the universal format of I-DEAS (UNV)",
        r".*\.(unv|uff)",
        rb"-1[ \t]*\r?\n\s*\d+[ \t]*\r?\n",
        "Convert it with `gmsh old.unv -save -format msh41 -o new.msh`",
    ),
    ("MFEM's", r"", rb"MFEM ", _EXPORT),
    (
        "Elmer's",
        r"mesh\.(header|nodes|elements|boundary|names)",
        None,
        "Read the file from which ElmerGrid made it",
    ),
]
# Fluent lists faces, in sections of the kind 13. meshio writes its .msh with cells in their place.
_FLUENT_FACES = re.compile(rb"(?m)^\s*\(\s*(?:[23]0)?13\s*\(")


def refuse_foreign(path: Path, head: bytes) -> None:
    """Refuse a file that is in one of these formats, by its name or its first bytes ``head``."""
    name = path.name.lower().removesuffix(".gz")
    if head.startswith(b"(") and _FLUENT_FACES.search(head):
        name = ".cas"
    elif (path / "mesh.header").exists():
        name = "mesh.header"
    for owner, names, start, advice in _FORMATS:
        if re.fullmatch(names, name) or (start and re.match(start, head)):
            raise ValueError(f"its format is {owner}, which is not supported. {advice}")

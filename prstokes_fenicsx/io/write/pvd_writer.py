"""VTK's XML formats: a .vtu for each rank, a .pvtu that joins them, and a .pvd with the times."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.rows import in_three_dimensions
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.io.write.frame import Frame

#: meshio's names, by dimension and degree.
_CELL_TYPES = {(2, 1): "triangle", (2, 2): "triangle6", (3, 1): "tetra", (3, 2): "tetra10"}


def _write_piece(path: Path, frame: Frame, point_fields: dict[str, Reals]) -> None:
    import meshio  # Only a run that writes pays for the import.

    piece = frame.piece
    contents = meshio.Mesh(
        in_three_dimensions(piece.points),
        [(_CELL_TYPES[piece.dim, piece.degree], piece.cells)],
        point_fields,
        {name: [values] for name, values in frame.cell_fields.items()},
    )
    meshio.vtu.write(path, contents, header_type="UInt64")


def _write_union(
    path: Path, pieces: Iterable[str], point_fields: dict[str, Reals], cell_fields: dict[str, Reals]
) -> None:
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="1.0")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    points = ElementTree.SubElement(grid, "PPoints")
    ElementTree.SubElement(points, "PDataArray", type="Float64", NumberOfComponents="3")
    for tag, fields in (("PPointData", point_fields), ("PCellData", cell_fields)):
        group = ElementTree.SubElement(grid, tag)
        for name, values in fields.items():
            width = str(values.shape[1] if values.ndim == 2 else 1)
            ElementTree.SubElement(
                group, "PDataArray", type="Float64", Name=name, NumberOfComponents=width
            )
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_data_set(folder: Path, stem: PurePosixPath, number: int, frame: Frame) -> str:
    """Write a frame's pieces, and return the XML that lists it in a .pvd file.

    Args:
        folder: Where the .pvd file will be.
        stem: The start of the files' names, relative to ``folder``.
        number: The frame's number, which ends the names.
        frame: The mesh and the fields.
    """
    comm, union = frame.piece.comm, f"{stem}{number:06}.pvtu"
    piece = f"{stem}_p{comm.rank}_{number:06}.vtu" if len(frame.piece.cells) else None
    pieces = comm.gather(piece)
    with on_all_ranks(comm):
        point_fields = {
            name: rows if rows.shape[1] == 1 else in_three_dimensions(rows)
            for name, rows in frame.point_fields.items()
        }
        if piece:
            _write_piece(folder / piece, frame, point_fields)
        if pieces:
            names = [PurePosixPath(name).name for name in pieces if name]
            _write_union(folder / union, names, point_fields, frame.cell_fields)
    entry = ElementTree.Element("DataSet", timestep=repr(frame.time), part="0", file=union)
    return ElementTree.tostring(entry, encoding="unicode") + "\n"


def index(data_sets: Iterable[str]) -> str:
    """The text of a file that plays ``data_sets`` in turn."""
    start = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
    return f"{start}{''.join(data_sets)}</Collection>\n</VTKFile>\n"


def write(path: Path, frame: Frame) -> None:
    """Write a frame to ``path``, and its pieces beside it."""
    data_set = write_data_set(path.parent, PurePosixPath(path.stem), 0, frame)
    with on_all_ranks(frame.piece.comm):
        if frame.piece.comm.rank == 0:
            path.write_text(index([data_set]), encoding="utf-8")

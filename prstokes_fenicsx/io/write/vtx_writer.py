"""ADIOS2's .bp folders, through DOLFINx's VTX writer."""

from __future__ import annotations

from pathlib import Path

from dolfinx import fem, io, mesh

from prstokes_fenicsx._base.parallel import offset, on_all_ranks
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.io.write.frame import Frame, Piece
from prstokes_fenicsx.meshes.arrays import create_mesh
from prstokes_fenicsx.meshes.cells import filled


def _mesh_without_ghosts(piece: Piece) -> mesh.Mesh:
    """The writer would repeat ghost cells, and has no way to mark them."""
    cells = piece.numbering.numbers[piece.cells[:, piece.basix_order]]
    points = piece.numbering.share(piece.points)
    return create_mesh(piece.comm, cells, points, piece.degree, in_place=True)


def write(path: Path, frame: Frame) -> None:
    """Write a frame to the folder ``path``."""
    piece = frame.piece
    msh = _mesh_without_ghosts(piece)
    order = msh.topology.original_cell_index - offset(piece.comm, len(piece.cells))

    def function(name: str, element: tuple[str, int], by_cell_and_node: Reals) -> fem.Function:
        width = by_cell_and_node.shape[2]
        V = fem.functionspace(msh, (*element, (width,)) if width > 1 else element)
        return filled(V, by_cell_and_node[order], name)

    nodes = piece.cells[:, piece.basix_order]
    functions = [
        *(function(n, ("Lagrange", piece.degree), v[nodes]) for n, v in frame.point_fields.items()),
        *(function(n, ("DG", 0), v[:, None, None]) for n, v in frame.cell_fields.items()),
    ]
    # The writer is collective, and fails on all ranks or at the end.
    with on_all_ranks(piece.comm), io.VTXWriter(piece.comm, path, functions, engine="BP4") as file:
        file.write(frame.time)

"""Reading a mesh and its groups from a Gmsh or XDMF file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from prstokes_fenicsx._parallel import anywhere, largest, on_all_ranks
from prstokes_fenicsx.io.cells import build_mesh
from prstokes_fenicsx.io.elements import NO_GROUP, Contents
from prstokes_fenicsx.io.exchange import Integers, look_up, positions
from prstokes_fenicsx.io.gmsh import read_gmsh
from prstokes_fenicsx.io.groups import Names, tag_entities
from prstokes_fenicsx.io.records import MissingFileError, read_bytes, without_byte_order_mark
from prstokes_fenicsx.io.xdmf import read_xdmf


@dataclass(frozen=True)
class MeshData:
    """A mesh with its groups.

    Attributes:
        mesh: Straight triangles in 2D or tetrahedra in 3D, with ghost cells across facets.
        facet_tags: The group of each facet that has one. Facets in several groups have a new tag
            for that combination.
        cell_tags: The same for cells.
        names: The tag of each named group of facets. A group that overlaps others maps to the
            tuple of all tags that make it up, under its name and under its number as a string.
        cell_names: The same for groups of cells.
    """

    mesh: Mesh
    facet_tags: MeshTags
    cell_tags: MeshTags
    names: Names
    cell_names: Names


def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm, facets: str | os.PathLike[str] | None = None
) -> MeshData:
    """Read a mesh of triangles or tetrahedra, with its groups of facets and cells. Collective.

    Curved cells are straightened, with a warning.

    Args:
        path: A Gmsh file (2.2 or 4.1, text or binary), or XDMF as meshio or DOLFINx write it.
        comm: The communicator over which the mesh is distributed.
        facets: A second XDMF file with the tagged facets. They replace any in ``path``.

    Returns:
        The mesh, its tags, and the names of its groups. Without groups, the tags are empty.

    Raises:
        ValueError: On every rank, if a file is missing, damaged or holds another kind of mesh.
            For a missing file the error is also a ``FileNotFoundError``.
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator such as MPI.COMM_WORLD, not {comm!r}")
    with on_all_ranks(comm):
        file = Path(path).expanduser()
        facet_file = None if facets is None else Path(facets).expanduser()
    with _blaming(file):
        contents = _read(file, comm)
        msh = build_mesh(comm, contents)
    tdim = msh.topology.dim
    if facet_file is not None:
        with _blaming(facet_file):
            _replace_facets(comm, contents, _read(facet_file, comm), tdim - 1)
    with _blaming(file):
        facet_tags, names = tag_entities(msh, tdim - 1, contents)
        cell_tags, cell_names = tag_entities(msh, tdim, contents)
    facet_tags.name, cell_tags.name = "facet_tags", "cell_tags"
    for note in contents.notes:
        warnings.warn(f"{file}: {note}.", stacklevel=2)
    return MeshData(msh, facet_tags, cell_tags, names, cell_names)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Put the file's name in front of the errors about its contents."""
    try:
        yield
    except ValueError as error:
        kind = MissingFileError if isinstance(error, MissingFileError) else ValueError
        raise kind(f"Cannot read {path}: {error}.") from None


def _read(path: Path, comm: MPI.Comm) -> Contents:
    """Read a file in the format that its first bytes show."""
    start = b""
    with on_all_ranks(comm):
        if comm.rank == 0:
            start = without_byte_order_mark(read_bytes(path, limit=4096)).lstrip()[:4]
    start = comm.bcast(start)
    if start.startswith(b"$"):
        return read_gmsh(path, comm)
    if start.startswith(b"<"):
        return read_xdmf(path, comm)
    if start == b"\x89HDF":
        raise ValueError("this is an HDF5 file; pass the .xdmf file that describes it")
    raise ValueError(
        "it is neither a Gmsh mesh, which begins with $MeshFormat, nor XDMF. A Gmsh script is "
        "never run: if this is one, and you trust it, mesh it with `gmsh -2` or `gmsh -3` first"
    )


def _replace_facets(comm: MPI.Comm, contents: Contents, other: Contents, dim: int) -> None:
    """Put the tagged facets of the file ``other`` in place of those in ``contents``."""
    blocks = [block for block in other.blocks if block.dim == dim]
    if not anywhere(comm, [np.any(block.groups != NO_GROUP) for block in blocks]):
        raise ValueError(
            f"it has no {'lines' if dim == 1 else 'triangles'} with integer tags, "
            "which the facets of this mesh would be"
        )
    if not _same_numbering(comm, contents, other):
        numbers = positions(comm, len(contents.points))
        matches = look_up(comm, _point_keys(contents), numbers, _point_keys(other), -1)
        own = positions(comm, len(other.points))[:, None]
        for block in blocks:
            vertices = look_up(comm, own, matches, block.vertices.reshape(-1, 1), -1)
            block.vertices = vertices.reshape(-1, dim + 1)
        if anywhere(comm, [np.any(block.vertices < 0) for block in blocks]):
            raise ValueError("its facets have points that the mesh lacks: it is for another mesh")
    contents.blocks = [block for block in contents.blocks if block.dim != dim] + blocks
    contents.names |= other.names
    contents.notes += other.notes


def _same_numbering(comm: MPI.Comm, contents: Contents, other: Contents) -> bool:
    """Whether the second file lists the same points, perhaps in single precision, or none."""
    if not anywhere(comm, len(other.points)):
        return True
    if anywhere(comm, len(other.points) != len(contents.points)):
        return False
    rounded = (other.points == contents.points.astype(np.float32)) | (
        contents.points == other.points.astype(np.float32)
    )
    tolerance = 1e-14 * largest(comm, abs(contents.points))
    return not anywhere(comm, ~rounded & (abs(other.points - contents.points) > tolerance))


def _point_keys(contents: Contents) -> Integers:
    """The bits of the coordinates, with those of -0.0 and 0.0 made equal."""
    return (contents.points + 0.0).view(np.int64)

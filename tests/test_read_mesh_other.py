"""The formats that meshio reads for us, files of no format, and compressed files."""

import gzip
import sys
import tracemalloc

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest

from flows import on_first_rank
from mesh_files import (
    assert_is_box,
    box,
    facets_by_name,
    gmsh_bytes,
    grouped_elements,
    tagged,
    write_meshio,
)
from prstokes_fenicsx import read_mesh

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD

# One square in three formats, with an inlet at x = 0 and a wall at y = 0.
SQUARES = {
    "mmg.mesh": """MeshVersionFormatted 1 # single precision, it says
        Dimension\n\n2\nVertices 4\n0 0 0\n1 0 0\n1 1 0\n0 1.000000001 0
        RequiredEdges\n1\n1\nEdges\n\n2\n1 4 1\n1 2 2\nTriangles 2 1 2 3 0 1 3 4 0\nEnd""",
    "square.su2": """NDIME= 2\nNELEM= 2\n5 0 1 2 0\n5 0 2 3 1
        NPOIN= 4\n0 0 0\n1 0 1\n1 1 2\n0 1.000000001 3\nNMARK= 2
        MARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 0 3\nMARKER_TAG= wall\nMARKER_ELEMS= 1\n3 0 1\n""",
    "square.inp": """*NODE\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1.000000001
*ELEMENT, type=T3D2\n1, 1, 4\n2, 1, 2\n*ELEMENT, type=CPS3\n3, 1, 2, 3\n4, 1, 3, 4
*ELSET,ELSET=inlet\n1,\n*ELSET,ELSET=wall\n2,\n""",
}


@pytest.fixture
def read(shared_path):
    def write_and_read(name, data):
        on_first_rank((shared_path / name).write_bytes, data)
        return read_mesh(shared_path / name, COMM)

    return write_and_read


@pytest.mark.parametrize(
    ("dim", "suffix"), [(2, "mesh"), (3, "mesh"), (3, "meshb"), (2, "vtk"), (3, "vol.gz")]
)
def test_formats_whole_and_truncated(shared_path, dim, suffix):
    path = shared_path / f"box 1.5.{suffix}"
    on_first_rank(write_meshio, path, box(dim), [dim - 1, dim])
    assert_is_box(read_mesh(path, COMM), dim)
    on_first_rank(lambda: path.write_bytes(path.read_bytes()[:-60]))
    with pytest.raises(ValueError, match="truncated"):
        read_mesh(path, COMM)


@pytest.mark.parametrize("name", SQUARES)
def test_groups_names_and_precision(read, name):
    data = read(name, SQUARES[name].replace("\n", "\r\n").encode("utf-8-sig"))
    assert tagged(data, data.facet_tags) == {1: (1, 0), 2: (1, 0.5)}
    assert data.names == ({} if name == "mmg.mesh" else {"inlet": 1, "wall": 2})
    assert COMM.allreduce(data.mesh.geometry.x.max(initial=0), MPI.MAX) == 1.000000001


@pytest.mark.parametrize("name", ["square.su2", "square.inp"])
def test_names_in_a_legacy_code_page(read, name):
    with pytest.warns(UserWarning, match="Windows-1252: 'entrée'"):
        data = read(name, SQUARES[name].replace("inlet", "entrée").encode("cp1252"))
    assert data.names == {"entrée": 1, "wall": 2}


def test_families_of_med(shared_path):
    def write():
        (lines, groups), (cells, _) = (grouped_elements(box(2), dim) for dim in (1, 2))
        blocks, families = [("line", lines), ("triangle", cells)], [-groups, np.zeros(8, dtype=int)]
        mesh = meshio.Mesh(box(2).points, blocks, cell_data={"cell_tags": families})
        mesh.cell_tags = {-1: ["ends"], -2: ["ends"], -3: ["middle"]}
        mesh.write(shared_path / "box.med")

    on_first_rank(write)
    data = read_mesh(shared_path / "box.med", COMM)
    assert facets_by_name(data) == {"ends": (4, 0.5), "middle": (2, 0.5)}


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("fluent.msh", b'(0 "a comment that never ends', "truncated.*ends too early"),
        ("a.ply", b"ply\nformat ascii 1.0\n", "truncated.*ends too early"),
        ("a.node", b"# only this\n", "only comments"),
        ("a.xml.gz", gzip.compress(bytes(range(256)))[:-9], "gzip data are truncated"),
        ("a.png", b"\x89PNG\r\n", "known mesh format"),
        ("a.vtk", b"\x89PNG\r\n", "not in the format vtk"),
        ("a.xml", b"<!DOCTYPE html>\n<html></html>", "XML about <html>"),
        ("a.h5", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_cause(read, name, data, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        read(name, data)


def test_libraries_are_needed_only_by_their_formats(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert_is_box(read("box.msh.gz", gzip.compress(gmsh_bytes(box(2)))), 2)
    with pytest.raises(ImportError, match="meshio"):
        read("square.su2", SQUARES["square.su2"].encode())


def write_inflating(path, megabytes):
    """A file of about a thousandth of the size that its zeros or blanks have."""
    points, cells = np.zeros((megabytes * 10**6 // 24, 3)), [("triangle", [[0, 1, 2]])]
    if path.suffix == ".gz":
        path.write_bytes(gzip.compress(gmsh_bytes(box(2)) + b" " * points.nbytes))
    elif path.suffix == ".med":
        with h5py.File(path, "w") as file:
            file.create_dataset("points", data=points, compression="gzip")
    else:
        meshio.write_points_cells(path, points, cells)


@pytest.mark.parametrize("suffix", ["msh.gz", "vtu", "xdmf", "med"])
def test_unpacking_stops_at_the_limit(shared_path, monkeypatch, suffix):
    path = shared_path / f"small.{suffix}"
    on_first_rank(write_inflating, path, 24)
    monkeypatch.setenv("PRSTOKES_UNPACK_LIMIT_MB", "1")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"unpacks to more than the limit of \d+ MB"):
            read_mesh(path, COMM)
        assert tracemalloc.get_traced_memory()[1] < 12e6
    finally:
        tracemalloc.stop()


def test_default_limit_and_a_raised_one(shared_path, monkeypatch):
    path = shared_path / "small.msh.gz"
    on_first_rank(write_inflating, path, 65)
    with pytest.raises(ValueError, match="limit of 64 MB"):
        read_mesh(path, COMM)
    monkeypatch.setenv("PRSTOKES_UNPACK_LIMIT_MB", "66")
    assert_is_box(read_mesh(path, COMM), 2)

"""Files that lack their closing line, formats that are not read, and what meshio would lose."""

import gzip
import subprocess
import sys

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest

from flows import on_first_rank, serial_environment
from mesh_files import assert_is_box, box, facets_by_name, gmsh_bytes, size, tagged, write_meshio
from prstokes_fenicsx import read_mesh

COMM = MPI.COMM_WORLD
MEDIT = "MeshVersionFormatted 2\nDimension 2\nVertices\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
MEDIT += "Triangles\n2\n1 2 3 1\n1 3 4 12\n"
FREEFEM = "4 2 4\n0 0 1\n1 0 1\n1 1 1\n0 1 1\n1 2 3 0\n1 3 4 0\n1 2 1\n2 3 2\n3 4 3\n4 1 4\n"
NASTRAN = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3\nENDDATA\n"
PERMAS = "$COOR\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$ELEMENT TYPE=TRIA3\n1 1 2 3\n$FIN\n"
KRATOS = "Begin Nodes\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\nEnd Nodes\n"
KRATOS += "Begin Elements Element3D4N\n1 0 1 2 3 4\nEnd Elements\n"
SU2 = "NDIME= 2\nNELEM = 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNMARK= 2\nMARKER_TAG= inlet\n"
SU2 += "MARKER_ELEMS= 1\n3 0 2\nMARKER_TAG= 1\nMARKER_ELEMS= 2\n3 0 1\n3 1 2\n"
ZONE = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
STRIP = "# vtk DataFile Version 5.1\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 float\n"
STRIP += "0 0 0 1 0 0 0 1 0\nCELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\n"
STRIP += "CONNECTIVITY vtktypeint64\n0 1 2 0 1 2\nCELL_TYPES 2\n5 6\n"
FLUENT = "(2 3)\n(10 (1 1 4 1 3)(\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n))\n"
FLUENT += "(13 (3 1 4 3 3)(\n1 2 3 1 0\n1 4 2 1 0\n1 3 4 1 0\n2 4 3 1 0\n))\n(12 (2 1 1 1 2))\n"


@pytest.fixture
def read(shared_path):
    def write_and_read(name, data):
        on_first_rank(
            (shared_path / name).write_bytes, data.encode() if isinstance(data, str) else data
        )
        return read_mesh(shared_path / name, COMM)

    return write_and_read


def test_medit_is_judged_by_its_counts(read):
    assert size(read("a.mesh", MEDIT)) == (2, 2, 2, 1)
    with pytest.warns(UserWarning, match="last number may have been cut"):
        read("a.mesh", MEDIT[:-2])
    for text in MEDIT[:-9], MEDIT + "Edg", MEDIT + "Edges\n", MEDIT + "Corners\n3\n1\n":
        with pytest.raises(ValueError, match="truncated"):
            read("a.mesh", text)


def test_medit_of_second_order(read):
    text = MEDIT.replace("1 2 3 1\n1 3 4 12", "1 2 3 1\nTrianglesP2 1\n1 3 4 2 2 2 7")
    with pytest.warns(UserWarning, match="straightened"):
        data = read("a.mesh", text.replace("Triangles\n2", "Triangles\n1"))
    assert (size(data), set(tagged(data, data.cell_tags))) == ((2, 2, 2, 1), {1, 7})


@pytest.mark.parametrize("form", [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)])
def test_gmsh_without_its_closing_line(read, form):
    data = gmsh_bytes(box(2), *form)
    for lacking in b"$EndElements\n", b"ments\n":
        assert_is_box(read("a.msh", data.removesuffix(lacking)), 2)
    with pytest.raises(ValueError, match="truncated"):
        read("a.msh", data.removesuffix(b"$EndElements\n")[:-4])


def test_netgen_without_its_closing_line_and_with_repeated_names(read, shared_path):
    on_first_rank(write_meshio, shared_path / "box.vol", box(3), [2, 3])
    text = (shared_path / "box.vol").read_text().partition("\nmaterials")[0]
    text += "\nbcnames\n3\n1 the ends\n2 the ends\n3 middle\n"
    data = read("a.vol", text)
    assert_is_box(data, 3)
    assert data.names == {"the ends": (1, 2), "middle": 3}
    with pytest.raises(ValueError, match="bcnames is truncated"):
        read("a.vol", text.removesuffix("3 middle\n"))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.bdf", NASTRAN.removesuffix("ENDDATA\n"), "ENDDATA is missing"),
        ("a.bdf", "INCLUDE 'b.bdf'\n" + NASTRAN, "does not read INCLUDE"),
        ("a.tec", 'VARIABLES = "X", "Y"\n' + 2 * ZONE, "several zones"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\ng a\ng b\nf 1 2 3\n", "its groups"),
        ("a.dato", PERMAS.removesuffix("$FIN\n"), "FIN is missing"),
        ("a.dato", PERMAS.replace("$FIN", "$SURFACE\n$FIN"), "does not read its sets"),
        ("a.mdpa", KRATOS + "Begin SubModelPart inlet\nEnd SubModelPart\n", "sub-model parts"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_possible_losses_are_named(read, name, text, cause):
    with pytest.warns(UserWarning, match=cause):
        assert size(read(name, text))[2] == 1


def test_tetgen_with_a_file_of_faces(read, shared_path):
    on_first_rank((shared_path / "a.face").write_text, "1 1\n1 1 2 3 7\n")
    on_first_rank((shared_path / "a.ele").write_text, "1 4 0\n1 1 2 3 4\n")
    with pytest.warns(UserWarning, match=r"tags in a\.face were not read"):
        read("a.node", "4 3 0 0\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n")


def test_su2_with_named_and_numbered_markers(read):
    data = read("a.su2", SU2.replace("\n", "\r"))
    assert (facets_by_name(data), tagged(data, data.facet_tags)[1][0]) == ({"inlet": (1, 0)}, 2)


def test_groups_of_flac3d_in_a_second_block(read):
    points = "".join(f"G {n} {x}\n" for n, x in enumerate(["0 0 0", "1 0 0", "0 1 0", "0 0 1"], 1))
    data = read(
        "a.f3grid", points + 'Z T4 1 1 2 3 4\nZGROUP "a" SLOT 1\n1\n* FACES\nF T3 1 1 2 3\n'
    )
    assert tagged(data, data.cell_tags) == {data.cell_names["zone:a:1"]: (1, 0.25)}


def test_nastran_with_a_prism_of_second_order(read):
    corners = [f"{x}.,{y}.,{z}." for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))]
    grids = "".join(f"GRID,{n},,{x}\n" for n, x in enumerate([*corners, "9.,9.,9."], 1))
    prism = "CPENTA,1,1,1,2,3,4,5,6,+\n+,7,7,7,7,7,7,7,7,+\n+,7\nENDDATA\n"
    with pytest.warns(UserWarning, match="straightened|1 prisms were split"):
        assert size(read("a.bdf", grids + prism)) == (3, 3, 3, 0.5)


@pytest.mark.parallel
def test_freefem(read):
    data = read("a.msh", FREEFEM)
    assert size(data) == (2, 2, 2, 1)
    assert tagged(data, data.facet_tags) == {1: (1, 0.5), 2: (1, 1), 3: (1, 0.5), 4: (1, 0)}
    data = read("a.msh", "4 1 1\n0 0 0 0\n3 0 0 0\n0 1 0 0\n0 0 2 0\n1 2 3 4 7\n1 3 2 5\n")
    assert size(data) == (3, 3, 1, 1)
    assert (tagged(data, data.facet_tags), tagged(data, data.cell_tags)) == (
        {5: (1, 1)},
        {7: (1, 0.75)},
    )


def test_the_ansys_files_of_meshio_are_not_taken_for_fluent(shared_path):
    path = shared_path / "a.msh"
    on_first_rank(write_meshio, path, box(3), [3], name=None, file_format="ansys")
    assert size(read_mesh(path, COMM)) == (3, 3, 48, 1)


@pytest.mark.parallel
def test_refusals_name_the_format_or_the_construct(read, shared_path):
    cases = [
        ("a.msh", FLUENT, "Fluent's.*fluentMeshToFoam"),
        ("a.msh", FLUENT.replace("0 0 1\n", "0 0 1\n" * 20000), "Fluent's"),
        ("a.txt", "# Created by COMSOL Multiphysics.\n0 1\n", "COMSOL's"),
        ("a.mphbin", b"\0\0\0\1", "COMSOL's"),
        ("a.dat", "    -1\n  2411\n", "UNV.*gmsh old.unv"),
        ("a.mesh", "MFEM mesh v1.0\ndimension\n2\n", "MFEM's"),
        ("mesh.header", "4 2 4\n2\n202 4\n303 2\n", "Elmer's"),
        ("a.msh", FREEFEM[:-6], "FreeFEM.*truncated"),
        ("a.mesh", MEDIT + "Polygons 0\nEnd\n", "section Polygons is not supported"),
        ("a.bdf", NASTRAN.replace("GRID,2,,", "GRID,2,5,"), "local coordinate system"),
        ("a.bdf", "CQUADX,2\nCTETRA*,3\n" + NASTRAN, "CQUADX and CTETRA"),
        ("a.vtk", STRIP, r"cells would be lost.*type 6"),
        ("a.dato", PERMAS.replace("$FIN", PERMAS), "several lists of nodes"),
        ("a.mdpa", KRATOS.replace("1 0 0 0\n2", "2 0 0 0\n1"), "not numbered 1, 2, 3"),
        ("a.su2", SU2 + SU2, "several zones"),
        ("a.su2", SU2[:-6], "fewer than the 4 elements"),
    ]
    for name, data, cause in cases:
        with pytest.raises(ValueError, match=f"{name}: .*{cause}") as caught:
            read(name, data)
        assert "script" not in str(caught.value)
    with pytest.raises(ValueError, match="Elmer's"):
        read_mesh(shared_path, COMM)
    on_first_rank(lambda: h5py.File(shared_path / "a.msh.h5", "w").close())
    with pytest.raises(ValueError, match="Fluent's"):
        read_mesh(shared_path / "a.msh.h5", COMM)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["pieces", "packed pieces", "tags", "includes"])
def test_the_limit_holds_for_all_files_together(shared_path, monkeypatch, kind):
    """Each file alone is within the limit."""
    sample, folder = box(2), shared_path
    sample.points = np.vstack([sample.points, np.zeros((25000, 3))])

    def write():
        write_meshio(folder / "a.vtu", sample, [1, 2])
        write_meshio(folder / "b.vtu", sample, [1, 2], binary=True, compression=None)
        (folder / "b.gz").write_bytes(gzip.compress((folder / "b.vtu").read_bytes()))
        for name, source in ("pieces", "a.vtu"), ("packed pieces", "b.gz"):
            pieces = f'<Piece Source="{source}"/>' * 2
            (folder / name).write_text(f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>')
        (folder / "c.inp").write_text("** comment\n" * 600)
        (folder / "includes.inp").write_text("*Include, input=d.inp\n" * 15)
        (folder / "d.inp").write_text("*Include, input=c.inp\n" * 15)

    on_first_rank(write)
    monkeypatch.setenv("PRSTOKES_UNPACK_LIMIT_MB", "1")
    assert_is_box(read_mesh(folder / ("b.gz" if "packed" in kind else "a.vtu"), COMM), 2)
    name = {"tags": "a.vtu", "includes": "includes.inp"}.get(kind, kind)
    with pytest.raises(ValueError, match="unpacks to more than the limit of 1 MB"):
        read_mesh(folder / name, COMM, folder / "a.vtu" if kind == "tags" else None)


def test_hdf5_where_no_file_can_be_locked(tmp_path):
    """No file system here refuses locks, so a preloaded flock does, as NFS and Cray's DVS do."""
    (tmp_path / "flock.c").write_text(
        "#include <errno.h>\n#include <stdlib.h>\n"
        'int flock(int file, int how) { errno = atoi(getenv("REFUSAL")); return -1; }\n'
    )
    subprocess.run(
        ["cc", "-shared", "-fPIC", "flock.c", "-o", "flock.so"], cwd=tmp_path, check=True
    )
    write_meshio(tmp_path / "a.xdmf", box(2), [2])
    (tmp_path / "a.h5").rename(tmp_path / "linked.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in "data0", "data1", "data2":
            file[name] = h5py.ExternalLink("linked.h5", name)
    meshio.write(tmp_path / "a.med", meshio.read(tmp_path / "a.xdmf"))
    script = (
        "import os; from mpi4py import MPI; import prstokes_fenicsx as prs\n"
        "for os.environ['REFUSAL'] in '37', '524':\n"
        "    for name in 'a.xdmf', 'a.med':\n"
        "        print(len(prs.read_mesh(name, MPI.COMM_SELF).cell_tags.values))\n"
    )
    environment = serial_environment(LD_PRELOAD=str(tmp_path / "flock.so"), REFUSAL="37")
    environment.pop("HDF5_USE_FILE_LOCKING", None)
    run = [sys.executable, "-c", script]
    result = subprocess.run(run, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.stdout.split() == ["8"] * 4, result.stderr

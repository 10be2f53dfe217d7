"""VTK's XML files as VTK itself writes them, and SimVascular's folders of them."""

from mpi4py import MPI

import numpy as np
import pytest
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

from flows import on_first_rank
from mesh_files import assert_is_box, box, facets_by_name, grouped_elements, size, tagged
from prstokes_fenicsx import read_mesh

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
FACES = {"left side": (8, 0), "entrée": (8, 1), "middle": (8, 0.5)}


def write_vtk(path, points, cells, arrays, **settings):
    """Write the cells, which are lists of any lengths, with only the points that they use."""
    surface = path.suffix == ".vtp"
    grid = vtkCommonDataModel.vtkPolyData() if surface else vtkCommonDataModel.vtkUnstructuredGrid()
    used = np.unique(np.concatenate(cells))[::-1]
    grid.SetPoints(vtkCommonCore.vtkPoints())
    grid.GetPoints().SetData(numpy_to_vtk(points[used], deep=True))
    grid.Allocate(len(cells))
    for cell in cells:
        numbers = [used.tolist().index(point) for point in cell]
        kinds = {2: 3, 3: 5, 4: 9 if surface else 10, 5: 7}
        grid.InsertNextCell(kinds[len(cell)], len(cell), numbers)
    for name, values in arrays.items():
        array = numpy_to_vtk(np.asarray(values), deep=True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    writer = vtkIOXML.vtkXMLPolyDataWriter() if surface else vtkIOXML.vtkXMLUnstructuredGridWriter()
    for setting, value in settings.items():
        getattr(writer, f"Set{setting}")(value)
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    assert writer.Write()


def write_box(path, dim, **settings):
    """Cells and facets in one grid, shuffled."""
    parts = [grouped_elements(box(dim), of) for of in (dim, dim - 1)]
    cells, groups = [*parts[0][0], *parts[1][0]], np.concatenate([parts[0][1], parts[1][1]])
    order = np.random.default_rng(0).permutation(len(cells))
    arrays = {"GlobalElementID": order, "CellEntityIds": groups[order]}
    write_vtk(path, box(dim).points, [cells[i] for i in order], arrays, **settings)


# The data modes are text, inline and appended. The compressors are none, zlib, LZ4 and LZMA.
@pytest.mark.parametrize(
    ("dim", "settings"),
    [
        (3, {}),
        (2, {"DataMode": 0}),
        (2, {"DataMode": 1, "BlockSize": 64}),
        (2, {"DataMode": 1, "CompressorType": 0, "HeaderType": 64}),
        (3, {"EncodeAppendedData": False, "BlockSize": 64, "ByteOrder": 0}),
        (2, {"EncodeAppendedData": False, "CompressorType": 0}),
        (2, {"CompressorType": 3, "HeaderType": 64}),
    ],
)
def test_encodings_whole_and_truncated(shared_path, dim, settings):
    path = shared_path / "mesh.vtu"
    on_first_rank(write_box, path, dim, **settings)
    assert_is_box(read_mesh(path, COMM), dim)
    on_first_rank(lambda: path.write_bytes(path.read_bytes()[:-90]))
    with pytest.raises(ValueError, match=r"mesh\.vtu.*truncated"):
        read_mesh(path, COMM)


def test_pieces_are_joined(shared_path):
    def write_pieces():
        for number, (_, cells, groups) in enumerate(box(2).entities[-2:]):
            arrays = {"region": groups * 4, "vtkGhostType": np.array([0, 0, 0, 1], dtype=np.uint8)}
            write_vtk(shared_path / f"{number}.vtu", box(2).points, cells, arrays, DataMode=0)
        first, second = ((shared_path / f"{number}.vtu").read_text() for number in (0, 1))
        joined = first[: first.index("</UnstructuredGrid>")] + second[second.index("<Piece") :]
        (shared_path / "both.vtu").write_text(joined)
        (shared_path / "both.pvtu").write_text(
            '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
            '<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
        )

    on_first_rank(write_pieces)
    for name in ("both.vtu", "both.pvtu"):
        data = read_mesh(shared_path / name, COMM)
        assert data.mesh.topology.index_map(0).size_global == 9
        assert tagged(data, data.cell_tags) == {1: (4, 0.25), 5: (4, 0.75)}
    with pytest.warns(UserWarning, match=r"one partition.*\.pvtu"):
        assert size(read_mesh(shared_path / "0.vtu", COMM)) == (2, 2, 4, 0.5)


def write_simvascular(folder, face_ids=True):
    """A volume in double precision, with its faces in single."""
    sample = box(3)
    points = sample.points + np.array([0, 0.1, 0.7])
    cells, regions = grouped_elements(sample, 3)
    arrays = {"GlobalElementID": np.arange(48) + 1, "ModelRegionID": regions}
    write_vtk(folder / "mesh-complete.mesh.vtu", points, cells, arrays)
    facets, groups = grouped_elements(sample, 2)
    arrays = {"ModelRegionID": np.ones_like(groups), "ModelFaceID": groups}
    write_vtk(folder / "exterior.vtp", np.float32(points), facets, arrays)
    (folder / "mesh-surfaces").mkdir()
    for group, name in enumerate(FACES, 1):
        arrays = {"ModelRegionID": [1] * 8} | ({"ModelFaceID": [group] * 8} if face_ids else {})
        path = folder / "mesh-surfaces" / f"{name}.vtp"
        write_vtk(path, np.float32(points), facets[groups == group], arrays)


def test_simvascular(shared_path):
    on_first_rank(write_simvascular, shared_path)
    path = shared_path / "mesh-complete.mesh.vtu"
    data = read_mesh(path, COMM)
    assert_is_box(data, 3)
    assert facets_by_name(data) == FACES
    assert_is_box(read_mesh(path, COMM, shared_path / "exterior.vtp"), 3)
    with pytest.raises(ValueError, match="surface in 3D.*pass them as facets="):
        read_mesh(shared_path / "exterior.vtp", COMM)


def test_faces_without_numbers(shared_path):
    on_first_rank(write_simvascular, shared_path, face_ids=False)
    path, folder = shared_path / "mesh-complete.mesh.vtu", shared_path / "mesh-surfaces"
    assert facets_by_name(read_mesh(path, COMM, folder)) == FACES
    data = read_mesh(path, COMM, [folder / "middle.vtp", str(folder / "entrée.vtp")])
    assert tagged(data, data.facet_tags) == {1: (8, 0.5), 2: (8, 1)}
    on_first_rank(write_vtk, folder / "stray.vtp", 7.0 * np.eye(3), [[0, 1, 2]], {})
    with pytest.raises(ValueError, match=r"lacks points of \['stray'\]"):
        read_mesh(path, COMM)
    with pytest.raises(FileNotFoundError, match=r"absent\.vtp"):
        read_mesh(path, COMM, [folder / "absent.vtp"])


def test_unsupported_vtk(shared_path):
    on_first_rank(write_box, shared_path / "mesh.vtu", 2, CompressorType=2)
    with pytest.raises(ValueError, match="LZ4.* not supported"):
        read_mesh(shared_path / "mesh.vtu", COMM)
    on_first_rank(write_vtk, shared_path / "mesh.vtp", box(2).points, [[0, 3, 6, 4, 1]], {})
    with pytest.raises(ValueError, match="has polygons"):
        read_mesh(shared_path / "mesh.vtp", COMM)


def test_appended_data_without_their_closing_lines(shared_path):
    path = shared_path / "mesh.vtu"
    on_first_rank(write_box, path, 2, EncodeAppendedData=0)
    data = on_first_rank(path.read_bytes).rpartition(b"\n  </AppendedData>")[0]
    on_first_rank(path.write_bytes, data)
    assert_is_box(read_mesh(path, COMM), 2)
    on_first_rank(path.write_bytes, data[:-8])
    with pytest.raises(ValueError, match="truncated"):
        read_mesh(path, COMM)

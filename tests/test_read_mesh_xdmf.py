"""XDMF files that meshio and DOLFINx write, whole and damaged."""

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx.io import XDMFFile

from flows import on_first_rank
from mesh_files import (
    Sample,
    assert_is_box,
    box,
    gmsh_bytes,
    second_order,
    size,
    tagged,
    write_meshio,
)
from prstokes_fenicsx.io.meshes import read_mesh

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def write(shared_path):
    def write_file(sample, dims, stem="mesh", **options):
        path = shared_path / f"{stem}.xdmf"
        on_first_rank(write_meshio, path, sample, dims, **options)
        return path

    return write_file


def edit(path, change):
    on_first_rank(lambda: path.write_bytes(change(path.read_bytes())))


def replace_table(path, name, change, **options):
    def replace():
        with h5py.File(path.with_suffix(".h5"), "r+") as file:
            file.create_dataset(name, data=change(file.pop(name)[:]), **options)

    on_first_rank(replace)


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (3, {}),
        (2, {"compression": None}),
        (2, {"data_format": "XML"}),
        (3, {"data_format": "Binary"}),
    ],
)
def test_meshio_with_a_facet_file(write, dim, options):
    cells = write(box(dim), [dim], **options)
    facets = write(box(dim), [dim - 1], "facets", **options)
    assert_is_box(read_mesh(cells, COMM, facets=facets), dim)


def test_small_shuffled_chunks(write):
    path = write(box(3), [3])
    replace_table(path, "data0", np.float32, chunks=(5, 2), shuffle=True, compression="gzip")
    assert size(read_mesh(path, COMM)) == (3, 3, 48, 1)


def test_meshio_mixed_topology_of_second_order(write):
    sample = box(2)
    sample.entities.append((1, np.array([[0, 3]]), []))
    path = write(second_order(sample), [0, 1, 2], name="gmsh:physical")
    names = b'<Information><![CDATA[<main><map key="in" dim="1">2</map></main>]]></Information>'
    edit(path, lambda text: text.replace(b"</Grid>", names + b"</Grid>"))
    with pytest.warns(UserWarning, match="straightened"):
        data = read_mesh(path, COMM)
    assert_is_box(data, 2)
    assert data.names == {"in": 2}


def test_two_cells_without_tags(write):
    data = read_mesh(write(box(2, n=1), [2], name=None), COMM)
    assert size(data) == (2, 2, 2, 1)
    assert tagged(data, data.cell_tags) == tagged(data, data.facet_tags) == {}


def test_real_cell_data_are_not_tags(write):
    path = write(box(2), [2], name="viscosity")
    replace_table(path, "data2", lambda values: values / 2)
    with pytest.warns(UserWarning, match="'viscosity' are not 32-bit integers"):
        assert len(read_mesh(path, COMM).cell_tags.values) == 0


def test_facet_file_with_its_own_numbering(write):
    sample, path = box(2), write(box(2), [2])
    entities = [(dim, 8 - elements, groups) for dim, elements, groups in sample.entities]
    facets = write(Sample(sample.points[::-1], entities), [1], "facets")
    assert_is_box(read_mesh(path, COMM, facets), 2)
    with pytest.raises(ValueError, match=r"facets\.xdmf.*another mesh"):
        read_mesh(path, COMM, write(Sample(3 * sample.points, entities), [1], "facets"))
    with pytest.raises(ValueError, match="no lines with integer tags"):
        read_mesh(path, COMM, path)


@pytest.mark.parametrize(
    ("dim", "encoding", "apart"),
    [(2, "HDF5", False), (3, "HDF5", True), (2, "ASCII", False)],
)
def test_dolfinx(shared_path, dim, encoding, apart):
    source, path, facets = (shared_path / name for name in ("a.msh", "mesh.xdmf", "facets.xdmf"))
    on_first_rank(source.write_bytes, gmsh_bytes(box(dim)))

    def convert():
        data = read_mesh(source, MPI.COMM_SELF)
        with XDMFFile(MPI.COMM_SELF, path, "w", getattr(XDMFFile.Encoding, encoding)) as file:
            file.write_mesh(data.mesh)
            for tags in [data.cell_tags] if apart else [data.facet_tags, data.cell_tags]:
                file.write_meshtags(tags, data.mesh.geometry)
        with XDMFFile(MPI.COMM_SELF, facets, "w") as file:
            file.write_mesh(data.mesh)
            file.write_meshtags(data.facet_tags, data.mesh.geometry)

    on_first_rank(convert)
    assert_is_box(read_mesh(path, COMM, facets if apart else None), dim)


def test_other_shapes_are_named(write):
    sample = box(2)
    sample.entities = [(2, np.array([[0, 3, 4, 1]]), [1])]
    with pytest.raises(ValueError, match=r"quadrilaterals, but.*Remesh"):
        read_mesh(write(sample, [2]), COMM)
    sample.entities.append(box(2).entities[-1])
    with pytest.raises(ValueError, match="quadrilaterals mixed with triangles"):
        read_mesh(write(sample, [2]), COMM)


@pytest.mark.parametrize("storage", ["HDF", "XML"])
def test_header_claims_too_many_nodes(write, storage):
    path = write(box(2), [2], data_format=storage)
    edit(path, lambda text: text.replace(b'"9 3"', b'"9000000000000 3"'))
    with pytest.raises(ValueError, match=r"claims .*000000000000.* holds"):
        read_mesh(path, COMM)


def test_damaged_files(write):
    path = write(box(2), [2])
    heavy = path.with_suffix(".h5")
    with pytest.raises(ValueError, match=r"pass the \.xdmf file"):
        read_mesh(heavy, COMM)
    replace_table(path, "data1", lambda cells: cells + 1)
    with pytest.raises(ValueError, match="not among the file's 9"):
        read_mesh(path, COMM)
    edit(heavy, lambda data: data[: len(data) // 2])
    with pytest.raises(ValueError, match=r"mesh\.h5 is truncated"):
        read_mesh(path, COMM)
    on_first_rank(heavy.unlink)
    with pytest.raises(FileNotFoundError, match=r"mesh\.h5 does not exist"):
        read_mesh(path, COMM)
    edit(path, lambda text: text[:-30])
    with pytest.raises(ValueError, match="XML is truncated"):
        read_mesh(path, COMM)

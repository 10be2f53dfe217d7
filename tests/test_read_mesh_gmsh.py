"""Gmsh files: every format, the oddities of real files, and damaged ones."""

import struct
import unicodedata

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

from flows import on_first_rank
from mesh_files import Sample, assert_is_box, box, gmsh_bytes, second_order, size, tagged
from prstokes_fenicsx.io.read.read_mesh import read_mesh

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
NAMES = {"left side": 1, "entrée": 2, "middle": 3}
FORMATS = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]


@pytest.fixture
def read(shared_path):
    def write_and_read(content, comm=COMM):
        path = shared_path / "mesh.msh"
        data = gmsh_bytes(content) if isinstance(content, Sample) else content
        on_first_rank(path.write_bytes, data)
        return read_mesh(path, comm)

    return write_and_read


@pytest.mark.parametrize(
    ("dim", "form"),
    [
        *zip((2, 3, 3, 2), FORMATS, strict=True),
        (3, ("4.1", True, 4)),
        (2, ("2.2", True, 8, ">")),
    ],
)
def test_formats_with_unused_and_scattered_nodes(read, dim, form):
    sample = box(dim)
    sample.points = np.vstack([[9, 9, 9], sample.points])
    sample.entities = [(d, elements + 1, groups) for d, elements, groups in sample.entities]
    numbers = 7 + 1000 * np.random.default_rng(0).permutation(len(sample.points))
    data = read(gmsh_bytes(sample, *form, numbers=numbers))
    assert_is_box(data, dim)
    assert (data.names, data.cell_names) == (NAMES, {"fluid": 1})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_saved_on_windows(read, encoding):
    text = unicodedata.normalize("NFD", gmsh_bytes(box(2)).decode())
    data = read(text.replace("\n", "\r\n").encode(encoding))
    assert_is_box(data, 2)
    assert data.names == NAMES


def test_names_in_a_legacy_code_page(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(gmsh_bytes(box(2)).decode().encode("cp1252")).names == NAMES


def test_no_groups_give_empty_tags(read):
    sample = box(2)
    data = read(Sample(sample.points, [(2, cells, []) for _, cells, _ in sample.entities[-2:]]))
    assert size(data) == (2, 2, 8, 1)
    assert (data.facet_tags.dim, data.cell_tags.dim, data.names) == (1, 2, {})
    assert len(data.facet_tags.values) == len(data.cell_tags.values) == 0


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_overlapping_groups_lose_nothing(read, version):
    sample = box(2)
    _, left, right, middle, fluid, _ = (groups for _, _, groups in sample.entities)
    left += [7]
    right += [7, 3]
    fluid += [5]
    sample.names[1, 7] = "ends"
    data = read(gmsh_bytes(sample, version))
    assert size(data) == (2, 2, 8, 1)
    assert tagged(data, data.facet_tags) == {middle[0]: (2, 0.5), 8: (2, 0), 9: (2, 1)}
    by_name = {"left side": (8,), "entrée": (9,), "middle": (3, 9), "ends": (8, 9)}
    assert data.names == by_name | {"1": (8,), "2": (9,), "3": (3, 9), "7": (8, 9)}
    assert tagged(data, data.cell_tags) == {5: (4, 0.75), 6: (4, 0.25)}
    assert data.cell_names == {"fluid": (6,), "1": (6,), "5": (5, 6)}


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_group_zero_and_reversed_entities(read, version):
    sample = box(2)
    sample.entities[1][2][:] = [0]
    sample.entities[2][2][:] = [-3]
    data = read(gmsh_bytes(sample, version))
    assert tagged(data, data.facet_tags) == {0: (2, 0), 3: (4, 0.75)}


def test_zero_for_all_elements_is_no_group(read):
    sample = Sample(box(2).points, [(dim, rows, []) for dim, rows, _ in box(2).entities])
    data = read(gmsh_bytes(sample, "2.2"))
    assert tagged(data, data.facet_tags) == tagged(data, data.cell_tags) == {}


@pytest.mark.parametrize("form", FORMATS)
def test_mesh_repeated_before_a_view(read, form):
    view = b'$NodeData\n1\n"size"\n1\n0\n3\n0\n1\n0\n$EndNodeData\n'
    assert_is_box(read(2 * gmsh_bytes(box(2), *form) + view), 2)


def test_format_2_of_netgen_and_with_topology(read):
    data = gmsh_bytes(box(2), "2.2").replace(b"2.2 0 8", b"2.000000 0 8")
    topology = b"$Entities\n2 1 0 0\n1 0\n2 0\n1 2 1 2 1 2\n$EndEntities\n$Nodes"
    assert_is_box(read(data.replace(b"$Nodes", topology)), 2)


def test_partitions(read):
    def partitioned(*entities):
        # The surfaces 1 and 2 are the partitions 1 and 2 of the surface 9, in group 4.
        section = b"$PartitionedEntities\n2 0\n0 0 2 0\n%s%s$EndPartitionedEntities\n$Nodes" % (
            *(b"%d 2 9 1 %d 0 0 0 1 1 0 1 4 0\n" % (part, part) for part in (1, 2)),
        )
        return gmsh_bytes(Sample(square.points, list(entities))).replace(b"$Nodes", section)

    square = box(2)
    data = read(partitioned(*square.entities[-2:]))
    assert tagged(data, data.cell_tags) == {4: (8, 0.5)}
    with pytest.raises(ValueError, match="only partition 1 of 2"):
        read(partitioned(square.entities[-2]))
    old = gmsh_bytes(Sample(square.points, square.entities[-1:]), "2.2")
    with pytest.warns(UserWarning, match="all its elements lie in partition 2"):
        read(old.replace(b" 2 2 5 1 ", b" 2 4 5 1 1 2 "))


def test_cells_that_do_not_join(read):
    square = box(2)
    points = square.points[square.entities[-1][1]].reshape(-1, 3)
    with pytest.warns(UserWarning, match="no two cells share a facet"):
        read(Sample(points, [(2, np.arange(12).reshape(4, 3), [])]))


def test_ghost_facets_are_tagged(read):
    data = read(box(2, n=6))
    ghosts_too = data.mesh.topology.index_map(1)
    facets = np.arange(ghosts_too.size_local + ghosts_too.num_ghosts, dtype=np.int32)
    x = mesh.compute_midpoints(data.mesh, 1, facets)[:, 0]
    assert data.facet_tags.find(3).tolist() == facets[x == 0.5].tolist()


def test_second_order_is_straightened(read):
    with pytest.warns(UserWarning, match="straightened"):
        assert_is_box(read(second_order(box(3))), 3)


def test_two_cells(read):
    data = read(box(2, n=1))
    assert size(data) == (2, 2, 2, 1)
    assert tagged(data, data.facet_tags) == {1: (1, 0), 2: (1, 1)}


def test_one_cell(read):
    data = read(Sample(np.eye(4, 3), [(3, np.array([[0, 1, 2, 3]]), [4])]))
    assert tagged(data, data.cell_tags) == {4: (1, 0.25)}


def test_sub_communicator(read):
    comm = COMM.Split(COMM.rank % 2)
    data = read(box(2), comm)
    assert data.mesh.comm.size == comm.size
    assert_is_box(data, 2)
    comm.Free()


def test_flat_mesh_in_another_plane(read):
    sample = box(2)
    sample.points = sample.points[:, [0, 2, 1]] + [0, 3, 0]
    with pytest.warns(UserWarning, match=r"\(x, z\)"):
        assert_is_box(read(sample), 2)


def test_facets_of_no_cell_are_reported(read):
    sample = box(2)
    sample.entities.append((1, np.array([[0, 8]]), [1]))
    with pytest.warns(UserWarning, match="1 tagged lines are not part of any cell"):
        assert_is_box(read(sample), 2)


def test_unsuitable_meshes(read):
    square, cube = box(2), box(3)
    cases = {
        "manifold.*Physical Volume": Sample(cube.points, cube.entities[:-2]),
        "no triangles or tetrahedra": Sample(square.points, square.entities[:-2]),
        "NaN": Sample(np.where(square.points == 1, np.nan, square.points), square.entities),
        "same vertex twice": Sample(square.points, [(2, np.array([[0, 1, 1]]), [])]),
        "overlap": Sample(square.points, [(2, np.array([[0, 1, 3], [0, 1, 4], [0, 1, 5]]), [])]),
    }
    for cause, sample in cases.items():
        with pytest.raises(ValueError, match=cause):
            read(sample)


@pytest.mark.parametrize("form", FORMATS)
def test_truncated_files(read, form):
    data = gmsh_bytes(box(2), *form)
    for length in (15, data.index(b"$Nodes") + 40, data.index(b"$Elements"), len(data) - 30):
        with pytest.raises(ValueError, match=r"mesh\.msh.*truncated"):
            read(data[:length])


@pytest.mark.parametrize(
    ("form", "count", "claim"),
    [
        (FORMATS[0], b"$Nodes\n9", b"$Nodes\n9000000000000"),
        (FORMATS[1], b"$Nodes\n9", b"$Nodes\n9000000000000"),
        (FORMATS[2], b"$Nodes\n1 9", b"$Nodes\n1 9000000000000"),
        (FORMATS[3], struct.pack("<iQ", 0, 9), struct.pack("<iQ", 0, 2**60)),
    ],
)
def test_header_claims_too_many_nodes(read, form, count, claim):
    with pytest.raises(ValueError, match="claims more nodes than the file holds"):
        read(gmsh_bytes(box(2), *form).replace(count, claim))


def test_corrupt_files(read):
    data = gmsh_bytes(box(2), "2.2")
    cases = {
        "is empty": b"",
        "format 4.0 is not supported": data.replace(b"2.2 0 8", b"4.0 0 8"),
        "text other than numbers": data.replace(b"0.5", b"0,5"),
        "node 9, which": data.replace(b"\n9 1.0", b"\n99 1.0"),
        "node 8 twice": data.replace(b"\n9 1.0", b"\n8 1.0"),
        "more than its header says": data.replace(b"$Nodes\n9", b"$Nodes\n8"),
        "claims more elements": data.replace(b"$Elements\n", b"$Elements\n99999999"),
    }
    for cause, content in cases.items():
        with pytest.raises(ValueError, match=cause):
            read(content)


def test_missing_file(shared_path):
    with pytest.raises(ValueError, match=r"absent\.msh does not exist") as caught:
        read_mesh(shared_path / "absent.msh", COMM)
    assert isinstance(caught.value, FileNotFoundError)


def test_script_is_not_run(read, shared_path):
    trace = shared_path / "trace"
    with pytest.raises(ValueError, match="script is never run"):
        read(f'Printf("ran") > "{trace}";\nPoint(1) = {{0, 0, 0}};\n'.encode())
    assert not trace.exists()

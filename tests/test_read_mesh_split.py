"""Quadrilaterals, pyramids, prisms and hexahedra, which are split into simplices."""

from itertools import combinations

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import mesh
from dolfinx.io import XDMFFile
from scipy.spatial.transform import Rotation

import prstokes_fenicsx as prs
from flows import iterations, on_first_rank
from mesh_files import Sample, gmsh_bytes, size, tagged, write_meshio

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
# The corners of a square and of a cube, in Gmsh's order.
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
CUBE = np.vstack([np.c_[SQUARE, np.full(4, z)] for z in (0, 1)])
FACES = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def lattice(*counts):
    """The points of the unit square or cube, and its boxes in an array by their places."""
    dim, shape = len(counts), np.add(counts, 1)
    points = np.zeros((shape.prod(), 3))
    points[:, :dim] = np.array(list(np.ndindex(*shape))) / counts
    corners = np.array(list(np.ndindex(*counts)))[:, None] + (SQUARE if dim == 2 else CUBE)
    return points, np.ravel_multi_index(corners.T, shape).T.reshape(*counts, -1)


def shuffled(sample, seed=0):
    """The sample with its points in a random order."""
    order = np.random.default_rng(seed).permutation(len(sample.points))
    entities = [(dim, np.argsort(order)[rows], groups) for dim, rows, groups in sample.entities]
    return Sample(sample.points[order], entities, sample.names)


def mixture(dim):
    """The unit box in all shapes: cell groups 1 and 5 either side of x = 1/2, sides 1 and 2."""
    points, boxes = lattice(*[2] * dim)
    if dim == 2:
        triangles = boxes[1, 1][[[0, 1, 2], [0, 2, 3]],]
        cells = [(boxes[0], 1), (boxes[1, :1], 5), (triangles, 5)]
        facets = [(boxes[0][:, [0, 3]], 1), (boxes[1][:, [1, 2]], 2)]
    else:
        points = np.vstack([points, [0.75, 0.25, 0.25], [0.75, 0.25, 0.75]])
        lower, upper = (np.c_[boxes[1, 0, k][FACES,], np.full(6, 27 + k)] for k in (0, 1))
        prisms = boxes[1, 1][:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
        tetrahedra = upper[1][[[0, 1, 2, 4], [0, 2, 3, 4]],]
        pyramids = np.vstack([lower, np.delete(upper, 1, axis=0)])
        cells = [(boxes[0].reshape(-1, 8), 1), (prisms, 5), (pyramids, 5), (tetrahedra, 5)]
        facets = [(boxes[i].reshape(-1, 8)[:, FACES[f]], i + 1) for i, f in ((0, 5), (1, 3))]
    entities = [(dim - 1, rows, [group]) for rows, group in facets]
    return shuffled(Sample(points, entities + [(dim, rows, [group]) for rows, group in cells]))


def corners(msh, dim, entities):
    return msh.geometry.x[mesh.entities_to_geometry(msh, dim, entities).reshape(-1, dim + 1)]


def measure(msh, dim, entities):
    """The length, area or volume of the owned ones among some entities."""
    x = corners(msh, dim, entities[entities < msh.topology.index_map(dim).size_local])
    edges = x[:, 1:] - x[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / [1, 1, 2, 6][dim]
    return round(msh.comm.allreduce(float(sizes.sum())), 9)


def surface(msh):
    """The size of the boundary, which includes any crack between cells."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    return measure(msh, tdim - 1, mesh.exterior_facet_indices(msh.topology))


def cell_corners(msh):
    """The corners of all cells, on all ranks."""
    owned = msh.topology.index_map(msh.topology.dim).size_local
    return np.vstack(msh.comm.allgather(msh.geometry.x[msh.geometry.dofmaps[0][:owned]]))


def assert_is_split_box(data, dim):
    msh = data.mesh
    assert (size(data)[3], surface(msh)) == (1, 2 * dim)
    facets = tagged(data, data.facet_tags)
    assert [facets[tag][1] for tag in (1, 2)] == [0, 1]
    assert [measure(msh, dim - 1, data.facet_tags.find(tag)) for tag in (1, 2)] == [1, 1]
    assert [measure(msh, dim, data.cell_tags.find(tag)) for tag in (1, 5)] == [0.5, 0.5]
    assert corners(msh, dim, data.cell_tags.find(1))[..., 0].max(initial=0) <= 0.5


def read_split(path, *arguments, comm=COMM, **options):
    with pytest.warns(UserWarning, match="were split into"):
        return prs.read_mesh(path, comm, *arguments, **options)


@pytest.fixture
def write(shared_path):
    def write_gmsh(sample, *form):
        on_first_rank((shared_path / "mesh.msh").write_bytes, gmsh_bytes(sample, *form))
        return shared_path / "mesh.msh"

    return write_gmsh


@pytest.mark.parametrize(
    ("dim", "version", "words"),
    [
        (2, "4.1", "its 3 quadrilaterals were split into triangles"),
        (3, "2.2", "its 11 pyramids and 4 prisms and 4 hexahedra were split into tetrahedra"),
    ],
)
def test_cells_in_several_groups_count_once(write, dim, version, words):
    sample = mixture(dim)
    assert_is_split_box(read_split(write(sample, version)), dim)
    sample.entities[2][2].append(7)
    with pytest.warns(UserWarning, match=words):
        data = prs.read_mesh(write(sample, version), COMM)
    assert (size(data)[3], data.cell_names) == (1, {"1": (8,), "7": (8,)})


@pytest.mark.parametrize(
    ("dim", "suffix"),
    [
        *((3, suffix) for suffix in ("xdmf", "vtu", "vtk", "mesh", "meshb", "vol", "avs", "bdf")),
        *((2, suffix) for suffix in ("xdmf", "vtu", "mesh")),
    ],
)
def test_formats(shared_path, dim, suffix):
    path = shared_path / f"box.{suffix}"
    name = "nastran:ref" if suffix == "bdf" else "name_to_read"
    on_first_rank(write_meshio, path, mixture(dim), [dim - 1, dim], name)
    assert_is_split_box(read_split(path), dim)


def test_facets_in_files_with_other_numbers(shared_path):
    sample, paths = mixture(3), [shared_path / name for name in ("a.vtu", "b.vtu", "both.xdmf")]
    on_first_rank(write_meshio, shared_path / "box.xdmf", sample, [3])
    other = shuffled(sample, seed=1)
    sides = [
        (2, np.roll(rows, 1, axis=1)[:, ::-1], groups) for _, rows, groups in other.entities[:2]
    ]
    for path, entities in zip(paths, (sides[:1], sides[1:], sides), strict=True):
        on_first_rank(write_meshio, path, Sample(other.points, entities), [2])
    for facets in paths[:2], paths[2]:
        assert_is_split_box(read_split(shared_path / "box.xdmf", facets), 3)


@pytest.mark.parametrize("dim", [2, 3])
def test_xdmf_of_dolfinx(shared_path, dim):
    if dim == 2:
        msh = mesh.create_unit_square(COMM, 4, 3, mesh.CellType.quadrilateral)
    else:
        msh = mesh.create_unit_cube(COMM, 4, 2, 3, mesh.CellType.hexahedron)
    msh.topology.create_connectivity(dim - 1, dim)
    with XDMFFile(COMM, shared_path / "box.xdmf", "w") as file:
        file.write_mesh(msh)
        for of, marker, right in (
            (dim - 1, lambda x: x[0] % 1 == 0, 2),
            (dim, lambda x: x[0] < 2, 5),
        ):
            found = mesh.locate_entities(msh, of, marker)
            left = mesh.compute_midpoints(msh, of, found)[:, 0] < 0.5
            tags = mesh.meshtags(msh, of, found, np.where(left, 1, right).astype(np.int32))
            tags.name = f"tags{of}"
            file.write_meshtags(tags, msh.geometry)
    assert_is_split_box(read_split(shared_path / "box.xdmf"), dim)


def test_xdmf_with_a_grid_for_each_shape(shared_path):
    points = '<Geometry GeometryType="XY"><DataItem Dimensions="5 2">0 0 1 0 1 1 0 1 2 0</DataItem>'
    grids = "".join(
        f'<Grid>{points}</Geometry><Topology TopologyType="{kind}">'
        f'<DataItem Dimensions="1 {len(nodes.split())}">{nodes}</DataItem></Topology></Grid>'
        for kind, nodes in (("Triangle", "1 4 2"), ("Quadrilateral", "0 1 2 3"))
    )
    on_first_rank((shared_path / "a.xdmf").write_text, f"<Xdmf><Domain>{grids}</Domain></Xdmf>")
    assert size(read_split(shared_path / "a.xdmf")) == (2, 2, 3, 1.5)


def test_hdf5_of_legacy_dolfin(shared_path):
    """A value collection states no shape, and lists a quadrilateral's vertices row by row."""
    points, boxes = lattice(2, 1, 1)
    cells = boxes.reshape(-1, 8)

    def write_file():
        with h5py.File(shared_path / "box.h5", "w") as file:
            for name in "mesh", "domains":
                file[f"{name}/coordinates"], file[f"{name}/topology"] = points, cells
                file[f"{name}/topology"].attrs["celltype"] = np.bytes_("hexahedron")
            file["domains/values"], file["sides/values"] = [1, 5], [[1], [2]]
            file["sides/topology"] = [cells[0, [0, 3, 4, 7]], cells[1, [1, 2, 5, 6]]]
            file["sides"].attrs["dimension"] = 2

    on_first_rank(write_file)
    assert_is_split_box(read_split(shared_path / "box.h5"), 3)


@pytest.mark.parametrize(("dim", "kind"), [(2, 8), (3, 11)])
def test_pixels_and_voxels_of_vtk(shared_path, dim, kind):
    def array(name, values):
        return f'<DataArray type="Int32" Name="{name}">{" ".join(map(str, values))}</DataArray>'

    points = np.array(list(np.ndindex(2, 2, 2)))[: 2**dim, ::-1]
    cells = array("connectivity", range(2**dim)) + array("offsets", [2**dim])
    text = (
        f'<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="{2**dim}" NumberOfCells="1">'
        f"<Points>{array('', points.ravel())}</Points>"
        f"<Cells>{cells}{array('types', [kind])}</Cells></Piece></VTKFile>"
    )
    on_first_rank((shared_path / "a.vtu").write_text, text)
    data = read_split(shared_path / "a.vtu")
    assert (size(data)[3], surface(data.mesh)) == (1, 2 * dim)


@pytest.mark.parametrize("dim", [2, 3])
def test_second_order(write, dim):
    sample = mixture(dim)
    nodes = {(1, 2): 3, (2, 3): 6, (2, 4): 9, (3, 4): 10, (3, 5): 14, (3, 6): 18, (3, 8): 20}
    entities = []
    for of, rows, groups in sample.entities:
        more = np.full((len(rows), nodes[of, len(rows.T)] - len(rows.T)), len(sample.points))
        entities.append((of, np.hstack([rows, more]), groups))
    path = write(Sample(np.vstack([sample.points, [9, 9, 9]]), entities))
    with pytest.warns(UserWarning, match="were straightened"):
        assert_is_split_box(read_split(path), dim)


def test_hexahedra_that_repeat_vertices(write):
    """Tecplot, FLAC3D and Abaqus store prisms and pyramids so, with any vertices repeated."""
    sample = mixture(3)
    layouts = {5: [0, 1, 2, 3, 4, 4, 4, 4], 6: [0, 1, 4, 3, 2, 2, 5, 5]}
    sample.entities[3:5] = [
        (3, rows[:, layouts[len(rows.T)]], g) for _, rows, g in sample.entities[3:5]
    ]
    assert_is_split_box(read_split(write(sample)), 3)


def test_the_split_does_not_depend_on_ranks_or_numbers(write):
    found = []
    for comm, seed in (COMM, 1), (MPI.COMM_SELF, 2):
        msh = read_split(write(shuffled(mixture(3), seed)), comm=comm).mesh
        found.append({frozenset(map(tuple, x)) for x in cell_corners(msh)})
    assert found[0] == found[1]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("middle", [0.5, 0.3])
def test_flat_and_reflex_corners_are_cut_through(write, dim, middle):
    for turn in 0, 1:
        dart = np.array([[0, 0], [1, 0], [middle, middle], [0, 1]]) @ [np.eye(2), -np.eye(2)][turn]
        points = np.vstack([np.c_[dart * [1, -1], np.full(4, z)] for z in range(dim - 1)])
        data = read_split(write(Sample(points, [(dim, np.arange(2**dim)[None], [])])))
        assert size(data)[2:] == (2 if dim == 2 else 6, middle)


def glacier(prisms, n=6, layers=3):
    """Periodic ice of 20 km, in layers of 1 m on a rough bed, with leaning, scattered columns."""
    points, boxes = lattice(n, n, layers)
    i, j, k = np.rint(points * [n, n, layers]).astype(int).T
    noise = np.random.default_rng(0).uniform(-1, 1, (n, n, 5))[i % n, j % n]
    noise[:, 0] *= i % n > 0
    noise[:, 1] *= j % n > 0
    x = np.c_[20e3 * (points[:, :2] + 0.25 / n * noise[:, :2]), 300 * noise[:, 2] + k]
    x[:, :2] += 0.5 * k[:, None] * noise[:, 3:]
    hexahedra, wedges = boxes[:, prisms:].reshape(-1, 8), boxes[:, :prisms].reshape(-1, 8)
    wedges = wedges[:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    return shuffled(Sample(x, [(3, rows, []) for rows in (hexahedra, wedges) if len(rows)]))


def shortest_edges(msh):
    ends = cell_corners(msh)[:, list(combinations(range(4), 2))]
    return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).min(axis=1)


@pytest.mark.parametrize("prisms", [0, 3, 6])
def test_periodic_sides_match(write, prisms):
    msh = read_split(write(glacier(prisms))).mesh
    assert shortest_edges(msh).max() < 2
    joined = prs.periodic_mesh(msh, [(20e3, 0, 0), (0, 20e3, 0)]).mesh
    joined.topology.create_connectivity(2, 3)
    assert COMM.allreduce(len(mesh.exterior_facet_indices(joined.topology))) == 4 * 6 * 6


def test_thin_warped_cells_keep_their_layer_in_any_direction(write):
    """Top and bottom are twisted against each other, so their lowest corners often differ."""
    saddle = np.c_[SQUARE - 0.5, [0.2, -0.2, 0.2, -0.2]]
    top = saddle + np.c_[0.03 * saddle[:, 1], -0.03 * saddle[:, 0], np.full(4, 0.05)]
    turns = Rotation.random(300, random_state=0).as_matrix()
    points = np.vstack([saddle, top]) @ turns + 3 * np.arange(300)[:, None, None]
    sample = Sample(1e-3 * points.reshape(-1, 3), [(3, np.arange(2400).reshape(-1, 8), [])])
    assert shortest_edges(read_split(write(shuffled(sample))).mesh).max() < 6e-5


def test_cells_that_cannot_be_split(write):
    points, boxes = lattice(1, 1, 1)
    cube = boxes.reshape(1, 8)

    def capped(*triangles):
        cells = [(3, cube, []), (3, np.c_[cube[0, triangles], [8, 8]], [])]
        return write(Sample(np.vstack([points, [0.5, 0.5, 2]]), cells))

    assert size(read_split(capped([4, 5, 6], [4, 6, 7])))[2] == 8
    with pytest.raises(ValueError, match="meets triangular ones.*Remesh with pyramids"):
        prs.read_mesh(capped([5, 6, 7], [5, 7, 4]), COMM)
    for x, rows in (points, cube[:, [0, 1, 2, 3, 5, 4, 7, 6]]), (points * [1, 1, 0], cube):
        with pytest.raises(ValueError, match=r"cell at \[0.5, 0.5, .*flat or twisted"):
            prs.read_mesh(write(Sample(x, [(3, rows, [])])), COMM)


def test_tags_on_points_that_the_file_lacks(shared_path):
    sample = mixture(3)
    sample.entities[0][1][0, 0] = 99
    on_first_rank(write_meshio, shared_path / "box.xdmf", sample, [2, 3])
    with pytest.raises(ValueError, match="a tag refers to a point that is not among the file's 29"):
        prs.read_mesh(shared_path / "box.xdmf", COMM)


@pytest.mark.study
def test_poiseuille_flow_in_a_pipe_with_layers(write):
    """A vessel in SI units, with prisms on its axis and hexahedra of up to 100:1 at its wall."""
    radius, length, sectors, viscosity = 2e-3, 1e-2, 24, 3.5e-3
    radii = radius * np.array([0, 0.3, 0.6, 0.85, 0.95, 0.985, 0.995, 1])
    points, boxes = lattice(len(radii) - 1, sectors, 8)
    ring, sector, layer = np.rint(points * boxes.shape[:3]).astype(int).T
    angles = 2 * np.pi * sector / sectors
    x = np.c_[radii[ring] * np.cos(angles), radii[ring] * np.sin(angles), length * points[:, 2]]
    same = (ring * (sectors + 1) + sector % sectors * (ring > 0)) * 9 + layer
    msh = read_split(write(shuffled(Sample(x, [(3, same[boxes.reshape(-1, 8)], [])])))).mesh
    inlet, outlet = (lambda x: x[2] < 1e-9), (lambda x: x[2] > length - 1e-9)
    bcs = [prs.Pressure(10.0, on=inlet), prs.Pressure(0.0, on=outlet)]
    law = prs.Newtonian(viscosity)
    solution = prs.StokesProblem(
        msh, law, method="conforming", bcs=bcs, preconditioner="amg"
    ).solve()
    area = sectors / 2 * radius**2 * np.sin(2 * np.pi / sectors)
    poiseuille = area**2 * 10.0 / (8 * np.pi * viscosity * length)
    assert solution.flux(outlet) == pytest.approx(poiseuille, rel=2e-3)
    assert iterations(solution) <= 15 * len(solution.history)

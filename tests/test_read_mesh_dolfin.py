"""The XML and HDF5 files of legacy DOLFIN."""

import gzip
from itertools import combinations

from mpi4py import MPI

import h5py
import numpy as np
import pytest

from flows import on_first_rank
from mesh_files import assert_is_box, box, grouped_elements, tagged, write_meshio
from prstokes_fenicsx import read_mesh

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
SHAPES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def local_facets(cell):
    """The facets of a cell in DOLFIN's order, in which the first lacks the lowest vertex."""
    return list(combinations(sorted(cell), len(cell) - 1))[::-1]


def facet_groups(dim, n=2):
    facets, groups = grouped_elements(box(dim, n), dim - 1)
    return {tuple(sorted(facet)): group for facet, group in zip(facets, groups, strict=True)}


def marks(dim, of):
    """The rows (cell, local number, group) for the cells or the facets of the box."""
    cells, groups = grouped_elements(box(dim), dim)
    if of == dim:
        return [(cell, 0, group) for cell, group in enumerate(groups)]
    marked = facet_groups(dim)
    return [
        (number, local, marked[facet])
        for number, cell in enumerate(cells)
        for local, facet in enumerate(local_facets(cell))
        if facet in marked
    ]


def table(tag, row_tag, columns, rows, attributes=""):
    lines = [" ".join(f'{k}="{v}"' for k, v in zip(columns, row, strict=False)) for row in rows]
    body = "".join(f"<{row_tag} {line}/>\n" for line in lines)
    return f'<{tag} {attributes} size="{len(lines)}">\n{body}</{tag}>\n'


def collection(dim, of):
    columns, attributes = ("cell_index", "local_entity", "value"), f'type="uint" dim="{of}"'
    return table("mesh_value_collection", "value", columns, marks(dim, of), attributes)


def by_index(of, values):
    attributes = f'type="uint" dim="{of}"'
    return table("mesh_function", "entity", ("index", "value"), enumerate(values), attributes)


def mesh_xml(dim, domains="", n=2):
    """The box, with its rows and the vertices of its cells in reverse order."""
    points = [(i, *x[:dim]) for i, x in enumerate(box(dim, n).points)]
    cells = [(i, *cell[::-1]) for i, cell in enumerate(grouped_elements(box(dim, n), dim)[0])]
    return (
        f'<mesh celltype="{SHAPES[dim]}" dim="{dim}">\n'
        + table("vertices", "vertex", ("index", *"xyz"), points[::-1])
        + table("cells", SHAPES[dim], ("index", "v0", "v1", "v2", "v3"), cells[::-1])
        + f"<domains>{domains}</domains></mesh>"
    )


@pytest.fixture
def write(shared_path):
    def write_xml(name, body):
        text = f'<?xml version="1.0"?>\n<dolfin xmlns:dolfin="urn:dolfin">{body}</dolfin>'.encode()
        path = shared_path / name
        on_first_rank(path.write_bytes, gzip.compress(text) if name.endswith("gz") else text)
        return path

    return write_xml


@pytest.mark.parametrize(("dim", "name"), [(2, "mesh.xml"), (3, "mesh.xml.gz")])
def test_markers_in_the_mesh(write, dim, name):
    path = write(name, mesh_xml(dim, collection(dim, dim - 1) + collection(dim, dim)))
    assert_is_box(read_mesh(path, COMM), dim)


def test_markers_beside_the_mesh(write):
    write("mesh_facet_region.xml", f"<mesh_function>{collection(3, 2)}</mesh_function>")
    write("mesh_physical_region.xml.gz", by_index(3, grouped_elements(box(3), 3)[1]))
    assert_is_box(read_mesh(write("mesh.xml", mesh_xml(3)), COMM), 3)


@pytest.mark.parametrize(("dim", "order"), [(2, sorted), (3, sorted), (2, list), (3, list)])
def test_markers_by_facet_number(write, dim, order):
    cells, marked = grouped_elements(box(dim, 3), dim)[0], facet_groups(dim, 3)
    facets = order(dict.fromkeys(facet for cell in cells for facet in local_facets(cell)))
    markers = write("sides.xml", by_index(dim - 1, [marked.get(facet, 0) for facet in facets]))
    data = read_mesh(write("mesh.xml", mesh_xml(dim, n=3)), COMM, facets=markers)
    found, side = tagged(data, data.facet_tags), 3 if dim == 2 else 18
    assert (found[1], found[2]) == ((side, 0), (side, 1))


def test_unclear_facet_numbers(write):
    markers = write("sides.xml", by_index(1, range(16)))
    with pytest.warns(UserWarning, match="unclear which numbering"):
        read_mesh(write("mesh.xml", mesh_xml(2)), COMM, facets=markers)


def test_unsuitable_xml(write, shared_path):
    text = mesh_xml(2, collection(2, 1))
    cases = {
        "claims 9000000000000 entries, but holds 9": text.replace('"9"', '"9000000000000"'),
        "do not run from 0 to 8": text.replace('vertex index="8"', 'vertex index="7"'),
        "<vertex> in line 5 needs numbers": text.replace("0.5", "0,5"),
        "marks cells that the mesh lacks": text.replace('cell_index="1"', 'cell_index="8"'),
        "a cell of 3 vertices lacks": text.replace('local_entity="2"', 'local_entity="3"'),
        "quadrilaterals": text.replace('"triangle"', '"quadrilateral"'),
        "XML is truncated": text[:300],
        "without a mesh.*facets=": collection(2, 1),
    }
    for cause, body in cases.items():
        with pytest.raises(ValueError, match=cause):
            read_mesh(write("mesh.xml", body), COMM)
    with pytest.raises(ValueError, match=r"sides\.xml.*2 values for 16 facets"):
        read_mesh(write("mesh.xml", text), COMM, write("sides.xml", by_index(1, [1, 2])))
    on_first_rank(write_meshio, shared_path / "mesh.xdmf", box(2), [2])
    with pytest.raises(ValueError, match="beside the DOLFIN XML mesh"):
        read_mesh(shared_path / "mesh.xdmf", COMM, write("sides.xml", collection(2, 1)))


def write_hdf5(path, dim, functions=(), collections=()):
    """The box, with its cells out of order as after a parallel run, and markers as (name, dim)."""

    def add(name, of, order=slice(None)):
        rows, groups = grouped_elements(box(dim), of)
        file[f"{name}/coordinates"] = box(dim).points[:, :dim]
        file[f"{name}/topology"] = rows[order]
        file[f"{name}/topology"].attrs["celltype"] = np.bytes_(SHAPES[of])
        return groups.astype(np.uint64)

    with h5py.File(path, "w") as file:
        order = np.random.default_rng(0).permutation(8 if dim == 2 else 48)
        add("mesh", dim, order)
        file["mesh/cell_indices"] = order
        file["u/vector_0"] = file["u/cells"] = order
        for name, of in functions:
            file[f"{name}/values"] = add(name, of)
        for name, of in collections:
            columns = np.array(marks(dim, of), dtype=np.uint64).T
            for key, column in zip(("cells", "entities", "values"), columns, strict=True):
                file[f"{name}/{key}"] = column
            file[name].attrs["dimension"] = of


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["functions", "collections"])
def test_hdf5(shared_path, dim, kind):
    path, markers = shared_path / "mesh.msh.h5", [("boundaries", dim - 1), ("domains", dim)]
    on_first_rank(write_hdf5, path, dim, **{kind: markers})
    assert_is_box(read_mesh(path, COMM), dim)


def test_hdf5_with_two_sets_of_markers(shared_path):
    path = shared_path / "mesh.h5"
    on_first_rank(write_hdf5, path, 2, [("a", 1), ("b", 1), ("c", 2)])
    with pytest.warns(UserWarning, match=r"\['a', 'b'\].*facet_data="):
        read_mesh(path, COMM)
    assert_is_box(read_mesh(path, COMM, facet_data="b"), 2)
    on_first_rank(lambda: path.write_bytes(path.read_bytes()[:-100]))
    with pytest.raises(ValueError, match="truncated"):
        read_mesh(path, COMM)

"""Abaqus input files: parts, instances, sets and surfaces."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import mesh

from flows import on_first_rank
from mesh_files import box, facets_by_name, grouped_elements, size, tagged
from prstokes_fenicsx import read_mesh

pytestmark = pytest.mark.parallel

COMM = MPI.COMM_WORLD
LEFT = "*Elset, elset=_S3, internal\n2,\n*Surface, type=ELEMENT, name=inlet\n_S3, S3\n"


def square(x=0, kind="CPS3"):
    nodes = f"*Node\n1, {x}, 0\n2, {x + 1}, 0\n3, {x + 1}, 1\n4, {x}, 1\n"
    return nodes + f"*Element, type={kind}\n1, 1, 2, 3\n2, 1, 3, 4\n"


def part(name, body):
    return f"*Part, name={name}\n{body}*End Part\n"


def assembly(*instances, rest=""):
    lines = (f"*Instance, name=I{i}, part={s}\n*End Instance\n" for i, s in enumerate(instances))
    return f"*Assembly, name=All\n{''.join(lines)}{rest}*End Assembly\n"


def bounds(data):
    x = np.vstack(COMM.allgather(data.mesh.geometry.x[:, :2])).round(9)
    return [x.min(axis=0).tolist(), x.max(axis=0).tolist()]


def cells_by_name(data):
    found = tagged(data, data.cell_tags)
    return {name: found[tag] for name, tag in data.cell_names.items()}


@pytest.fixture
def read(shared_path):
    def write_and_read(text, **others):
        for name, content in {"a": text, **others}.items():
            on_first_rank((shared_path / f"{name}.inp").write_bytes, content.encode())
        return read_mesh(shared_path / "a.inp", COMM)

    return write_and_read


@pytest.mark.parametrize(
    "text",
    [
        square(kind="CPE3"),
        square().replace("\n3, ", "\n*Node\n3, "),
        square().replace(", 0\n", "\n").replace("4, 0, 1", "4,, 1.D0, 0, 0, 0, 1"),
        square(kind="dc2d3").replace("\n", ",\r\n\r\n** *Node\r\n"),
        square()
        .replace("*Element, ", "*Heading\n5, 6\n*ELEMENT ,\n ")
        .replace(", 3, 4", ",\n3, 4"),
        part("A", square()) + "*System\n*Step\n*Node Output\nU\n*Element Output\nS\n*End Step",
        part("A", "") + assembly("A\n" + square(), rest="*Node\n1, 9, 9, 9\n"),
    ],
    ids=["type", "two lists", "fields", "commas", "continued", "no assembly", "in the instance"],
)
def test_sound_files(read, text):
    data = read(text)
    assert (size(data), bounds(data)) == ((2, 2, 2, 1), [[0, 0], [1, 1]])


def test_parts_and_instances(read):
    a, b = part("A", square()), part("B", square(3))
    assert bounds(read(a + b + assembly("a", "B"))) == [[0, 0], [4, 1]]
    data = read(a + assembly("A\n5, 0, 0", "A\n8, 0, 0"))
    assert (size(data)[2], bounds(data)) == (4, [[5, 0], [9, 1]])
    # It is shifted first, and then turned about the vertical through (1, 0).
    assert bounds(read(a + assembly("A\n5, 0, 0\n1, 0, 0, 1, 0, 2, 90."))) == [[0, 4], [1, 5]]


def test_sets_of_lines(read):
    lines = (
        "*Element, type=T2D2, elset=inlet\n3, 4, 1\n*Element, type=T2D2, elset=outlet\n4, 2, 3\n"
    )
    assert facets_by_name(read(square() + lines)) == {"inlet": (1, 0), "outlet": (1, 1)}


@pytest.mark.parametrize("nodes", ["4, 5, 1", "4, 1, 5"], ids=["Abaqus", "meshio"])
def test_lines_with_a_middle_node(read, nodes):
    text = f"{square()}*Node\n5, 0, 0.5\n*Element, type=T2D3, elset=inlet\n3, {nodes}\n"
    assert facets_by_name(read(text)) == {"inlet": (1, 0)}


def test_sets_of_sets_ranges_and_additions(read):
    sets = '*Elset, elset=a\n1\n*Elset, elset=b, generate\n2, 9\n*Elset, elset="all, too"\nA, b\n'
    data = read(square() + sets + "*Elset, elset=c\n1\n*Elset, elset=C\n2\n")
    found = tagged(data, data.cell_tags)
    counts = {name: [found[tag] for tag in tags] for name, tags in data.cell_names.items()}
    lower, upper = (1, round(2 / 3, 9)), (1, round(1 / 3, 9))
    assert [counts["a"], counts["b"]] == [[lower], [upper]]
    assert counts["all, too"] == counts["c"] == [lower, upper]


def test_groups_of_instances(read):
    data = read(square() + LEFT)
    assert (facets_by_name(data), data.cell_names) == ({"inlet": (1, 0)}, {})
    rest = "*Elset, elset=first, instance=I1\n1\n*Elset, elset=second\nI0.2\n"
    rest += "*Surface, name=outlet\nfirst, S2\nI0.1, S2\n"
    data = read(part("A", square() + LEFT) + assembly("A", "A\n4, 0, 0", rest=rest))
    assert facets_by_name(data) == {"I0.inlet": (1, 0), "I1.inlet": (1, 4), "outlet": (2, 3)}
    assert cells_by_name(data) == {"first": (1, 4.666666667), "second": (1, 0.333333333)}


@pytest.mark.filterwarnings("ignore:.*were split into")
@pytest.mark.parametrize(
    ("kind", "corners", "centres"),
    [
        ("CPS4R", "00 60 66 06", "30 63 36 03"),
        ("C3D4", "000 600 060 006", "220 202 222 022"),
        ("C3D6", "000 600 060 006 606 066", "220 226 303 333 033"),
        ("C3D8R", "000 600 660 060 006 606 666 066", "330 336 303 633 363 033"),
    ],
)
def test_faces_by_number(read, kind, corners, centres):
    numbers = range(1, len(corners.split()) + 1)
    nodes = "".join(f"{n}, {', '.join(x)}\n" for n, x in zip(numbers, corners.split(), strict=True))
    faces = range(1, len(centres.split()) + 1)
    surfaces = "".join(f"*Surface, name=f{face}\n7, S{face}\n" for face in faces)
    data = read(f"*Node\n{nodes}*Element, type={kind}\n7, {str([*numbers])[1:-1]}\n{surfaces}")
    msh, tags = data.mesh, data.facet_tags
    for face, centre in zip(faces, centres.split(), strict=True):
        facets = tags.find(data.names[f"f{face}"])
        facets = facets[facets < msh.topology.index_map(tags.dim).size_local]
        x = np.vstack(COMM.allgather(mesh.compute_midpoints(msh, tags.dim, facets)))
        assert x.mean(axis=0)[: len(centre)] == pytest.approx([int(digit) for digit in centre])


def test_included_files(read):
    nodes, elements = square().removeprefix("*Node\n").split("*Element, type=CPS3\n")
    text = '*Node\n*Include, input="n.inp"\n*Element, type=S3, input=e.inp\n*INCLUDE,INPUT=s.inp'
    assert facets_by_name(read(text, n=nodes, e=elements, s=LEFT)) == {"inlet": (1, 0)}


def test_as_meshio_writes_it(shared_path):
    (facets, sides), (cells, _) = (grouped_elements(box(3), dim) for dim in (2, 3))
    sets = {"inlet": [np.flatnonzero(sides == 1), []], "outlet": [np.flatnonzero(sides == 2), []]}
    sets = {name: [np.array(part, dtype=int) for part in parts] for name, parts in sets.items()}
    written = meshio.Mesh(box(3).points, [("triangle", facets), ("tetra", cells)], cell_sets=sets)
    on_first_rank(written.write, shared_path / "a.inp")
    data = read_mesh(shared_path / "a.inp", COMM)
    assert (data.names, size(data)) == ({"inlet": 1, "outlet": 2}, (3, 3, 48, 1))
    assert facets_by_name(data) == {"inlet": (8, 0), "outlet": (8, 1)}


def test_what_is_left_out_is_named(read):
    a = part("A", square())
    cases = {
        r"parts \['b'\] have no instance": a + part("B", square(3)) + assembly("A"),
        "'I0' and 'I1' may touch": a + assembly("A", "A\n1, 0, 0"),
        r"\*End Assembly is missing": a + assembly("A").removesuffix("*End Assembly\n"),
        r"node sets \['inlet'\]": square() + "*Nset, nset=inlet\n1, 4\n",
        "'s' was left out: it has type=NODE": square() + "*Surface, name=s, type=NODE\n1\n",
        "'s' was left out: it has the free faces": square() + "*Surface, name=s\n1,\n",
        "the face S4 of triangles": square() + "*Surface, name=s\n1, S4\n",
        "'s' lists 1 elements that the file lacks": square() + "*Elset, elset=s\n1, 3\n",
        r"\*Tie joins nothing": square() + "*Tie, name=t\na, b\n",
    }
    for cause, text in cases.items():
        with pytest.warns(UserWarning, match=cause):
            assert size(read(text))[2] in (2, 4)


def test_what_is_refused_is_named(read):
    cases = {
        r"\*NGEN is not supported": square() + "*Ngen\n1, 4\n",
        r"\*SYSTEM is not supported": "*System\n1, 0, 0\n" + square(),
        "system=C is not supported": square().replace("*Node", "*Node, system=C"),
        "element type COH2D4 is not supported": square(kind="COH2D4"),
        "CPS3 have 3 nodes.*truncated": square()[:-4],
        "node 5, which": part("A", square().replace("3, 4\n", "3, 5\n")) + assembly("A"),
        "infinite": square().replace("4, 0, 1", "4, inf, 1"),
        "node 1 twice": square() + square(3),
        "two elements have the same number": square().replace("\n2, 1, 3", "\n1, 1, 3") + LEFT,
        "the part 'b', which the file lacks": part("A", square()) + assembly("B"),
        "'s' refers to 't', which is not defined": square() + "*Elset, elset=s\nt\n",
        "a.inp includes itself": "*Include, input=a.inp\n",
        "b.inp does not exist": square() + "*Include, input=b.inp\n",
        "unpacks to more than": square() + "*Elset, elset=s, generate\n1, 999999999\n",
        r"no \*Node or no \*Element": "*Heading\n",
    }
    for cause, text in cases.items():
        with pytest.raises(ValueError, match=rf"a\.inp: .*{cause}"):
            read(text)

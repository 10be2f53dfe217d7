"""XDMF files as meshio and DOLFINx write them: which grids hold the mesh, and which its tags."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._parallel import Route, anywhere, on_all_ranks
from prstokes_fenicsx.io.elements import (
    NO_GROUP,
    SIMPLICES,
    Block,
    Contents,
    require_simplices,
    simplex_blocks,
    spread_blocks,
)
from prstokes_fenicsx.io.exchange import Integers
from prstokes_fenicsx.io.records import leading_run, read_bytes, whole, without_byte_order_mark
from prstokes_fenicsx.io.xdmf_arrays import Array, number_type

# The start of a topology's name, with its shape.
_SHAPES = {
    "polyvertex": "points",
    "polyline": "lines",
    "edge": "lines",
    "tri": "triangles",
    "tet": "tetrahedra",
    "quad": "quadrilaterals",
    "hex": "hexahedra",
    "wedge": "prisms",
    "pyramid": "pyramids",
    "polygon": "polygons",
    "polyhedron": "polyhedra",
}
# The codes in a mixed topology, with shape and nodes; 0 where the next number gives the nodes.
_CODES = {
    1: ("points", 0),
    2: ("lines", 0),
    3: ("polygons", 0),
    4: ("triangles", 3),
    5: ("quadrilaterals", 4),
    6: ("tetrahedra", 4),
    7: ("pyramids", 5),
    8: ("prisms", 6),
    9: ("hexahedra", 8),
    34: ("lines", 3),
    35: ("quadrilaterals", 9),
    36: ("triangles", 6),
    37: ("quadrilaterals", 8),
    38: ("tetrahedra", 10),
    39: ("pyramids", 13),
    40: ("prisms", 15),
    41: ("prisms", 18),
    48: ("hexahedra", 20),
    50: ("hexahedra", 27),
}
_TAG_NAME = re.compile("physical|name_to_read|tag|mark|region|domain|boundar|:ref", re.IGNORECASE)


@dataclass(frozen=True)
class _Grid:
    """Elements of one shape, or of several if it is "mixed", and their tags."""

    shape: str
    topology: Array
    tags: Array | None
    tag_name: str


def read_xdmf(path: Path, comm: MPI.Comm) -> Contents:
    """Parse the XML on rank 0, and read the arrays on all ranks."""
    outline = None
    with on_all_ranks(comm):
        if comm.rank == 0:
            outline = _parse(path)
    shared = comm.bcast(outline)
    geometry, grids, contents = outline or shared
    if geometry is not None:
        points = geometry.read(comm)
        contents.points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    for grid in grids:
        contents.blocks += _read_grid(comm, grid, contents.notes)
    return contents


def _parse(path: Path) -> tuple[Array | None, list[_Grid], Contents]:
    """The points and grids of the first mesh in the file, and contents with its names."""
    data = read_bytes(path)
    unmarked = without_byte_order_mark(data)
    parser = ElementTree.XMLParser(encoding="utf-8" if len(unmarked) != len(data) else None)
    try:
        root = ElementTree.fromstring(unmarked.lstrip(), parser)
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"the XML is truncated or corrupt ({error})") from None
    nodes = [node for node in root.iter("Grid") if node.find("Topology/DataItem") is not None]
    if root.tag != "Xdmf" or not nodes:
        raise ValueError("the file is XML, but not XDMF with a <Grid> that has a <Topology>")
    contents = Contents(np.empty((0, 3)), [], _names(root))
    source = nodes[0].findtext("Geometry/DataItem")
    grids = []
    for node in nodes:
        if node.findtext("Geometry/DataItem") not in (None, source):
            contents.notes.append("the file holds several meshes, and only the first was read")
            break
        grids.append(_parse_grid(node, path.parent, contents.notes))
    require_simplices(grid.shape for grid in grids if grid.shape != "mixed")
    tagged = [grid.shape for grid in grids if grid.tags is not None]
    if len(set(tagged)) < len(tagged):
        contents.notes.append("several sets of tags were merged: equal numbers are one group")
    geometry = nodes[0].find("Geometry")
    if geometry is None or source is None:
        return None, grids, contents
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    if layout not in ("XY", "XYZ"):
        raise ValueError(f"the GeometryType {layout!r} is not supported, only XY and XYZ")
    return Array.parse(geometry, path.parent, len(layout)), grids, contents


def _parse_grid(node: ElementTree.Element, folder: Path, notes: list[str]) -> _Grid:
    """Describe a ``<Grid>`` that has a topology."""
    topology = node.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), kind)
    if shape != "mixed" and shape not in _SHAPES.values():
        raise ValueError(f"the TopologyType {kind!r} is unknown; use triangles or tetrahedra")
    least = SIMPLICES.index(shape) + 1 if shape in SIMPLICES else 1
    columns = topology.findall("DataItem")[0].get("Dimensions", "").split()[1:]
    stated = re.search(r"\d+", " ".join([*columns, topology.get("NodesPerElement", ""), kind]))
    width = max(int(stated[0]), least) if stated and shape != "mixed" else least
    elements = Array.parse(topology, folder, width)
    attribute = _tag_attribute(node, shape, notes)
    if attribute is None:
        return _Grid(shape, elements, None, "")
    tags = Array.parse(attribute, folder, 1)
    if shape != "mixed" and tags.shape[0] != elements.shape[0]:
        raise ValueError(f"there are {tags.shape[0]} tags for {elements.shape[0]} {shape}")
    return _Grid(shape, elements, tags, attribute.get("Name", ""))


def _tag_attribute(
    node: ElementTree.Element, shape: str, notes: list[str]
) -> ElementTree.Element | None:
    """The attribute that holds the tags: by preference named like tags, or else of integers."""
    named = []
    integers: list[ElementTree.Element] = []
    reals: list[ElementTree.Element] = []
    for attribute in node.findall("Attribute[@Center='Cell']"):
        item, name = attribute.find("DataItem"), attribute.get("Name", "")
        if item is None or item.get("Dimensions", "").split()[1:] not in ([], ["1"]):
            continue
        if name == "gmsh:physical":
            return attribute
        if name.startswith("gmsh:"):
            continue
        if _TAG_NAME.search(name):
            named.append(attribute)
        else:
            (reals if number_type(item) == "Float" else integers).append(attribute)
    candidates = named or integers or reals[:1]
    if len(candidates) > 1:
        names = [attribute.get("Name") for attribute in candidates]
        notes.append(f"any of {names} could be the tags of the {shape}; the first was read")
    return candidates[0] if candidates else None


def _names(root: ElementTree.Element) -> dict[tuple[int, int], str]:
    """The group names, which meshio keeps as XML inside an ``<Information>``."""
    names = {}
    for information in root.iter("Information"):
        try:
            for entry in ElementTree.fromstring((information.text or "").strip()).iter("map"):
                names[int(entry.attrib["dim"]), int(entry.text or "")] = entry.attrib["key"]
        except (ElementTree.ParseError, KeyError, ValueError):
            continue  # Other programs keep other things there.
    return names


def _read_grid(comm: MPI.Comm, grid: _Grid, notes: list[str]) -> list[Block]:
    """This rank's share of the elements of a grid."""
    rows = grid.topology.read(comm)
    with on_all_ranks(comm):
        nodes = whole(rows, "<Topology>")
    groups = _read_tags(comm, grid, notes)
    if grid.shape != "mixed":
        corners = SIMPLICES.index(grid.shape) + 1
        groups = np.full(len(nodes), NO_GROUP) if groups is None else groups
        return [Block(nodes[:, :corners], groups, nodes.shape[1] > corners)]
    # Only a walk from the start tells where a record of a mixed topology begins.
    numbers = _gather(comm, nodes[:, 0])
    groups = None if groups is None else _gather(comm, groups)
    blocks = []
    with on_all_ranks(comm):
        blocks = _split_mixed(numbers, groups)
    return spread_blocks(comm, blocks)


def _read_tags(comm: MPI.Comm, grid: _Grid, notes: list[str]) -> Integers | None:
    """This rank's share of the tags of a grid, if it has any."""
    if grid.tags is None:
        return None
    values = grid.tags.read(comm)[:, 0]
    if anywhere(comm, (values != values.round()) | (abs(values) >= 2**31)):
        notes.append(f"the data {grid.tag_name!r} are not 32-bit integers, so not read as tags")
        return None
    groups = values.astype(np.int64)
    if grid.tag_name == "gmsh:physical":
        groups[groups == 0] = NO_GROUP
    return groups


def _gather(comm: MPI.Comm, values: Integers) -> Integers:
    """All values on rank 0, and none on the others."""
    return Route(comm, np.zeros(len(values), dtype=np.int64)).send(values)


def _split_mixed(numbers: Integers, groups: Integers | None) -> list[Block]:
    """Sort the records of a mixed topology by shape."""
    runs, count = [], 0
    while len(numbers):
        if int(numbers[0]) not in _CODES:
            raise ValueError(
                f"the mixed topology has the unknown cell type {numbers[0]}; "
                "use triangles or tetrahedra"
            )
        shape, nodes = _CODES[int(numbers[0])]
        head = 1 if nodes else 2
        nodes = nodes or int(numbers[1:2].sum())
        if not (2 if shape == "lines" else 1) <= nodes <= len(numbers) - head:
            raise ValueError("the mixed topology is truncated or corrupt")
        rows = leading_run(numbers, head + nodes, range(head))
        tags = np.full(len(rows), NO_GROUP) if groups is None else groups[count : count + len(rows)]
        runs.append((shape, rows[:, head:], tags))
        numbers, count = numbers[rows.size :], count + len(rows)
    if groups is not None and len(groups) != count:
        raise ValueError(f"there are {len(groups)} tags for {count} elements")
    return simplex_blocks(runs)

"""What a mesh file holds, whatever its format: points, blocks of elements and group names."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.rows import Integers, in_three_dimensions, spread
from prstokes_fenicsx._base.types import Reals, Table

NO_GROUP = int(np.iinfo(np.int64).min)
SIMPLICES = ("points", "lines", "triangles", "tetrahedra")


@dataclass(frozen=True)
class DataArray:
    """A number for each element of a block: perhaps tags, perhaps a field.

    Attributes:
        values: The numbers, as doubles.
        integer: Whether the file stores them as integers.
        foreign: Whether they may be meant for another mesh in the same file.
    """

    values: Reals
    integer: bool
    foreign: bool = False

    @classmethod
    def of(cls, values: npt.ArrayLike) -> DataArray:
        """The array with these values, whose type tells whether they are integers."""
        stored = np.asarray(values)
        return cls(stored.astype(np.float64).ravel(), stored.dtype.kind in "iub")


@dataclass
class Block:
    """Simplices of one dimension. One that lies in several groups has a row for each.

    Attributes:
        vertices: A row of positions in the list of points for each element.
        groups: The group of each element, or ``NO_GROUP``.
        curved: Whether the file gave further nodes, which were dropped.
        arrays: Data on the elements, by name, among which the groups may yet be found.
    """

    vertices: Integers
    groups: Integers
    curved: bool = False
    arrays: dict[str, DataArray] = field(default_factory=dict)

    @classmethod
    def without_groups(cls, nodes: Integers, dim: int, arrays: dict[str, DataArray]) -> Block:
        """The simplices of dimension ``dim`` with these nodes, of which the vertices come first."""
        groups = np.full(len(nodes), NO_GROUP)
        return cls(nodes[:, : dim + 1], groups, nodes.shape[1] > dim + 1, arrays)

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return int(self.vertices.shape[1]) - 1


@dataclass
class Contents:
    """A rank's part of a mesh file. All ranks list the same blocks, each with its own rows.

    Attributes:
        points: This rank's run of the points, with three coordinates each.
        blocks: The first block of the highest dimension holds the cells; others only add groups.
        names: The name of each named group, by its dimension and number.
        notes: What the user is to be warned of.
        dolfin_order: Whether the cells are in the order to which DOLFIN's XML markers refer.
    """

    points: npt.NDArray[np.float64]
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    dolfin_order: bool = False


def require_simplices(shapes: Iterable[str]) -> None:
    """Refuse the shapes of element that are not simplices, by name."""
    present = set(shapes)
    others = sorted(present.difference(SIMPLICES))
    if not others:
        return
    beside = [shape for shape in SIMPLICES[2:] if shape in present]
    mixed = f" mixed with {' and '.join(beside)}" if beside else ""
    raise ValueError(
        f"the mesh has {' and '.join(others)}{mixed}, but only triangles or tetrahedra are "
        "supported. Remesh with those alone: in Gmsh, remove every Recombine (also from Extrude) "
        "and set Mesh.RecombineAll = 0 and Mesh.SubdivisionAlgorithm = 0"
    )


def simplex_blocks(runs: list[tuple[str, Integers, Integers]]) -> list[Block]:
    """Join runs of elements, each as (shape, nodes, groups), into a block for each dimension."""
    require_simplices(shape for shape, nodes, _ in runs if len(nodes))
    blocks = []
    for dim, simplex in enumerate(SIMPLICES):
        found = [
            (nodes, groups) for shape, nodes, groups in runs if shape == simplex and len(nodes)
        ]
        if any(nodes.shape[1] <= dim for nodes, _ in found):
            raise ValueError(f"some {simplex} have too few nodes: it is truncated or corrupt")
        if found:
            vertices = np.vstack([nodes[:, : dim + 1] for nodes, _ in found], dtype=np.int64)
            curved = any(nodes.shape[1] > dim + 1 for nodes, _ in found)
            blocks.append(Block(vertices, np.concatenate([groups for _, groups in found]), curved))
    return blocks


def blocks_with_arrays(
    runs: list[tuple[str, Integers]], arrays: dict[str, DataArray]
) -> list[Block]:
    """Join runs of (shape, nodes) into blocks, and divide the arrays, which cover all runs."""
    starts = np.cumsum([0, *(len(nodes) for _, nodes in runs)])
    for name, array in arrays.items():
        if len(array.values) != starts[-1]:
            raise ValueError(f"{name!r} has {len(array.values)} values for {starts[-1]} elements")
    # The place of each element travels through the joining as if it were a group.
    blocks = simplex_blocks(
        [(shape, nodes, np.arange(*starts[i : i + 2])) for i, (shape, nodes) in enumerate(runs)]
    )
    for block in blocks:
        places, block.groups = block.groups, np.full(len(block.groups), NO_GROUP)
        block.arrays = {name: replace(a, values=a.values[places]) for name, a in arrays.items()}
    return blocks


def checked_points(points: npt.ArrayLike) -> Reals:
    """The points as doubles, with zeros for the coordinates that they lack."""
    given = np.asarray(points, dtype=np.float64)
    if given.ndim != 2 or given.shape[1] > 3:
        raise ValueError(f"the points have the shape {given.shape}: it is truncated or corrupt")
    return in_three_dimensions(given)


def parse_on_first_rank(comm: MPI.Comm, parse: Callable[[], Contents]) -> Contents:
    """Call ``parse`` on rank 0, and share what it returns among all ranks."""
    contents = Contents(np.empty((0, 3)), [])
    with on_all_ranks(comm):
        if comm.rank == 0:
            contents = parse()
    outline = comm.bcast(_map_rows(contents, lambda rows: rows[:0]))
    return _map_rows(contents if comm.rank == 0 else outline, lambda rows: spread(comm, rows))


def _map_rows(contents: Contents, change: Callable[[Table], Table]) -> Contents:
    """A copy in which ``change`` has been applied to every table."""
    blocks = []
    for block in contents.blocks:
        arrays = {name: replace(a, values=change(a.values)) for name, a in block.arrays.items()}
        blocks.append(Block(change(block.vertices), change(block.groups), block.curved, arrays))
    return replace(contents, points=change(contents.points), blocks=blocks)

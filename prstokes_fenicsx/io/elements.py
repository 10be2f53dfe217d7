"""What a mesh file holds, whatever its format: points, blocks of elements and group names."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from prstokes_fenicsx.io.exchange import Integers, spread

NO_GROUP = int(np.iinfo(np.int64).min)
SIMPLICES = ("points", "lines", "triangles", "tetrahedra")


@dataclass
class Block:
    """Simplices of one dimension. One that lies in several groups has a row for each.

    Attributes:
        vertices: A row of positions in the list of points for each element.
        groups: The group of each element, or ``NO_GROUP``.
        curved: Whether the file gave further nodes, which were dropped.
    """

    vertices: Integers
    groups: Integers
    curved: bool = False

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
    """

    points: npt.NDArray[np.float64]
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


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
        if found:
            vertices = np.vstack([nodes[:, : dim + 1] for nodes, _ in found], dtype=np.int64)
            curved = any(nodes.shape[1] > dim + 1 for nodes, _ in found)
            blocks.append(Block(vertices, np.concatenate([groups for _, groups in found]), curved))
    return blocks


def spread_blocks(comm: MPI.Comm, blocks: list[Block]) -> list[Block]:
    """Share the blocks of rank 0 among all ranks."""
    outlines = comm.bcast([Block(b.vertices[:0], b.groups[:0], b.curved) for b in blocks])
    return [
        Block(spread(comm, block.vertices), spread(comm, block.groups), block.curved)
        for block in (blocks if comm.rank == 0 else outlines)
    ]

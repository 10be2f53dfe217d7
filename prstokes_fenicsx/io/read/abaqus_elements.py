"""The elements of Abaqus: the shapes of their types, and their faces."""

from __future__ import annotations

import re

import numpy as np

from prstokes_fenicsx._base.rows import Integers
from prstokes_fenicsx._base.types import Reals

# The families of types by their dimension. The digits are the number of nodes.
_FAMILIES = {
    1: re.compile(r"(?:T[23]D|R2D|RB[23]D|DCC?1D|AC1D|F2D|B[23]|PIPE[23])(\d)"),
    2: re.compile(r"(?:CPS|CPEG?|CG?AX|(?:DCC?|AC|EMC)(?:2D|AX)|D?S|STRI|(?:SF)?M3D|[RF]3D)(\d)"),
    3: re.compile(r"(?:DCC?|AC|EMC|[EF]?C)3D(\d+)"),
}
# The shapes by their dimension and the numbers of nodes that they may have.
_SHAPES = {
    (1, (2, 3)): "lines",
    (2, (3, 6)): "triangles",
    (2, (4, 8, 9)): "quadrilaterals",
    (3, (4, 10)): "tetrahedra",
    (3, (5, 13)): "pyramids",
    (3, (6, 15)): "prisms",
    (3, (8, 20, 27)): "hexahedra",
}

#: The vertices of the faces S1, S2 and so on.
FACES = {
    "triangles": [[0, 1], [1, 2], [2, 0]],
    "quadrilaterals": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "prisms": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedra": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}


def element_type(kind: str, first_line: int) -> tuple[str, int]:
    """The shape of a type and its number of nodes, given how many the first data line lists."""
    for (dim, counts), shape in _SHAPES.items():
        if found := _FAMILIES[dim].match(kind.upper()):
            # The digit of a beam is its order, and programs differ on what that implies.
            nodes = min(max(first_line, 2), 3) if dim == 1 else int(found[1])
            if nodes in counts:
                return shape, nodes
    raise ValueError(f"Abaqus's element type {kind} is not supported")


def ends_first(lines: Integers, points: Reals) -> Integers:
    """The ends of lines with three nodes. Abaqus lists the middle one second, and meshio last."""
    x = points[lines]
    second, third = np.linalg.norm(x[:, 1:] - x[:, :1], axis=2).T
    return np.where((third > second)[:, None], lines[:, [0, 2]], lines[:, :2])

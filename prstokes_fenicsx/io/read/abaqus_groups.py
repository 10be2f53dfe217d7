"""From the element sets and the surfaces of Abaqus to groups of cells and facets."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from prstokes_fenicsx._base.rows import Integers
from prstokes_fenicsx.io.read.abaqus_elements import FACES
from prstokes_fenicsx.io.read.contents import DIMENSIONS, Contents, Run, blocks_of

# The shape of a face, by its number of vertices.
_FACE_SHAPES = {2: "lines", 3: "triangles", 4: "quadrilaterals"}


@dataclass
class Group:
    """An element set or a surface.

    Attributes:
        instance: The name of the instance in which it is defined, or "".
        name: Its name there.
        members: Lists of elements' labels, each with the face that is meant. That is ``None`` in
            a set, and "" for the free faces.
        declared: Whether ``*Elset`` defines it, and not only ``*Element``.
        internal: Whether CAE made it for its own use.
        in_surface: Whether a surface is made from it.
        gaps: Whether it is a range, in which not every number need be that of an element.
    """

    instance: str
    name: str
    members: list[tuple[Integers, str | None]] = field(default_factory=list)
    declared: bool = False
    internal: bool = False
    in_surface: bool = False
    gaps: bool = False


def add_groups(contents: Contents, elements: list[Run], groups: list[Group]) -> None:
    """Add the ``groups``, numbered from 1. In ``elements``, sorted labels stand for the groups."""
    labels = np.sort(np.concatenate([labels for _, _, labels in elements]))
    if groups and np.any(labels[1:] == labels[:-1]):
        raise ValueError("two elements have the same number, so its sets are ambiguous")
    tdim, found = max(block.dim for block in contents.blocks), []
    for number, group in enumerate(groups, 1):
        if group.internal and group.in_surface:
            continue
        try:
            runs = [run for part in group.members for run in _members(elements, *part, tdim)]
        except NotImplementedError as error:
            contents.notes.append(f"the surface {group.name!r} was left out: it has {error}")
            continue
        listed = sum(len(members) for members, _ in group.members)
        if not group.gaps and (lacking := listed - sum(len(nodes) for _, nodes in runs)):
            contents.notes.append(f"{group.name!r} lists {lacking} elements that the file lacks")
        blocks = blocks_of([(shape, nodes, np.full(len(nodes), number)) for shape, nodes in runs])
        contents.blocks += blocks
        found += [(block.dim, number, group) for block in blocks]
    # Abaqus always puts the instance in front. Here that is done where the name would not tell.
    owners = Counter((dim, name) for dim, name, _ in {(d, g.name, g.instance) for d, _, g in found})
    for dim, number, group in found:
        shared = group.instance and owners[dim, group.name] > 1
        contents.names[dim, number] = f"{group.instance}.{group.name}" if shared else group.name


def _members(
    elements: list[Run], wanted: Integers, face: str | None, tdim: int
) -> list[tuple[str, Integers]]:
    """The shapes and the nodes of the ``wanted`` elements, or of a face of each."""
    runs = []
    for shape, nodes, labels in elements:
        places = np.searchsorted(labels, wanted).clip(max=len(labels) - 1)
        rows = nodes[places[labels[places] == wanted]]
        if not len(rows):
            continue
        # The edges of a shell are E1, E2 and so on.
        sides = {f"{s}{n}": v for n, v in enumerate(FACES.get(shape, []), 1) for s in "SE"}
        if face in (None, "SPOS", "SNEG") or (not face and DIMENSIONS[shape] < tdim):
            runs.append((shape, rows))
        elif face in sides and (face[0] == "S" or DIMENSIONS[shape] == 2):
            runs.append((_FACE_SHAPES[len(sides[face])], rows[:, sides[face]]))
        else:
            raise NotImplementedError(f"the {f'face {face}' if face else 'free faces'} of {shape}")
    return runs

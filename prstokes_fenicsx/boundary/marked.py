"""Whether the markers of a new problem choose the facets that they chose before the mesh moved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prstokes_fenicsx._base.parallel import total, warn
from prstokes_fenicsx._base.types import Indices
from prstokes_fenicsx.boundary.placed import BoundaryConditions


class Marked(NamedTuple):
    """Where the conditions of a problem lie.

    Attributes:
        kinds: The name of each condition's class.
        numbers: For the facets of the owned cells, (cells, facets), their condition or else -1.
    """

    kinds: list[str]
    numbers: Indices


def marked_before_move(conditions: BoundaryConditions) -> Marked | None:
    """Where they lie, if markers have placed any of them and the mesh has moved since."""
    boundary = conditions.boundary
    if not (boundary.has_markers and boundary.has_moved):
        return None
    numbers = np.full((boundary.cells.count, boundary.cells.dim + 1), -1, dtype=np.int64)
    numbers[boundary.cell, boundary.side] = conditions.numbers
    return Marked(conditions.kinds, numbers)


def warn_of_other_facets(conditions: BoundaryConditions, earlier: Marked | None) -> None:
    """Warn if conditions of the same kinds as the ``earlier`` ones lie on other facets."""
    boundary = conditions.boundary
    if earlier is None or earlier.kinds != conditions.kinds or not boundary.has_markers:
        return
    before = earlier.numbers[boundary.cell, boundary.side]
    changed = before != conditions.numbers
    if not total(boundary.comm, changed):
        return
    names = [
        f"bcs[{number}] ({kind})"
        for number, kind in enumerate(conditions.kinds)
        if total(boundary.comm, changed & ((before == number) | (conditions.numbers == number)))
    ]
    warn(
        f"The facets of {' and '.join(names)} differ from those in the problem that gave the "
        f"earlier flow, at {total(boundary.comm, changed):.0f} facets. The mesh has moved since "
        "that problem was built, and a marker function sees it where it is now. Name the places by "
        "facet tags, which move with the mesh and are saved."
    )

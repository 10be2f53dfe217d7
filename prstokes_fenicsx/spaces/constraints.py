"""The directions in which the nodes of a space may move."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.spaces.space import Space

FREE, FIXED = 0, 1


@dataclass(frozen=True)
class Constraints:
    """For each local node of a space, the projector onto the directions in which it may move.

    Attributes:
        space: The space.
        index: Each node's row of ``table``.
        table: Projectors; the identity and zero come first.
    """

    space: Space
    index: Indices
    table: Reals

    @cached_property
    def _held(self) -> Indices:
        return np.flatnonzero(self.index[: self.space.owned])

    def project(self, owned: Reals) -> Reals:
        """Remove the constrained components from an owned array, in place, and return it."""
        values, held = owned.reshape(-1, self.space.dim), self._held
        values[held] = np.einsum("nij,nj->ni", self.table[self.index[held]], values[held])
        return values

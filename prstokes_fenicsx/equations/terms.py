"""What the solver knows of a term that is added to the momentum equation."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from prstokes_fenicsx._base.types import Reals


class TimeDerivative(NamedTuple):
    """∂u/∂t = weight (u - past) at the nodes, which move with the velocity ``drift``.

    The arrays are local ones of the space on which loads act.
    """

    weight: float
    past: Reals
    drift: Reals


class AddedTerm(Protocol):
    """A force N(u) on the left side of the momentum equation, with the data of one solve.

    It acts on the same space as the loads, and ``u`` is always a local array of that space.
    ``strength`` scales its nonlinear part, for continuation. Nothing here is collective.

    Attributes:
        linear: Whether its tangent is the same at all u.
    """

    linear: bool

    def forces(self, u: Reals, strength: float) -> Reals:
        """⟨N(u), v⟩ by cell, node and direction. A last node stands for the cell's bubble μ."""

    def add_tangent(self, entries: Reals, u: Reals, strength: float, newton: bool) -> bool:
        """Add N'(u) to the ``entries`` of the pattern, and return whether that is symmetric.

        Without ``newton``, a velocity that transports is frozen.
        """

    def tractions(self, u: Reals) -> Reals | float:
        """The total of its part on the boundary over each boundary facet, which σn lacks."""


class AddedForces(NamedTuple):
    """What the added terms contribute to the momentum equation of a computed flow.

    Attributes:
        nodal: The owned array of ⟨N(u), v⟩, on the space on which loads act.
        tractions: See :meth:`AddedTerm.tractions`.
        bubbles: ⟨N(u), μ e_j⟩ by owned cell and direction, where μ = (d+1) min λ.
    """

    nodal: Reals
    tractions: Reals | float
    bubbles: Reals

"""Boundary conditions. A facet that none of them names is a no-slip wall.

A place (``on``) is a facet tag, a group name, a marker function of ``x``, a list of those, or
``None`` for the whole boundary.
"""

from __future__ import annotations

from dataclasses import dataclass

from prstokes_fenicsx._types import FieldLike, Place
from prstokes_fenicsx.laws import Friction


@dataclass(frozen=True, eq=False)
class Velocity:
    """u = value."""

    value: FieldLike
    on: Place = None


@dataclass(frozen=True, eq=False)
class Traction:
    """σn = value, with the outward normal n."""

    value: FieldLike
    on: Place


@dataclass(frozen=True, eq=False)
class Pressure:
    """n·σn = -value and no tangential velocity: an inlet or outlet that keeps Poiseuille flow."""

    value: FieldLike
    on: Place


@dataclass(frozen=True, eq=False)
class Slip:
    """u·n = 0, with the tangential stress -friction |u|^(exponent-1) u.

    The defaults give free slip; a friction gives Navier's law, and an exponent Weertman's.
    """

    on: Place
    friction: FieldLike = 0
    exponent: FieldLike = 1

    def __post_init__(self) -> None:
        Friction(self.friction, self.exponent)  # Refuses bad numbers at once.


Condition = Velocity | Traction | Pressure | Slip

"""Boundary conditions. A facet that none of them names is a no-slip wall.

A place (``on``) is a facet tag, a group name, a marker function of ``x``, a list of those, or
``None`` for the whole boundary.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

from prstokes_fenicsx._base.types import FieldLike, Place
from prstokes_fenicsx.laws import Friction, Spring


def _check_backflow(backflow: float) -> None:
    if not isinstance(backflow, Real):
        raise TypeError(f"backflow must be a number, not {type(backflow).__name__}.")
    if not 0 <= backflow < math.inf:
        raise ValueError(f"backflow must be finite and at least 0, not {backflow}.")


@dataclass(frozen=True, eq=False)
class Velocity:
    """u = value. With the value ``"mesh"``, the wall moves with the mesh in a time step."""

    value: FieldLike
    on: Place = None


@dataclass(frozen=True, eq=False)
class Traction:
    """σn = value - stiffness (u·n) n, with the outward normal n.

    A stiffness ρg dt foresees the weight that a surface gains as it moves for the time dt: that
    of the sea under a floating base, or that of the fluid itself at a free surface.

    With a density, a term keeps inflow through it stable. ``backflow`` scales that; 0 turns it off.
    """

    value: FieldLike
    on: Place
    stiffness: FieldLike = 0
    backflow: float = 1

    def __post_init__(self) -> None:
        Spring(self.stiffness)  # Refuses bad numbers at once.
        _check_backflow(self.backflow)


@dataclass(frozen=True, eq=False)
class Pressure:
    """n·σn = -value and no tangential velocity: an inlet or outlet that keeps Poiseuille flow.

    ``backflow`` is as for ``Traction``.
    """

    value: FieldLike
    on: Place
    backflow: float = 1

    def __post_init__(self) -> None:
        _check_backflow(self.backflow)


@dataclass(frozen=True, eq=False)
class FlowRate:
    """A ``Pressure`` opening whose uniform pressure is such that its outward flux is ``value``.

    That is a number, or an expression in ``Constant``s. An inlet's is negative.
    """

    value: FieldLike
    on: Place
    backflow: float = 1

    def __post_init__(self) -> None:
        _check_backflow(self.backflow)


@dataclass(frozen=True, eq=False)
class Slip:
    """u·n = 0, with the tangential stress -friction |u|^(exponent-1) u.

    The defaults give free slip; a friction gives Navier's law, and an exponent Weertman's. On a
    wall that moves, u is the fluid's velocity less the wall's ``velocity``. That may be
    ``"mesh"``, as for ``Velocity``.
    """

    on: Place
    friction: FieldLike = 0
    exponent: FieldLike = 1
    velocity: FieldLike | None = None

    def __post_init__(self) -> None:
        Friction(self.friction, self.exponent)  # Refuses bad numbers at once.


Condition = Velocity | Traction | Pressure | FlowRate | Slip

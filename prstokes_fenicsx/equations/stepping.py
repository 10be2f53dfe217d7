"""The flows that a time step looks back on, and the backward differences between them."""

from __future__ import annotations

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from prstokes_fenicsx._base.types import FieldLike, Reals
from prstokes_fenicsx.equations.terms import TimeDerivative
from prstokes_fenicsx.fields.field import Field
from prstokes_fenicsx.spaces.space import Space

#: A step may be this many times as long as the gap between the two flows that it uses. Beyond
#: that their errors would be magnified, and a flow from further back is taken.
_LONGEST_RATIO = 20.0
#: Two flows give second order. A third stands in after a very short step, and betters the guess.
_LEVELS = 3


class TimeLevel(NamedTuple):
    """A flow at one time, as plain arrays of one rank.

    Attributes:
        age: How long before the newest level it was.
        velocity: The owned nodal values of the conforming velocity.
        pressure: The pressure on the owned cells.
        corners: The coordinates of those cells, (cells, vertices, dim).
    """

    age: float
    velocity: Reals
    pressure: Reals
    corners: Reals


class Timeline(NamedTuple):
    """All that ``step`` needs of a solution: its time, and its levels from the newest on."""

    time: float
    levels: tuple[TimeLevel, ...]

    def converted(self, source: Space, target: Space) -> Timeline:
        """The same with the velocities in another space on the same mesh."""
        levels = [
            old._replace(velocity=converted(old.velocity, source, target)) for old in self.levels
        ]
        return Timeline(self.time, tuple(levels))


def checked_step(dt: float) -> float:
    """Refuse a ``dt`` that is not a positive number."""
    if isinstance(dt, np.ndarray) and dt.ndim == 0:
        dt = dt.item()
    if isinstance(dt, bool) or not isinstance(dt, Real):
        raise TypeError(f"dt must be a number, not {type(dt).__name__}.")
    if not 0 < dt < math.inf:
        raise ValueError(f"dt must be positive and finite, not {dt}.")
    return float(dt)


def _interpolated(space: Space, samples: Reals) -> Reals:
    """The owned array with the ``samples`` at the element's points, averaged between cells."""
    nodal = space.element.functionals[1] @ samples
    sums = space.accumulate(space.nodes, nodal)
    return sums[: space.owned] / space.count(space.nodes)[: space.owned, None]


def converted(velocity: Reals, source: Space, target: Space) -> Reals:
    """An owned array of the conforming velocity as one of another space. Facet means are kept."""
    if source.element is target.element:
        return velocity
    nodal = source.ghosted(velocity)[source.nodes]
    common = target.element.common_nodes(source.element)
    if common.any(axis=1).all():
        return target.from_cells(nodal[:, common.argmax(axis=1)])
    return _interpolated(target, source.element.shapes(target.element.functionals[0]) @ nodal)


def initial_timeline(value: FieldLike | None, space: Space) -> Timeline:
    """A vector field, or rest, at time zero."""
    cells, velocity = space.cells, np.zeros((space.owned, space.dim))
    if value is not None:
        sites = cells.at(space.element.functionals[0])
        values = Field(value, cells, (space.dim,), "The velocity previous").sample(sites)
        velocity = _interpolated(space, values.T.reshape(*sites.shape, space.dim))
    return Timeline(0.0, (TimeLevel(0.0, velocity, np.zeros(cells.count), cells.corners),))


def _lagrange_weights(ages: list[float]) -> list[float]:
    """The weights with which values at ``ages`` give that of their polynomial at age zero."""
    return [
        math.prod(b / (b - a) for j, b in enumerate(ages) if j != i) for i, a in enumerate(ages)
    ]


def _combined(weights: list[float], arrays: list[Reals]) -> Reals:
    """A combination whose weights sum to one. It is exact where the arrays agree."""
    pairs = zip(weights[1:], arrays[1:], strict=True)
    return sum((weight * (array - arrays[0]) for weight, array in pairs), arrays[0])


class BackwardStep:
    """A step of length ``dt`` by the backward differentiation formula of order two.

    With only one level to look back on it is Euler's. That single step's error is O(dt²) too.

    Args:
        timeline: Where the step starts.
        dt: Its length.
        smooth: The space of the levels' velocities.

    Attributes:
        time: The new time.
        earlier: The levels that the new solution keeps, with their new ages.
        order: The highest order that the levels allow.
    """

    def __init__(self, timeline: Timeline, dt: float, smooth: Space) -> None:
        self._smooth, self.time = smooth, timeline.time + dt
        apart = [timeline.levels[0]]
        for level in timeline.levels[1:]:
            if _LONGEST_RATIO * (level.age - apart[-1].age) >= dt:
                apart.append(level)
        self._levels = [level._replace(age=level.age + dt) for level in apart]
        self.earlier, self.order = tuple(self._levels[: _LEVELS - 1]), min(len(apart), 2)

    def guess(self, unknowns: Space) -> tuple[Reals, Reals]:
        """The unknowns and the pressure, extrapolated to the new time."""
        weights = _lagrange_weights([level.age for level in self._levels])
        velocity = _combined(weights, [level.velocity for level in self._levels])
        pressure = _combined(weights, [level.pressure for level in self._levels])
        return converted(velocity, self._smooth, unknowns).ravel(), pressure

    def derivative(self, space: Space, order: int) -> TimeDerivative:
        """The slope at the new time of the polynomial through the new flow and ``order`` levels."""
        levels = self._levels[:order]
        ages = [level.age for level in levels]
        weight = sum(1 / age for age in ages)
        shares = [w / (age * weight) for w, age in zip(_lagrange_weights(ages), ages, strict=True)]
        past = _combined(shares, [level.velocity for level in levels])
        shift = space.cells.corners - _combined(shares, [level.corners for level in levels])
        mesh_velocity = np.zeros((space.local, space.dim))
        mesh_velocity[space.nodes] = weight * space.element.positions @ shift
        return TimeDerivative(
            weight, space.ghosted(converted(past, self._smooth, space)), mesh_velocity
        )

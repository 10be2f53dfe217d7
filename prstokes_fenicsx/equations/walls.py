"""The terms of a wall's friction and of a surface's stiffness."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from prstokes_fenicsx._base.types import Mask, Reals, override
from prstokes_fenicsx.boundary.placed import WallLaw
from prstokes_fenicsx.boundary.trace import Trace
from prstokes_fenicsx.equations.terms import Forces, LawTerm, State
from prstokes_fenicsx.linear.interface import Jacobian
from prstokes_fenicsx.spaces.constraints import Constraints
from prstokes_fenicsx.spaces.space import Space


class Wall(LawTerm):
    """A ``wall``'s law with its present coefficients. Its Q is a part of the velocity's ``trace``.

    The ``depth`` of the domain relates that to a strain rate.
    """

    def __init__(self, wall: WallLaw, trace: Trace, constraints: Constraints, depth: float) -> None:
        self.mask, self.normal = wall.mask, wall.normal
        self._trace, self._constraints = trace, constraints
        self.weights, self.length = trace.weights.ravel(), depth
        self.law = wall.material.sample(trace.sites)
        self._own_velocity = wall.velocity.sample(trace.sites) if wall.velocity else None

    def resists(self) -> Mask:
        """For each of its facets, whether the law is other than zero there."""
        return np.asarray((self.law.nu(1.0) > 0).reshape(self._trace.weights.shape).any(axis=1))

    @override
    def strain(self, velocity: Callable[[Space], Reals], data: bool) -> Reals:
        own = self._own_velocity if data else None
        return self._trace.part(velocity(self._trace.space), self.normal, own)

    @override
    def forces(self, state: State, whole: bool) -> Forces:
        factor, slip = state.stresses[self]
        trace, traction = self._trace, factor * slip
        totals = trace.totals(traction) if whole else 0.0
        return Forces({trace.space: trace.integrate(traction)}, tractions=totals)

    @override
    def add_tangent(self, state: State, jacobian: Jacobian) -> None:
        tangent, trace = state.tangents[self], self._trace
        jacobian.friction = tangent.nu.max(initial=jacobian.friction)
        dense = tangent.dense(trace.space.dim)
        jacobian.walls.append(
            lambda scale: trace.matrix(scale * dense, self.normal, self._constraints)
        )

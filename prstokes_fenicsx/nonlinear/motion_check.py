"""Holds the rigid motions that a solve has removed or kept against its answer.

A removed motion must have carried no force, and a kept one must be well determined.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from prstokes_fenicsx._base.parallel import largest, total, warn
from prstokes_fenicsx._base.types import Mask, Reals
from prstokes_fenicsx.boundary.motions import Span, is_empty
from prstokes_fenicsx.equations.free_motions import Verdict
from prstokes_fenicsx.equations.terms import Forces
from prstokes_fenicsx.fields.material import TINY, dot
from prstokes_fenicsx.linear.interface import Jacobian
from prstokes_fenicsx.nonlinear.balance import drive, gross, net_forces
from prstokes_fenicsx.nonlinear.iterate import Iterate, Residual

#: A net force below this share of the driving forces counts as none. Quadrature may leave as much
#: of the whole load, which is then checked with a finer rule.
_NO_FORCE = 1e-6
#: Convection through the facets of a wall, and the stabilisation of inflow, leave more.
_NO_FORCE_WITH_INERTIA = 1e-3
#: A net force below this share of them may come from an added term, such as the stabilisation of
#: inflow. It is removed with a warning, and a larger one is refused.
_DOUBTFUL = 0.05
#: Multiples of the driving forces times the facets' angle against a motion. Balanced loads in
#: coarse balls and drums leave a net force below the first, and below the second with slivers.
_FACETS_SILENT, _FACETS_MOST = 0.5, 10.0
#: Beyond this share a net force is plain from the first iterate on, whose error is a tenth of it.
_PLAIN = 0.5
#: The most by which the error of the mesh is taken to change the normal stress on a wall.
_MESH_ERROR = 0.05
#: The load explains a net force if it leaves less than this share of it.
_EXPLAINED = 0.2
#: Below this angle between a motion and its walls, the normal stress is not trusted to set its
#: speed on any mesh, as that would be a thousand times the speed of the flow.
_LEVEL = 1e-3
#: A term holds a motion if round-off and quadrature change its speed by less than this share.
_HELD = 1e-3
#: A term counts as absent if it holds a motion at the flow's speed by less than this share of the
#: driving forces. The square of that is the round-off of the walls' tilt.
_NO_HOLD = 1e-8
#: The share of the speed that the error of the mesh may set without a warning.
_SILENT = 0.1

_HOLD = "hold the fluid with a Velocity, a friction or a stiffness"


class RevisionError(Exception):
    """The solve has to be repeated with another ``verdict`` on the rigid motions."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__()
        self.verdict = verdict


def _along(form: Reals, vectors: Reals) -> Reals:
    """For each piece, the root of a quadratic ``form`` in the direction of its vector."""
    squares = np.einsum("pk,pkl,pl->p", vectors, form, vectors).clip(0)
    return np.sqrt(squares / np.einsum("pk,pk->p", vectors, vectors).clip(TINY**2))


class MotionCheck:
    """The check of an iterate whose system has free motions.

    Args:
        state: The iterate.
        residual: Its residual.
        jacobian: The last one that led to it.
        rtol: The tolerance that it has converged to, or ``None`` if it has not.
    """

    def __init__(
        self, state: Iterate, residual: Residual, jacobian: Jacobian, rtol: float | None
    ) -> None:
        system, self._jacobian = state.system, jacobian
        assert system.free is not None
        self._state, self._free, self._verdict = state, system.free, system.free.verdict
        self._motions, self._leeway = system.free.motions, system.free.leeway
        self._net, self._drive = net_forces(state, residual.force), drive(state, residual, jacobian)
        share = _NO_FORCE if system.inertia is None else _NO_FORCE_WITH_INERTIA
        share = _PLAIN if rtol is None else max(share, rtol)
        self._negligible = share * self._drive.whole + self._drive.noise
        self._converged, self._load = rtol is not None, gross(state, system.load)

    @functools.cached_property
    def _load_error(self) -> Reals | None:
        return self._state.system.load_error()

    def _quadrature(self, span: Span | None = None) -> Reals:
        """For each piece, the net force that the load's quadrature leaves on a ``span``, or may."""
        if (error := self._load_error) is None:
            return _NO_FORCE * self._load
        if span is None:
            return 2 * gross(self._state, error)
        return 2 * np.linalg.norm(
            np.einsum("pkl,pl->pk", span, net_forces(self._state, error)), axis=1
        )

    def _within(self, span: Span, other: Span) -> Span:
        """The part of ``span`` that lies mostly in ``other``."""
        return self._motions.below(span, -other, -0.5)

    def _force_on(self, span: Span) -> tuple[Reals, Reals]:
        """The net force on a ``span``, and what the walls' normal stresses may add up to there."""
        force, free = np.einsum("pkl,pl->pk", span, self._net), self._free
        walls = _along(self._leeway.tilt.whole, force) * self._drive.whole
        springs = _along(free.springs.whole, force) * self._drive.springs
        return np.linalg.norm(force, axis=1), walls + springs

    def _beyond(self, force: Reals, bound: Reals) -> Mask:
        """Where a net ``force`` exceeds a ``bound``, and a small error of quadrature too."""
        bound = bound + self._negligible
        if ((force > bound) & (force <= bound + _NO_FORCE * self._load)).any():
            return force > bound + np.minimum(self._quadrature(), _NO_FORCE * self._load)
        return force > bound

    def run(self, estimate: Callable[[], float]) -> None:
        """Check the removed and the kept motions, given the flow's error ``estimate``.

        Raises:
            RevisionError: If a removed motion carries a force and something resists it, or if what
                holds a kept one is lost in the error of its load.
            ValueError: If a motion carries a force, and nothing resists it.
        """
        self._removed(estimate)
        self._kept()

    def _removed(self, estimate: Callable[[], float]) -> None:
        free, motions, (removed, loaded, speed_error) = self._free, self._motions, self._verdict
        if is_empty(removed):
            return
        if self._state.system.assembler.listed_motions is not None:
            self._listed(removed)
            return
        unheld = self._within(removed, free.unheld)
        unresisted = self._leeway.unresolved(unheld, free.tilt)
        # A term holds these, but too weakly to tell their speed unless a force drives them.
        faint = self._leeway.unresolved(removed - unheld, free.tilt)
        tilted = removed - unresisted - faint
        level = motions.below(tilted, free.tilt.whole, _LEVEL**2)
        keep = 0 * removed
        if self._converged:  # An early iterate may have misjudged their hold.
            keep = free.outside(
                removed - unheld, self._lost(removed - unheld, self._state.speed, 0.0)
            )
            if not is_empty(keep):
                raise RevisionError(Verdict(removed - keep, loaded + keep, speed_error))
        for span, share in (faint, _FACETS_SILENT), (level, 1.0), (tilted - level, _MESH_ERROR):
            force, stresses = self._force_on(span)
            if span is faint:
                stresses = stresses + self._leeway.curvature * self._drive.whole
            carries = self._beyond(force, share * stresses)
            undecided = self._beyond(force, 0 * force) & ~carries
            if span is not faint and undecided.any():
                carries |= undecided & self._is_driven(span)
                undecided &= ~carries
            if share == _MESH_ERROR and self._converged and undecided.any():
                share = min(estimate(), _MESH_ERROR)
                carries |= self._beyond(force, share * stresses)
            keep += span * carries[:, None, None]
            speed_error = np.maximum(speed_error, carries * share * stresses / force.clip(TINY))
        if not is_empty(keep):
            raise RevisionError(Verdict(removed - keep, loaded + keep, speed_error))
        self._unresisted(unresisted)

    def _is_driven(self, span: Span) -> Mask:
        """Whether the net force on a ``span`` is the load's own, or may be that of moving walls.

        However small it is, it is then no error of the mesh.
        """
        system = self._state.system
        force, rest = np.einsum("pkl,npl->npk", span, [self._net, self._net - self._true_work])
        explained = np.linalg.norm(rest, axis=1) < _EXPLAINED * np.linalg.norm(force, axis=1)
        conditions = system.discretisation.conditions
        return explained | conditions.touches(
            conditions.slip & system.given.samples.any(axis=(1, 2))
        )

    @functools.cached_property
    def _true_work(self) -> Reals:
        """The work of all but the viscous term and the pressure on the true motions."""
        system, tested = self._state.system, self._state.system.discretisation.tested
        others = system.forces([*system.walls, *system.added], self._state.state())
        return self._motions.work(tested, Forces.sum([system.applied, -others]).nodal[tested])

    def _load_on(self, span: Span) -> tuple[Reals, Reals]:
        """Two measures of the net force on a ``span`` that leave out the viscous term.

        The first is the work on the true motions, to which a gradient adds through the facets of a
        curved wall. The second is that on the unknowns, where the pressure takes a gradient up.
        """
        state, system = self._state, self._state.system
        discrete = self._net + net_forces(state, system.force([system.viscous], state.state()))
        sizes = np.linalg.norm(np.einsum("pkl,npl->npk", span, [self._true_work, discrete]), axis=2)
        return sizes[0], sizes[1]

    def _unresisted(self, span: Span) -> None:
        """Refuse a force on motions that at most the error of the mesh resists."""
        force, stresses = self._force_on(span)
        whole, curvature = self._drive.whole, self._leeway.curvature
        facets = stresses + curvature * whole
        if not self._beyond(force, _MESH_ERROR * facets).any():
            return
        true, discrete = self._load_on(span)
        force = np.minimum(force, np.minimum(true, discrete))
        if not (carries := self._beyond(force, _FACETS_SILENT * facets)).any():
            return
        inexact = facets > self._state.system.cells.tolerance * whole
        doubt = _DOUBTFUL * whole * bool(self._state.system.added) + self._quadrature()
        # A gradient passes through the facets by less than their curvature.
        unbalanced = (true > doubt + curvature * self._load) | (
            force > doubt + _FACETS_MOST * facets
        )
        refused = carries & unbalanced
        share = (force / (whole + force).clip(TINY))[refused if refused.any() else carries].max()
        if refused.any():
            keep = " If the walls do resist it, pass free_motions=[]." * bool(inexact.any())
            raise ValueError(
                "The boundary conditions leave a rigid motion free, and the load does work on it: "
                f"its net force or torque is {100 * share:.3g}% of the forces that drive the flow, "
                f"so there is no steady flow. Balance the load, or {_HOLD}.{keep}"
            )
        if self._converged:
            warn(
                "A free rigid motion was removed, and with it a net force or torque of "
                f"{100 * share:.2g}% of the forces that drive the flow. A finer mesh or a higher "
                f"quadrature_degree lowers that if the load is balanced. If it is not, {_HOLD}."
            )

    def _listed(self, span: Span) -> None:
        force, whole = self._force_on(span)[0], self._drive.whole
        if self._converged and (carries := self._beyond(force, _DOUBTFUL * whole)).any():
            share = (force / (whole + force).clip(TINY))[carries].max()
            warn(
                "The motions that free_motions removes carry a net force or torque of "
                f"{100 * share:.2g}% of the forces that drive the flow, and the flow is that "
                "without it. Balance the load, or list fewer motions."
            )

    def _kept(self) -> None:
        state, free, (removed, loaded, speed_error) = self._state, self._free, self._verdict
        if state.system.assembler.listed_motions is not None or not state.speed:
            return
        held = free.outside(self._leeway.possible, removed + loaded)
        # The motion's own speed may be round-off. It tells only a plug, which its hold bears.
        weak = self._lost(held, state.speed, _NO_FORCE * self._drive.whole)
        if not is_empty(weak):
            idle = self._within(weak, self._lost(held, self._speed_without(weak), 0.0))
            if not is_empty(idle):
                raise RevisionError(Verdict(removed + idle, loaded, speed_error))
        if self._converged:
            self._warn_of_load_errors(held)
            self._warn_of_hairs()
            kept = free.outside(self._leeway.possible, removed)
            self._warn_of_facets(self._leeway.unresolved(kept, self._leeway.tilt))

    def _warn_of_load_errors(self, held: Span) -> None:
        speed, noise, most = self._state.speed, self._drive.noise, _NO_FORCE * self._load
        if is_empty(lost := self._lost(held, speed, noise + most)):
            return
        if not is_empty(self._lost(held, speed, noise + np.minimum(self._quadrature(lost), most))):
            warn(
                "A rigid motion is held so weakly that the round-off or the quadrature of the load "
                f"sets over {_HELD:.1%} of its speed. Raise quadrature_degree, list the motion in "
                "free_motions to remove it, or hold the fluid more firmly."
            )

    def _lost(self, span: Span, speed: float, error: Reals | float) -> Span:
        """The part of ``span`` whose hold at a ``speed`` drowns in ``error``, or the mesh's."""
        walls, holding = _MESH_ERROR * self._drive.whole, speed * self._jacobian.resistance
        least = error / _HELD + _NO_HOLD * self._drive.whole
        # Firmly held motions go first, as their squares would drown the others in round-off.
        weak = self._motions.below(span, holding, least + walls)
        form = (holding @ weak).mT @ (holding @ weak)
        form -= walls[:, None, None] ** 2 * self._leeway.tilt.whole
        return self._free.removable(self._motions.below(weak, form, least**2))

    def _motion_in(self, span: Span) -> Reals:
        """The part of the flow in a ``span``, as unknowns."""
        unknowns = self._state.system.discretisation.unknowns
        return self._motions.combined(self._amounts(span)[:, None]).at_nodes(unknowns)[0]

    def _speed_without(self, span: Span) -> float:
        return largest(self._state.comm, np.abs(self._state.u - self._motion_in(span).ravel()))

    def _amounts(self, span: Span) -> Reals:
        """The part of the flow in a ``span``, from its facet means: (pieces, motions)."""
        system, pieces = self._state.system, self._motions.pieces
        discretisation, cells = system.discretisation, system.cells
        means = discretisation.facet_means(self._state.u).mean(axis=1)
        values = self._motions.at(cells.corners.mean(axis=1), pieces.of_cell)
        moments = pieces.sum(np.einsum("kci,ci,c->ck", values, means, cells.volumes))
        return np.einsum("pkl,pl->pk", span, moments / pieces.volumes[:, None])

    def _warn_of_hairs(self) -> None:
        if not self._verdict.speed_error.any():
            return
        speeds = np.linalg.norm(self._amounts(self._verdict.loaded), axis=1)
        if (self._verdict.speed_error * speeds > _SILENT * self._state.speed).any():
            warn(
                "A rigid motion is resisted only by a slight tilt of the boundary, so the error of "
                f"the mesh may have set over {_SILENT:.0%} of its speed. List it in free_motions "
                f"to remove it, or {_HOLD}."
            )

    def _warn_of_facets(self, span: Span) -> None:
        """Warn if the facets of a smooth slip wall brake a motion about as much as its terms do."""
        state, system = self._state, self._state.system
        span = self._free.outside(span, self._leeway.exact)
        if is_empty(span):
            return
        motion = system.constraints.project(self._motion_in(span))
        strain = system.strains(motion.ravel(), data=False)[0]
        # On a smooth wall the motion has no strain, and the stress does no work on it.
        braking = total(state.comm, state.viscous.energy(dot(strain, state.viscous.Q)))
        if braking > _SILENT * (state.energy() + state.kinetic(state.u, self._jacobian)):
            warn(
                "The fluid slides along a curved slip wall almost as a rigid body, and the facets "
                f"of that wall may brake it by over {_SILENT:.0%}. Refine the wall, or extrude its "
                "mesh along the flow."
            )

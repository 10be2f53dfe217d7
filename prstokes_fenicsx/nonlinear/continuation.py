"""Newton's method for equations with added terms: damped, and with continuation when that fails."""

from __future__ import annotations

import math

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, largest, total
from prstokes_fenicsx._base.types import Reals, override
from prstokes_fenicsx.equations.momentum import Momentum
from prstokes_fenicsx.linear.interface import Tangent
from prstokes_fenicsx.linear.solver import LinearSolveError, LinearSolver
from prstokes_fenicsx.nonlinear.driven import DrivenIterate, linear_start
from prstokes_fenicsx.nonlinear.line_search import step_length
from prstokes_fenicsx.nonlinear.newton import Controls, Failure, Iteration, passing_floor

#: Below this change the linear model of the added terms is trusted without a test.
_NEAR = 0.03
#: A Newton step that must be shorter than this is too far from any solution.
_SHORTEST = 0.15
#: The change at which a flow is good enough to start the next stage of a continuation.
_STAGE_TOLERANCE = 0.05
#: A stage has failed when this many steps in a row bring no smaller change.
_PATIENCE = 8
#: A step with an old matrix is taken if it cuts the change by the first factor. Unless it does so
#: by the second, a new matrix is cheaper than the further steps.
_CONVERGING, _FAST = 0.5, 0.1


class _StallError(Exception):
    """The iteration does not converge from where it started."""


class ContinuedIteration(Iteration):
    """One nonlinear solve with added terms, for which there is no energy to minimise.

    The law keeps its own safeguards: floors, the stress variable, and a line search, in which the
    added terms count with their linear model. What that model leaves out limits the step again.
    """

    state: DrivenIterate

    def __init__(self, momentum: Momentum, linear: LinearSolver, controls: Controls) -> None:
        super().__init__(momentum.system, linear, controls, DrivenIterate(momentum))
        self._momentum, self._reached = momentum, 0.0
        self._reynolds: float | None = None

    @override
    def run(self, initial: tuple[Reals, Reals] | None) -> str | None:
        failure = super().run(initial)
        self._momentum.place(self.state.u, self.state.points[0].floor)
        return failure and self._diagnosis() + failure

    def _diagnosis(self) -> str:
        if self._reynolds is None:
            return ""
        flow = (
            f"a Reynolds number of about {self._reynolds:.3g} (from the top speed and the "
            "hydraulic diameter)"
        )
        if anywhere(self.state.comm, self._momentum.added.mass):
            return f"The time step has failed, at {flow}. Try a smaller dt. "
        return (
            f"No steady flow was found at {flow}, only for {100 * self._reached:.3g}% of the "
            "density. The flow may be unsteady: follow it in time with step. "
        )

    def _note_reynolds(self) -> None:
        state, system, density = self.state, self._momentum.system, self._momentum.added.density
        if anywhere(state.comm, density):
            state.relax(1e-2)
            flux = largest(state.comm, density * self._momentum.speeds(state.u))
            eta = state.mean_viscosity() / (2 if system.discretisation.method.symmetric else 1)
            self._reynolds = flux * 4 * system.depth / eta

    @override
    def _converge(self, initial: tuple[Reals, Reals] | None) -> None:
        if initial is not None and self._converges_from(*initial):
            return
        momentum = self._momentum
        self.state, momentum.strength = DrivenIterate(momentum), 0.0
        if anywhere(self.state.comm, ~np.isfinite(momentum.force(self.state.u))):
            raise ValueError("The form of extra is NaN or infinite for a fluid at rest.")
        moves = linear_start(self.state, self._linear)
        self._change = float(moves)
        self._record("start", 1.0)
        if moves:
            self._continue()

    def _converges_from(self, u: Reals, p: Reals) -> bool:
        """Iterate from an earlier flow, unless that is too far off to be of use."""
        if not anywhere(self.state.comm, u):
            return False
        self._restart(self._system.admissible(u) + self._system.lift, p)
        self._change = _NEAR
        try:
            self._settle(self._controls.rtol, warm=True)
        except _StallError:
            return False
        except Failure:
            self._note_reynolds()
            raise
        return True

    def _restart(self, u: Reals, p: Reals) -> None:
        self.state = DrivenIterate(self._momentum)
        self.state.place(u)
        self.state.add_pressure(p)

    def _continue(self) -> None:
        """Raise the nonlinear terms to full strength, in one stage if possible."""
        momentum, stride = self._momentum, 1.0
        while self._reached < 1:
            self._note_reynolds()
            good = self.state.u.copy(), self.state.p.copy()
            momentum.strength = min(self._reached + stride, 1.0)
            self._change = 1.0
            try:
                self._settle(self._controls.rtol if momentum.strength == 1 else _STAGE_TOLERANCE)
            except _StallError as stall:
                stride = (momentum.strength - self._reached) / 4
                self._restart(*good)
                if stride < max(1e-2 * self._reached, 1e-12):
                    raise Failure(
                        f"Continuation cannot get beyond {100 * self._reached:.3g}% of the "
                        f"nonlinear terms: {stall}"
                    ) from None
            else:
                self._reached, stride = momentum.strength, 2 * stride

    def _settle(self, tolerance: float, warm: bool = False) -> None:
        """Iterate at the present strength until the change is below ``tolerance``."""
        state, solver = self.state, self._controls.solver
        self._linear_law, self._may_reuse, self._reuse = state.is_linear(), True, False
        level, settled, relaxed = 1e-2, False, False
        scale, changes = state.references()[0], [math.inf]
        while True:
            level = 0 if settled else min(level, passing_floor(self._change))
            state.relax(level := max(level, self._final_level))
            residual = state.residual()
            if anywhere(state.comm, ~np.isfinite(residual[0])):
                raise _StallError("The residual is not finite.")
            if settled and not relaxed and self._confirmed(residual):
                return
            self._require_steps_left()
            relaxed = level > self._final_level and state.reaches_floor()
            after_start = len(changes) == 1 and not warm
            self._advance(residual, solver == "newton" or (solver == "auto" and not after_start))
            if self._controls.rtol < tolerance and self._change <= tolerance:
                return
            settled = self._change <= tolerance or self._at_round_off(changes[-1])
            changes.append(self._change)
            self._require_progress(changes, state.references()[0] / scale if warm else 1.0)

    def _require_progress(self, changes: list[float], growth: float) -> None:
        """Give up if the ``changes`` do not shrink, or if the strain's ``growth`` is extreme.

        A nonlinear law converges faster from the default start than from a wrong strain rate. And
        relative changes would never settle on the way to rest.
        """
        if growth < 1e-3 or not (1 / 3 < growth < 3 or self._linear_law):
            raise _StallError("The start is far off.")
        waited = len(changes) - 1 - np.argmin(changes)
        if waited > _PATIENCE and changes[-1] > _NEAR and not self._momentum.added.linear:
            raise _StallError("The corrections do not shrink.")

    def _advance(self, residual: tuple[Reals, Reals], newton: bool) -> None:
        """Take a step. Near the solution the matrix is kept, unless that has once failed."""
        if self._reuse:
            before = self._change
            if self._step_with_old_matrix(residual):
                self._reuse = self._change <= _FAST * before
                return
            self._may_reuse = False
        length = self._fresh_step(residual, newton)
        self._record("newton" if newton else "kacanov", length)
        self._reuse = self._may_reuse and newton and length > 0.9 and self._change < _NEAR

    def _at_round_off(self, before: float) -> bool:
        """Whether the correction has stopped shrinking, at the round-off of far larger forces."""
        return self._change > 0.5 * before and self._correction <= self.state.noise(self._linear)

    @override
    def _size(self) -> float:
        return self.state.size() + self.state.noise(self._linear) / self._controls.rtol

    @override
    def _update(self, tangents: list[Tangent], newton: bool) -> None:
        self._linear.update(
            self._system, *self._momentum.linearised(self.state.u, tangents, newton)
        )

    def _solve(
        self, residual: tuple[Reals, Reals], accuracy: float
    ) -> tuple[Reals, Reals, list[Reals], float]:
        """The corrections of u, p and the strains, and the relative size of the first."""
        state, size = self.state, self.state.size()
        du, dp = self._linear.solve(*residual, accuracy, 0.3 * self._controls.rtol * size)
        strains = self._system.strains(du, data=False)
        self._correction = state.correction_size(du, strains)
        if not math.isfinite(self._correction):
            raise LinearSolveError("The correction is not finite.")
        return du, dp, strains, self._correction / size if size else float(self._correction > 0)

    def _step_with_old_matrix(self, residual: tuple[Reals, Reals]) -> bool:
        """Take a full step with the last matrix, if that still converges."""
        du, dp, strains, change = self._solve(residual, self._accuracy(newton=True))
        if change > _CONVERGING * self._change:
            return False
        self.state.move(du, strains, 1.0)
        self.state.add_pressure(dp)
        self._change = change
        self._record("newton", 1.0)
        return True

    def _fresh_step(self, residual: tuple[Reals, Reals], newton: bool) -> float:
        """Solve a new linear problem and move along its solution. Returns the step length."""
        state, momentum, tangents = self.state, self._momentum, self._linearise(newton)
        try:
            du, dp, strains, change = self._solve(residual, self._accuracy(newton))
        except LinearSolveError as error:
            if momentum.added.linear:
                raise
            raise _StallError(str(error)) from None
        length, response = 1.0, momentum.response(du)
        if not self._linear_law:
            goal = self._equilibrate(tangents, strains)
            drag, power = max(total(state.comm, du @ response), 0.0), state.power(strains)
            # A step beyond the linear solution is safe only where the energy is all there is.
            plain = not momentum.added.terms and state.points[0].law.isotropic
            rest, longest = power(0.0), 1.9 if plain else 1.0
            if change > 1e-13:
                length = step_length(
                    lambda a: power(a) - rest + a * drag, goal + drag, longest, 0.1
                )
        if not momentum.added.linear and newton and change > _NEAR:
            length = self._trusted(du, response, length)
        state.move(du, strains, length)
        state.add_pressure(dp)
        self._change = change
        return length

    def _trusted(self, du: Reals, response: Reals, longest: float) -> float:
        """Shorten a step until the flow that N's nonlinearity would drive is smaller than it.

        This is Deuflhard's natural monotonicity test. It measures velocities and not residuals,
        so the gradient part of a force, however large, does not shorten a step.
        """
        state, length = self.state, longest
        while length >= _SHORTEST * longest:
            step = length * self._correction
            left = state.added + length * response - self._momentum.force(state.u + length * du)
            if anywhere(state.comm, ~np.isfinite(left)):
                length /= 2
                continue
            error = self._linear.solve(left, np.zeros_like(state.p), 0.3, 0.03 * step)[0]
            ratio = state.correction_size(error, self._system.strains(error, data=False)) / step
            if ratio <= 0.75:
                return length
            length *= max(0.5 / ratio, 0.1)  # The best length, if N is quadratic.
        raise _StallError("Newton's steps have become too short.")

    @override
    def _accuracy(self, newton: bool) -> float:
        if self._momentum.added.linear or not self._linear_law:
            return super()._accuracy(newton)
        # The linear model's own relative error is about the change.
        return min(max(self._change, 1e-2), 0.1) if newton else 0.1

"""The relaxed Kačanov iteration, and Newton's method within the same loop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from prstokes_fenicsx._base.parallel import on_all_ranks, total
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.linear.interface import System, Tangent
from prstokes_fenicsx.linear.solver import LinearSolveError, LinearSolver
from prstokes_fenicsx.nonlinear.iterate import Iterate
from prstokes_fenicsx.nonlinear.line_search import step_length
from prstokes_fenicsx.nonlinear.start import newtonian_start

NONLINEAR_SOLVERS = ("auto", "kacanov", "newton")

#: The range of ν within which the Newtonian start is so good that Newton's method may follow it.
_NEAR_START = 3.0


@dataclass(frozen=True)
class Step:
    """The record of one nonlinear step.

    Attributes:
        number: Its place, from 1.
        kind: ``"start"``, ``"kacanov"`` or ``"newton"``.
        change: The velocity correction relative to the velocity, in the ν-weighted energy norm.
        step_length: The multiple of the correction that was taken.
        linear_iterations: Krylov iterations.
        preconditioner: ``"amg"`` or ``"cholesky"``.
        seconds: Wall time.
    """

    number: int
    kind: str
    change: float
    step_length: float
    linear_iterations: int
    preconditioner: str
    seconds: float

    def __str__(self) -> str:
        return (
            f"step {self.number:3d}  {self.kind:<7}  change {self.change:8.2e}  "
            f"length {self.step_length:4.2f}  linear {self.linear_iterations:4d} "
            f"({self.preconditioner})  {self.seconds:.2f} s"
        )


@dataclass(frozen=True)
class Controls:
    """The user's choices for the nonlinear iteration."""

    solver: str
    rtol: float
    max_iterations: int
    monitor: Callable[[Step], object] | None


def _final_floor(rtol: float) -> float:
    """The least strain that the law sees in the end, relative to the typical one.

    A hundredth of the tolerance moves the velocity by less than the tolerance. Below 1e-14 a
    strain is round-off, and above 1e-6 the floor would show in the viscosity of a plug.
    """
    return min(max(1e-2 * rtol, 1e-14), 1e-6)


def passing_floor(change: float) -> float:
    """The same on the way: it falls as Newton's error does, and so never limits the rate."""
    return 1e-2 * change**2


def _softest_viscosity(change: float) -> float:
    """The least viscosity in the matrix, relative to the typical one, after a step of ``change``.

    Where a thickening fluid is at rest ν vanishes, and the correction there would be unbounded.
    The bound falls with the change, at last faster than it, to keep the convergence superlinear.
    A range beyond 1e12 would leave the linear solver too few digits.
    """
    return max(min(0.1 * change, 3 * change**1.5, 0.1), 1e-12)


def _newton_accuracy(change: float) -> float:
    """The relative error that a Newton step's linear solve may leave.

    Far from the solution the linear model is no better than 10%. Near it, a further step costs
    less than solving to below 2%.
    """
    return min(max(0.3 * math.sqrt(change), 0.02), 0.1)


class Failure(Exception):
    """The iteration gives up."""


class Iteration:
    """One nonlinear solve.

    Attributes:
        state: The current iterate.
        history: The steps so far.
    """

    def __init__(
        self, system: System, linear: LinearSolver, controls: Controls, state: Iterate | None = None
    ) -> None:
        self._clock, self._counted = time.perf_counter(), linear.iterations
        self._system, self._linear, self._controls = system, linear, controls
        self.state = state or Iterate(system)
        self.history: list[Step] = []
        self._final_level = _final_floor(controls.rtol)
        self._change, self._idle = 1.0, 0

    def run(self, initial: tuple[Reals, Reals] | None) -> str | None:
        """Iterate from the default start or from (u, p). Returns why it failed, if it did."""
        failure = None
        try:
            self._converge(initial)
        except (Failure, LinearSolveError) as error:
            failure = str(error)
        self.state.relax(self._final_level)
        return failure

    def _converge(self, initial: tuple[Reals, Reals] | None) -> None:
        controls = self._controls
        if initial is None or not self._resume(*initial):
            newtonian_start(self.state, self._linear)
            rigid = self.state.is_rigid()
            self._change = 0.0 if rigid else 1.0
            self._record("start", 1.0)
            if rigid:
                return self._confirm_rigid()
        state, level, relaxed = self.state, 1e-2, False
        while True:
            settled = self._change <= controls.rtol
            level = max(
                0 if settled else min(level, passing_floor(self._change)), self._final_level
            )
            state.relax(level)
            residual = state.residual()
            if settled and not relaxed and self._confirmed(residual):
                return None
            self._require_steps_left()
            relaxed = level > self._final_level and state.reaches_floor()
            after_start = self.history[-1].kind == "start"
            far = controls.solver == "auto" and after_start and state.spread() > _NEAR_START
            kacanov = controls.solver == "kacanov" or far
            self._record("kacanov" if kacanov else "newton", self._step(residual, not kacanov))

    def _require_steps_left(self) -> None:
        if len(self.history) >= self._controls.max_iterations:
            raise Failure(
                f"The iteration did not converge in {len(self.history)} steps: the last change "
                f"was {self._change:.2e}, against rtol = {self._controls.rtol:g}. Try a larger "
                'max_iterations or rtol, nonlinear_solver="auto", or a regularised law, or go '
                "on with solve(initial=error.solution)."
            )

    def _size(self) -> float:
        """The norm against which a residual is held."""
        return self.state.norm()

    def _confirmed(self, residual: tuple[Reals, Reals]) -> bool:
        """Whether the true residual bears out the small correction."""
        norm, bound = self._size(), 5 * self._controls.rtol
        if self._linear.norm(*residual) <= bound * norm:
            return True
        self._linearise(newton=False)  # The norm's weights may be out of date.
        size = self._linear.norm(*residual) / norm
        self._idle = self._idle + 1 if size > 1e3 * self._change else 0
        if size > bound and self._idle >= 5:
            raise Failure(
                f"The corrections have vanished, but the true residual is still {size:.2e}: the "
                "linear solves do not do their work. Try fewer petsc_options, "
                'preconditioner="cholesky", or a larger rtol.'
            )
        return size <= bound

    def _confirm_rigid(self) -> None:
        """A flow without strain is right if the pressure alone balances the load."""
        system, linear, state = self._system, self._linear, self.state
        miss = linear.norm(system.load - system.gradient(state.p), 0 * state.p)
        if miss > 1e-9 * (linear.pressure_norm(state.p) + linear.norm(system.load, 0 * state.p)):
            raise Failure("The linear solves left a loaded fluid at rest. Try fewer petsc_options.")

    def _resume(self, u: Reals, p: Reals) -> bool:
        """Take one step from an earlier solution, unless it is too far off to be of use."""
        state = self.state
        state.place(self._system.admissible(u) + self._system.lift)
        if not state.is_rigid():
            state.add_pressure(p)
            state.relax(self._final_level)
            before = state.scales[0]
            length = self._step(state.residual(), newton=False, longest=1.0)
            if before / 3 < state.scales[0] < 3 * before and length > 0.05:
                self._record("kacanov", length)
                return True
        self.state = Iterate(self._system)
        return False

    def _linearise(self, newton: bool) -> list[Tangent]:
        """Assemble the next matrix. Its range of viscosity widens as the iteration settles."""
        state, references = self.state, self.state.references()
        softest = _softest_viscosity(self._change)
        with on_all_ranks(state.comm):
            tangents = [
                (part.newton if newton else part.kacanov)(reference, softest)
                for part, reference in zip(state.points, references, strict=True)
            ]
        self._update(tangents, newton)
        return tangents

    def _update(self, tangents: list[Tangent], newton: bool) -> None:
        # A matrix is kept only while the steps shrink fast, so a poor one is replaced at once.
        last = self.history[-2:]
        fast = len(last) == 2 and last[1].kind == "newton" and last[1].change < 0.1 * last[0].change
        self._linear.update(self._system, tangents, may_lag=newton and fast)

    def _equilibrate(self, tangents: list[Tangent], strains: list[Reals]) -> float:
        """Keep the stresses of the linear solve, and return the energy of its correction."""
        keep = self._controls.solver != "kacanov"
        triples = zip(self.state.points, tangents, strains, strict=True)
        return total(self.state.comm, [part.equilibrate(c, s, keep) for part, c, s in triples])

    def _step(self, residual: tuple[Reals, Reals], newton: bool, longest: float = 1.9) -> float:
        """Solve a linear problem and move along its solution. Returns the step length."""
        state, rtol, tangents = self.state, self._controls.rtol, self._linearise(newton)
        norm = state.norm()
        du, dp = self._linear.solve(*residual, self._accuracy(newton), floor=0.3 * rtol * norm)
        strains = self._system.strains(du, data=False)
        change = state.norm(strains) / norm
        if not math.isfinite(change):
            raise LinearSolveError(
                "The correction is not finite. Try a law with a smaller range of viscosity."
            )
        goal, length = self._equilibrate(tangents, strains), 1.0
        if change > 1e-13:
            power = state.power(strains)
            rest = power(0.0)
            if newton and not state.points[0].law.isotropic:
                longest = 1.0
            length = step_length(lambda a: power(a) - rest, goal, longest, 0.1)
        state.move(du, strains, length)
        state.add_pressure(dp)
        self._change = change
        return length

    def _accuracy(self, newton: bool) -> float:
        """How well to solve the next linear problem: no better than it models the true one."""
        if self.state.is_linear():
            return 0.0
        accuracy = _newton_accuracy(self._change) if newton else 0.1
        # A short step means that errors have met a steep law, in regions of low viscosity.
        length = self.history[-1].step_length if self.history else 1.0
        return accuracy * max(min(length, 1) ** 3, 0.01)

    def _record(self, kind: str, length: float) -> None:
        linear, comm, now = self._linear, self.state.comm, time.perf_counter()
        seconds = comm.bcast(now - self._clock)
        iterations = linear.iterations - self._counted
        number = len(self.history) + 1
        step = Step(number, kind, self._change, length, iterations, linear.preconditioner, seconds)
        self.history.append(step)
        if self._controls.monitor is not None:
            with on_all_ranks(comm):
                self._controls.monitor(step)
        self._clock, self._counted = time.perf_counter(), linear.iterations

"""The relaxed Kačanov iteration, and Newton's method within the same loop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from prstokes_fenicsx._parallel import anywhere, on_all_ranks, total
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.methods.interface import System
from prstokes_fenicsx.solvers.iterate import Iterate
from prstokes_fenicsx.solvers.line_search import step_length
from prstokes_fenicsx.solvers.linear import LinearSolveError, LinearSolver
from prstokes_fenicsx.solvers.preconditioners import T
from prstokes_fenicsx.solvers.start import newtonian_start

NONLINEAR_SOLVERS = ("auto", "kacanov", "newton")


@dataclass(frozen=True)
class Step:
    """The record of one nonlinear step.

    Attributes:
        number: Its place, from 1.
        kind: ``"start"``, ``"kacanov"`` or ``"newton"``.
        change: The velocity correction relative to the velocity, in the ν-weighted energy norm.
        step_length: The multiple of the correction that was taken.
        linear_iterations: MINRES iterations.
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
            f"length {self.step_length:4.2f}  MINRES {self.linear_iterations:4d} "
            f"({self.preconditioner})  {self.seconds:.2f} s"
        )


@dataclass(frozen=True)
class Controls:
    """The user's choices for the nonlinear iteration."""

    solver: str
    rtol: float
    max_iterations: int
    monitor: Callable[[Step], object] | None


class Iteration:
    """One nonlinear solve.

    Attributes:
        state: The current iterate.
        history: The steps so far.
    """

    def __init__(self, system: System, linear: LinearSolver, controls: Controls) -> None:
        self._clock, self._counted = time.perf_counter(), linear.iterations
        self._system, self._linear, self._controls = system, linear, controls
        self.state = Iterate(system)
        self.history: list[Step] = []
        # The relaxed law differs from the true one only for strains below the tolerance.
        self._final_level = min(max(1e-2 * controls.rtol, 1e-14), 1e-6)
        self._change = 1.0
        self._nonlinearity = 1.0

    def run(self, initial: tuple[Reals, Reals] | None) -> str | None:
        """Iterate from the default start or from (u, p). Returns why it failed, if it did."""
        try:
            return self._converge(initial)
        except LinearSolveError as error:
            return (
                f'{error} Try preconditioner="cholesky", fewer petsc_options, or a law with a '
                "smaller range of viscosity."
            )
        finally:
            self.state.relax(self._final_level)

    def _converge(self, initial: tuple[Reals, Reals] | None) -> str | None:
        controls, state = self._controls, self.state
        if initial is None or not self._resume(*initial):
            newtonian_start(state, self._linear)
            rigid = state.is_rigid()
            self._change = 0.0 if rigid else 1.0
            self._record("start", 1.0)
            if rigid:
                return self._confirm_rigid()
        level, unconfirmed = 1.0, 0
        while True:
            level = max(min(level, T("LEV", 1e-2) * self._change ** T("LEVP", 2.0)), self._final_level)
            settled = self._change <= controls.rtol
            state.relax(self._final_level if settled else level)
            residual = state.residual()
            if settled:
                size = self._linear.norm(*residual) / state.norm()
                if size <= 5 * controls.rtol and not self._was_relaxed:
                    return None
                if (unconfirmed := unconfirmed + 1) > 5:
                    return (
                        f"The corrections have vanished, but the true residual is still {size:.2e}: "
                        "the linear solves do not do their work. Try fewer petsc_options, "
                        'preconditioner="cholesky", or a larger rtol.'
                    )
            if len(self.history) >= controls.max_iterations:
                return (
                    f"The iteration did not converge in {len(self.history)} steps: the last change "
                    f"was {self._change:.2e}, against rtol = {controls.rtol:g}. Try a larger "
                    'max_iterations or rtol, nonlinear_solver="auto", or a regularised law, or go '
                    "on with solve(initial=error.solution)."
                )
            self._was_relaxed = not settled and level > self._final_level and anywhere(
                state.comm, [(part.t < part.floor).any() for part in state.points]
            )
            first = len(self.history) == 1 and self.history[0].kind == "start"
            kacanov = controls.solver == "kacanov" or (controls.solver == "auto" and first and T("K1", 1))
            self._record("kacanov" if kacanov else "newton", self._step(residual, not kacanov))

    def _confirm_rigid(self) -> str | None:
        """A flow without strain is right if the pressure alone balances the load."""
        system, linear, state = self._system, self._linear, self.state
        miss = linear.norm(system.load - system.gradient(state.p), 0 * state.p)
        if miss <= 1e-9 * (linear.pressure_norm(state.p) + linear.norm(system.load, 0 * state.p)):
            return None
        return "The linear solves left the fluid at rest under a load. Try fewer petsc_options."

    def _resume(self, u: Reals, p: Reals) -> bool:
        """Take one step from an earlier solution, unless it is too far off to be of use."""
        state = self.state
        state.place(self._system.admissible(u) + self._system.lift)
        if not state.is_rigid():
            state.add_pressure(p)
            state.relax(self._final_level)
            before, self._was_relaxed = state.scales[0], False
            length = self._step(state.residual(), newton=False, longest=1.0)
            if before / 3 < state.scales[0] < 3 * before and length > 0.05:
                self._record("kacanov", length)
                return True
        state.__init__(self._system)
        return False

    def _step(self, residual: tuple[Reals, Reals], newton: bool, longest: float = 1.9) -> float:
        """Solve a linear problem and move along its solution. Returns the step length."""
        state, rtol = self.state, self._controls.rtol
        softest = max(T("SOFT", 1e-2) * min(self._change, 1) ** T("SOFTP", 2.0), 1e-12)
        with on_all_ranks(state.comm):
            tangents = [
                (part.newton if newton else part.kacanov)(reference, softest)
                for part, reference in zip(state.points, state.references(), strict=True)
            ]
        self._linear.update(self._system, tangents)
        norm = state.norm()
        accuracy = min(max(T("ETA", 0.3) * self._nonlinearity, T("ETALO", 1e-4)), T("ETAHI", 0.1))
        du, dp = self._linear.solve(*residual, accuracy, floor=T("FLOOR", 0.1) * rtol * norm)
        strains = self._system.strains(du, data=False)
        change = state.norm(strains) / norm
        if not math.isfinite(change):
            raise LinearSolveError("The correction is not finite.")
        keep = self._controls.solver != "kacanov"
        triples = zip(state.points, tangents, strains, strict=True)
        goal = total(state.comm, [part.equilibrate(c, s, keep) for part, c, s in triples])
        length = 1.0
        if change > 1e-13:
            power = state.power(strains)
            rest = power(0.0)
            if newton and not state.points[0].law.isotropic:
                longest = 1.0
            length = step_length(lambda a: power(a) - rest, goal, longest, T("LS", 0.1))
        state.move(du, strains, length)
        state.add_pressure(dp)
        self._nonlinearity = change ** T("NLP", 0.5) if newton else 1.0
        self._change = change
        return length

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

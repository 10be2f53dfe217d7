"""The way from a problem's equations to a checked answer, steady or after a time step."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.equations.assembler import Assembler
from prstokes_fenicsx.equations.stepping import BackwardStep
from prstokes_fenicsx.equations.system import System
from prstokes_fenicsx.equations.terms import TimeDerivative
from prstokes_fenicsx.io.restart.tables import NamedTags
from prstokes_fenicsx.linear.solver import LinearSolver
from prstokes_fenicsx.nonlinear import continuation
from prstokes_fenicsx.nonlinear.controls import Controls, Step
from prstokes_fenicsx.nonlinear.iterate import Iterate
from prstokes_fenicsx.nonlinear.motion_check import MotionCheck, RevisionError
from prstokes_fenicsx.nonlinear.newton import Iteration
from prstokes_fenicsx.postprocess import step_checks
from prstokes_fenicsx.postprocess.backflow_check import warn_of_backflow
from prstokes_fenicsx.postprocess.estimator import estimate
from prstokes_fenicsx.postprocess.flow import DiscreteFlow
from prstokes_fenicsx.postprocess.locking import warn_of_kinks, warn_of_locking
from prstokes_fenicsx.solution import ConvergenceError, Solution

#: The unknowns and the pressure that an iteration starts from, if not from the default.
Start = tuple[Reals, Reals] | None


class _Answer(NamedTuple):
    state: Iterate
    flow: DiscreteFlow
    history: Sequence[Step]


class Answers(NamedTuple):
    """What a problem solves with."""

    assembler: Assembler
    linear: LinearSolver
    controls: Controls
    groups: NamedTags

    def steady(self, start: Start) -> Solution:
        """The steady flow."""
        return self._accepted(self._converged(None, start, None))

    def after(self, step: BackwardStep) -> Solution:
        """The flow after a time step."""
        rtol = self.controls.rtol
        # The pressure of a step has the error of the flow before it, divided by its length.
        longer = step.merged(math.sqrt(rtol)) if self.assembler.has_density else None
        answer = None if longer is None else self._stepped(longer)
        if answer is None or not step.goes_on_to(answer.flow.timeline.levels[0].velocity, rtol):
            answer = self._stepped(step)
            if step.order == 1:
                step_checks.warn_of_short_step(answer.state, rtol)
        if not step.is_first:
            step_checks.warn_of_walls_at_rest(answer.state)
        return self._accepted(answer)

    def _stepped(self, step: BackwardStep) -> _Answer:
        start = step.guess()
        answer = self._converged(step.derivative(step.order), start, step)
        if step.order > 1 and step_checks.overshoots(answer.state, step):
            return self._converged(step.derivative(order=1), start, step)
        return answer

    def _converged(
        self, rate: TimeDerivative | None, start: Start, step: BackwardStep | None
    ) -> _Answer:
        """Solve, and again for as long as the answer revises which rigid motions are removed."""
        verdict = None
        history: list[Step] = []
        while True:
            system = System(self.assembler, rate, verdict)
            iteration = Iteration(system, self.linear, self.controls, history)
            try:
                return self._checked(iteration, continuation.run(iteration, system, start), step)
            except RevisionError as revision:
                verdict, history = revision.verdict, iteration.history

    def _checked(
        self, iteration: Iteration, failure: str | None, step: BackwardStep | None
    ) -> _Answer:
        state = iteration.state
        state.viscous.check_monotone()
        flow = DiscreteFlow(state, step)
        if failure is not None:
            raise ConvergenceError(failure, Solution(flow, iteration.history, self.groups))
        if state.system.free is not None:
            residual, jacobian = iteration.residual(), self.linear.jacobian
            check = MotionCheck(state, residual, jacobian, self.controls.rtol)
            check.run(lambda: estimate(flow).relative)
        return _Answer(state, flow, iteration.history)

    def _accepted(self, answer: _Answer) -> Solution:
        warn_of_locking(answer.state)
        warn_of_kinks(answer.state)
        warn_of_backflow(answer.state, self.linear)
        return Solution(answer.flow, answer.history, self.groups)

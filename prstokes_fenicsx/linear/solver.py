"""The linear solves of a problem: scaling, accuracy, and recovery from failure."""

from __future__ import annotations

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.parallel import total
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.linear.bordering import Bordering, PlainProblem
from prstokes_fenicsx.linear.choice import Choice, Preferences
from prstokes_fenicsx.linear.cholesky import Cholesky
from prstokes_fenicsx.linear.interface import Assembled, Linearisation, Matrices, System, Tangent
from prstokes_fenicsx.linear.krylov import Krylov, Minres, Patience, Reason
from prstokes_fenicsx.linear.multigrid import Multigrid
from prstokes_fenicsx.linear.preconditioners import Preconditioner, drift

#: When an old factorisation counts as spent: a fresh one needs about one iteration a digit.
_SPENT = Patience(10, 3)
#: A solve that would stop within this factor of its floor goes on, which often spares a step.
_NEAR_FLOOR = 5
#: The factor by which the true error may exceed the Krylov method's estimate.
_OPTIMISM = 3
#: The drift of log ν, as a root mean square and at its worst, within which a matrix may be kept.
#: Its error is then no larger than that to which Newton's steps are solved.
_LAG, _WORST_LAG = 0.02, 0.2
#: The per cent of spare workspace with which MUMPS tries again.
_WORKSPACES = (200, 1000)

_REASONS = {value: name for name, value in vars(Reason).items() if name.startswith("DIVERGED")}


class LinearSolveError(RuntimeError):
    """A linear solve has failed. The message says why, and what to try."""


class LinearSolver:
    """Solves for corrections, keeping what it can from one linearisation to the next.

    Attributes:
        matrices: The problem's matrices.
        iterations: The count of all Krylov iterations.
    """

    def __init__(self, matrices: Matrices, preferences: Preferences) -> None:
        self.matrices, self._cells = matrices, matrices.cells
        self._options, self._choice = preferences.options, Choice(matrices, preferences)
        self._blocks: Preconditioner | None = None
        self._krylov: Krylov | None = None
        self._structure: tuple[bool, ...] | None = None
        self._workspaces = list(_WORKSPACES)
        self._workspace: int | None = None
        self._bordering = Bordering(self._cells.comm)
        self._step: Linearisation
        self.iterations = 0

    @property
    def preconditioner(self) -> str:
        """The name of the preconditioner in use."""
        return self._choice.preconditioner.name

    def _drop(self) -> None:
        for part in (self._blocks, self._krylov):
            if part is not None:
                part.destroy()
        self._blocks = self._krylov = None

    def destroy(self) -> None:
        """Free all PETSc objects."""
        self._drop()
        self.matrices.destroy()

    def update(
        self,
        system: System,
        tangents: Sequence[Tangent],
        assembled: Assembled | None = None,
        may_lag: bool = False,
    ) -> None:
        """Take up a new linearisation: the ``tangents`` plus what is ``assembled``.

        If it ``may_lag``, the present matrix is kept as long as ν has hardly moved.
        """
        cells = self._cells
        if assembled is not None and assembled.nu is not None:
            nu = assembled.nu
        else:
            weights = system.terms[0].weights
            points = len(weights) // max(cells.count, 1)
            by_cell = (a.reshape(cells.count, points) for a in (weights, tangents[0].nu))
            nu = np.einsum("cq,cq->c", *by_cell) / cells.volumes
        if may_lag and self._blocks is not None:
            typical, worst = drift(cells.comm, self._step.nu / self._step.scale, nu)
            if typical < _LAG and worst < _WORST_LAG:
                return
        typical = np.exp(total(cells.comm, np.log(nu) * cells.volumes) / cells.volume)
        scale = cells.width ** (2 - cells.dim) / typical
        mass = 0 * nu if assembled is None or assembled.mass is None else np.abs(assembled.mass)
        step = Linearisation(
            tangents, assembled, scale, scale * nu, scale * mass, bool(system.deflate)
        )
        massive = total(cells.comm, mass) > 0
        structure = step.singular, step.symmetric, self.matrices.is_factored(assembled), massive
        self._system, self._step = system, step
        if structure != self._structure:
            self._drop()
            self._choice.decide(step)
            self._structure = structure
        self._assemble()

    def _assemble(self) -> Preconditioner:
        step = self._step
        if self._blocks is not None and self._blocks.is_outgrown(step):
            self._drop()
        if self._blocks is None:
            if self._choice.preconditioner is Cholesky:
                self._blocks = Cholesky(self.matrices, step)
            else:
                self._blocks = Multigrid(
                    self.matrices, step, self._options, self._choice.krylov is Minres
                )
            if self._workspace is not None:
                self._blocks.options |= {
                    key: self._workspace for key in self._blocks.options if "icntl_14" in key
                }
        self._blocks.update(step)
        diagonal = self._blocks.operator.getDiagonal()
        resistance = step.nu + self._blocks.penalty + step.mass * self._cells.width**2
        self._diagonal = np.append(np.abs(diagonal.array_r), self._cells.volumes / resistance)
        diagonal.destroy()
        self._pending = True
        return self._blocks

    def _prepared(self) -> Krylov:
        blocks = self._blocks or self._assemble()
        if self._pending:
            blocks.set_up(self._step)
            if self._krylov is None:
                kind = self._choice.krylov
                self._krylov = kind(self.matrices, blocks, self._options, self._step.singular)
            self._krylov.refresh(self._system.deflate, self._diagonal)
            self._pending = False
        assert self._krylov is not None
        return self._krylov

    def _scaled(self, force: Reals, inflow: Reals) -> Reals:
        if self._system.rates:
            force = self._system.rates.project(force, transpose=True)
        return self._consistent(np.concatenate([force * self._step.scale, inflow]))

    def _consistent(self, b: Reals) -> Reals:
        """Remove from a right-hand side what lies outside the range of the matrix."""
        system, size = self._system, len(b) - self._cells.count
        if system.deflate:
            b[:size] = system.deflate(b[:size], True)
        b[size:] = system.compatible(b[size:])
        return b

    def _norm(self, b: Reals) -> float:
        return float(np.sqrt(total(self._cells.comm, (b / self._diagonal) @ b)))

    def norm(self, force: Reals, inflow: Reals) -> float:
        """A residual's size, comparable to the energy norm and independent of PETSc's options."""
        return self._norm(self._scaled(force, inflow)) / np.sqrt(self._step.scale)

    def pressure_norm(self, p: Reals) -> float:
        """The norm of a pressure that goes with the energy norm."""
        weighted = self._cells.volumes / self._step.nu * p
        return float(np.sqrt(self._step.scale * total(self._cells.comm, weighted @ p)))

    def solve(
        self, force: Reals, inflow: Reals, accuracy: float, floor: float = 0.0
    ) -> tuple[Reals, Reals]:
        """Solve A u + Bᵀp = force and B u = inflow.

        The residual is held against the *velocity*, and not against the right-hand side: that
        may be almost all gradient, and pressure robustness would then be lost in the solver.

        Args:
            force: The right-hand side of the momentum equation.
            inflow: That of the continuity equation.
            accuracy: The residual that may remain, relative to the energy norm of u.
            floor: An energy norm below which a residual is of no interest.
        """
        b, floor = self._scaled(force, inflow), floor * np.sqrt(self._step.scale)
        if (rates := self._system.rates) and len(rates.borders):
            plain = PlainProblem(
                self._solve_scaled,
                lambda b, x: self._consistent(b - self._prepared().apply(x)),
                self._norm,
                lambda x: self._prepared().energy(x),
                self._step.symmetric,
            )
            x = self._bordering.solve(plain, rates.borders, b, accuracy, floor)
        else:
            x = self._solve_scaled(b, accuracy, floor)
        return self._system.admissible(x[: len(force)]), x[len(force) :] / self._step.scale

    def _solve_scaled(self, b: Reals, accuracy: float, floor: float) -> Reals:
        size = self._norm(b)
        if not size > 0:
            return np.zeros_like(b)
        return size * self._recovering(b / size, accuracy, max(floor / size, 1e-18))

    def _recovering(self, b: Reals, accuracy: float, floor: float) -> Reals:
        """Solve, and on failure turn to a fresh preconditioner or another one if allowed."""
        rebuilt, patience = False, self._choice.patience()
        while True:
            try:
                krylov = self._prepared()
                stale = not (rebuilt or krylov.preconditioner.fresh)
                spent = stale and self._choice.preconditioner is Cholesky
                x, reason = self._refined(krylov, b, accuracy, floor, _SPENT if spent else patience)
                if reason > 0:
                    return x
                cause = f"failed with {_REASONS.get(reason, reason)}."
            except PETSc.Error as error:
                cause, stale, reason = f"failed in PETSc:\n{error}\n", False, None
            failure = self._blocks.failure() if self._blocks else None
            if failure and failure.wants_workspace and self._workspaces:
                self._workspace = self._workspaces.pop(0)
                self._drop()
            elif reason is not None and self._choice.reconsider(self._step, failure):
                self._drop()
            elif not failure and reason is not None and (stale or patience):
                krylov.preconditioner.forget()
                self._pending = True
            else:
                self._drop()
                raise LinearSolveError(
                    f'The linear solve with the preconditioner "{self.preconditioner}" '
                    f"{f'failed. {failure}' if failure else cause} {self._choice.advice(failure)}"
                )
            rebuilt, patience = True, self._choice.patience()

    def _refined(
        self, krylov: Krylov, b: Reals, accuracy: float, floor: float, limit: Patience | None
    ) -> tuple[Reals, int]:
        """Iterate, again from the true residual if the solve must go below its own round-off."""
        x, residual = np.zeros_like(b), b

        def allowed(correction: Reals) -> float:
            energy = krylov.energy(x + correction)
            if accuracy * energy > _NEAR_FLOOR * floor:
                return accuracy * energy
            # The next step will measure what this one leaves, and the estimate may be too low.
            return floor if energy < 2 * floor else floor / _OPTIMISM

        for _ in range(round(np.log(1e-18) / np.log(krylov.reliable))):
            correction, iterations, reason = krylov.solve(residual, allowed, limit)
            self.iterations += iterations
            x += correction
            if reason != Reason.CONVERGED_STEP_LENGTH:
                break
            residual = self._consistent(b - krylov.apply(x))
        return x, reason if np.isfinite(total(self._cells.comm, x)) else Reason.DIVERGED_NANORINF

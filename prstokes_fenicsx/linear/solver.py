"""The linear solves of a problem: scaling, accuracy, and the choice of preconditioner."""

from __future__ import annotations

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._parallel import total
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.linear.cholesky import Cholesky
from prstokes_fenicsx.linear.minres import RELIABLE, Minres, Patience, Reason
from prstokes_fenicsx.linear.multigrid import Multigrid
from prstokes_fenicsx.linear.options import Prefixed
from prstokes_fenicsx.linear.preconditioners import Linearisation, Preconditioner
from prstokes_fenicsx.methods.interface import Matrices, System, Tangent

PRECONDITIONERS = ("auto", Multigrid.name, Cholesky.name)

#: By dimension, the effort up to which a factorisation is faster than multigrid...
_SMALL = {2: 100_000, 3: 15_000}
#: ...and that up to which one rank can afford it when multigrid stalls.
_AFFORDABLE = {2: 4_000_000, 3: 400_000}
#: When multigrid counts as stalled, by dimension, and when an old factorisation as spent.
_STALLED, _SPENT = {2: Patience(30, 25), 3: Patience(100, 60)}, Patience(10, 3)
#: A solve that would stop within this factor of its floor goes on, which often spares a step.
_NEAR_FLOOR = 5

_REASONS = {value: name for name, value in vars(Reason).items() if name.startswith("DIVERGED")}


class LinearSolveError(RuntimeError):
    """A linear solve has failed."""


class LinearSolver:
    """Solves for corrections, keeping what it can from one linearisation to the next.

    Attributes:
        iterations: The count of all MINRES iterations.
    """

    def __init__(self, matrices: Matrices, choice: str, options: Prefixed) -> None:
        self._matrices, self._options, self._cells = matrices, options, matrices.cells
        dim, comm = self._cells.dim, self._cells.comm
        small = choice == "auto" and matrices.effort <= _SMALL[dim]
        self._kind: type[Preconditioner] = Cholesky if small or choice == "cholesky" else Multigrid
        affordable = matrices.effort <= _AFFORDABLE[dim] * comm.size**0.75
        self._may_fall_back = choice == "auto" and affordable
        self._minres: Minres | None = None
        self.iterations = 0

    @property
    def preconditioner(self) -> str:
        """The name of the preconditioner in use."""
        return self._kind.name

    def _drop(self) -> None:
        if self._minres is not None:
            self._minres.destroy()
            self._minres = None

    def destroy(self) -> None:
        """Free all PETSc objects."""
        self._drop()
        self._matrices.destroy()

    def update(self, system: System, tangents: Sequence[Tangent]) -> None:
        """Assemble the matrix of a new linearisation."""
        cells, weights = self._cells, system.terms[0].weights
        points = len(weights) // max(cells.count, 1)
        nu = (weights * tangents[0].nu).reshape(cells.count, points).sum(axis=1) / cells.volumes
        typical = np.exp(total(cells.comm, np.log(nu) * cells.volumes) / cells.volume)
        scale = cells.width ** (2 - cells.dim) / typical
        stiffness = self._matrices.stiffness(tangents, scale)
        self._system, self._pending = system, True
        self._step = Linearisation(tangents, scale, scale * nu, stiffness, bool(system.deflate))
        diagonal = stiffness.shell.getDiagonal()
        self._diagonal = np.concatenate([diagonal.array_r, cells.volumes / self._step.nu])
        diagonal.destroy()

    def _preconditioner(self) -> Preconditioner:
        if self._kind is Cholesky:
            return Cholesky(self._matrices)
        return Multigrid(self._matrices, self._options)

    def _prepared(self) -> Minres:
        step = self._step
        if self._minres is not None and self._minres.singular != step.singular:
            self._drop()
        preconditioner = self._minres.preconditioner if self._minres else self._preconditioner()
        if self._minres is None or self._pending:
            preconditioner.update(step)
        self._pending = False
        if self._minres is None:
            B = self._matrices.divergence()
            self._minres = Minres(
                step.stiffness.shell, B, preconditioner, self._options, step.singular
            )
        self._minres.refresh(self._system.deflate)
        return self._minres

    def _scaled(self, force: Reals, inflow: Reals) -> Reals:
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
        """A residual's size, comparable to the energy norm and independent of any option."""
        return self._norm(self._scaled(force, inflow)) / np.sqrt(self._step.scale)

    def pressure_norm(self, p: Reals) -> float:
        """The norm of a pressure that goes with the energy norm."""
        weighted = self._diagonal[len(self._diagonal) - len(p) :] * p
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
        b = self._scaled(force, inflow)
        size, x = self._norm(b), np.zeros_like(b)
        if size > 0:
            floor = max(floor * np.sqrt(self._step.scale) / size, 1e-18)
            x = size * self._recovering(b / size, accuracy, floor)
        return self._system.admissible(x[: len(force)]), x[len(force) :] / self._step.scale

    def _recovering(self, b: Reals, accuracy: float, floor: float) -> Reals:
        """Solve, and on failure turn to a fresh preconditioner or a stronger one if allowed."""
        rebuilt = False
        while True:
            try:
                minres = self._prepared()
                stale = not (rebuilt or minres.preconditioner.fresh)
                fall_back = self._kind is Multigrid and self._may_fall_back
                limit = _SPENT if stale and self._kind is Cholesky else None
                limit = _STALLED[self._cells.dim] if fall_back else limit
                x, reason = self._refined(minres, b, accuracy, floor, limit)
            except PETSc.Error as error:
                self._drop()
                raise LinearSolveError(f"PETSc failed in the linear solve:\n{error}") from None
            if reason > 0:
                return x
            if fall_back:
                self._drop()
                self._kind = Cholesky
            elif stale:
                minres.preconditioner.forget()
                self._pending = True
            else:
                self._drop()
                raise LinearSolveError(
                    f'The linear solve with the preconditioner "{self.preconditioner}" failed with '
                    f"{_REASONS.get(reason, reason)}."
                )
            rebuilt = True

    def _refined(
        self, minres: Minres, b: Reals, accuracy: float, floor: float, limit: Patience | None
    ) -> tuple[Reals, int]:
        """Run MINRES, again from the true residual if it must go below its own round-off."""
        x, residual = np.zeros_like(b), b

        def allowed(correction: Reals) -> float:
            goal = accuracy * minres.energy(x + correction)
            return goal if goal > _NEAR_FLOOR * floor else floor

        for _ in range(round(np.log(1e-18) / np.log(RELIABLE))):
            correction, iterations, reason = minres.solve(residual, allowed, limit)
            self.iterations += iterations
            x += correction
            if reason != Reason.CONVERGED_STEP_LENGTH:
                break
            residual = self._consistent(b - minres.apply(x))
        return x, reason if np.isfinite(total(self._cells.comm, x)) else Reason.DIVERGED_NANORINF

"""One PETSc MINRES solver with an additive fieldsplit, for the saddle-point problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._petsc import Owner, shell_matrix
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.linear.options import Prefixed
from prstokes_fenicsx.linear.preconditioners import Preconditioner

Reason = PETSc.KSP.ConvergedReason
Deflate = Callable[[Reals, bool], Reals]

#: MINRES's own residual is a recurrence, and parts from the true one at about this reduction.
RELIABLE = 1e-10

_DEFAULTS = {
    "ksp_type": "minres",
    "ksp_max_it": 3000,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_u_ksp_type": "preonly",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "jacobi",
}


class Patience(NamedTuple):
    """The iterations that a solve may take, and how many more for each digit that it gains."""

    base: int
    per_digit: int


class Minres(Owner):
    """MINRES for [A Bᵀ; B 0], on arrays with the velocity first and then the pressure."""

    def __init__(
        self,
        A: PETSc.Mat,
        B: PETSc.Mat,
        preconditioner: Preconditioner,
        options: Prefixed,
        singular: bool,
    ) -> None:
        super().__init__()
        self.preconditioner, self.singular = self.own(preconditioner), singular
        self._A, self._options, self._size = A, options, A.getLocalSize()[0]
        self._defaults = {**_DEFAULTS, **preconditioner.options}
        self._weights = self.own(B.createVecLeft())
        self._mass = self.own(PETSc.Mat().createAIJ((B.sizes[0],) * 2, nnz=(1, 0), comm=A.comm))
        self._set_pressure_block()
        transposed = self.own(B.transpose(PETSc.Mat()))
        self._matrix = self._nest = nest = self.own(
            PETSc.Mat().createNest([[A, transposed], [B, None]], comm=A.comm)
        )
        blocks = [[preconditioner.velocity, None], [None, self._mass]]
        diagonal = self.own(PETSc.Mat().createNest(blocks, comm=A.comm))
        self._x, self._b = (
            self.own(PETSc.Vec().createMPI(nest.sizes[0], comm=A.comm)) for _ in "xb"
        )
        self._u, self._force = map(self.own, A.createVecs())
        if singular:
            self._work = self.own(self._x.duplicate())
            self._matrix = self.own(shell_matrix(A.comm, nest.sizes, mult=self._deflated))
        self._ksp = ksp = self.own(PETSc.KSP().create(A.comm))
        self._blocks: list[PETSc.KSP] = []
        with options.over(self._defaults):
            ksp.setOptionsPrefix(options.prefix)
            ksp.setOperators(self._matrix, diagonal)
            ksp.setFromOptions()
            if ksp.pc.getType() == "fieldsplit":
                ksp.pc.setFieldSplitIS(*zip("up", map(self.own, nest.getNestISs()[0]), strict=True))
                ksp.pc.setUp()
                self._blocks = [self.own(block) for block in ksp.pc.getFieldSplitSubKSP()]
                preconditioner.attach(*self._blocks)
        self._own_test = not any(f"ksp_{key}" in options for key in ("rtol", "atol"))

    def _deflated(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product, with free rigid motions kept out of the system."""
        assert self._deflate is not None
        x.copy(self._work)
        self._work.array[: self._size] = self._deflate(x.array_r[: self._size], False)
        self._nest.mult(self._work, y)
        y.array[: self._size] = self._deflate(y.array_r[: self._size], True)

    def _set_pressure_block(self) -> None:
        self._weights.array_w[:] = self.preconditioner.weights
        self._mass.setDiagonal(self._weights)

    def refresh(self, deflate: Deflate | None) -> None:
        """Take up the changes in the matrices."""
        self._set_pressure_block()
        self._deflate = deflate
        for block in self._blocks:
            block.setOperators(*block.getOperators())

    def apply(self, x: Reals) -> Reals:
        """The matrix times ``x``."""
        self._x.array_w[:] = x
        self._matrix.mult(self._x, self._b)
        return np.array(self._b.array_r)

    def energy(self, x: Reals) -> float:
        """The energy norm of the velocity in ``x``."""
        self._u.array_w[:] = x[: self._size]
        self._A.mult(self._u, self._force)
        return float(np.sqrt(abs(self._u.dot(self._force))))

    def solve(
        self, b: Reals, allowed: Callable[[Reals], float], limit: Patience | None
    ) -> tuple[Reals, int, int]:
        """Iterate until the residual is no larger than what is ``allowed`` for the iterate.

        Args:
            b: The right-hand side.
            allowed: The residual that may remain, in the preconditioner's norm.
            limit: When to give up, if before PETSc does.

        Returns:
            The solution, the number of iterations, and PETSc's reason for stopping. That is
            ``CONVERGED_STEP_LENGTH`` if the solve should go on from the true residual.
        """
        bounds: dict[str, float] = {}

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> Any:
            if not np.isfinite(norm):
                return Reason.DIVERGED_NANORINF
            if iteration == 0:
                bounds.update(first=norm, lowest=RELIABLE * norm, goal=0.3 * norm)
                return Reason.CONVERGED_ATOL if norm == 0 else Reason.ITERATING
            if norm <= bounds["goal"]:  # Finding the goal costs a product, so not every time.
                goal = allowed(self._x.array_r)
                if norm <= goal:
                    return Reason.CONVERGED_RTOL
                bounds["goal"] = max(goal, bounds["lowest"])
                if norm <= bounds["lowest"]:
                    return Reason.CONVERGED_STEP_LENGTH
            if limit and iteration > limit.base + limit.per_digit * np.log10(
                bounds["first"] / norm
            ):
                return Reason.DIVERGED_MAX_IT
            return Reason.ITERATING

        self._b.array_w[:] = b
        self._x.zeroEntries()
        try:
            if self._own_test:
                self._ksp.setConvergenceTest(test)
            with self._options.over(self._defaults):
                self._ksp.solve(self._b, self._x)
        finally:
            self._ksp.setConvergenceTest(None)  # It holds references to this object.
        return (
            np.array(self._x.array_r),
            self._ksp.getIterationNumber(),
            self._ksp.getConvergedReason(),
        )

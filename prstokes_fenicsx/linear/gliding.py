"""Solves in which a piece is so stiff, or so weakly held, that it glides as a rigid body.

The matrix cannot hold both the viscous term and a friction that is many orders smaller. But the
viscous term does no work on a rigid motion R, so K R is known without it. The motions are then
deflated with those forces for their duals (Nicolaides, SIAM J. Numer. Anal. 24, 1987), and found
afterwards from the balance of forces and torques.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import total
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.boundary.deflation import Deflation
from prstokes_fenicsx.linear.bordering import PlainProblem


class Gliding:
    """Some motions that have no strain, and the part of the matrix that ``resists`` them.

    Attributes:
        deflation: What keeps these motions, and the ``removed`` ones, out of the Krylov method.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rigid: Deflation,
        removed: Deflation | None,
        resists: Callable[[Reals], Reals],
    ) -> None:
        self._comm, self._resists, self._size = comm, resists, rigid.modes[0].size
        forces = np.array([resists(mode.ravel()) for mode in rigid.modes])
        self._own = rigid.with_duals(forces.reshape(rigid.modes.shape))
        self.deflation = self._own if removed is None else removed.joined(self._own)

    def _deflated(self, x: Reals, transpose: bool) -> Reals:
        return np.append(self.deflation(x[: self._size], transpose), x[self._size :])

    def around(self, deflated: PlainProblem) -> PlainProblem:
        """The whole problem, from the ``deflated`` one."""
        size, own = self._size, self._own

        def solve(b: Reals, accuracy: float, floor: float) -> Reals:
            x = self._deflated(deflated.solve(self._deflated(b, True), accuracy, floor), False)
            x[:size] += own.response(b[:size] - self._resists(x[:size]))
            return x

        def residual(b: Reals, x: Reals) -> Reals:
            left, force = deflated.residual(b, x), self._resists(x[:size])
            left[:size] -= force - own(force, True)
            return left

        def norm(b: Reals) -> float:
            work = total(self._comm, b[:size] @ own.response(b[:size]))
            return float(np.sqrt(deflated.norm(self._deflated(b, True)) ** 2 + abs(work)))

        def energy(x: Reals) -> float:
            rigid = x[:size] - own(x[:size])
            work = total(self._comm, rigid @ self._resists(rigid))
            return float(np.sqrt(deflated.energy(self._deflated(x, False)) ** 2 + abs(work)))

        return PlainProblem(solve, residual, norm, energy, deflated.symmetric)

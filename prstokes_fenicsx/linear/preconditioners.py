"""The two blocks of the fieldsplit. For a symmetric problem, both are symmetric and definite."""

from __future__ import annotations

from typing import Any, ClassVar

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.parallel import largest, total
from prstokes_fenicsx._base.petsc import Owner
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.linear.interface import Linearisation, Matrices
from prstokes_fenicsx.linear.mumps import Breakdown


def drift(comm: MPI.Comm, old: Reals, new: Reals) -> tuple[float, float]:
    """The root mean square and the maximum of the change in a coefficient's logarithm."""
    change = np.abs(np.log(new / old))
    return np.sqrt(total(comm, change**2) / total(comm, len(change))), largest(comm, change)


class Preconditioner(Owner):
    """What both kinds share. The costly part is rebuilt only when the coefficients have moved.

    Both add a penalty ∫ γ ν div u div v to the velocity block. That does not change the solution,
    and brings the Schur complement close to a diagonal.

    Attributes:
        options: The default options of the two blocks.
        operator: The velocity block of the system that is iterated on.
        penalty: γ ν on each cell, as far as it is part of ``operator``.
        surplus: The further penalty that only ``velocity`` has, if any.
        velocity: The matrix that PETSc builds the velocity block from.
        weights: The diagonal of the pressure block.
        fresh: Whether the costly part belongs to the present linearisation.
    """

    name: ClassVar[str]
    options: dict[str, Any]
    operator: PETSc.Mat
    penalty: Reals
    surplus: Reals | None = None
    velocity: PETSc.Mat
    weights: Reals

    def __init__(self, matrices: Matrices) -> None:
        super().__init__()
        self._matrices, self._cells = matrices, matrices.cells
        self._built_for: Reals | None = None
        self._factorisation: PETSc.PC | None = None
        self.fresh = False

    def _shift(self, step: Linearisation) -> Reals | None:
        """A small mass term, which makes the velocity block definite if a motion is free."""
        cells = self._cells
        return 1e-2 * step.nu * cells.volumes / cells.diameter**2 if step.singular else None

    def _drift(self, stiffness: Reals) -> tuple[float, float]:
        """The :func:`drift` since the last build."""
        if self._built_for is None:
            return np.inf, np.inf
        return drift(self._cells.comm, self._built_for, stiffness)

    def forget(self) -> None:
        """Have the next update rebuild everything."""
        self._built_for = None

    def is_outgrown(self, step: Linearisation) -> bool:
        """Whether a linearisation needs a stronger preconditioner of this kind."""
        return False

    def failure(self) -> Breakdown | None:
        """Why MUMPS has failed, if it has."""
        return None if self._factorisation is None else Breakdown.of(self._factorisation)

    def update(self, step: Linearisation) -> None:
        """Assemble the operator of a new linearisation."""
        raise NotImplementedError

    def set_up(self, step: Linearisation) -> None:
        """Follow that linearisation, before the first solve with it."""
        raise NotImplementedError

    def attach(self, block: PETSc.KSP, pressure: PETSc.KSP) -> None:
        """Complete the solvers of the two blocks after PETSc has made them from the options."""
        raise NotImplementedError

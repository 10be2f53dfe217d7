"""The two blocks of the fieldsplit, each a fixed symmetric positive definite operator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._parallel import largest, total
from prstokes_fenicsx._petsc import Owner
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.methods.interface import Matrices, Operator, Tangent


class Linearisation(NamedTuple):
    """The linear problem of one step.

    Attributes:
        tangents: The linear laws.
        scale: The factor that brings the matrix entries near one, whatever the units.
        nu: The mean of ν on each cell, times ``scale``.
        stiffness: The matrix of the tangents, times ``scale``.
        singular: Whether a rigid motion is free.
    """

    tangents: Sequence[Tangent]
    scale: float
    nu: Reals
    stiffness: Operator
    singular: bool


class Preconditioner(Owner):
    """What both kinds share. The costly part is rebuilt only when the viscosity has moved.

    Attributes:
        options: The default options of the two blocks.
        weights: The diagonal of the pressure block.
        velocity: The matrix that PETSc builds the velocity block from.
        fresh: Whether the costly part belongs to the present linearisation.
    """

    name: ClassVar[str]
    options: dict[str, Any]
    weights: Reals
    velocity: PETSc.Mat

    def __init__(self, matrices: Matrices) -> None:
        super().__init__()
        self._matrices, self._cells = matrices, matrices.cells
        self._built_for: Reals | None = None
        self.fresh = False

    def _shift(self, step: Linearisation) -> Reals | None:
        """A small mass term, which makes the velocity block definite if a motion is free."""
        cells = self._cells
        return 1e-2 * step.nu * cells.volumes / cells.diameter**2 if step.singular else None

    def _drift(self, step: Linearisation) -> tuple[float, float]:
        """The root mean square and the maximum of log ν's change since the last build."""
        if self._built_for is None:
            return np.inf, np.inf
        comm, change = self._cells.comm, np.abs(np.log(step.nu / self._built_for))
        return np.sqrt(total(comm, change**2) / comm.allreduce(len(change))), largest(comm, change)

    def forget(self) -> None:
        """Have the next update rebuild everything."""
        self._built_for = None

    def update(self, step: Linearisation) -> None:
        """Follow a new linearisation."""
        raise NotImplementedError

    def attach(self, block: PETSc.KSP, pressure: PETSc.KSP) -> None:
        """Complete the solvers of the two blocks after PETSc has made them from the options."""
        raise NotImplementedError

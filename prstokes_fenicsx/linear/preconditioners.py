"""The two blocks of the fieldsplit. For a symmetric problem, both are symmetric and definite."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.parallel import largest, total
from prstokes_fenicsx._base.petsc import Owner
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.linear import mumps
from prstokes_fenicsx.linear.hierarchy import MultigridHierarchy
from prstokes_fenicsx.linear.interface import Linearisation
from prstokes_fenicsx.linear.mumps import Breakdown
from prstokes_fenicsx.linear.operators import Operators
from prstokes_fenicsx.linear.options import UserOptions

#: The mass term that stands in for a free motion's stiffness, relative to ν / diameter². That is
#: far below the stiffness of the softest deformation, which it therefore leaves alone.
_SHIFT = 1e-2


def drift(comm: MPI.Comm, old: Reals, new: Reals) -> tuple[float, float]:
    """The root mean square and the maximum of the change in a coefficient's logarithm."""
    change = np.abs(np.log(new / old))
    return np.sqrt(total(comm, change**2) / total(comm, len(change))), largest(comm, change)


class Context(NamedTuple):
    """What a preconditioner is built from.

    Attributes:
        operators: The problem's matrices.
        hierarchy: Their multigrid levels.
        options: The user's PETSc options.
        symmetric: Whether the Krylov method needs a symmetric preconditioner.
        workspace: The per cent of spare workspace for MUMPS.
    """

    operators: Operators
    hierarchy: MultigridHierarchy
    options: UserOptions
    symmetric: bool
    workspace: int


class Preconditioner(Owner):
    """What both kinds share. The costly part is rebuilt only when the coefficients have moved.

    Both are augmented Lagrangian preconditioners: they add a penalty ∫ γ ν div u div v to the
    velocity block. That leaves the solution alone, and brings the Schur complement near a diagonal.

    Attributes:
        options: The default options of the two blocks.
        operator: The velocity block of the system that is iterated on.
        penalty: γ ν on each cell, as far as it is part of ``operator``.
        extra_penalty: The further penalty that only ``velocity`` has, if any.
        velocity: The matrix that PETSc builds the velocity block from.
        weights: The diagonal of the pressure block.
        fresh: Whether the costly part belongs to the present linearisation.
    """

    name: ClassVar[str]
    options: dict[str, Any]
    operator: PETSc.Mat
    penalty: Reals
    extra_penalty: Reals | None = None
    velocity: PETSc.Mat
    weights: Reals

    def __init__(self, context: Context, model: Linearisation) -> None:
        super().__init__()
        self._operators, self._cells = context.operators, context.operators.cells
        self._direct = mumps.options(
            self._cells.dim, model.symmetric, model.definite, context.workspace
        )
        self._built_for: Reals | None = None
        self._factorisation: PETSc.PC | None = None
        self.fresh = False

    def _shift(self, model: Linearisation) -> Reals | None:
        """A small mass term, which makes the velocity block definite if a motion is free."""
        cells = self._cells
        return _SHIFT * model.nu * cells.volumes / cells.diameter**2 if model.singular else None

    def _drift(self, stiffness: Reals) -> tuple[float, float]:
        """The :func:`drift` since the last build."""
        if self._built_for is None:
            return np.inf, np.inf
        return drift(self._cells.comm, self._built_for, stiffness)

    def forget(self) -> None:
        """Have the next update rebuild everything."""
        self._built_for = None

    def is_outgrown(self, model: Linearisation) -> bool:
        """Whether a linearisation needs a stronger preconditioner of this kind."""
        return False

    def failure(self) -> Breakdown | None:
        """Why MUMPS has failed, if it has."""
        return None if self._factorisation is None else Breakdown.of(self._factorisation)

    def update(self, model: Linearisation) -> None:
        """Assemble the operator of a new linearisation."""
        raise NotImplementedError

    def set_up(self, model: Linearisation) -> None:
        """Follow that linearisation, before the first solve with it."""
        raise NotImplementedError

    def attach(self, block: PETSc.KSP, pressure: PETSc.KSP) -> None:
        """Complete the solvers of the two blocks after PETSc has made them from the options."""
        raise NotImplementedError

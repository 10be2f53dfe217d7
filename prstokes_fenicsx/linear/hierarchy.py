"""What multigrid needs beside the velocity block: a coarse space, and patches to smooth on."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.parallel import total
from prstokes_fenicsx._base.petsc import Owner
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.algebra.blocks import BlockMatrix
from prstokes_fenicsx.algebra.cell_matrix import CellMatrix
from prstokes_fenicsx.algebra.lines import Lines, find_lines
from prstokes_fenicsx.algebra.patches import Patches
from prstokes_fenicsx.algebra.stars import stars
from prstokes_fenicsx.boundary.motions import rigid_motions
from prstokes_fenicsx.linear.interface import Linearisation
from prstokes_fenicsx.linear.operators import Operator, Operators
from prstokes_fenicsx.spaces.space import Space
from prstokes_fenicsx.spaces.transfers import embedding_matrix, selection_matrix


class Levels(NamedTuple):
    """The matrices of multigrid.

    Attributes:
        operator: The velocity block.
        local: A sparse matrix that agrees with it on rough functions; itself, if it has entries.
        coarse: Its restriction to conforming P1.
    """

    operator: Operator
    local: BlockMatrix
    coarse: BlockMatrix


class MultigridHierarchy:
    """The two levels of a method: its unknowns, and conforming P1 on the same mesh."""

    def __init__(self, operators: Operators) -> None:
        self._operators, self._spaces = operators, operators.spaces

    def levels(self, model: Linearisation, penalty: Reals, shift: Reals | None) -> Levels:
        """The penalised velocity block and its approximations, of which the coarse is shifted."""
        operators, unknowns, p1 = self._operators, self._spaces.unknowns, self._spaces.p1
        matrix, blocks, walls = operators.local_sum("stiffness", model, penalty)

        def derived(name: str, space: Space, maps: Callable[[], list[PETSc.Mat]]) -> CellMatrix:
            blocks = operators.restricted(walls, *maps()) if walls else []
            result = operators.matrix(name, space, model, blocks)
            result.begin(operators.constraints(space))
            result.add_galerkin(matrix)
            if shift is not None and space is p1:
                shares = np.repeat(shift, p1.element.size)
                result.add_diagonal(np.bincount(p1.nodes.ravel(), shares, p1.local))
            result.constrain()
            result.finish(blocks)
            return result

        coarse = derived(
            "coarse", p1, lambda: [*operators.to_tested(unknowns), self.prolongation()]
        )
        local = matrix
        if operators.is_factored(model.jacobian):
            selection = partial(selection_matrix, self._spaces.tested, unknowns)
            local = derived("facets", unknowns, lambda: [operators.once("selection", selection)])
        matrix.finish(blocks)
        return Levels(operators.operator(matrix, model), local, coarse)

    def prolongation(self) -> PETSc.Mat:
        """The map from conforming P1 to the unknowns."""
        constraints = map(self._operators.constraints, (self._spaces.unknowns, self._spaces.p1))
        return self._operators.once("P", lambda: embedding_matrix(*constraints))

    @cached_property
    def _lines(self) -> Lines:
        return find_lines(self._spaces.p1, self._spaces.cr)

    @cached_property
    def share_in_lines(self) -> float:
        """The share of the vertices whose stars are merged with another's, on stretched cells."""
        p1 = self._spaces.p1
        merged = (self._lines.labels != p1.numbers)[: p1.owned]
        return total(p1.comm, merged) * p1.dim / p1.unknowns

    def patches(self) -> Patches:
        """The stars and lines of the unknowns."""
        constraints = self._operators.constraints(self._spaces.unknowns)
        return stars(constraints, self._spaces.p1, self._lines)

    def near_null_space(self) -> PETSc.NullSpace | None:
        """The rigid motions of P1. With the full gradient, GAMG's own translations are all."""
        if self._spaces.viscous.element.affine:
            return None
        return self._operators.once("motions", self._rigid_motions)

    def _rigid_motions(self) -> PETSc.NullSpace:
        comm, x = self._spaces.cells.comm, self._spaces.p1.coordinates()
        centre = comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
        owner = Owner()
        vectors: list[PETSc.Vec] = []
        for motion in rigid_motions(x - centre, rotations=True):
            vector = owner.own(PETSc.Vec().createMPI((x.size, PETSc.DETERMINE), comm=comm))
            vector.array_w[:] = motion.ravel()
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            vectors.append(vector)
        motions = PETSc.NullSpace().create(vectors=vectors, comm=comm)
        owner.destroy()  # The null space holds its own references.
        return motions

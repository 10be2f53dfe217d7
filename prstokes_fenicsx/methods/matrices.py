"""The PETSc matrices of a method. They keep their sparsity patterns from step to step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from prstokes_fenicsx._petsc import Owner, sparse_matrix
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.boundary.modes import node_coordinates, rigid_motions
from prstokes_fenicsx.methods.equations import Model
from prstokes_fenicsx.methods.factored import Bordered, Factored
from prstokes_fenicsx.methods.interface import Tangent
from prstokes_fenicsx.methods.kernels import Kernels, cell_matrix
from prstokes_fenicsx.smoothing.matrices import embedding_matrix, smoothing_matrix


def _dense(tangent: Tangent, dim: int) -> Reals:
    """A friction tangent as a matrix at each point."""
    dense = tangent.nu[:, None, None] * np.eye(dim)
    if tangent.bend is not None and tangent.Q is not None and tangent.dual is not None:
        half = np.einsum("p,ip,jp->pij", tangent.bend / 2, tangent.Q, tangent.dual)
        dense += half + half.transpose(0, 2, 1)
    return dense


class MethodMatrices:
    """The :class:`~prstokes_fenicsx.methods.interface.Matrices` of any of the methods.

    With ``blocked``, the stiffness matrix is BAIJ: it is faster, but few preconditioners take it.
    """

    def __init__(self, model: Model, blocked: bool) -> None:
        self._blocked = blocked
        self._model, self._scheme, self.cells = model, model.scheme, model.scheme.cells
        self._limits = model.scheme.setting.constraints
        method = model.scheme.method
        self.factored = method.viscous != method.unknowns
        self.effort = model.scheme.unknowns.unknowns * (3.0 if self.factored else 1.0)
        self._own = Owner()
        self._parts: dict[str, Any] = {}

    def destroy(self) -> None:
        """See the interface."""
        self._own.destroy()
        self._parts.clear()

    def _once(self, name: str, build: Callable[[], Any]) -> Any:
        if name not in self._parts:
            self._parts[name] = self._own(build())
        return self._parts[name]

    def _smoothing(self) -> PETSc.Mat:
        spaces = self._model.tested, self._scheme.unknowns
        return self._once("E", lambda: smoothing_matrix(*map(self._limits, spaces), True))

    def _assembled(
        self,
        name: str,
        kernels: Kernels,
        tangents: Sequence[Tangent],
        scale: float,
        penalty: Reals | None = None,
        shift: Reals | None = None,
    ) -> PETSc.Mat:
        """The viscous term on the space of ``kernels``, plus friction."""
        space, is_new = kernels.space, name not in self._parts
        kind = "baij" if name == "stiffness" and self._blocked else "aij"
        matrix = self._once(name, lambda: cell_matrix(space, kind))
        kernels.assemble(matrix, tangents[0], self._limits(space), scale, penalty, shift)
        if len(tangents) == 1:
            return matrix
        walls = space if space.basis.kind == "p1" else self._model.tested
        for trace, tangent in zip(self._model.friction_traces(walls), tangents[1:], strict=True):
            own, structure = Owner(), PETSc.Mat.Structure.SUBSET
            drag = own(trace.matrix(_dense(tangent, space.dim), self._limits(walls)))
            if walls is not space:  # E couples unknowns that share no cell.
                drag = own(drag.ptap(self._smoothing()))
                structure = PETSc.Mat.Structure.DIFFERENT if is_new else structure
            matrix.axpy(scale, own(drag.convert(kind, PETSc.Mat())), structure)
            own.destroy()
        return matrix

    def divergence(self) -> PETSc.Mat:
        """See the interface."""
        return self._once("B", self._divergence)

    def _divergence(self) -> PETSc.Mat:
        cells, space = self.cells, self._scheme.unknowns
        limits, values = self._limits(space), -cells.facet_vectors
        index = limits.index[space.facets]
        held = np.nonzero(index)
        values[held] = np.einsum("nij,nj->ni", limits.table[index[held]], values[held])
        rows = cells.first + np.arange(cells.count)[:, None, None]
        columns = space.numbers[space.facets][..., None] * cells.dim + np.arange(cells.dim)
        shape = cells.count, space.owned * cells.dim
        return sparse_matrix(cells.comm, shape, (1, cells.dim), rows, columns, values)

    def stiffness(self, tangents: Sequence[Tangent], scale: float) -> PETSc.Mat:
        """See the interface."""
        matrix = self._assembled("stiffness", self._model.kernels, tangents, scale)
        if not self.factored:
            return matrix
        return self._once("product", lambda: Factored(matrix, self._smoothing())).updated()

    def _bordered(self) -> Bordered:
        spaces = self._model.tested, self._scheme.unknowns, self._scheme.space("p1")
        return self._once("bordered", lambda: Bordered(self._smoothing(), *spaces))

    def augmented(
        self, tangents: Sequence[Tangent], scale: float, penalty: Reals, shift: Reals | None
    ) -> PETSc.Mat:
        """See the interface."""
        matrix = self._assembled("augmented", self._model.kernels, tangents, scale, penalty, shift)
        return self._bordered().around(matrix) if self.factored else matrix

    def extension(self) -> PETSc.Mat:
        """See the interface."""
        return self._bordered().extension

    def coarse(self, tangents: Sequence[Tangent], scale: float, shift: Reals | None) -> PETSc.Mat:
        """See the interface."""
        space, is_new = self._scheme.space("p1"), "coarse" not in self._parts
        if is_new:
            self._coarse_kernels = Kernels(space, self._model.rule, self._model.material.frame)
        matrix = self._assembled("coarse", self._coarse_kernels, tangents, scale, shift=shift)
        if is_new and self._scheme.method.symmetric:
            matrix.setNearNullSpace(self._own(self._rigid_motions(matrix)))
        return matrix

    def _rigid_motions(self, matrix: PETSc.Mat) -> PETSc.NullSpace:
        vectors: list[PETSc.Vec] = []
        x = node_coordinates(self._scheme.space("p1"))
        centre = self.cells.comm.allreduce(x.sum(axis=0)) / self.cells.comm.allreduce(len(x))
        for motion in rigid_motions(x - centre, rotations=True):
            vector = self._own(matrix.createVecRight())
            vector.array_w[:] = motion.ravel()
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            vectors.append(vector)
        return PETSc.NullSpace().create(vectors=vectors, comm=self.cells.comm)

    def prolongation(self) -> PETSc.Mat:
        """See the interface."""
        spaces = self._scheme.unknowns, self._scheme.space("p1")
        return self._once("P", lambda: embedding_matrix(*map(self._limits, spaces)))

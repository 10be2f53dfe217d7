"""The PETSc matrices of a method. They keep their sparsity patterns from step to step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._petsc import Owner
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.algebra.assembly import CellMatrix
from prstokes_fenicsx.algebra.blocks import BlockMatrix
from prstokes_fenicsx.algebra.storage import Blocks
from prstokes_fenicsx.boundary.modes import rigid_motions
from prstokes_fenicsx.methods.equations import Model
from prstokes_fenicsx.methods.factored import Bordered, Factored
from prstokes_fenicsx.methods.interface import Operator, Tangent
from prstokes_fenicsx.methods.kernels import Kernels
from prstokes_fenicsx.smoothing.matrices import embedding_matrix, smoothing_matrix
from prstokes_fenicsx.smoothing.space import Space, sum_by


def _dense(tangent: Tangent, dim: int) -> Reals:
    """A friction tangent as a matrix at each point."""
    dense = tangent.nu[:, None, None] * np.eye(dim)
    if tangent.bend is not None and tangent.Q is not None and tangent.dual is not None:
        half = np.einsum("p,ip,jp->pij", tangent.bend / 2, tangent.Q, tangent.dual)
        dense += half + half.transpose(0, 2, 1)
    return dense


class MethodMatrices:
    """The :class:`~prstokes_fenicsx.methods.interface.Matrices` of any of the methods."""

    def __init__(self, model: Model) -> None:
        self._model, self._scheme, self.cells = model, model.scheme, model.scheme.cells
        self._limits = model.scheme.setting.constraints
        method = model.scheme.method
        self.factored = method.viscous != method.unknowns
        self.effort = model.scheme.unknowns.unknowns * (3.0 if self.factored else 1.0)
        self.slenderness = self.cells.diameter / model.scheme.depth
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
        W, V = self._limits(self._model.tested), self._limits(self._scheme.unknowns)
        return self._once("E", lambda: smoothing_matrix(W, V, homogeneous=True))

    def _assembled(
        self,
        name: str,
        kernels: Kernels,
        tangents: Sequence[Tangent],
        scale: float,
        penalty: Reals | None = None,
        shift: Reals | None = None,
    ) -> CellMatrix:
        """The viscous term on the space of ``kernels``, plus friction."""
        space = kernels.space
        drags = self._friction(space, tangents[1:], scale) if len(tangents) > 1 else []
        matrix: CellMatrix = self._once(name, lambda: CellMatrix(space, drags))
        kernels.assemble(matrix.storage, tangents[0], self._limits(space), scale, penalty, shift)
        matrix.finish(drags)
        return matrix

    def _friction(self, space: Space, tangents: Sequence[Tangent], scale: float) -> list[Blocks]:
        walls = space if space.basis.kind == "p1" else self._model.tested
        drags, own = [], Owner()
        for trace, tangent in zip(self._model.friction_traces(walls), tangents, strict=True):
            drag = own(trace.matrix(scale * _dense(tangent, space.dim), self._limits(walls)))
            if walls is not space:
                drag = own(drag.ptap(self._smoothing()))
            drags.append(Blocks.of(drag, space.dim))
        own.destroy()
        return drags

    def divergence(self) -> PETSc.Mat:
        """See the interface."""
        return self._once("B", self._divergence)

    def _divergence(self) -> PETSc.Mat:
        cells, space = self.cells, self._scheme.unknowns
        limits, values = self._limits(space), -cells.facet_vectors
        index = limits.index[space.facets]
        held = np.nonzero(index)
        values[held] = np.einsum("nij,nj->ni", limits.table[index[held]], values[held])
        columns = space.numbers[space.facets][..., None] * cells.dim + np.arange(cells.dim)
        width = (cells.dim + 1) * cells.dim
        offsets = np.arange(0, values.size + 1, width, dtype=PETSc.IntType)
        csr = offsets, columns.astype(PETSc.IntType).ravel(), values.ravel()
        sizes = (cells.count, PETSc.DETERMINE), (space.owned * cells.dim, PETSc.DETERMINE)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=cells.comm)

    def facet_volumes(self) -> Reals:
        """See the interface."""
        space, dim = self._scheme.unknowns, self.cells.dim
        shares = np.broadcast_to(self.cells.volumes[:, None, None], (*space.facets.shape, dim))
        return space.summed(sum_by(space.facets, shares / (dim + 1), space.local))

    def stiffness(self, tangents: Sequence[Tangent], scale: float) -> Operator:
        """See the interface."""
        matrix = self._assembled("stiffness", self._model.kernels, tangents, scale)
        if not self.factored:
            return matrix
        return self._once("product", lambda: Factored(matrix.shell, self._smoothing()))

    def _bordered(self) -> Bordered:
        spaces = self._model.tested, self._scheme.unknowns, self._scheme.space("p1")
        return self._once("bordered", lambda: Bordered(self._smoothing(), *spaces))

    def augmented(
        self, tangents: Sequence[Tangent], scale: float, penalty: Reals, shift: Reals | None
    ) -> PETSc.Mat:
        """See the interface."""
        matrix = self._assembled("augmented", self._model.kernels, tangents, scale, penalty, shift)
        return self._bordered().around(matrix.aij()) if self.factored else matrix.aij()

    def extension(self) -> PETSc.Mat:
        """See the interface."""
        return self._bordered().extension

    def coarse(self, tangents: Sequence[Tangent], scale: float, shift: Reals | None) -> BlockMatrix:
        """See the interface."""
        return self._assembled("coarse", self._coarse_kernels, tangents, scale, shift=shift)

    @cached_property
    def _coarse_kernels(self) -> Kernels:
        return Kernels(self._scheme.space("p1"), self._model.rule, self._model.material.frame)

    def near_null_space(self) -> PETSc.NullSpace | None:
        """See the interface."""
        if not self._scheme.method.symmetric:
            return None
        return self._once("motions", self._rigid_motions)

    def _rigid_motions(self) -> PETSc.NullSpace:
        comm, x = self.cells.comm, self._scheme.space("p1").coordinates()
        centre = comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
        vectors: list[PETSc.Vec] = []
        for motion in rigid_motions(x - centre, rotations=True):
            vector = self._own(PETSc.Vec().createMPI((x.size, PETSc.DETERMINE), comm=comm))
            vector.array_w[:] = motion.ravel()
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            vectors.append(vector)
        return PETSc.NullSpace().create(vectors=vectors, comm=comm)

    def prolongation(self) -> PETSc.Mat:
        """See the interface."""
        spaces = self._scheme.unknowns, self._scheme.space("p1")
        return self._once("P", lambda: embedding_matrix(*map(self._limits, spaces)))

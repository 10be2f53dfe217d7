"""The PETSc matrices of a method. They keep their sparsity patterns from step to step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._petsc import Owner
from prstokes_fenicsx._types import Reals, override
from prstokes_fenicsx.algebra.assembly import CellMatrix
from prstokes_fenicsx.algebra.blocks import BlockMatrix
from prstokes_fenicsx.algebra.storage import Blocks
from prstokes_fenicsx.boundary.modes import rigid_motions
from prstokes_fenicsx.methods.equations import WeakForm
from prstokes_fenicsx.methods.factored import Bordered, Factored
from prstokes_fenicsx.methods.interface import Matrices, Operator, Tangent
from prstokes_fenicsx.methods.kernels import Kernels
from prstokes_fenicsx.smoothing import smoothing_matrix
from prstokes_fenicsx.spaces.space import Space, sum_by
from prstokes_fenicsx.spaces.transfers import embedding_matrix


def _dense(tangent: Tangent, dim: int) -> Reals:
    """A friction tangent as a matrix at each point."""
    dense = tangent.nu[:, None, None] * np.eye(dim)
    if tangent.bend is not None and tangent.Q is not None and tangent.dual is not None:
        half = np.einsum("p,ip,jp->pij", tangent.bend / 2, tangent.Q, tangent.dual)
        dense += half + half.transpose(0, 2, 1)
    return dense


class MethodMatrices(Matrices):
    """The matrices of any of the methods."""

    def __init__(self, weak_form: WeakForm) -> None:
        self._weak_form, self._scheme, self.cells = (
            weak_form,
            weak_form.scheme,
            weak_form.scheme.cells,
        )
        self._limits = weak_form.scheme.conditions.constraints
        method = weak_form.scheme.method
        self.factored = method.viscous != method.unknowns
        self.effort = weak_form.scheme.unknowns.unknowns * (3.0 if self.factored else 1.0)
        self.slenderness = self.cells.diameter / weak_form.scheme.depth
        self._owner = Owner()
        self._parts: dict[str, Any] = {}

    @override
    def destroy(self) -> None:
        self._owner.destroy()
        self._parts.clear()

    def _once(self, name: str, build: Callable[[], Any]) -> Any:
        if name not in self._parts:
            self._parts[name] = self._owner.own(build())
        return self._parts[name]

    def _smoothing(self) -> PETSc.Mat:
        W, V = self._limits(self._weak_form.tested), self._limits(self._scheme.unknowns)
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
        walls = space if space.basis.kind == "p1" else self._weak_form.tested
        drags, owner = [], Owner()
        for trace, tangent in zip(self._weak_form.friction_traces(walls), tangents, strict=True):
            drag = owner.own(trace.matrix(scale * _dense(tangent, space.dim), self._limits(walls)))
            if walls is not space:
                drag = owner.own(drag.ptap(self._smoothing()))
            drags.append(Blocks.of(drag, space.dim))
        owner.destroy()
        return drags

    @override
    def divergence(self) -> PETSc.Mat:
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

    @override
    def facet_volumes(self) -> Reals:
        space, dim = self._scheme.unknowns, self.cells.dim
        shares = np.broadcast_to(self.cells.volumes[:, None, None], (*space.facets.shape, dim))
        return space.summed(sum_by(space.facets, shares / (dim + 1), space.local))

    @override
    def stiffness(self, tangents: Sequence[Tangent], scale: float) -> Operator:
        matrix = self._assembled("stiffness", self._weak_form.kernels, tangents, scale)
        if not self.factored:
            return matrix
        return self._once("product", lambda: Factored(matrix.shell, self._smoothing()))

    def _bordered(self) -> Bordered:
        spaces = self._weak_form.tested, self._scheme.unknowns, self._scheme.space("p1")
        return self._once("bordered", lambda: Bordered(self._smoothing(), *spaces))

    @override
    def augmented(
        self, tangents: Sequence[Tangent], scale: float, penalty: Reals, shift: Reals | None
    ) -> PETSc.Mat:
        matrix = self._assembled(
            "augmented", self._weak_form.kernels, tangents, scale, penalty, shift
        )
        return self._bordered().around(matrix.aij()) if self.factored else matrix.aij()

    @override
    def extension(self) -> PETSc.Mat:
        return self._bordered().extension

    @override
    def coarse(self, tangents: Sequence[Tangent], scale: float, shift: Reals | None) -> BlockMatrix:
        return self._assembled("coarse", self._coarse_kernels, tangents, scale, shift=shift)

    @cached_property
    def _coarse_kernels(self) -> Kernels:
        return Kernels(
            self._scheme.space("p1"), self._weak_form.rule, self._weak_form.material.frame
        )

    @override
    def near_null_space(self) -> PETSc.NullSpace | None:
        if not self._scheme.method.symmetric:
            return None
        return self._once("motions", self._rigid_motions)

    def _rigid_motions(self) -> PETSc.NullSpace:
        comm, x = self.cells.comm, self._scheme.space("p1").coordinates()
        centre = comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
        vectors: list[PETSc.Vec] = []
        for motion in rigid_motions(x - centre, rotations=True):
            vector = self._owner.own(PETSc.Vec().createMPI((x.size, PETSc.DETERMINE), comm=comm))
            vector.array_w[:] = motion.ravel()
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            vectors.append(vector)
        return PETSc.NullSpace().create(vectors=vectors, comm=comm)

    @override
    def prolongation(self) -> PETSc.Mat:
        spaces = self._scheme.unknowns, self._scheme.space("p1")
        return self._once("P", lambda: embedding_matrix(*map(self._limits, spaces)))

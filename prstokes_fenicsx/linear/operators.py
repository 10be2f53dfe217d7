"""The matrices of a method. They keep their sparsity patterns from step to step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx._base.parallel import total
from prstokes_fenicsx._base.petsc import Owner
from prstokes_fenicsx._base.types import Reals, override
from prstokes_fenicsx.algebra.cell_matrix import CellMatrix, Parents
from prstokes_fenicsx.algebra.lines import Lines, find_lines
from prstokes_fenicsx.algebra.patches import Patches
from prstokes_fenicsx.algebra.stars import stars
from prstokes_fenicsx.algebra.storage import Blocks
from prstokes_fenicsx.boundary.free_motions import rigid_motions
from prstokes_fenicsx.equations.system import WeakForm
from prstokes_fenicsx.equations.viscous import Kernels
from prstokes_fenicsx.linear.factored import Factored, TiedMatrix
from prstokes_fenicsx.linear.interface import (
    Assembled,
    Graph,
    Hierarchy,
    Linearisation,
    Matrices,
    Operator,
    Tangent,
)
from prstokes_fenicsx.meshes.quadrature import simplex_rule
from prstokes_fenicsx.spaces.constraints import FIXED
from prstokes_fenicsx.spaces.space import Space, sum_by
from prstokes_fenicsx.spaces.transfers import embedding_matrix, selection_matrix, smoothing_matrix


def dense_tangent(tangent: Tangent, dim: int) -> Reals:
    """A friction tangent as a matrix at each point."""
    dense = tangent.nu[:, None, None] * np.eye(dim)
    if tangent.bend is not None and tangent.Q is not None and tangent.dual is not None:
        half = np.einsum("p,ip,jp->pij", tangent.bend / 2, tangent.Q, tangent.dual)
        dense += half + half.transpose(0, 2, 1)
    return dense


class MethodMatrices(Matrices):
    """The matrices of any of the methods."""

    def __init__(self, weak_form: WeakForm) -> None:
        self._weak_form, self._discretisation = weak_form, weak_form.discretisation
        self.cells, self._constraints = (
            self._discretisation.cells,
            self._discretisation.conditions.constraints,
        )
        self.unknowns = self._discretisation.unknowns.unknowns
        self.second_order = self._discretisation.method.unknowns != "cr"
        self.slenderness = self._reach() / self._discretisation.depth
        self._owner, self._walls = Owner(), Owner()
        self._parts: dict[object, Any] = {}
        self._patterns: dict[object, CellMatrix] = {}
        self._parents: dict[tuple[Space, Space], Parents] = {}

    def _reach(self) -> float:
        """How far the fluid may have to go to get out: along a pipe, but only up through ice."""
        conditions, cells = self._discretisation.conditions, self.cells
        exits = total(
            cells.comm, self._discretisation.boundary.areas[conditions.free | conditions.opening]
        )
        return min(cells.diameter, 4 * cells.volume / exits) if exits else cells.diameter

    def inherit(self, earlier: MethodMatrices) -> None:
        """Take over the patterns of the same problem before its mesh moved."""
        self._patterns, earlier._patterns = earlier._patterns, {}

    @override
    def destroy(self) -> None:
        self._owner.destroy()
        self._walls.destroy()
        self._parts.clear()
        while self._patterns:
            self._patterns.popitem()[1].destroy()

    def _once(self, name: object, build: Callable[[], Any]) -> Any:
        if name not in self._parts:
            self._parts[name] = self._owner.own(build())
        return self._parts[name]

    def _smoothing(self) -> PETSc.Mat:
        W, V = (
            self._constraints(self._weak_form.tested),
            self._constraints(self._discretisation.unknowns),
        )
        return self._once("E", lambda: smoothing_matrix(W, V, homogeneous=True))

    def _home(self, assembled: Assembled | None) -> Space:
        """The space on which all terms are summed."""
        discretisation = self._discretisation
        if assembled and any(
            discretisation.space(k) is not discretisation.unknowns for k in assembled.matrices
        ):
            return self._weak_form.tested
        return discretisation.space(discretisation.method.viscous)

    @override
    def is_factored(self, assembled: Assembled | None) -> bool:
        return self._home(assembled) is not self._discretisation.unknowns

    def _matrix(
        self, name: str, space: Space, step: Linearisation, walls: Sequence[Blocks] = ()
    ) -> CellMatrix:
        key = name, space.element, step.symmetric
        if key in self._patterns and not self._patterns[key].fits(walls):  # A corner has moved.
            self._patterns.pop(key).destroy()
        if key not in self._patterns:
            self._patterns[key] = CellMatrix(space, walls, step.symmetric)
        return self._patterns[key]

    def _add_mapped(self, matrix: CellMatrix, onto: Space, source: CellMatrix, of: Space) -> None:
        if (of, onto) not in self._parents:
            self._parents[of, onto] = Parents.of(of, onto)
        matrix.add_galerkin(source, self._parents[of, onto])

    @cached_property
    def _penalty_kernels(self) -> Kernels:
        """The divergence is constant on a cell, so one point integrates the penalty."""
        kernels = self._weak_form.kernels
        return Kernels(
            kernels.space, simplex_rule(self.cells.dim, 1), self._weak_form.material.frame
        )

    def _local_sum(
        self, name: str, step: Linearisation, penalty: Reals | None, shift: Reals | None = None
    ) -> tuple[CellMatrix, list[Blocks], list[PETSc.Mat]]:
        """This rank's part of the cells' terms on their home space, and the walls' terms."""
        kernels, home = self._weak_form.kernels, self._home(step.assembled)
        viscous, drags = kernels.space, self._drags(step)
        walls = self._restricted(drags, *self._to_tested(home)) if drags else []
        matrix = self._matrix(name, home, step, walls)
        target = matrix if home is viscous else self._matrix("viscous", viscous, step)
        if step.tangents:
            tangent = step.tangents[0]
        else:
            kernels, tangent = self._penalty_kernels, Tangent(np.zeros(self.cells.count))
        kernels.assemble(
            target.storage, tangent, self._constraints(viscous), step.scale, penalty, shift
        )
        target.begin(self._constraints(viscous), keep=True)
        if step.assembled is None:
            return matrix, walls, drags
        parts = [
            (self._discretisation.space(k), part) for k, part in step.assembled.matrices.items()
        ]
        if target is not matrix:
            matrix.begin(self._constraints(home))
        for space, part in parts:
            (matrix if space is home else target).add(part, step.scale)
        if target is not matrix:  # E is the identity on the facets, so Eᵀ K E gives it back.
            self._add_mapped(matrix, home, target, viscous)
        matrix.constrain()
        return matrix, walls, drags

    def _drags(self, step: Linearisation) -> list[PETSc.Mat]:
        """The terms on the walls, on the tested space. They live until the next call."""
        self._walls.destroy()
        if len(step.tangents) < 2:
            return []
        constraints, dim = self._constraints(self._weak_form.tested), self.cells.dim
        return [
            self._walls.own(trace.matrix(step.scale * dense_tangent(tangent, dim), constraints))
            for trace, tangent in zip(self._weak_form.traces, step.tangents[1:], strict=True)
        ]

    def _restricted(self, drags: list[PETSc.Mat], *maps: PETSc.Mat) -> list[Blocks]:
        """The blocks of Pᵀ D P for each of the ``drags``, where P is the product of ``maps``."""
        for P in maps:
            drags = [self._walls.own(drag.ptap(P)) for drag in drags]
        return [Blocks.of(drag, self.cells.dim) for drag in drags]

    def _to_tested(self, space: Space) -> list[PETSc.Mat]:
        """E, unless ``space`` is the tested one already."""
        return [] if space is self._weak_form.tested else [self._smoothing()]

    def _operator(self, matrix: CellMatrix, step: Linearisation) -> Operator:
        if not self.is_factored(step.assembled):
            return matrix
        return self._once(matrix, lambda: Factored(matrix.shell, self._smoothing()))

    @override
    def stiffness(self, step: Linearisation) -> Operator:
        matrix, walls, _ = self._local_sum("stiffness", step, None)
        matrix.finish(walls)
        return self._operator(matrix, step)

    @override
    def hierarchy(self, step: Linearisation, penalty: Reals, shift: Reals | None) -> Hierarchy:
        matrix, walls, drags = self._local_sum("stiffness", step, penalty)
        home, p1 = self._home(step.assembled), self._discretisation.space("p1")

        def derived(name: str, space: Space, maps: Callable[[], list[PETSc.Mat]]) -> CellMatrix:
            walls = self._restricted(drags, *maps()) if drags else []
            result = self._matrix(name, space, step, walls)
            result.begin(self._constraints(space))
            self._add_mapped(result, space, matrix, home)
            if shift is not None and space is p1:
                shares = np.repeat(shift, p1.dim + 1)
                result.add_diagonal(np.bincount(p1.nodes.ravel(), shares, p1.local))
            result.constrain()
            result.finish(walls)
            return result

        unknowns, facets = self._discretisation.unknowns, matrix
        coarse = derived("coarse", p1, lambda: [*self._to_tested(unknowns), self.prolongation()])
        if home is not unknowns:
            selection = partial(selection_matrix, home, unknowns)
            facets = derived("facets", unknowns, lambda: [self._once("selection", selection)])
        matrix.finish(walls)
        return Hierarchy(self._operator(matrix, step), facets, coarse)

    def _bordered(self, step: Linearisation) -> TiedMatrix:
        spaces = (
            self._weak_form.tested,
            self._discretisation.unknowns,
            self._discretisation.space("p1"),
        )
        key = "bordered", step.symmetric
        return self._once(key, lambda: TiedMatrix(self._smoothing(), *spaces, step.symmetric))

    @override
    def augmented(self, step: Linearisation, penalty: Reals, shift: Reals | None) -> PETSc.Mat:
        matrix, walls, _ = self._local_sum("augmented", step, penalty, shift)
        matrix.finish(walls)
        factored = self.is_factored(step.assembled)
        return self._bordered(step).around(matrix.aij()) if factored else matrix.aij()

    @override
    def extension(self, step: Linearisation) -> PETSc.Mat:
        return self._bordered(step).extension

    @override
    def graph(self, step: Linearisation, coarse: bool) -> Graph:
        space = self._discretisation.space("p1") if coarse else self._home(step.assembled)
        # The multipliers of the bordered matrix double the vertices of each separator.
        widening = 1.5 if not coarse and self.is_factored(step.assembled) else 1.0
        free = self._constraints(space).index[space.nodes] != FIXED
        return Graph(space.owned, np.where(free, space.numbers[space.nodes], -1), widening)

    @cached_property
    def _lines(self) -> Lines:
        return find_lines(self._discretisation.space("p1"), self._discretisation.space("cr"))

    @override
    def share_in_lines(self) -> float:
        p1 = self._discretisation.space("p1")
        merged = (self._lines.labels != p1.numbers)[: p1.owned]
        return total(p1.comm, merged) * p1.dim / p1.unknowns

    @override
    def patches(self) -> Patches:
        return stars(
            self._constraints(self._discretisation.unknowns),
            self._discretisation.space("p1"),
            self._lines,
        )

    @override
    def divergence(self) -> PETSc.Mat:
        return self._once("B", self._divergence)

    def _divergence(self) -> PETSc.Mat:
        cells, space = self.cells, self._discretisation.unknowns
        constraints, values = self._constraints(space), -cells.facet_vectors
        index = constraints.index[space.facets]
        held = np.nonzero(index)
        values[held] = np.einsum("nij,nj->ni", constraints.table[index[held]], values[held])
        columns = space.numbers[space.facets][..., None] * cells.dim + np.arange(cells.dim)
        width = (cells.dim + 1) * cells.dim
        offsets = np.arange(0, values.size + 1, width, dtype=PETSc.IntType)
        csr = offsets, columns.astype(PETSc.IntType).ravel(), values.ravel()
        sizes = (cells.count, PETSc.DETERMINE), (space.owned * cells.dim, PETSc.DETERMINE)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=cells.comm)

    @override
    def facet_volumes(self) -> Reals:
        space, dim = self._discretisation.unknowns, self.cells.dim
        shares = np.broadcast_to(self.cells.volumes[:, None, None], (*space.facets.shape, dim))
        return space.summed(sum_by(space.facets, shares / (dim + 1), space.local))

    @override
    def neighbourhood_means(self, values: Reals) -> Reals:
        p1 = self._discretisation.space("p1")
        rows = np.stack([values, np.ones_like(values)], axis=1).repeat(p1.dim + 1, axis=0)
        sums = p1.accumulate(p1.nodes, rows)
        return np.asarray((sums[:, 0] / sums[:, 1].clip(1))[p1.nodes].mean(axis=1))

    @override
    def near_null_space(self) -> PETSc.NullSpace | None:
        if not self._discretisation.method.symmetric:
            return None
        return self._once("motions", self._rigid_motions)

    def _rigid_motions(self) -> PETSc.NullSpace:
        comm, x = self.cells.comm, self._discretisation.space("p1").coordinates()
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
        spaces = self._discretisation.unknowns, self._discretisation.space("p1")
        return self._once("P", lambda: embedding_matrix(*map(self._constraints, spaces)))

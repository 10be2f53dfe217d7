"""The viscous term on one space: strains, residuals and matrices from compiled kernels."""

from __future__ import annotations

import ctypes
from pathlib import Path

import numpy as np

from prstokes_fenicsx._base.jit import compile_library
from prstokes_fenicsx._base.native import aligned_zeros, pointer, struct
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.algebra.storage import Storage
from prstokes_fenicsx.linear.interface import Tangent
from prstokes_fenicsx.meshes.quadrature import Rule, barycentric_gradients
from prstokes_fenicsx.spaces.constraints import Constraints
from prstokes_fenicsx.spaces.space import Space


class Kernels:
    """The kernels of ``space`` with a quadrature ``rule``, for strains in ``frame``."""

    def __init__(self, space: Space, rule: Rule, frame: Reals) -> None:
        self.space = space
        cells, dim, count = space.cells, space.dim, len(rule.weights)
        self._shape = len(frame), cells.count * count
        vertices = 0 if space.basis.affine else dim + 1
        self._library = compile_library(
            space.comm,
            Path(__file__).with_suffix(".c"),
            D=dim,
            NN=space.basis.size,
            NQ=count,
            M=len(frame),
            VERTICES=vertices,
        )
        table = space.basis.gradients(rule.points)[..., vertices:, :].reshape(count, dim * dim, -1)
        row, column = (
            ctypes.c_int.in_dll(self._library, f"{name}_length").value for name in ("row", "column")
        )
        by_point, by_unknown = aligned_zeros(count, dim * dim, row), aligned_zeros(row, column)
        by_point[..., : table.shape[2]] = table
        by_unknown[: table.shape[2], : dim * dim * count] = table.T.reshape(table.shape[2], -1)
        self._element = struct(
            ctypes.c_int64(cells.count),
            cells.jacobians,
            cells.inverses,
            cells.volumes,
            rule.weights,
            frame,
            by_point,
            by_unknown,
            space.nodes,
            space.basis.positions,
            barycentric_gradients(dim),
        )

    def strain(self, local: Reals, out: Reals | None = None) -> Reals:
        """The strain of the function with the nodal values ``local``, by component and point."""
        out = np.empty(self._shape) if out is None else out
        self._library.strain(ctypes.byref(self._element), pointer(local), pointer(out))
        return out

    def action(self, factor: Reals, stress: Reals) -> Reals:
        """The owned array of ∫ factor stress : strain(v), for the basis functions v."""
        local = np.zeros((self.space.local, self.space.dim))
        arrays = map(pointer, (factor, stress, local))
        self._library.action(ctypes.byref(self._element), *arrays)
        return self.space.summed(local)

    def assemble(
        self,
        matrix: Storage,
        tangent: Tangent,
        constraints: Constraints,
        scale: float,
        penalty: Reals | None = None,
        shift: Reals | None = None,
    ) -> None:
        """Overwrite ``matrix`` with this rank's part of ``scale`` times the tangent.

        On each cell, ``penalty`` weighs ∫ div u div v and ``shift`` is added to the diagonal.
        """
        matrix.blocks.fill(0)
        target = struct(
            matrix.starts,
            matrix.columns,
            matrix.blocks,
            constraints.index,
            constraints.table,
            penalty,
            shift,
            ctypes.c_double(scale),
        )
        self._library.matrix(*map(ctypes.byref, (self._element, struct(*tangent), target)))

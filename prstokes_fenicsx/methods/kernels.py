"""The viscous term on one space: strains, residuals and matrices from compiled kernels."""

from __future__ import annotations

import ctypes
from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from prstokes_fenicsx._jit import compile_library
from prstokes_fenicsx._native import INDEX, petsc_function, pointer, struct
from prstokes_fenicsx._parallel import on_all_ranks
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.geometry.quadrature import Rule
from prstokes_fenicsx.methods.interface import Tangent
from prstokes_fenicsx.smoothing.matrices import Constraints
from prstokes_fenicsx.smoothing.space import Space

_LANES = 8


def _in_lanes(table: Reals) -> Reals:
    """``table`` with its rows padded to whole vectors, and aligned to them in memory."""
    padded = np.pad(table, ((0, 0), (0, 0), (0, -table.shape[2] % _LANES)))
    memory = np.empty(padded.size + _LANES)
    start = -(memory.ctypes.data // 8) % _LANES
    aligned = memory[start : start + padded.size]
    aligned[:] = padded.ravel()
    return aligned


def cell_matrix(space: Space, kind: str) -> PETSc.Mat:
    """An empty matrix of the PETSc type ``kind``, with room for all couplings within cells."""
    cells = np.arange(space.cells.count, dtype=np.int32)
    integrals = {fem.IntegralType.cell: [(0, 0, cells, np.zeros(0, dtype=np.int8))]}
    V, msh = space.V._cpp_object, space.cells.msh._cpp_object
    form = fem.Form(fem.form_cpp_class(np.float64)([V, V], integrals, [], [], False, [], msh))
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    matrix = dolfinx.cpp.la.petsc.create_matrix(space.comm, pattern, kind)
    for symmetry in (PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SYMMETRY_ETERNAL):
        matrix.setOption(symmetry, True)
    return matrix


class Kernels:
    """The kernels of ``space`` with a quadrature ``rule``, for strains in ``frame``."""

    def __init__(self, space: Space, rule: Rule, frame: Reals) -> None:
        self.space = space
        cells, dim, count = space.cells, space.dim, len(rule.weights)
        self._shape = len(frame), cells.count * count
        self._library = compile_library(
            space.comm,
            Path(__file__).with_name("kernels.c"),
            D=dim,
            NN=space.basis.size,
            NQ=count,
            M=len(frame),
            AFFINE=int(space.basis.affine),
            INDEX=INDEX,
        )
        table = space.basis.gradients(rule.points).reshape(count, dim * dim, -1)
        self._element = struct(
            ctypes.c_int64(cells.count),
            cells.jacobians,
            cells.inverses,
            cells.volumes,
            rule.weights,
            frame,
            _in_lanes(table),
            table.T,
            space.nodes,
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
        matrix: PETSc.Mat,
        tangent: Tangent,
        constraints: Constraints,
        scale: float,
        penalty: Reals | None = None,
        shift: Reals | None = None,
    ) -> None:
        """Overwrite ``matrix`` with that of ``scale`` times the tangent.

        On each cell, ``penalty`` weighs ∫ div u div v and ``shift`` is added to the diagonal.
        """
        matrix.zeroEntries()
        target = struct(
            ctypes.c_void_p(matrix.handle),
            petsc_function("MatSetValuesBlocked"),
            ctypes.c_int64(PETSc.InsertMode.ADD_VALUES),
            self.space.numbers.astype(PETSc.IntType),
            constraints.index,
            constraints.table,
            penalty,
            shift,
            ctypes.c_double(scale),
        )
        with on_all_ranks(self.space.comm):
            structs = self._element, struct(*tangent), target
            if code := self._library.matrix(*map(ctypes.byref, structs)):
                raise PETSc.Error(code)
        matrix.assemble()

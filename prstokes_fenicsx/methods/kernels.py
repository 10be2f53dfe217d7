"""The viscous term on one space: strains, residuals and matrices from compiled kernels."""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from prstokes_fenicsx._jit import compile_library
from prstokes_fenicsx._parallel import on_all_ranks
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.geometry.quadrature import Rule
from prstokes_fenicsx.methods.interface import Tangent
from prstokes_fenicsx.smoothing.matrices import Constraints
from prstokes_fenicsx.smoothing.space import Space

_LANES = 8


@functools.cache
def _layout(*types: type) -> type[ctypes.Structure]:
    fields = [(f"member{i}", kind) for i, kind in enumerate(types)]
    return type("Struct", (ctypes.Structure,), {"_fields_": fields})


def _struct(*members: Any) -> ctypes.Structure:
    """A C struct of ``members``; arrays and ``None`` become pointers, and the arrays stay alive."""
    kept = [np.ascontiguousarray(m) if isinstance(m, np.ndarray) else m for m in members]
    values = [ctypes.c_void_p(m.ctypes.data) if isinstance(m, np.ndarray) else m for m in kept]
    values = [ctypes.c_void_p() if value is None else value for value in values]
    struct = _layout(*map(type, values))(*values)
    struct.kept = kept
    return struct


@functools.cache
def _inserter() -> ctypes.c_void_p:
    """The address of PETSc's ``MatSetValuesBlocked``."""
    return ctypes.cast(ctypes.CDLL(PETSc.__file__).MatSetValuesBlocked, ctypes.c_void_p)


def _pointer(array: Reals) -> ctypes.c_void_p:
    return np.ascontiguousarray(array, dtype=float).ctypes.data_as(ctypes.c_void_p)


def cell_matrix(space: Space) -> PETSc.Mat:
    """An empty matrix with room for all couplings within cells."""
    cells = np.arange(space.cells.count, dtype=np.int32)
    integrals = {fem.IntegralType.cell: [(0, 0, cells, np.zeros(0, dtype=np.int8))]}
    V, msh = space.V._cpp_object, space.cells.msh._cpp_object
    form = fem.Form(fem.form_cpp_class(np.float64)([V, V], integrals, [], [], False, [], msh))
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    matrix = dolfinx.cpp.la.petsc.create_matrix(space.comm, pattern, "aij")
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
            INDEX=f"{np.dtype(PETSc.IntType).name}_t",
        )
        table = space.basis.gradients(rule.points).reshape(count, dim * dim, -1)
        self._element = _struct(
            ctypes.c_int64(cells.count),
            cells.jacobians,
            cells.inverses,
            cells.volumes,
            rule.weights,
            frame,
            np.pad(table, ((0, 0), (0, 0), (0, -table.shape[2] % _LANES))),
            table.T,
            space.nodes,
        )

    def strain(self, local: Reals, out: Reals | None = None) -> Reals:
        """The strain of the function with the nodal values ``local``, by component and point."""
        out = np.empty(self._shape) if out is None else out
        self._library.strain(ctypes.byref(self._element), _pointer(local), _pointer(out))
        return out

    def action(self, factor: Reals, stress: Reals) -> Reals:
        """The owned array of ∫ factor stress : strain(v), for the basis functions v."""
        local = np.zeros((self.space.local, self.space.dim))
        arrays = map(_pointer, (factor, stress, local))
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
        target = _struct(
            ctypes.c_void_p(matrix.handle),
            _inserter(),
            ctypes.c_int64(PETSc.InsertMode.ADD_VALUES),
            self.space.numbers.astype(PETSc.IntType),
            constraints.index,
            constraints.table,
            penalty,
            shift,
            ctypes.c_double(scale),
        )
        with on_all_ranks(self.space.comm):
            structs = self._element, _struct(*tangent), target
            if code := self._library.matrix(*map(ctypes.byref, structs)):
                raise PETSc.Error(code)
        matrix.assemble()

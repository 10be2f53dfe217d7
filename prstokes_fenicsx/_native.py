"""Arguments for the compiled kernels."""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np
from petsc4py import PETSc

#: The C name of PETSc's integer type.
INDEX = f"{np.dtype(PETSc.IntType).name}_t"


@functools.cache
def _layout(*types: type) -> type[ctypes.Structure]:
    fields = [(f"member{i}", kind) for i, kind in enumerate(types)]
    return type("Struct", (ctypes.Structure,), {"_fields_": fields})


def struct(*members: Any) -> ctypes.Structure:
    """A C struct of ``members``; arrays and ``None`` become pointers, and the arrays stay alive."""
    kept = [np.ascontiguousarray(m) if isinstance(m, np.ndarray) else m for m in members]
    values = [ctypes.c_void_p(m.ctypes.data) if isinstance(m, np.ndarray) else m for m in kept]
    values = [ctypes.c_void_p() if value is None else value for value in values]
    result = _layout(*map(type, values))(*values)
    result.kept = kept
    return result


def pointer(array: np.ndarray) -> ctypes.c_void_p:
    """The address of an array's values, in C order."""
    return np.ascontiguousarray(array).ctypes.data_as(ctypes.c_void_p)


@functools.cache
def petsc_function(name: str) -> ctypes.c_void_p:
    """The address of a function in the PETSc library that petsc4py has loaded."""
    return ctypes.cast(getattr(ctypes.CDLL(PETSc.__file__), name), ctypes.c_void_p)

"""Arguments for the compiled kernels."""

from __future__ import annotations

import ctypes
import functools
import math
from typing import Any

import numpy as np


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


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, with a line of zeros after them that may be read."""
    size = math.prod(shape)
    memory = np.zeros(size + 16)
    start = -(memory.ctypes.data // 8) % 8
    return memory[start : start + size].reshape(shape)


def pointer(array: np.ndarray) -> ctypes.c_void_p:
    """The address of an array's values, in C order."""
    return np.ascontiguousarray(array).ctypes.data_as(ctypes.c_void_p)

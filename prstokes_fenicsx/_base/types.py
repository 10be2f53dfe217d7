"""Type aliases, and ``override`` for every supported Python."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

if sys.version_info >= (3, 12):
    from typing import override as override
else:

    def override(method: Any) -> Any:
        """Mark a method that its base class documents."""
        return method


Reals = npt.NDArray[np.float64]
Indices = npt.NDArray[Any]
Table = npt.NDArray[Any]
Mask = npt.NDArray[np.bool_]

#: A UFL expression. UFL builds its operators at run time, so a type checker cannot follow them.
Expr = Any

#: A number or tuple, a ``Constant``, a ``Function``, a UFL expression or a function of ``x``.
FieldLike = Any

#: A facet tag, a group name, a marker function, a list of those, or the whole boundary.
Place = int | str | Callable[[Reals], Any] | Sequence[Any] | None

#: Group names, each with its facet tag or tags.
Names = Mapping[str, int | Sequence[int]]

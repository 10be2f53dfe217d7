"""The matrix of the smoothing operator E."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from prstokes_fenicsx.spaces.constraints import Constraints
from prstokes_fenicsx.spaces.transfers import (
    cell_averages,
    common_nodes,
    projected,
    transfer_matrix,
)


def smoothing_matrix(W: Constraints, V: Constraints, homogeneous: bool = False) -> PETSc.Mat:
    """The matrix of E, from Crouzeix-Raviart unknowns to those of W0.

    A vertex takes the mean of the values that the cells around it have there, within its
    constraints. A facet keeps its mean. With ``homogeneous``, vertices ignore the constrained
    components of facets, which leaves those to the facets' own rows.
    """
    dim = V.space.dim
    averages = cell_averages(W.space, V.space, 1 - dim * np.eye(dim + 1))
    return transfer_matrix(
        W.space, V.space, projected(averages, W, V, homogeneous), common_nodes(W.space, V.space)
    )

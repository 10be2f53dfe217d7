"""The quantities of a flow at given points."""

from __future__ import annotations

import math

import numpy as np

from prstokes_fenicsx._base.parallel import on_all_ranks, reduced
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.meshes.cells import Cells, ScatteredPoints, blocks
from prstokes_fenicsx.meshes.quadrature import barycentric
from prstokes_fenicsx.meshes.search import Hits, locate
from prstokes_fenicsx.postprocess.flow import DiscreteFlow
from prstokes_fenicsx.spaces.space import sum_by

#: The number of indices that each quantity has.
RANKS = {"velocity": 1, "pressure": 0, "viscosity": 0, "shear_rate": 0, "stress": 2}

#: Points whose tables of the basis, of up to 3 kB each, are held at once.
_BLOCK = 4096


class _Probe:
    """One quantity at points of the owned cells. Only making it is collective."""

    def __init__(self, flow: DiscreteFlow, quantity: str) -> None:
        self._flow, self._quantity = flow, quantity
        if quantity == "velocity":
            self._space, self._local = flow.space, flow.smooth
        elif quantity != "pressure":
            self._space, self._local = flow.strained
        if quantity in ("pressure", "stress"):
            self._corner_pressures = flow.pressure
        if quantity in ("viscosity", "stress"):
            flow.material.prepare(None)

    def __call__(self, sites: ScatteredPoints) -> Reals:
        """The values, with the points on the first axis."""
        flow = self._flow
        if self._quantity == "velocity":
            return self._space.values_at(self._local, sites)
        if self._quantity == "pressure":
            return self._pressure(sites)
        frame = flow.material.frame
        Q = np.tensordot(frame, self._space.gradients_at(self._local, sites), ((1, 2), (1, 2)))
        if self._quantity == "shear_rate":
            return flow.factors[1] * np.linalg.norm(Q, axis=0)
        law = flow.material.values(sites)
        if self._quantity == "viscosity":
            return flow.factors[0] * law.nu(np.maximum(np.linalg.norm(Q, axis=0), flow.floor))
        viscous = np.tensordot(law.relaxed_stress(Q, flow.floor), frame, (0, 0))
        return viscous - self._pressure(sites)[:, None, None] * np.eye(frame.shape[1])

    def _pressure(self, sites: ScatteredPoints) -> Reals:
        return (self._corner_pressures[sites.index] * barycentric(sites.reference)).sum(axis=1)


def point_means(cells: Cells, hits: Hits, values: Reals) -> Reals:
    """The mean of the rows ``values`` over the hits of each point, or NaN for one that has none."""
    sums = reduced(cells.comm, sum_by(hits.points, values, len(hits.counts)))
    return sums / np.where(hits.counts > 0, hits.counts, np.nan)[:, None]


def evaluate(flow: DiscreteFlow, points: Reals, quantity: str) -> Reals:
    """A quantity at ``points``: its mean over the cells that hold a point, or NaN if none does."""
    cells = flow.discretisation.cells
    with on_all_ranks(cells.comm):
        if not isinstance(quantity, str) or quantity not in RANKS:
            raise ValueError(f"quantity must be one of {list(RANKS)}, not {quantity!r}.")
    hits, probe = locate(cells, points), _Probe(flow, quantity)
    shape = (cells.dim,) * RANKS[quantity]
    values = np.empty((len(hits.cells), math.prod(shape)))
    with cells.restored(), on_all_ranks(cells.comm):
        for block in blocks(len(values), _BLOCK):
            sites = ScatteredPoints(cells, hits.reference[block], hits.cells[block])
            values[block] = probe(sites).reshape(-1, values.shape[1])
    return point_means(cells, hits, values).reshape(-1, *shape)

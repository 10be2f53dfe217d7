"""Rigid motions that the boundary conditions leave undetermined."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from prstokes_fenicsx._base.types import Indices, Mask, Reals
from prstokes_fenicsx.boundary.normals import Normals
from prstokes_fenicsx.boundary.placed import BoundaryConditions
from prstokes_fenicsx.fields.material import TINY
from prstokes_fenicsx.meshes.cells import CellPoints
from prstokes_fenicsx.meshes.quadrature import simplex_rule
from prstokes_fenicsx.spaces.periodicity import seam_shifts
from prstokes_fenicsx.spaces.space import Space

#: The share of a load's size that its net force or torque may have from quadrature alone.
_IMBALANCE = 1e-6
#: A term does not resist a motion if its work on it is this share of its entries: round-off.
_NO_WORK = 1e-12


def rigid_motions(x: Reals, rotations: bool) -> Reals:
    """Translations, and perhaps rotations, at the points ``x``: (motions, points, dim)."""
    dim = x.shape[1]
    motions = [np.broadcast_to(unit, x.shape) for unit in np.eye(dim)]
    for i, j in zip(*np.triu_indices(dim, 1), strict=True) if rotations else ():
        motions.append(np.outer(x[:, i], np.eye(dim)[j]) - np.outer(x[:, j], np.eye(dim)[i]))
    return np.array(motions)


class FreeMotions:
    """The free rigid motions of each piece, orthonormal in its mean square.

    A motion is free if it follows the walls' normals at the vertices. The facets of a ball or
    pipe resist it a little all the same, but only by the error of the mesh.

    Attributes:
        count: The most free motions that a piece has.
    """

    def __init__(
        self, conditions: BoundaryConditions, p1: Space, held: Mask, stiff: Mask, rotations: bool
    ) -> None:
        """Find the motions of the pieces that are not ``held`` by a wall or by friction.

        The facets ``stiff`` have a stiffness, which resists the same motions as a slip wall.
        """
        self._pieces = pieces = conditions.pieces
        self._rotations, cells = rotations, p1.cells
        moments = cells.corners.mean(axis=1) * cells.volumes[:, None]
        self._centres = pieces.sum(moments) / pieces.volumes[:, None]
        rule = simplex_rule(cells.dim, 2)
        motions = np.array(
            [self._rigid(point @ cells.corners, pieces.of_cell) for point in rule.barycentric]
        )
        gram = np.einsum("q,c,qkci,qlci->ckl", rule.weights, cells.volumes, motions, motions)
        gram = pieces.sum(gram) / pieces.volumes[:, None, None]
        whiten = np.linalg.inv(np.linalg.cholesky(gram)).transpose(0, 2, 1)

        bend = np.zeros(p1.local)
        springs = Normals(p1, conditions.boundary, stiff)
        for normals in (conditions.normals(p1, "slip"), conditions.normals(p1, "opening"), springs):
            if normals is not None:
                bend[normals.nodes] = np.maximum(bend[normals.nodes], normals.bend)
        constraints = conditions.constraints(p1)
        blocked = np.eye(cells.dim) - constraints.table[constraints.index]
        blocked[springs.nodes] += springs.across
        nodes = np.flatnonzero(blocked[: p1.owned].any(axis=(1, 2)))
        piece, bend = pieces.of_node(p1)[nodes], bend[nodes]
        # Vertex normals are accurate to second order on curves, and to first on surfaces.
        allowed = cells.tolerance + 0.25 * bend ** (4 - cells.dim)
        misses = np.einsum(
            "nij,knj->nik", blocked[nodes], self._rigid(p1.coordinates()[nodes], piece)
        )
        misses = misses @ whiten[piece] / allowed[:, None, None]
        counts = pieces.sum(np.ones(len(nodes)), piece).clip(1)
        resistance = pieces.sum(misses.transpose(0, 2, 1) @ misses, piece)
        if cells.periodic:
            resistance += counts[:, None, None] * self._seam_resistance(p1, whiten)
        sizes, axes = np.linalg.eigh(resistance)
        free = (sizes < counts[:, None]) & ~held[:, None]
        self._weights = whiten @ axes * free[:, None]
        self._slack = _IMBALANCE + pieces.sum(bend**2, piece) / counts
        self.count = int(free.sum(axis=1).max())

    def __bool__(self) -> bool:
        """Whether any piece has a free motion."""
        return self.count > 0

    def on_cells(self, space: Space) -> Reals:
        """The motions' nodal values: (motions, cells, nodes, dim)."""
        x = space.element.positions @ space.cells.corners
        piece = np.repeat(self._pieces.of_cell, x.shape[1])
        return self.at(x.reshape(-1, space.dim), piece).reshape(self.count, *x.shape)

    def restrict(self, work: Reals, entries: Reals) -> bool:
        """Keep the motions that a further term does not resist. Returns whether any was lost.

        Args:
            work: The term's matrix between the motions, on each cell.
            entries: The size of its entries on each cell, which sets the level of round-off.
        """
        weights = self._weights[:, :, : self.count]
        absent = ~weights.any(axis=1)
        work = self._pieces.sum(work) / self._pieces.sum(entries).clip(TINY)[:, None, None]
        rows = np.concatenate([work, work.mT, absent[:, None] * np.eye(self.count)], axis=1)
        _, sizes, axes = np.linalg.svd(rows)
        free = sizes[:, ::-1] < _NO_WORK
        self._weights = weights @ axes[:, ::-1].mT * free[:, None]
        self.count = int(free.sum(axis=1).max())
        return bool(free.sum() < (~absent).sum())

    def _seam_resistance(self, p1: Space, whiten: Reals) -> Reals:
        """The mean square of the motions' jumps across a periodic seam, over what is allowed.

        It leaves the translations, and in 3D the rotation about a single shift.
        """
        cell, shifts = seam_shifts(p1)
        piece = self._pieces.of_cell[cell]
        jumps = rigid_motions(shifts, self._rotations) - rigid_motions(0 * shifts, self._rotations)
        jumps = jumps.transpose(1, 2, 0) @ whiten[piece] / p1.cells.tolerance
        counts = self._pieces.sum(np.ones(len(cell)), piece).clip(1)
        return self._pieces.sum(jumps.transpose(0, 2, 1) @ jumps, piece) / counts[:, None, None]

    def _rigid(self, x: Reals, piece: Indices) -> Reals:
        return rigid_motions(x - self._centres[piece], self._rotations)

    def at(self, x: Reals, piece: Indices) -> Reals:
        """The motions at ``x``, (motions, points, dim); zero in pieces that have fewer."""
        return np.einsum(
            "kni,nkl->lni", self._rigid(x, piece), self._weights[piece, :, : self.count]
        )

    def fields(self) -> list[Callable[[CellPoints], Reals]]:
        """Each motion as a function of sites."""

        def values(number: int, sites: CellPoints) -> Reals:
            piece = np.repeat(self._pieces.of_cell[sites.index], sites.shape[1])
            return self.at(sites.x.T, piece)[number].T

        return [partial(values, number) for number in range(self.count)]

    def check_load(self, space: Space, load: Reals) -> None:
        """Refuse a ``load``, an owned array of ``space``, that does work on a free motion."""
        piece = self._pieces.of_node(space)[: space.owned]
        motions = self.at(space.coordinates(), piece)
        work = self._pieces.sum(np.einsum("kni,ni->nk", motions, load), piece)
        most = np.sqrt((motions**2).sum(axis=(0, 2)) * (load**2).sum(axis=1))
        share = np.linalg.norm(work, axis=1) / self._pieces.sum(most, piece).clip(TINY)
        if (share > self._slack).any():
            raise ValueError(
                "The boundary conditions leave a rigid motion free, and the load does work on it: "
                f"its net force or torque is {100 * share.max():.3g}% of its size, so there is no "
                "steady flow. Balance the load, or hold the fluid with a Velocity, a friction "
                "or a stiffness."
            )


class Deflation:
    """The projection that removes free motions from the unknowns, piece by piece.

    Args:
        conditions: The boundary conditions.
        space: The space of the unknowns.
        motions: The free motions.
        duals: For each motion, the vector of its L² products with the basis.
    """

    def __init__(
        self, conditions: BoundaryConditions, space: Space, motions: FreeMotions, duals: Reals
    ) -> None:
        self._pieces, constraints = conditions.pieces, conditions.constraints(space)
        self._piece = self._pieces.of_node(space)[: space.owned]
        self._modes = np.array(
            [constraints.project(m.copy()) for m in motions.at(space.coordinates(), self._piece)]
        )
        gram = self._pieces.sum(np.einsum("kni,lni->nkl", duals, self._modes), self._piece)
        self._inverse = np.linalg.pinv(gram)
        self._duals = np.einsum("nkl,lni->kni", self._inverse[self._piece], duals)

    def motions(self, pieces: Indices) -> Reals:
        """The free motions of some ``pieces``, one in each row; some rows may be zero."""
        inside = self._piece == pieces[:, None, None]
        return (inside[..., None] * self._modes).reshape(len(pieces) * len(self._modes), -1)

    def motion(self, moments: Reals) -> Reals:
        """The free motion whose L² products with the motions are ``moments``, by piece."""
        amounts = np.einsum("pkl,pl->pk", self._inverse, moments)
        return np.einsum("kni,nk->ni", self._modes, amounts[self._piece]).ravel()

    def __call__(self, values: Reals, transpose: bool = False) -> Reals:
        """Project a velocity or, with ``transpose``, a residual."""
        measure, remove = (self._modes, self._duals) if transpose else (self._duals, self._modes)
        rows = values.reshape(measure.shape[1:])
        amounts = self._pieces.sum(np.einsum("kni,ni->nk", measure, rows), self._piece)
        return values - np.einsum("kni,nk->ni", remove, amounts[self._piece]).reshape(values.shape)

"""A computed flow as arrays, from which everything else is derived."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prstokes_fenicsx._parallel import on_all_ranks, reduced
from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.boundary.given import GivenVelocity
from prstokes_fenicsx.fields.material import Material
from prstokes_fenicsx.geometry.cells import CellPoints
from prstokes_fenicsx.geometry.quadrature import Rule
from prstokes_fenicsx.geometry.search import locate
from prstokes_fenicsx.methods.discretisation import Discretisation
from prstokes_fenicsx.methods.equations import cell_rule
from prstokes_fenicsx.spaces.space import Space, sum_by


@dataclass(frozen=True)
class DiscreteFlow:
    """A velocity and a pressure, with the law and the boundary data that they were solved for.

    Attributes:
        scheme: The discretisation.
        material: The frozen law.
        given: The Dirichlet data.
        u: The owned unknowns.
        p: The pressure on the owned cells.
        floor: The least |Q| at which the viscosity is evaluated.
    """

    scheme: Discretisation
    material: Material
    given: GivenVelocity
    u: Reals
    p: Reals
    floor: float

    @property
    def space(self) -> Space:
        """The space of the conforming velocity."""
        return self.scheme.space(self.scheme.method.smooth)

    @cached_property
    def smooth(self) -> Reals:
        """The local array of the conforming velocity."""
        return self.space.ghosted(self.scheme.mapped(self.u, self.scheme.method.smooth, self.given))

    def at(self, points: Reals) -> Reals:
        """The conforming velocity at ``points``, or NaN outside the mesh."""
        cells, space, smooth = self.scheme.cells, self.space, self.smooth
        hits = locate(cells, points)
        table, weights = space.basis.values(hits.reference), space.pulled_back(smooth, hits.cells)
        pulled = np.einsum("panj,pnj->pa", table, weights)
        values = np.einsum("pia,pa->pi", cells.jacobians[hits.cells], pulled)
        sums = reduced(cells.comm, sum_by(hits.points, values, len(points)))
        return sums / np.where(hits.counts > 0, hits.counts, np.nan)[:, None]

    def strains(self, rule: Rule) -> Iterator[tuple[CellPoints, Reals]]:
        """Blocks of sites, with Q in the material's frame. Only this call is collective."""
        method, frame = self.scheme.method, self.material.frame
        space = self.scheme.space(method.viscous)
        local = self.smooth if method.symmetric else space.ghosted(self.u)
        table = space.basis.gradients(rule.points)
        self.material.prepare(rule.points)
        flat = frame.reshape(len(frame), -1)
        return (
            (sites, flat @ space.evaluate(local, table, sites.index).reshape(-1, flat.shape[1]).T)
            for sites in self.scheme.cells.sites(rule.points)
        )

    @property
    def factors(self) -> tuple[float, float]:
        """η / ν and γ̇ / |Q|."""
        return (0.5, np.sqrt(2)) if self.scheme.method.symmetric else (1.0, 1.0)

    def cell_means(self) -> tuple[Reals, Reals]:
        """The means of the viscosity and of the shear rate on each cell."""
        cells = self.scheme.cells
        rule = cell_rule(self.scheme.space(self.scheme.method.viscous), 2)
        means, strains = np.empty((2, cells.count)), self.strains(rule)
        with on_all_ranks(cells.comm):
            for sites, Q in strains:
                t = np.linalg.norm(Q, axis=0)
                nu = self.material.values(sites).nu(np.maximum(t, self.floor))
                means[:, sites.index] = np.stack([nu, t]).reshape(2, *sites.shape) @ rule.weights
        return self.factors[0] * means[0], self.factors[1] * means[1]

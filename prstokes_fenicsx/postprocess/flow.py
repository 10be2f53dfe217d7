"""A computed flow as arrays, from which everything else is derived."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.boundary.given import GivenVelocity
from prstokes_fenicsx.equations.discretisation import Discretisation
from prstokes_fenicsx.equations.system import cell_rule
from prstokes_fenicsx.fields.material import Material
from prstokes_fenicsx.meshes.cells import CellPoints
from prstokes_fenicsx.meshes.quadrature import Rule
from prstokes_fenicsx.postprocess.pressure import CellForces, corner_pressures
from prstokes_fenicsx.spaces.space import Space


@dataclass(frozen=True)
class DiscreteFlow:
    """A velocity and a pressure, with the law and the boundary data that they were solved for.

    Attributes:
        discretisation: The discretisation.
        material: The frozen law.
        given: The Dirichlet data.
        u: The owned unknowns.
        p: The pressure on the owned cells.
        forces: The forces that its gradient balances in each of them.
        floor: The least |Q| at which the viscosity is evaluated.
        tractions: The mean of A n that natural conditions ask for on each boundary facet, up to
            its normal part, if that is known.
    """

    discretisation: Discretisation
    material: Material
    given: GivenVelocity
    u: Reals
    p: Reals
    forces: CellForces
    floor: float
    tractions: Reals | None

    @property
    def space(self) -> Space:
        """The space of the conforming velocity."""
        return self.discretisation.space(self.discretisation.method.smooth)

    @cached_property
    def smooth(self) -> Reals:
        """The local array of the conforming velocity."""
        return self.space.ghosted(
            self.discretisation.mapped(self.u, self.discretisation.method.smooth, self.given)
        )

    @cached_property
    def pressure(self) -> Reals:
        """The linear pressure, by owned cell and vertex."""
        return corner_pressures(self.discretisation, self.p, self.forces)

    @cached_property
    def strained(self) -> tuple[Space, Reals]:
        """The space and the local array of the velocity whose strain the law sees."""
        method = self.discretisation.method
        space = self.discretisation.space(method.viscous)
        return space, self.smooth if method.symmetric else space.ghosted(self.u)

    def strain(self, table: Reals, index: Indices) -> Reals:
        """Q in the cells ``index``, by component and point, from the basis's gradients there."""
        (space, local), cells, frame = self.strained, self.discretisation.cells, self.material.frame
        count, dim = len(index), cells.dim
        weights = space.pulled_back(local, index).reshape(count, -1)
        pulled = weights @ table.transpose(3, 4, 1, 2, 0).reshape(weights.shape[1], -1)
        # The components of J G J⁻¹ in the frame, as one matrix for each cell that acts on G.
        rows = cells.jacobians[index].mT.reshape(-1, dim) @ frame.swapaxes(0, 1).reshape(dim, -1)
        maps = rows.reshape(count, -1, dim) @ cells.inverses[index].mT
        maps = maps.reshape(count, dim, len(frame), dim).swapaxes(1, 2).reshape(count, -1, dim**2)
        return (maps @ pulled.reshape(count, dim**2, -1)).swapaxes(0, 1).reshape(len(frame), -1)

    def strains(self, rule: Rule) -> Iterator[tuple[CellPoints, Reals]]:
        """Blocks of sites, with Q in the material's frame. Only this call is collective."""
        table = self.strained[0].element.gradients(rule.points)
        self.material.prepare(rule.points)
        blocks = self.discretisation.cells.sites(rule.points)
        return ((sites, self.strain(table, sites.index)) for sites in blocks)

    @property
    def factors(self) -> tuple[float, float]:
        """η / ν and γ̇ / |Q|."""
        return (0.5, np.sqrt(2)) if self.discretisation.method.symmetric else (1.0, 1.0)

    def cell_means(self) -> tuple[Reals, Reals]:
        """The means of the viscosity and of the shear rate on each cell."""
        cells = self.discretisation.cells
        rule = cell_rule(self.discretisation.space(self.discretisation.method.viscous), 2)
        means, strains = np.empty((2, cells.count)), self.strains(rule)
        with on_all_ranks(cells.comm):
            for sites, Q in strains:
                t = np.linalg.norm(Q, axis=0)
                nu = self.material.values(sites).nu(np.maximum(t, self.floor))
                means[:, sites.index] = np.stack([nu, t]).reshape(2, *sites.shape) @ rule.weights
        return self.factors[0] * means[0], self.factors[1] * means[1]

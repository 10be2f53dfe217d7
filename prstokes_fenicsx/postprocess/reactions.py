"""Forces on the boundary, from the residual of the momentum equation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from prstokes_fenicsx._base.parallel import reduced, total
from prstokes_fenicsx._base.types import Mask, Reals
from prstokes_fenicsx.boundary.normals import Normals
from prstokes_fenicsx.equations.system import Equations
from prstokes_fenicsx.equations.terms import AddedForces
from prstokes_fenicsx.linear.interface import Stress


class Reactions:
    """∫ σn over each boundary facet.

    Where σn is given, that is the answer. Where the velocity is, the residual of the constrained
    unknowns is: it converges faster than σ(u_h)n, and all forces balance exactly.

    Attributes:
        known: The part that the conditions give, with friction and the added terms.
    """

    def __init__(
        self,
        equations: Equations,
        stresses: Sequence[Stress],
        p: Reals,
        added: AddedForces | None = None,
    ) -> None:
        self._discretisation, self._p, self.added = equations.discretisation, p, added
        self._viscous, self._others = equations.parts(stresses)
        if equations.applied is not None:
            self._others = (0 if self._others is None else self._others) - equations.applied
        self.known = equations.tractions.copy()
        if added is not None:
            self._others = (0 if self._others is None else self._others) + added.nodal
            self.known -= added.tractions
        walls = zip(
            self._discretisation.conditions.wall_laws,
            equations.weak_form.traces,
            stresses[1:],
            strict=True,
        )
        for drag, trace, (factor, slip) in walls:
            self.known[drag.mask] -= trace.totals(factor * slip)

    @cached_property
    def _on_facets(self) -> Reals:
        """The part that each facet's own unknowns carry."""
        discretisation, boundary = self._discretisation, self._discretisation.boundary
        residual = discretisation.gathered(self._viscous, discretisation.method.viscous)
        residual = residual + discretisation.pressure_force(self._p)
        if self._others is not None:
            residual += discretisation.gathered(self._others, discretisation.method.tested)
        nodes = discretisation.unknowns.facets[boundary.cell, boundary.side]
        free = discretisation.conditions.constraints(discretisation.unknowns).project(
            residual.copy()
        )
        whole, free = (discretisation.unknowns.ghosted(part)[nodes] for part in (residual, free))
        # Where the flux is given, the free direction carries the opening's pressure.
        return whole - free * ~discretisation.conditions.rated[:, None] + self.known

    def _on_rims(self, corners: bool) -> Reals:
        """The part that vertices and edges carry, shared among the facets that constrain them.

        Without ``corners``, only the tangential part where the boundary is smooth is counted. At
        a corner, the pressure on one side would pass for shear on the other.
        """
        discretisation, method, shares = (
            self._discretisation,
            self._discretisation.method,
            np.zeros_like(self.known),
        )
        parts = [self._viscous] if method.symmetric else []
        parts += [] if self._others is None else [self._others]
        if not parts or method.tested == "cr":
            return shares
        space, residual = discretisation.space(method.tested), np.sum(parts, axis=0)
        residual -= discretisation.conditions.constraints(space).project(residual.copy())
        local, holding = space.ghosted(residual), ~discretisation.conditions.free
        if not corners:
            normals = Normals(space, discretisation.boundary, np.ones_like(holding))
            rim, across = normals.nodes, normals.across
            smooth = np.trace(across, axis1=1, axis2=2)[:, None] < 1.5
            local[rim] = (local[rim] - np.einsum("nij,nj->ni", across, local[rim])) * smooth
        nodes = discretisation.boundary.nodes(space, holding)[:, :-1]
        shares[holding] = (local[nodes] / space.count(nodes)[nodes, None]).sum(axis=1)
        return shares

    def force(self, mask: Mask) -> Reals:
        """The force of the fluid on the selected facets."""
        totals = self._on_facets + self._on_rims(corners=True)
        return -reduced(self._discretisation.comm, totals[mask].sum(axis=0))

    def mean_pressure(self, mask: Mask) -> float:
        """The mean of -n·σn over the selected facets.

        The rims are left out. Their basis functions have zero mean on each facet, and at a corner
        the shear on one side would pass for pressure on the other.
        """
        boundary, comm = self._discretisation.boundary, self._discretisation.comm
        pushes = -(self._on_facets * boundary.normals).sum(axis=1)
        return total(comm, pushes[mask]) / total(comm, boundary.areas[mask])

    def shear_stress(self, mask: Mask) -> fem.Function:
        """The tangential force of the fluid per area, averaged from the facets to the vertices."""
        boundary, p1 = self._discretisation.boundary, self._discretisation.space("p1")
        force, n = -(self._on_facets + self._on_rims(corners=False))[mask], boundary.normals[mask]
        shear = force - (force * n).sum(axis=1, keepdims=True) * n
        rows = np.hstack([shear, boundary.areas[mask, None]])
        sums = p1.accumulate(boundary.nodes(p1, mask), rows.repeat(p1.dim, axis=0))[: p1.owned]
        areas = np.where(sums[:, -1:] > 0, sums[:, -1:], 1)
        return p1.function(sums[:, :-1] / areas, "wall_shear_stress")

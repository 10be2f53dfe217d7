"""The stabilisation of inflow through open boundaries.

Fluid that enters with the speed w = max(-u·n, 0) brings the kinetic energy ½ ρ w |u|², and a
condition on the stress does nothing to bound it. At a ``Traction`` the term ½ ρ w u·v takes it out.

That term would spoil the developed flows that ``Pressure`` is meant to keep. There, the term
ρ w h² ∂ₙu·∂ₙv makes the inflow a developed one instead, where h is the height of the cell. The
first term joins it only with the part of w that the mesh is too coarse for.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere
from prstokes_fenicsx._base.rows import sum_by
from prstokes_fenicsx._base.types import Reals, override
from prstokes_fenicsx.boundary.placed import BoundaryConditions
from prstokes_fenicsx.boundary.trace import Trace
from prstokes_fenicsx.equations.inertia import Density
from prstokes_fenicsx.equations.terms import AddedTerm, Forces, State
from prstokes_fenicsx.fields.material import TINY, Material
from prstokes_fenicsx.linear.interface import Jacobian
from prstokes_fenicsx.meshes.quadrature import simplex_rule
from prstokes_fenicsx.spaces.space import Space

#: The cell Péclet number ρ w width / η up to which the term in ∂ₙu acts alone. In oscillating
#: channel flows and jets that was enough at 50, and not at 500.
_RESOLVED = 100.0
#: The relative step of the difference quotient that differentiates a coefficient in w.
_STEP = 1e-6


class Backflow(AddedTerm):
    """∫ c(w) Tu · Tv over a ``trace``, where the ``table`` gives T and ``coefficient`` is c.

    The speed w is relative to the mesh.
    """

    linear = False

    def __init__(
        self,
        trace: Trace,
        table: Reals,
        coefficient: Callable[[Reals], Reals],
        mesh_velocity: Reals,
    ) -> None:
        self._trace, self._table, self._coefficient = trace, table, coefficient
        self._mesh_velocity = mesh_velocity

    def _at_points(self, state: State) -> tuple[Reals, Reals]:
        """The speed w, (facets, points), and Tu, (facets, points, dim)."""
        trace, space = self._trace, self._trace.space
        u = state.velocity(space)
        entering = -np.einsum("fqi,fi->fq", trace.values(u - self._mesh_velocity), trace.normals)
        unknowns = u[space.nodes[trace.sites.index]].reshape(-1, self._table.shape[3])
        return entering.clip(0), np.einsum("fqik,fk->fqi", self._table, unknowns)

    @override
    def forces(self, state: State, whole: bool) -> Forces:
        trace, space = self._trace, self._trace.space
        entering, values = self._at_points(state)
        weights = state.strength * trace.weights * self._coefficient(entering)
        work = np.einsum("fqi,fqik->fk", weights[..., None] * values, self._table)
        work = work.reshape(-1, space.element.size, space.dim)
        totals = np.zeros_like(trace.boundary.normals)
        totals[trace.mask] = work.sum(axis=1)
        nodal = space.summed(sum_by(space.nodes[trace.sites.index], work, space.local))
        return Forces({space: nodal}, tractions=totals)

    @override
    def add_tangent(self, state: State, jacobian: Jacobian) -> None:
        trace, size, dim = self._trace, self._trace.space.element.size, self._trace.space.dim
        entering, values = self._at_points(state)
        coefficient = self._coefficient(entering)
        trial = coefficient[..., None, None] * self._table
        if state.newton:
            step = _STEP * entering
            slope = (self._coefficient(entering + step) - coefficient) / step.clip(TINY)
            outwards = np.einsum("fqik,fi->fqk", trace.basis, trace.normals)
            trial -= (slope[..., None] * values)[..., None] * outwards[:, :, None]
        trial *= state.strength * trace.weights[..., None, None]
        flat = len(trial), trial.shape[1] * dim, size * dim
        matrices = self._table.reshape(flat).mT @ trial.reshape(flat)
        assert jacobian.added is not None
        jacobian.added.add(
            trace.sites.index, matrices.reshape(-1, size, dim, size, dim).swapaxes(2, 3)
        )


class Openings:
    """The facets of ``Traction`` conditions, and those of ``Pressure`` and ``FlowRate``."""

    def __init__(self, space: Space, conditions: BoundaryConditions) -> None:
        # This is exact for w u·v, wherever w is smooth.
        rule = simplex_rule(space.dim - 1, 3 * space.dim)
        self._free, self._pressure = (
            Trace(space, conditions.boundary, mask, rule) if anywhere(space.comm, mask) else None
            for mask in (conditions.free, conditions.opening)
        )

    def terms(self, density: Density, material: Material, mesh_velocity: Reals) -> list[AddedTerm]:
        """Their terms, with the present density and law."""
        terms: list[AddedTerm] = []
        if (trace := self._free) is not None:
            half = density.at(trace.sites) / 2
            terms.append(Backflow(trace, trace.basis, lambda w: half * w, mesh_velocity))
        if (trace := self._pressure) is not None:
            rho, law, cells = density.at(trace.sites), material.sample(trace.sites), material.cells
            heights = cells.heights[trace.sites.index]
            height = np.take_along_axis(heights, trace.boundary.side[trace.mask, None], axis=1)
            width = heights.min(axis=1, keepdims=True)

            def unresolved(w: Reals) -> Reals:
                nu = law.nu((w / width).clip(TINY).ravel()).reshape(w.shape)
                eta = nu / 2 if material.symmetric else nu
                return (rho * w - _RESOLVED * eta / width).clip(0) / 2

            slopes = trace.normal_slopes
            terms.append(Backflow(trace, slopes, lambda w: rho * height**2 * w, mesh_velocity))
            terms.append(Backflow(trace, trace.basis, unresolved, mesh_velocity))
        return terms

"""The stabilisation of inflow through open boundaries.

Fluid that enters with the speed w = max(-u·n, 0) brings the kinetic energy ½ ρ w |u|², and a
condition on the stress does nothing to bound it. At a ``Traction`` the term ½ ρ w u·v takes it out.

That term would spoil the developed flows that ``Pressure`` is meant to keep. There, the term
ρ w h² ∂ₙu·∂ₙv makes the inflow a developed one instead, where h is the height of the cell. The
first term joins it only with the part of w that the mesh is too coarse for.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere
from prstokes_fenicsx._base.types import Mask, Reals, override
from prstokes_fenicsx.algebra.pattern import Pattern
from prstokes_fenicsx.boundary.facets import Boundary
from prstokes_fenicsx.boundary.placed import BoundaryConditions
from prstokes_fenicsx.equations.inertia import Density
from prstokes_fenicsx.equations.terms import AddedTerm
from prstokes_fenicsx.fields.material import Material
from prstokes_fenicsx.meshes.quadrature import on_facets, simplex_rule

#: The cell Péclet number ρ w width / η up to which the term in ∂ₙu acts alone. In oscillating
#: channel flows and jets that was enough at 50, and not at 500.
_RESOLVED = 100.0


class Mouth:
    """The basis on some open facets. Tables are by facet, point, component and cell unknown.

    Attributes:
        values: The table of v.
        outwards: That of v·n, without the component.
        widths: The least height of each facet's cell, as a column.
    """

    def __init__(self, pattern: Pattern, boundary: Boundary, mask: Mask) -> None:
        space = pattern.space
        self.pattern, self.boundary, self.mask, self.cells = (
            pattern,
            boundary,
            mask,
            boundary.cell[mask],
        )
        rule = simplex_rule(space.dim - 1, 3 * space.dim)  # Exact for w u·v, where w is smooth.
        self.sites = boundary.sites(mask, rule.barycentric)
        self.weights = boundary.areas[mask, None] * rule.weights
        volumes = space.dim * space.cells.volumes[self.cells, None]
        areas = np.linalg.norm(space.cells.facet_vectors[self.cells], axis=2)
        self._heights = volumes / boundary.areas[mask, None]
        self.widths = volumes / areas.max(axis=1, keepdims=True)
        self._points = on_facets(rule.barycentric)
        self.values = self._mapped(self._by_side(space.element.values))
        self.outwards = np.einsum("fqik,fi->fqk", self.values, boundary.normals[mask])

    def _by_side(self, table: Callable[[Reals], Reals]) -> Reals:
        return np.stack([table(x) for x in self._points])[self.boundary.side[self.mask]]

    def _mapped(self, table: Reals) -> Reals:
        cells = self.boundary.cells
        J, K = cells.jacobians[self.cells], cells.inverses[self.cells]
        mapped = np.einsum("fia,fqanb,fbj->fqinj", J, table, K, optimize=True)
        return mapped.reshape(*table.shape[:3], table.shape[3] * cells.dim)

    @cached_property
    def slopes(self) -> Reals:
        """The table of h ∂ₙv."""
        K, normals = self.boundary.cells.inverses[self.cells], self.boundary.normals[self.mask]
        along = self._heights * np.einsum("fbi,fi->fb", K, normals)
        gradients = self._by_side(self.pattern.space.element.gradients)
        return self._mapped(np.einsum("fqabnj,fb->fqanj", gradients, along))

    def unknowns(self, u: Reals) -> Reals:
        """The unknowns of each facet's cell."""
        return u[self.pattern.space.nodes[self.cells]].reshape(
            len(self.cells), self.values.shape[3]
        )


class Backflow(AddedTerm):
    """∫ c(w) Tu · Tv over a ``mouth``, where the ``table`` gives T and ``coefficient`` is c.

    The speed w is relative to the mesh, which moves with the velocity ``drift``.
    """

    linear = False

    def __init__(
        self, mouth: Mouth, table: Reals, coefficient: Callable[[Reals], Reals], drift: Reals
    ) -> None:
        self._mouth, self._table, self._coefficient, self._drift = mouth, table, coefficient, drift
        self._space = mouth.pattern.space

    def _state(self, u: Reals) -> tuple[Reals, Reals]:
        """The speed w and Tu, by facet and point."""
        mouth = self._mouth
        entering = -np.einsum("fqk,fk->fq", mouth.outwards, mouth.unknowns(u - self._drift))
        return entering.clip(0), np.einsum("fqik,fk->fqi", self._table, mouth.unknowns(u))

    def _by_facet(self, u: Reals) -> Reals:
        entering, values = self._state(u)
        weights = self._mouth.weights * self._coefficient(entering)
        forces = np.einsum("fqi,fqik->fk", weights[..., None] * values, self._table)
        return forces.reshape(-1, self._space.element.size, self._space.dim)

    @override
    def forces(self, u: Reals, strength: float) -> Reals:
        space = self._space
        forces = np.zeros((space.cells.count, space.element.size + 1, space.dim))
        np.add.at(forces[:, :-1], self._mouth.cells, strength * self._by_facet(u))
        return forces

    @override
    def add_tangent(self, entries: Reals, u: Reals, strength: float, newton: bool) -> bool:
        mouth, size, dim = self._mouth, self._space.element.size, self._space.dim
        entering, values = self._state(u)
        coefficient = self._coefficient(entering)
        trial = coefficient[..., None, None] * self._table
        if newton:
            step = 1e-6 * entering
            slope = (self._coefficient(entering + step) - coefficient) / step.clip(1e-300)
            trial -= (slope[..., None] * values)[..., None] * mouth.outwards[:, :, None]
        trial *= strength * mouth.weights[..., None, None]
        flat = len(trial), trial.shape[1] * dim, size * dim
        matrices = (self._table.reshape(flat).mT @ trial.reshape(flat)).reshape(
            -1, size, dim, size, dim
        )
        mouth.pattern.add(entries, mouth.cells, matrices.transpose(0, 1, 3, 2, 4))
        return strength == 0

    @override
    def tractions(self, u: Reals) -> Reals:
        totals = np.zeros_like(self._mouth.boundary.normals)
        totals[self._mouth.mask] = self._by_facet(u).sum(axis=1)
        return totals


class Openings:
    """The facets of ``Traction`` and of ``Pressure`` conditions."""

    def __init__(self, pattern: Pattern, conditions: BoundaryConditions) -> None:
        self._free, self._pressure = (
            Mouth(pattern, conditions.boundary, mask) if anywhere(conditions.comm, mask) else None
            for mask in (conditions.free, conditions.opening)
        )

    def terms(self, density: Density, material: Material, drift: Reals) -> list[AddedTerm]:
        """Their terms, with the present density and law."""
        terms: list[AddedTerm] = []
        if (mouth := self._free) is not None:
            half = density.at(mouth.sites) / 2
            terms.append(Backflow(mouth, mouth.values, lambda w: half * w, drift))
        if (mouth := self._pressure) is not None:
            rho, law, h = density.at(mouth.sites), material.sample(mouth.sites), mouth.widths

            def unresolved(w: Reals) -> Reals:
                nu = law.nu((w / h).clip(1e-100).ravel()).reshape(w.shape)
                eta = nu / 2 if material.symmetric else nu
                return (rho * w - _RESOLVED * eta / h).clip(0) / 2

            terms.append(Backflow(mouth, mouth.slopes, lambda w: rho * w, drift))
            terms.append(Backflow(mouth, mouth.values, unresolved, drift))
        return terms

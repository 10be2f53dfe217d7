"""All added terms of a problem: what stays from solve to solve, and their sum in one solve."""

from __future__ import annotations

from functools import cached_property
from numbers import Real

import numpy as np
import ufl
from dolfinx import mesh
from scipy import sparse

from prstokes_fenicsx._base.parallel import anywhere, total
from prstokes_fenicsx._base.types import FieldLike, Reals
from prstokes_fenicsx.algebra.pattern import Pattern
from prstokes_fenicsx.boundary.free_motions import FreeMotions
from prstokes_fenicsx.equations.backflow import Openings
from prstokes_fenicsx.equations.extra import Extra, FormTerm, traced_form
from prstokes_fenicsx.equations.inertia import Density, Inertia, InertiaKernels, inertia_rules
from prstokes_fenicsx.equations.system import WeakForm, cell_rule
from prstokes_fenicsx.equations.terms import AddedForces, AddedTerm, TimeDerivative
from prstokes_fenicsx.meshes.quadrature import DATA_DEGREE
from prstokes_fenicsx.spaces.cellwise import CellwiseSpace
from prstokes_fenicsx.spaces.correction import rule_measure
from prstokes_fenicsx.spaces.space import sum_by


class Additions:
    """A problem's ``density`` and ``extra``, made ready on its present mesh."""

    def __init__(
        self,
        weak_form: WeakForm,
        density: FieldLike,
        extra: Extra | None,
        facet_tags: mesh.MeshTags | None,
    ) -> None:
        discretisation, self._material = weak_form.discretisation, weak_form.material
        self.discretisation, self.density, self.extra = discretisation, None, None
        self.pattern = Pattern(weak_form.tested)
        if not (isinstance(density, Real) and density == 0):
            self.density = Density(density, discretisation.cells)
        if extra is not None:
            self.extra = self._extra_term(extra, facet_tags)

    @cached_property
    def _kernels(self) -> InertiaKernels:
        return InertiaKernels(self.pattern, self.discretisation.degree)

    @cached_property
    def _openings(self) -> Openings:
        return Openings(self.pattern, self.discretisation.conditions)

    def _extra_term(self, extra: Extra, facet_tags: mesh.MeshTags | None) -> FormTerm | None:
        discretisation, space = self.discretisation, CellwiseSpace(self.pattern.space)
        msh, degree = discretisation.cells.msh, discretisation.degree or DATA_DEGREE
        dx = rule_measure(msh, cell_rule(space.space, degree))
        ds = ufl.Measure(
            "ds", msh, subdomain_data=facet_tags, metadata={"quadrature_degree": degree}
        )
        u = space.function()
        form = traced_form(extra, u, space.test, dx, ds, discretisation.boundary)
        return (
            None
            if form.empty()
            else FormTerm(space, u, form, self.pattern, discretisation.boundary)
        )

    def _inertia(self, density: Density, values: Reals, rate: TimeDerivative) -> AddedTerm:
        return Inertia(self._kernels, density, values, rate)

    def present(self, rate: TimeDerivative | None) -> AddedTerms:
        """The terms with the present data. Without a ``rate`` they are steady."""
        discretisation, space = self.discretisation, self.pattern.space
        inertial: list[AddedTerm] = []
        density = np.zeros(discretisation.cells.count)
        if self.density is not None:
            rule = inertia_rules(space, discretisation.degree)[0]
            values = self.density.on_cells(rule)
            density = values @ rule.weights
            if anywhere(discretisation.comm, density):
                rate = rate or TimeDerivative(0.0, *np.zeros((2, space.local, space.dim)))
                inertial.append(self._inertia(self.density, values, rate))
                inertial += self._openings.terms(self.density, self._material, rate.drift)
        return AddedTerms(self.pattern, inertial, self.extra, density, rate.weight if rate else 0.0)


class AddedTerms:
    """The sum N(u) of the added terms in one solve. ``u`` is a local array of :attr:`space`.

    Attributes:
        space: The space on which they act.
        terms: The terms, of which there may be none.
        linear: Whether N' is the same at all u.
        density: The mean of ρ on each cell.
        mass: That times the weight of u in ∂u/∂t.
    """

    def __init__(
        self,
        pattern: Pattern,
        inertial: list[AddedTerm],
        extra: FormTerm | None,
        density: Reals,
        weight: float,
    ) -> None:
        self._pattern, self.space, self._inertial = pattern, pattern.space, inertial
        self._extra, self.terms = extra, inertial + ([extra] if extra else [])
        self.linear = all(term.linear for term in self.terms)
        self.density, self.mass = density, weight * density
        self._kept: tuple[Reals, bool] | None = None
        if extra is not None:
            extra.anchor = np.zeros_like(extra.anchor)

    def _cell_forces(self, u: Reals, strength: float) -> Reals:
        zero = np.zeros((self.space.cells.count, self.space.element.size + 1, self.space.dim))
        return sum((term.forces(u, strength) for term in self.terms), zero)

    def _summed(self, forces: Reals) -> Reals:
        return self.space.summed(sum_by(self.space.nodes, forces[:, :-1], self.space.local))

    def force(self, u: Reals, strength: float) -> Reals:
        """The owned array of ⟨N(u), v⟩."""
        return self._summed(self._cell_forces(u, strength))

    def forces(self, u: Reals) -> AddedForces:
        """The same, with all that a solution needs to know of the terms."""
        forces = self._cell_forces(u, 1.0)
        tractions = sum(term.tractions(u) for term in self.terms)
        return AddedForces(self._summed(forces), tractions, forces[:, -1].copy())

    def _extra_tangent(self, u: Reals, strength: float) -> tuple[Reals, bool]:
        """The entries of the user's term, and whether they are symmetric."""
        if self._kept is not None:
            return self._kept[0].copy(), self._kept[1]
        entries = self._pattern.zeros()
        if self._extra is None:
            return entries, True
        symmetric = self._extra.add_tangent(entries, u, strength, newton=True)
        if self._extra.linear:
            self._kept = entries.copy(), symmetric
        return entries, symmetric

    def tangent(self, u: Reals, strength: float, newton: bool) -> tuple[sparse.bsr_array, bool]:
        """This rank's part of N'(u), and whether the whole is symmetric."""
        entries, symmetric = self._extra_tangent(u, strength)
        for term in self._inertial:
            symmetric &= term.add_tangent(entries, u, strength, newton)
        return self._pattern.matrix(entries), not anywhere(self.space.comm, not symmetric)

    def gains_energy(self, u: Reals, before: Reals) -> bool:
        """In a step with inertia alone, whether ``u`` has more kinetic energy than ``before``."""
        if self._extra is not None:
            return False
        push = self.force(u, strength=0.0) - self.force(before, strength=0.0)
        return total(self.space.comm, push * (u + before)[: self.space.owned]) > 0

    def drag(self) -> Reals:
        """On each cell, the coefficient of the part of N' that has no derivatives."""
        return self.mass + (self._extra.drag if self._extra else 0.0)

    def hold(self, motions: FreeMotions, speed: float) -> Reals:
        """Take from ``motions`` those that the terms resist, and return their force at rest.

        The user's term is probed in motion, at about ``speed``, as a nonlinear drag may have no
        slope at rest. If it holds a motion, the solve starts from its linear model there too.
        """
        space, cells = self.space, self.space.cells
        if anywhere(space.comm, self.mass):
            weights = self.mass * cells.volumes
            motions.restrict(weights[:, None, None] * np.eye(motions.count), weights)
        if self._extra is not None and motions.present:
            nodal = motions.on_cells(space)
            probe = np.zeros((space.local, space.dim))
            probe[space.nodes] = (speed or 1.0) * nodal.sum(axis=0)
            (index, matrices), count = self._extra.matrices(probe), motions.count
            work, reach = np.zeros((cells.count, count, count)), np.zeros(cells.count)
            moving = nodal[:, index]
            work[index] = np.einsum("kcmi,cmnij,lcnj->ckl", moving, matrices, moving, optimize=True)
            reach[index] = np.abs(matrices).sum(axis=(1, 2, 3, 4))
            if motions.restrict(work, reach):
                self._extra.anchor = probe
        return self.force(np.zeros((space.local, space.dim)), 1.0)

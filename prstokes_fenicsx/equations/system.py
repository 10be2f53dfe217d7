"""The discrete equations of a problem, for the values that its data have at one time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, total
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.algebra.pattern import CellSum
from prstokes_fenicsx.boundary.free_motions import Deflation, FreeMotions
from prstokes_fenicsx.boundary.given import given_velocity
from prstokes_fenicsx.boundary.restrictions import Restrictions
from prstokes_fenicsx.equations.assembler import VISCOUS_DEGREE, Assembler
from prstokes_fenicsx.equations.extra import Extra
from prstokes_fenicsx.equations.terms import Forces, LawTerm, State, Term, TimeDerivative
from prstokes_fenicsx.linear.interface import Jacobian
from prstokes_fenicsx.spaces.space import Space


class System:
    """The equations viscous + walls + added + Bᵀp = load and Bu = 0.

    Vectors are flat owned arrays of the unknowns, and those of forces are zero where u is given.

    Args:
        assembler: What evaluates the terms.
        rate: ∂u/∂t in a time step, and ``None`` for a steady flow.

    Attributes:
        viscous: The viscous term.
        walls: The terms of friction and stiffness.
        laws: Both of those, which have an energy.
        inertia: The inertial force, if the fluid has a density.
        added: That, the terms of backflow and the user's term: N(u). Stokes flow has none.
        linear: Whether N is linear, or absent.
        given: The Dirichlet data.
        lift: The velocity that has them, and the given fluxes.
        applied: The load with the given tractions.
        load: The same on the unknowns.
        restrictions: What the boundary conditions ask of a correction.
    """

    def __init__(self, assembler: Assembler, rate: TimeDerivative | None = None) -> None:
        self.assembler = assembler
        self.discretisation = discretisation = assembler.discretisation
        self.cells, self.comm = discretisation.cells, discretisation.comm
        self._constraints = discretisation.conditions.constraints(discretisation.unknowns)
        self.given = given_velocity(discretisation.conditions)
        self.viscous, self.walls = assembler.viscous(), assembler.walls()
        self.laws: list[LawTerm] = [self.viscous, *self.walls]
        self.applied = assembler.applied()
        rate = rate or TimeDerivative(
            0.0, *np.zeros((2, discretisation.tested.local, self.cells.dim))
        )
        self.inertia = assembler.inertia(rate)
        self.added = [self.inertia, *assembler.backflow(rate)] if self.inertia else []
        motions = self._free_motions()
        if (form := assembler.extra) is not None:
            anchor = form.restrain(motions, self.given.speed) if motions else None
            self.added.append(Extra(form, anchor))
        self.linear = all(term.linear for term in self.added)
        self.lift = self.given.lift(discretisation.unknowns).ravel()
        self.restrictions = Restrictions(
            discretisation.unknowns, self.given, self._deflation(motions)
        )
        if self.restrictions.rates:
            self.lift = self.restrictions.rates.imposed(self.lift)
        self.load = self.restrictions.without_openings(self._on_unknowns(self.applied))
        if motions:
            self._check_load(motions)

    def _free_motions(self) -> FreeMotions | None:
        """The rigid motions that no wall and no mass resists."""
        conditions = self.discretisation.conditions
        holding, stiff = conditions.fixed.copy(), np.zeros_like(conditions.fixed)
        for wall in self.walls:
            (stiff if wall.normal else holding)[wall.mask] = wall.resists()
        held = conditions.touches(holding)
        if held.all():
            return None
        rotations = self.discretisation.method.symmetric
        motions = FreeMotions(conditions, self.discretisation.p1, held, stiff, rotations)
        if motions and self.inertia and anywhere(self.comm, self.inertia.mass):
            weights = self.inertia.mass * self.cells.volumes
            motions.restrict(weights[:, None, None] * np.eye(motions.count), weights)
        return motions

    def _deflation(self, motions: FreeMotions | None) -> Deflation | None:
        """What removes the ``motions`` from corrections. They are taken out of the lift too."""
        if not motions:
            return None
        conditions, tested = self.discretisation.conditions, self.discretisation.tested
        rule = tested.rule(VISCOUS_DEGREE)
        products = [tested.integrate(field, rule, gradient=False) for field in motions.fields()]
        duals = [
            self._on_unknowns(Forces({tested: row})).reshape(-1, tested.dim) for row in products
        ]
        deflation = Deflation(conditions, self.discretisation.unknowns, motions, np.array(duals))
        if conditions.moving:
            lift = self.discretisation.mapped(self.lift, tested, self.given)
            moments = np.einsum("kni,ni->nk", products, lift)
            piece = conditions.pieces.of_node(tested)[: tested.owned]
            self.lift -= deflation.motion(conditions.pieces.sum(moments, piece))
        return deflation

    def _check_load(self, motions: FreeMotions) -> None:
        """Refuse a load, or an added force at rest, that does work on a free motion."""
        rest = State(lambda space: np.zeros((space.local, space.dim)))
        load = Forces.sum([self.applied, -self.forces(self.added, rest)])
        if self.restrictions.rates:  # An opening's pressure takes up the work on what passes it.
            left = self.restrictions.without_openings(self._on_unknowns(load))
            motions.check_load(self.discretisation.unknowns, left.reshape(-1, self.cells.dim))
        elif load.nodal:
            motions.check_load(self.discretisation.tested, load.nodal[self.discretisation.tested])

    def velocity(self, u: Reals, data: bool = True) -> Callable[[Space], Reals]:
        """The local arrays of a flow with the Dirichlet ``data``, or of a correction, by space."""
        mapped, given = self.discretisation.mapped, self.given if data else None
        return functools.cache(lambda space: space.ghosted(mapped(u, space, given)))

    def strains(self, u: Reals, data: bool) -> list[Reals]:
        """Q of each of the :attr:`laws`."""
        velocity = self.velocity(u, data)
        return [term.strain(velocity, data) for term in self.laws]

    def forces(self, terms: Iterable[Term], state: State, whole: bool = False) -> Forces:
        """The sum of some ``terms``, on the spaces that they test with."""
        return Forces.sum(term.forces(state, whole) for term in terms)

    def force(self, terms: Iterable[Term], state: State) -> Reals:
        """The same on the unknowns."""
        return self._on_unknowns(self.forces(terms, state))

    def _on_unknowns(self, forces: Forces) -> Reals:
        return self._constraints.project(self.discretisation.gathered(forces.nodal)).ravel()

    def jacobian(self, state: State) -> Jacobian:
        """The derivative of all terms."""
        jacobian = Jacobian(self.cells, CellSum(self.assembler.pattern) if self.added else None)
        for term in (*self.laws, *self.added):
            term.add_tangent(state, jacobian)
        if jacobian.sums:
            jacobian.symmetric = not anywhere(self.comm, [not s.symmetric for s in jacobian.sums])
        return jacobian

    def response(self, jacobian: Jacobian, du: Reals) -> Reals:
        """The added terms' part of ``jacobian``, times a correction."""
        if jacobian.added is None:
            return np.zeros_like(du)
        space = jacobian.added.space
        product = jacobian.added.matrix() @ self.velocity(du, data=False)(space).ravel()
        return self._on_unknowns(Forces({space: space.summed(product.reshape(-1, space.dim))}))

    def divergence(self, u: Reals) -> Reals:
        """Bu, the net inflow of each cell."""
        means = self.discretisation.facet_means(u)
        return -np.einsum("cfi,cfi->c", self.cells.facet_vectors, means)

    def gradient(self, p: Reals) -> Reals:
        """Bᵀp."""
        force = self._on_unknowns(self.assembler.pressure_forces(p))
        return self.restrictions.without_openings(force)

    def speeds(self, u: Reals) -> Reals:
        """The root mean square of a velocity on each cell, from its facet means."""
        means = self.discretisation.facet_means(u)
        return np.sqrt(np.einsum("cfi,cfi->c", means, means) / means.shape[1])

    def overshoots(self, u: Reals, euler: TimeDerivative) -> bool:
        """Whether a flow that nothing drives has gained kinetic energy since ``euler``'s past.

        The formula of second order allows that in a step far longer than the flow takes to decay.
        """
        if self.inertia is None or self.assembler.extra or self.given.speed:
            return False
        if anywhere(self.comm, [self.load.any(), euler.mesh_velocity.any()]):
            return False
        space = self.discretisation.tested
        now, before = State(self.velocity(u), 0.0), State(lambda _: euler.past, 0.0)
        new, old = (self.inertia.forces(state, False).nodal[space] for state in (now, before))
        return total(self.comm, (new - old) * (now.velocity(space) + euler.past)[: space.owned]) > 0

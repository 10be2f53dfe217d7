"""The discrete equations of a problem, for the values that its data have at one time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, on_all_ranks, total
from prstokes_fenicsx._base.types import Reals, override
from prstokes_fenicsx.boundary.flow_rates import FlowRates
from prstokes_fenicsx.boundary.free_motions import Deflation, FreeMotions
from prstokes_fenicsx.boundary.given import given_velocity
from prstokes_fenicsx.boundary.leaks import leak_correction, leaking
from prstokes_fenicsx.boundary.trace import Trace
from prstokes_fenicsx.equations.discretisation import Discretisation
from prstokes_fenicsx.equations.viscous import Kernels
from prstokes_fenicsx.fields.material import Material
from prstokes_fenicsx.fields.monotone import check_growth
from prstokes_fenicsx.linear.interface import Stress, System, Term
from prstokes_fenicsx.loads import Assembler, Load
from prstokes_fenicsx.meshes.cells import CellPoints
from prstokes_fenicsx.meshes.quadrature import DATA_DEGREE, Rule, simplex_rule, split_rule
from prstokes_fenicsx.spaces.space import Space

#: The default degree of the viscous term in W. It is exact for a Newtonian fluid in 3D.
VISCOUS_DEGREE = 4

#: Takes from the free motions those that added terms resist, and gives the terms' force at rest.
Hold = Callable[[FreeMotions, float], Reals]


def cell_rule(space: Space, degree: int) -> Rule:
    """A rule of ``degree`` on each cell, or on each sub-simplex where the basis needs that."""
    return (simplex_rule if space.element.affine else split_rule)(space.dim, degree)


class WeakForm:
    """The parts of a problem that stay the same from solve to solve."""

    def __init__(
        self, discretisation: Discretisation, material: Material, load: Load | None
    ) -> None:
        self.discretisation, self.material = discretisation, material
        viscous = discretisation.space(discretisation.method.viscous)
        degree = discretisation.degree or VISCOUS_DEGREE
        if viscous.element.affine:  # The strain is constant on a cell.
            degree = 1 if material.uniform else discretisation.degree or 2
        self.rule = cell_rule(viscous, degree)
        self.kernels = Kernels(viscous, self.rule, material.frame)
        material.prepare(self.rule.points)
        self.assemble_load: Assembler | None = None
        if load is not None:
            self.take_load(load)

    def take_load(self, load: Load) -> None:
        """Make ``load`` the right-hand side."""
        rule = cell_rule(self.tested, self.discretisation.degree or DATA_DEGREE)
        self.assemble_load = self._tightened(load.assembler(self.tested, rule), load)

    def _tightened(self, assemble: Assembler, load: Load) -> Assembler:
        """The load without the work that a gradient would do through curved slip walls."""
        conditions, tested = self.discretisation.conditions, self.tested
        if tested.element.affine or not anywhere(tested.comm, conditions.slip):
            return assemble
        mask, forces = leaking(conditions, tested), load.body_forces(tested.cells)
        if not (forces and anywhere(tested.comm, mask)):
            return assemble
        return lambda hats: assemble(hats) + leak_correction(conditions, tested, mask, forces)

    @property
    def tested(self) -> Space:
        """The space on which loads act."""
        return self.discretisation.space(self.discretisation.method.tested)

    @cached_property
    def traces(self) -> list[Trace]:
        """The trace of the tested space on which each friction or stiffness acts."""
        conditions = self.discretisation.conditions
        return [
            Trace(self.tested, conditions.boundary, drag.mask, conditions.rule, drag.normal)
            for drag in conditions.wall_laws
        ]


class Equations(System):
    """The system of any of the methods.

    Attributes:
        given: The Dirichlet data.
        applied: The load with the given tractions, on the tested space, if there is any.
        hat_load: The load's work on the hat function of each cell's centroid.
        tractions: The integral of the given traction over each boundary facet.
    """

    load: Reals

    def __init__(self, weak_form: WeakForm, hold: Hold | None = None) -> None:
        self.weak_form, self.discretisation, self.cells = (
            weak_form,
            weak_form.discretisation,
            weak_form.discretisation.cells,
        )
        discretisation = self.discretisation
        self._method, self._conditions = discretisation.method, discretisation.conditions
        self._constraints = self._conditions.constraints(discretisation.unknowns)
        self.depth = discretisation.depth
        self.given = given_velocity(self._conditions)
        self.lift, self.speed = self.given.lift(discretisation.unknowns).ravel(), self.given.speed
        self.terms = self._terms()
        self._assemble_load()
        motions, load = self._free_motions(hold)
        self.deflate = deflation = None if motions is None else self._deflation(motions)
        self.rates = None
        if masks := self._conditions.constrained:
            self.rates = rates = FlowRates(discretisation.unknowns, self.given, masks, deflation)
            self.lift = rates.imposed(self.lift)
            self.load = self._tested_force(self.load)
        if motions is not None and load is not None:
            self._check_load(motions, load)

    def _terms(self) -> list[Term]:
        cells, rule, conditions = self.cells, self.weak_form.rule, self._conditions
        sites = CellPoints(cells, rule.points, np.arange(cells.count, dtype=np.int32))
        law = self.weak_form.material.sample(sites)
        with on_all_ranks(cells.comm):
            check_growth(law)
        terms = [Term(np.outer(cells.volumes, rule.weights).ravel(), law, 1.0)]
        self._wall_velocities = []
        for drag, trace in zip(conditions.wall_laws, self.weak_form.traces, strict=True):
            sites = conditions.boundary.sites(drag.mask, conditions.rule.barycentric)
            terms.append(Term(trace.weights.ravel(), drag.material.sample(sites), self.depth))
            self._wall_velocities.append(drag.velocity.sample(sites) if drag.velocity else None)
        return terms

    def _assemble_load(self) -> None:
        weak_form, conditions = self.weak_form, self._conditions
        self.hat_load = np.zeros((self.cells.count, self.cells.dim))
        self.applied = weak_form.assemble_load(self.hat_load) if weak_form.assemble_load else None
        self.tractions = np.zeros_like(conditions.boundary.normals)
        for mask, values in conditions.tractions():
            trace = Trace(weak_form.tested, conditions.boundary, mask, conditions.rule)
            self.tractions[mask] = trace.totals(values)
            self.applied = trace.integrate(values) + (0 if self.applied is None else self.applied)
        self.load = np.zeros_like(self.lift)
        if self.applied is not None:
            load = self.discretisation.gathered(self.applied.copy(), self._method.tested)
            self.load = self._constraints.project(load).ravel()
        self.traction = total(self.cells.comm, np.abs(self.load)) * self.depth / self.cells.volume

    def _free_motions(self, hold: Hold | None) -> tuple[FreeMotions | None, Reals | None]:
        """The free motions if there are any, and the load that must do no work on them."""
        discretisation, conditions = self.discretisation, self._conditions
        holds, springy = conditions.fixed.copy(), np.zeros_like(conditions.fixed)
        for drag, term in zip(conditions.wall_laws, self.terms[1:], strict=True):
            (springy if drag.normal else holds)[drag.mask] = (
                (term.law.nu(1.0) > 0).reshape(-1, len(conditions.rule.weights)).any(axis=1)
            )
        held = conditions.touches(holds)
        if held.all():
            return None, None
        motions = FreeMotions(
            conditions, discretisation.space("p1"), held, springy, self._method.symmetric
        )
        load = self.applied
        if motions.present and hold is not None:
            load = (0 if load is None else load) - hold(motions, self.speed)
        return motions if motions.present else None, load

    def _check_load(self, motions: FreeMotions, load: Reals) -> None:
        if self.rates is None:
            motions.check_load(self.weak_form.tested, load)
        else:  # The pressure of an opening takes up the work on a motion that passes through it.
            left = self._tested_force(
                self.discretisation.gathered(load.copy(), self._method.tested)
            )
            motions.check_load(self.discretisation.unknowns, left.reshape(-1, self.cells.dim))

    def _tested_force(self, force: Reals) -> Reals:
        """A force on the unknowns, without the part that no test function feels."""
        force = self._constraints.project(force).ravel()
        return self.rates.project(force, transpose=True) if self.rates else force

    def _deflation(self, motions: FreeMotions) -> Deflation:
        discretisation, conditions, tested = (
            self.discretisation,
            self._conditions,
            self.weak_form.tested,
        )
        kind, rule, pieces = self._method.tested, cell_rule(tested, 4), conditions.pieces
        products = [tested.integrate(field, rule, gradient=False) for field in motions.fields()]
        duals = [
            self._constraints.project(discretisation.gathered(row.copy(), kind)) for row in products
        ]
        deflation = Deflation(conditions, discretisation.unknowns, motions, np.array(duals))
        if conditions.moving:  # Corrections have no free motion, so the lift must have none.
            moments = np.einsum(
                "kni,ni->nk", products, discretisation.mapped(self.lift, kind, self.given)
            )
            self.lift -= deflation.motion(
                pieces.sum(moments, pieces.of_node(tested)[: tested.owned])
            )
        return deflation

    @override
    def strains(self, u: Reals, data: bool) -> list[Reals]:
        discretisation, method, traces = self.discretisation, self._method, self.weak_form.traces
        local = {
            kind: discretisation.space(kind).ghosted(
                discretisation.mapped(u, kind, self.given if data else None)
            )
            for kind in dict.fromkeys([method.viscous, *([method.tested] if traces else [])])
        }
        walls = zip(traces, self._wall_velocities, strict=True)
        slips = [trace.part(local[method.tested], less if data else None) for trace, less in walls]
        return [self.weak_form.kernels.strain(local[method.viscous]), *slips]

    def parts(self, stresses: Sequence[Stress]) -> tuple[Reals, Reals | None]:
        """The viscous force on its own space, and that of friction on the tested space."""
        return self.weak_form.kernels.action(*stresses[0]), self.wall_forces(stresses)

    def wall_forces(self, stresses: Sequence[Stress]) -> Reals | None:
        """The second of the :meth:`parts`."""
        walls = zip(self.weak_form.traces, stresses[1:], strict=True)
        drags = [trace.integrate(factor * slip) for trace, (factor, slip) in walls]
        return np.sum(drags, axis=0) if drags else None

    @override
    def forces(self, stresses: Sequence[Stress]) -> Reals:
        viscous, drag = self.parts(stresses)
        force = self.discretisation.gathered(viscous, self._method.viscous)
        if drag is not None:
            force += self.discretisation.gathered(drag, self._method.tested)
        return self._constraints.project(force).ravel()

    @override
    def divergence(self, u: Reals) -> Reals:
        return self.discretisation.inflow(u)

    @override
    def gradient(self, p: Reals) -> Reals:
        return self._tested_force(self.discretisation.pressure_force(p))

    @override
    def admissible(self, u: Reals) -> Reals:
        u = self._constraints.project(u.copy()).ravel()
        u = self.deflate(u, False) if self.deflate else u
        return self.rates.project(u) if self.rates else u

    @override
    def compatible(self, inflow: Reals) -> Reals:
        pieces = self._conditions.pieces
        excess = pieces.sum(inflow) / pieces.volumes * self._conditions.sealed
        return inflow - excess[pieces.of_cell] * self.cells.volumes

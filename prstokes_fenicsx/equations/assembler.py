"""What a problem keeps from solve to solve, and from which it makes the terms of each solve."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere
from prstokes_fenicsx._base.types import FieldLike, Mask, Reals
from prstokes_fenicsx.algebra.pattern import Pattern
from prstokes_fenicsx.boundary.leaks import leak_correction, leaking
from prstokes_fenicsx.boundary.placed import WallLaw
from prstokes_fenicsx.boundary.trace import Trace
from prstokes_fenicsx.equations.backflow import Openings
from prstokes_fenicsx.equations.discretisation import Discretisation
from prstokes_fenicsx.equations.extra import ExtraForm, ExtraFunction
from prstokes_fenicsx.equations.inertia import Density, Inertia, InertiaKernels, KernelInertia
from prstokes_fenicsx.equations.terms import AddedTerm, Forces, TimeDerivative
from prstokes_fenicsx.equations.viscous import Kernels, Viscous
from prstokes_fenicsx.equations.walls import Wall
from prstokes_fenicsx.fields.field import is_zero
from prstokes_fenicsx.fields.material import Material
from prstokes_fenicsx.laws import Law
from prstokes_fenicsx.loads import Load

#: The default degree of the viscous term in W. It is exact for a Newtonian fluid in 3D.
VISCOUS_DEGREE = 4


class Assembler:
    """Evaluates a problem's terms with compiled kernels, on the present coordinates of its mesh.

    Attributes:
        material: The law.
        load: The load, if there is any.
        rule: The quadrature rule of the viscous term.
        extra: The compiled form of the user's term, unless that vanishes.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        law: Law,
        load: Load | None,
        density: FieldLike,
        extra: ExtraFunction | None,
    ) -> None:
        self.discretisation, self.load = discretisation, load
        cells, viscous, tested = discretisation.cells, discretisation.viscous, discretisation.tested
        self.material = material = Material(law, cells, discretisation.method.symmetric)
        degree = discretisation.degree or VISCOUS_DEGREE
        if viscous.element.affine:  # The strain is constant on a cell.
            degree = 1 if material.uniform else discretisation.degree or 2
        self.rule = viscous.rule(degree)
        self._kernels = Kernels(viscous, self.rule, material.frame)
        material.prepare(self.rule.points)
        self._load_rule = tested.rule(discretisation.data_degree)
        self._assemble_load = None if load is None else load.assembler(tested, self._load_rule)
        self._density = None if is_zero(density) else Density(density, cells)
        self.extra = None
        if extra is not None:
            form = ExtraForm(extra, tested, discretisation.boundary, discretisation.data_degree)
            self.extra = None if form.empty else form
        self.pattern = Pattern(tested)

    def viscous(self) -> Viscous:
        """The viscous term."""
        return Viscous(self._kernels, self.material)

    def _trace(self, mask: Mask) -> Trace:
        conditions = self.discretisation.conditions
        return Trace(self.discretisation.tested, conditions.boundary, mask, conditions.rule)

    @cached_property
    def _wall_traces(self) -> list[tuple[WallLaw, Trace]]:
        return [(wall, self._trace(wall.mask)) for wall in self.discretisation.conditions.wall_laws]

    def walls(self) -> list[Wall]:
        """The term of each friction and stiffness."""
        conditions, depth = self.discretisation.conditions, self.discretisation.depth
        tested = self.discretisation.tested
        return [
            Wall(wall, trace, conditions.constraints(tested), depth)
            for wall, trace in self._wall_traces
        ]

    @cached_property
    def _inertia_kernels(self) -> InertiaKernels:
        return InertiaKernels(self.discretisation.tested, self.discretisation.degree)

    def _inertia(self, density: Density, rate: TimeDerivative) -> Inertia:
        return KernelInertia(self._inertia_kernels, density, rate)

    def inertia(self, rate: TimeDerivative) -> Inertia | None:
        """The inertial force, unless the density is zero."""
        term = None if self._density is None else self._inertia(self._density, rate)
        return term if term and anywhere(self.discretisation.comm, term.density) else None

    @cached_property
    def _openings(self) -> Openings:
        return Openings(self.discretisation.tested, self.discretisation.conditions)

    def backflow(self, rate: TimeDerivative) -> list[AddedTerm]:
        """The terms that go with :meth:`inertia` on open boundaries."""
        assert self._density is not None
        return self._openings.terms(self._density, self.material, rate.mesh_velocity)

    def pressure_forces(self, p: Reals) -> Forces:
        """The term -∫ p div v."""
        return Forces({self.discretisation.unknowns: self.discretisation.pressure_force(p)})

    @cached_property
    def _leaks(self) -> Callable[[], Reals] | None:
        """What takes from the load the work that a gradient would do through curved slip walls."""
        conditions, tested = self.discretisation.conditions, self.discretisation.tested
        if self.load is None or tested.element.affine or not anywhere(tested.comm, conditions.slip):
            return None
        mask, forces = leaking(conditions, tested), self.load.body_forces(tested.cells)
        if not (forces and anywhere(tested.comm, mask)):
            return None
        return partial(leak_correction, conditions, tested, mask, forces)

    def applied(self) -> Forces:
        """The right-hand side: the load and the given tractions."""
        conditions, tested = self.discretisation.conditions, self.discretisation.tested
        parts = [Forces({}, tractions=np.zeros_like(conditions.boundary.normals))]
        if self._assemble_load is not None:
            nodal, bubbles = self._assemble_load()
            parts.append(Forces({tested: nodal + self._leaks() if self._leaks else nodal}, bubbles))
        for mask, values in conditions.tractions():
            trace = self._trace(mask)
            parts.append(Forces({tested: trace.integrate(values)}, tractions=trace.totals(values)))
        return Forces.sum(parts)

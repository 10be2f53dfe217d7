"""A problem's load and law, as the arguments f and A of the methods' forms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from prstokes_fenicsx._base.types import Expr, Reals, override
from prstokes_fenicsx.equations.system import WeakForm
from prstokes_fenicsx.fields.field import Field
from prstokes_fenicsx.fields.material import PointLaw
from prstokes_fenicsx.linear.interface import Tangent
from prstokes_fenicsx.linear.operators import dense_tangent
from prstokes_fenicsx.loads import Assembler, Load
from prstokes_fenicsx.meshes.cells import CellPoints, Cells
from prstokes_fenicsx.meshes.quadrature import Rule
from prstokes_fenicsx.spaces.centroid_hat import load_work
from prstokes_fenicsx.spaces.correction import rule_measure
from prstokes_fenicsx.spaces.point_values import PointValues
from prstokes_fenicsx.spaces.space import Space


class FormLoad(Load):
    """A load as the functional f of the methods' forms. Point forces have no form, and stay apart.

    Its fields are sampled at the quadrature points, as they may be functions of ``x``.

    Attributes:
        assemble: Gives the part of the load that is in the forms, once they are compiled.
    """

    assemble: Callable[[], Reals]

    def __init__(self, load: Load, space: Space, rule: Rule) -> None:
        cells, self._load = space.cells, load
        load.assembler(space, rule)  # Refuses what the method cannot take.
        self._dx = rule_measure(cells.msh, rule)
        self._sites = CellPoints(cells, rule.points, np.arange(cells.count, dtype=np.int32))
        fields = [field for part in load.summands() for field in part.integrands(cells)]
        self._fields = [(field, PointValues(cells, rule, field.shape)) for field in fields]

    def __call__(self, v: Expr) -> ufl.Form:
        """⟨f, v⟩."""
        tests = {1: v, 2: ufl.grad(v)}
        terms = (ufl.inner(f.function, tests[len(field.shape)]) for field, f in self._fields)
        return sum((term * self._dx for term in terms), ufl.Form([]))

    @override
    def body_forces(self, cells: Cells) -> list[Field]:
        return self._load.body_forces(cells)

    @override
    def assembler(self, space: Space, rule: Rule) -> Assembler:
        others = [
            part.assembler(space, rule)
            for part in self._load.summands()
            if not part.integrands(space.cells)
        ]

        def assemble(hat_load: Reals) -> Reals:
            for field, values in self._fields:
                data = field.sample(self._sites)
                values.assign(np.moveaxis(data, -1, 0))
                hat_load += load_work(data, rule, space.cells.inverses)
            return sum((other(hat_load) for other in others), self.assemble())

        return assemble


class FormLaw:
    """The law as the function A of the methods' forms, with the floor that the iteration sets."""

    def __init__(self, weak_form: WeakForm) -> None:
        material, cells, rule = weak_form.material, weak_form.discretisation.cells, weak_form.rule
        self._values = {name: PointValues(cells, rule) for name in material.law.coefficients}
        self._material = material.with_fields({k: v.function for k, v in self._values.items()})
        self._floor, self._nu = fem.Constant(cells.msh, 0.0), PointValues(cells, rule)
        self._tangent = PointValues(cells, rule, (len(material.frame),) * 2)

    def take(self, law: PointLaw) -> None:
        """Read the present coefficients."""
        for name, values in self._values.items():
            values.assign(law.coefficient(name))

    def relax(self, floor: float | None, nu: Reals) -> None:
        """Make A linear below the strain ``floor`` or, without one, everywhere with this ``nu``."""
        self._floor.value = floor or 0.0
        if floor is None:
            self._nu.assign(nu)

    def stress(self, Q: Expr) -> Expr:
        """A(Q)."""
        t = ufl.sqrt(ufl.inner(Q, Q))
        reach = ufl.max_value(t, self._floor)
        if self._material.stress_program is None:
            return ufl.conditional(self._floor > 0, self._material.nu(reach), self._nu.function) * Q
        relaxed = t / reach * self._material.stress(reach / t * Q, reach)
        return ufl.conditional(ufl.And(self._floor > 0, t > 0), relaxed, self._nu.function * Q)

    def linearise(self, tangent: Tangent) -> None:
        """Set the linear law: Kačanov's ν I, or Newton's tangent."""
        size = len(self._material.frame)
        self._tangent.assign(dense_tangent(tangent, size) if tangent.full is None else tangent.full)

    def linear(self, Q: Expr) -> Expr:
        """The linear law, applied to Q."""
        frame = [ufl.as_matrix(unit.tolist()) for unit in self._material.frame]
        response = self._tangent.function * ufl.as_vector([ufl.inner(unit, Q) for unit in frame])
        return sum((response[m] * unit for m, unit in enumerate(frame)), 0 * Q)

"""The inertial force, from its form."""

from __future__ import annotations

from functools import cached_property

import ufl
from dolfinx import fem

from prstokes_fenicsx._base.jit import compile_form
from prstokes_fenicsx._base.types import Reals, override
from prstokes_fenicsx.algebra.pattern import Pattern
from prstokes_fenicsx.equations import methods as forms
from prstokes_fenicsx.equations.assembler import Additions
from prstokes_fenicsx.equations.extra import CellMatrices, is_symmetric
from prstokes_fenicsx.equations.inertia import Density, inertia_rules
from prstokes_fenicsx.equations.terms import AddedTerm, TimeDerivative
from prstokes_fenicsx.spaces.cellwise import CellwiseSpace
from prstokes_fenicsx.spaces.correction import rule_measure
from prstokes_fenicsx.spaces.point_values import PointValues


class FormInertia(AddedTerm):
    """The compiled form ``forms.inertia``. It takes new data for each solve."""

    linear = False

    def __init__(self, pattern: Pattern, degree: int | None) -> None:
        self._pattern, self._space, cells = (
            pattern,
            CellwiseSpace(pattern.space),
            pattern.space.cells,
        )
        rule = inertia_rules(pattern.space, degree)[0]
        self._u, self._past, self._wind = (self._space.function() for _ in range(3))
        self._weight, self._carried = fem.Constant(cells.msh, 0.0), fem.Constant(cells.msh, 0.0)
        self._density, rate = PointValues(cells, rule), self._weight * (self._u - self._past)
        dx = rule_measure(cells.msh, rule)
        form = forms.inertia(
            self._density.function, rate, self._wind, self._u, self._space.test, dx
        )
        self._residual = compile_form(cells.comm, form)
        trial = ufl.TrialFunction(self._u.function_space)
        tangent = ufl.derivative(form, (self._u, self._wind), (trial, self._carried * trial))
        self._tangent = CellMatrices(self._space, tangent)

    def take(self, density: Reals, rate: TimeDerivative) -> None:
        """Read the density at the rule's points, and the past."""
        self._density.assign(density.ravel())
        self._weight.value, self._drift = rate.weight, rate.drift
        self._space.assign(self._past, rate.past)

    def _place(self, u: Reals, strength: float) -> None:
        self._space.assign(self._u, u)
        self._space.assign(self._wind, strength * (u - self._drift))

    @override
    def forces(self, u: Reals, strength: float) -> Reals:
        self._place(u, strength)
        return self._space.vectors(self._residual)

    @override
    def add_tangent(self, entries: Reals, u: Reals, strength: float, newton: bool) -> bool:
        self._place(u, strength)
        self._carried.value = strength * newton
        index, matrices = self._tangent()
        self._pattern.add(entries, index, matrices)
        return is_symmetric(matrices)

    @override
    def tractions(self, u: Reals) -> float:
        return 0.0


class FormAdditions(Additions):
    """A problem's ``density`` and ``extra``, with the form of inertia in place of its kernels."""

    @cached_property
    def _form(self) -> FormInertia:
        return FormInertia(self.pattern, self.discretisation.degree)

    @override
    def _inertia(self, density: Density, values: Reals, rate: TimeDerivative) -> AddedTerm:
        self._form.take(values, rate)
        return self._form

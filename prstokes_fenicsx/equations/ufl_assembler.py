"""A method's form, compiled: its load, its pressure term, the rest, and the derivative of that."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients

from prstokes_fenicsx._base.jit import compile_form
from prstokes_fenicsx._base.parallel import anywhere
from prstokes_fenicsx._base.types import Expr, Reals
from prstokes_fenicsx.algebra.pattern import Pattern
from prstokes_fenicsx.equations.extra import CellMatrices, is_symmetric
from prstokes_fenicsx.equations.system import VISCOUS_DEGREE, WeakForm, cell_rule
from prstokes_fenicsx.equations.ufl_data import FormLaw, FormLoad
from prstokes_fenicsx.linear.interface import Tangent
from prstokes_fenicsx.loads import Load
from prstokes_fenicsx.meshes.quadrature import DATA_DEGREE, split_rule
from prstokes_fenicsx.spaces.cellwise import CellwiseSpace
from prstokes_fenicsx.spaces.correction import rule_measure
from prstokes_fenicsx.spaces.element import Kind
from prstokes_fenicsx.spaces.space import Space, sum_by


class _Side:
    """One of the two spaces in a form: that of u and v, or that of Eu and Ev."""

    def __init__(self, space: Space) -> None:
        self.space, self.cellwise, self.pattern = space, CellwiseSpace(space), Pattern(space)
        self.u, self.v = self.cellwise.function(), self.cellwise.test

    def part(self, integrals: Iterable[ufl.Integral]) -> ufl.Form:
        """The sum of those ``integrals`` that this side's function tests."""
        return ufl.Form([i for i in integrals if extract_arguments(i) == [self.v]])

    def vector(self, form: ufl.Form) -> Callable[[], Reals]:
        """Compile ``form``, and return what assembles its owned array."""
        space = self.space
        if form.empty():
            return lambda: np.zeros((space.owned, space.dim))
        compiled = compile_form(space.comm, form)
        return lambda: space.summed(
            sum_by(space.nodes, self.cellwise.vectors(compiled)[:, :-1], space.local)
        )


class MethodForms:
    """The compiled form of the method of ``weak_form``, to which it hands the ``load``.

    Vectors come by the kind of space of their test function, and are not yet multiplied by Eᵀ.

    Attributes:
        law: The law in the forms.
        sides: The spaces of the unknowns and of the conforming velocity, by kind.
    """

    def __init__(self, weak_form: WeakForm, load: Load | None) -> None:
        self.weak_form, discretisation = weak_form, weak_form.discretisation
        cells, method = discretisation.cells, discretisation.method
        self.law, kinds = FormLaw(weak_form), dict.fromkeys([method.unknowns, method.smooth])
        self.sides = {kind: _Side(discretisation.space(kind)) for kind in kinds}
        load_rule = cell_rule(weak_form.tested, discretisation.degree or DATA_DEGREE)
        f = None if load is None else FormLoad(load, weak_form.tested, load_rule)
        # One point serves a constant strain, but not the terms in Eu that an edited form may have.
        rule = (
            weak_form.rule
            if len(weak_form.rule.weights) > 1
            else split_rule(cells.dim, VISCOUS_DEGREE)
        )
        own, smooth = self.sides[method.unknowns], self.sides[method.smooth]
        self._pressure = cells.function(np.zeros(cells.count), "p")
        p = self._pressure.copy()  # It stays zero: the pressure term is the derivative in it.

        def integrals(A: Callable[[Expr], Expr]) -> list[ufl.Integral]:
            functional = f or (lambda _: ufl.Form([]))
            dx = rule_measure(cells.msh, rule)
            parts = method.form(A, functional, own.u, smooth.u, p, own.v, smooth.v, dx)
            return [integral for part in parts for integral in part.integrals()]

        terms = integrals(self.law.stress)
        tested, unknowns = self.sides[method.tested], {own.u, smooth.u, p}
        loads = [i for i in terms if f and unknowns.isdisjoint(extract_coefficients(i))]
        loads = [i for i in loads if extract_arguments(i) == [tested.v]]
        if f is not None:
            f.assemble = tested.vector(-ufl.Form(loads))
            weak_form.take_load(f)
        rest, linear = [i for i in terms if i not in loads], integrals(self.law.linear)
        self._residuals, self._gradients, self._tangents = {}, {}, {}
        for kind, side in self.sides.items():
            form = side.part(rest)
            self._residuals[kind] = side.vector(_zero(form, p))
            self._gradients[kind] = side.vector(_derivative(form, p, self._pressure))
            tangent = _derivative(side.part(linear), side.u)
            if kind in (method.unknowns, method.tested) and not tangent.empty():
                self._tangents[kind] = CellMatrices(side.cellwise, tangent)

    def residuals(self) -> dict[Kind, Reals]:
        """The form without its load and its pressure, for the present functions."""
        return {kind: assemble() for kind, assemble in self._residuals.items()}

    def gradients(self, p: Reals) -> dict[Kind, Reals]:
        """The pressure term."""
        self._pressure.x.array[self._pressure.function_space.dofmap.list[: len(p), 0]] = p
        return {kind: assemble() for kind, assemble in self._gradients.items()}

    def matrices(self, tangent: Tangent) -> tuple[dict[Kind, sparse.bsr_array], bool]:
        """This rank's part of the derivative with a linear law, and whether that is symmetric."""
        self.law.linearise(tangent)
        found, symmetric = {}, True
        for kind, assemble in self._tangents.items():
            pattern, (index, matrices) = self.sides[kind].pattern, assemble()
            pattern.add(entries := pattern.zeros(), index, matrices)
            found[kind], symmetric = pattern.matrix(entries), symmetric and is_symmetric(matrices)
        return found, not anywhere(self.weak_form.discretisation.comm, not symmetric)


def _derivative(form: ufl.Form, *arguments: Expr) -> ufl.Form:
    return form if form.empty() else expand_derivatives(ufl.derivative(form, *arguments))


def _zero(form: ufl.Form, p: Expr) -> ufl.Form:
    return form if form.empty() else expand_derivatives(ufl.replace(form, {p: ufl.zero()}))

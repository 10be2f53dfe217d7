"""Terms that are given as UFL forms: the user's ``extra``."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from prstokes_fenicsx._base.jit import compile_form
from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.types import Expr, Indices, Reals, override
from prstokes_fenicsx.algebra.pattern import Pattern
from prstokes_fenicsx.boundary.facets import Boundary
from prstokes_fenicsx.equations.terms import AddedTerm
from prstokes_fenicsx.spaces.cellwise import CellwiseSpace, facet_indicators

Extra = Callable[[Expr, Expr, ufl.Measure, ufl.Measure], ufl.Form]


def traced_form(
    extra: Extra, u: fem.Function, v: Expr, dx: ufl.Measure, ds: ufl.Measure, boundary: Boundary
) -> ufl.Form:
    """Call the user's function, and refuse a form that cannot join the momentum equation."""
    with on_all_ranks(boundary.comm):
        if not callable(extra) or isinstance(extra, ufl.Form | ufl.core.expr.Expr):
            raise TypeError(
                "extra must be a function (u, v, dx, ds) that returns a UFL form, "
                f"not {type(extra).__name__}."
            )
        try:
            form = extra(u, v, dx, ds)
        except Exception as error:
            raise ValueError(
                f"The function extra(u, v, dx, ds) failed with {type(error).__name__}: {error}"
            ) from error
        if not isinstance(form, ufl.Form):
            raise TypeError(
                "extra must return a UFL form, an integrand times dx or ds, "
                f"not {type(form).__name__}."
            )
        form = _checked(form, v)
    for tag in sorted(_facet_tags(form, ds)):
        boundary.select(tag)
    return form


def _facet_tags(form: ufl.Form, ds: ufl.Measure) -> set[int]:
    """The problem's facet tags that ``form`` integrates over."""
    places = [
        integral.subdomain_id()
        for integral in form.integrals_by_type("exterior_facet")
        if integral.subdomain_data() is ds.subdomain_data()
    ]
    return {int(tag) for place in places if not isinstance(place, str) for tag in np.ravel(place)}


def _checked(form: ufl.Form, v: Expr) -> ufl.Form:
    """``form`` with its derivatives worked out, and so without the integrals that vanish."""
    domain = ufl.domain.extract_unique_domain(v)
    for integral in form.integrals():
        integrand, kind = integral.integrand(), integral.integral_type()
        if {integral.ufl_domain(), *ufl.domain.extract_domains(integrand)} != {domain}:
            raise ValueError("The form of extra is defined on another mesh than the problem's.")
        if kind not in ("cell", "exterior_facet"):
            raise ValueError(f"The form of extra may integrate with dx and ds, not over {kind}s.")
        if integral.subdomain_data() is None and not isinstance(integral.subdomain_id(), str):
            advice = "Give dx subdomain_data" if kind == "cell" else "Give the problem facet_tags"
            raise ValueError(
                f"The form of extra integrates over the tag {integral.subdomain_id()}, but its "
                f"measure has no tags. {advice}, and use the measures that extra is called with."
            )
    rule = (
        "The form of extra has the wrong arity: each of its terms must be linear in the given "
        "test function v, and hold no other test or trial function. The velocity is the given u."
    )
    try:
        form = expand_derivatives(form)
        if any(extract_arguments(integral) != [v] for integral in form.integrals()):
            raise ValueError(rule)
        check_form_arity(form, (v,))
    except (ArityMismatch, ValueError) as error:
        raise ValueError(rule) from error
    return form


class CellMatrices:
    """A compiled bilinear form on a cellwise space."""

    def __init__(self, space: CellwiseSpace, form: ufl.Form) -> None:
        self._space, self._form = space, compile_form(space.space.comm, form)
        self._storage = fem.create_matrix(self._form)

    def __call__(self) -> tuple[Indices, Reals]:
        """The cells that it touches and their matrices, with the present coefficients."""
        index, matrices = self._space.matrices(self._form, self._storage)
        # The derivative of |u| u is zero at rest, but UFL's formula for it is 0/0.
        return index, np.nan_to_num(matrices, copy=False, posinf=0.0, neginf=0.0)


def is_symmetric(matrices: Reals) -> bool:
    """Whether cell matrices are symmetric, up to round-off."""
    skew = np.abs(matrices - matrices.transpose(0, 2, 1, 4, 3)).max(initial=0.0)
    return bool(skew <= 1e-12 * np.abs(matrices).max(initial=0.0))


class FormTerm(AddedTerm):
    """The term of a ``form`` in the function ``u`` and the test function of ``space``.

    UFL differentiates it. Continuation leads to it from its linear model at ``anchor``.

    Attributes:
        has_stress: Whether it tests with derivatives of v in the cells, and so adds to σ.
        anchor: A local array, by default rest.
        drag: The size of the last tangent's force on a uniform velocity, per volume and cell.
    """

    def __init__(
        self,
        space: CellwiseSpace,
        u: fem.Function,
        form: ufl.Form,
        pattern: Pattern,
        boundary: Boundary,
    ) -> None:
        self._space, self._u, self._pattern, self._boundary = space, u, pattern, boundary
        self._residual = compile_form(boundary.comm, form)
        tangent = expand_derivatives(ufl.derivative(form, u))
        self.linear = u not in tangent.coefficients()
        self._tangent = None if tangent.empty() else CellMatrices(space, tangent)
        self._by_facet = None
        slopes = extract_type(ufl.Form(form.integrals_by_type("cell")), ufl.classes.Grad)
        self.has_stress = any(extract_arguments(slope) for slope in slopes)
        self.anchor = np.zeros((space.space.local, space.space.dim))
        self.drag = np.zeros(boundary.cells.count)
        if on_boundary := form.integrals_by_type("exterior_facet"):
            totals = ufl.replace(ufl.Form(on_boundary), {space.test: self._facets.test})
            self._by_facet = compile_form(boundary.comm, totals)

    @cached_property
    def _facets(self) -> CellwiseSpace:
        return CellwiseSpace(self._space.space, facet_indicators)

    def _vectors(self, u: Reals) -> Reals:
        self._space.assign(self._u, u)
        return self._space.vectors(self._residual)

    @override
    def forces(self, u: Reals, strength: float) -> Reals:
        if self.linear or strength == 1:
            return self._vectors(u)
        model = self._vectors(self.anchor)
        index, matrices = self.matrices(self.anchor)
        shift = (u - self.anchor)[self._space.space.nodes[index]]
        model[index, :-1] += np.einsum("cmnij,cnj->cmi", matrices, shift)
        return model + strength * (self._vectors(u) - model) if strength else model

    def matrices(self, u: Reals) -> tuple[Indices, Reals]:
        """The cells on which it has a tangent, and their matrices."""
        self._space.assign(self._u, u)
        if self._tangent is None:
            element = self._space.space.element
            return np.zeros(0, int), np.zeros(
                (0, element.size, element.size, element.dim, element.dim)
            )
        return self._tangent()

    @override
    def add_tangent(self, entries: Reals, u: Reals, strength: float, newton: bool) -> bool:
        share = 1.0 if self.linear else strength
        index, matrices = self.matrices(u if share else self.anchor)
        if 0 < share < 1:
            matrices = share * matrices + (1 - share) * self.matrices(self.anchor)[1]
        self._pattern.add(entries, index, matrices)
        cells = self._boundary.cells
        response = np.linalg.norm(matrices.sum(axis=(1, 2)), axis=(1, 2))
        self.drag[index] = response / (np.sqrt(cells.dim) * cells.volumes[index])
        return is_symmetric(matrices)

    @override
    def tractions(self, u: Reals) -> Reals | float:
        if self._by_facet is None:
            return 0.0
        self._space.assign(self._u, u)
        return self._facets.vectors(self._by_facet)[self._boundary.cell, self._boundary.side]

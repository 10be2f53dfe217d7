"""The equations of one solve, with their vectors and matrices from the method's form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from prstokes_fenicsx._base.types import Reals, override
from prstokes_fenicsx.equations.assembler import AddedTerms
from prstokes_fenicsx.equations.momentum import Momentum
from prstokes_fenicsx.equations.system import Equations, Hold
from prstokes_fenicsx.equations.ufl_assembler import MethodForms
from prstokes_fenicsx.linear.interface import Assembled, Stress, Tangent
from prstokes_fenicsx.spaces.element import Kind
from prstokes_fenicsx.spaces.space import sum_by


class FormEquations(Equations):
    """The system whose forces are those of the form at the velocity that was last placed.

    The terms of the boundary conditions are no part of a method's form, and stay as they are.
    """

    def __init__(self, forms: MethodForms, hold: Hold) -> None:
        super().__init__(forms.weak_form, hold)
        self._forms = forms
        self._floor: float | None = None
        forms.law.take(self.terms[0].law)

    def place(self, u: Reals, floor: float | None) -> None:
        """Give the form's functions the values of u and Eu."""
        self._floor = floor
        for kind, side in self._forms.sides.items():
            local = side.space.ghosted(self.discretisation.mapped(u, kind, self.given))
            side.cellwise.assign(side.u, local)

    def _on(self, kind: Kind, vectors: Mapping[Kind, Reals]) -> Reals:
        """The sum of ``vectors`` as one on the space ``kind``."""
        discretisation, unknowns = self.discretisation, self.discretisation.unknowns
        others = [discretisation.gathered(part, k) for k, part in vectors.items() if k != kind]
        if not others or kind == self._method.unknowns:
            return sum(others, vectors[kind])
        # E is the identity on facets, so a force on the unknowns is one on those nodes.
        space = discretisation.space(kind)
        shares = unknowns.ghosted(others[0]) / unknowns.count(unknowns.nodes).clip(1)[:, None]
        return vectors[kind] + space.summed(
            sum_by(space.facets, shares[unknowns.nodes], space.local)
        )

    @override
    def parts(self, stresses: Sequence[Stress]) -> tuple[Reals, Reals | None]:
        self._forms.law.relax(self._floor, stresses[0].factor)
        vectors, drag, method = self._forms.residuals(), self.wall_forces(stresses), self._method
        if method.tested != method.viscous:
            drag = vectors.pop(method.tested) + (0 if drag is None else drag)
        return self._on(method.viscous, vectors), drag

    @override
    def gradient(self, p: Reals) -> Reals:
        return self._tested_force(self._on(self._method.unknowns, self._forms.gradients(p)))


class FormMomentum(Momentum):
    """The momentum equation with the matrices of the form too."""

    system: FormEquations

    def __init__(self, forms: MethodForms, added: AddedTerms) -> None:
        super().__init__(FormEquations(forms, added.hold), added)
        self._forms = forms

    @override
    def place(self, u: Reals, floor: float | None) -> None:
        self.system.place(u, floor)

    @override
    def linearised(
        self, u: Reals, tangents: Sequence[Tangent], newton: bool
    ) -> tuple[Sequence[Tangent], Assembled]:
        viscous, *walls = tangents
        added = super().linearised(u, tangents, newton)[1]
        self.place(u, None)
        matrices, symmetric = self._forms.matrices(viscous)
        for kind, part in added.matrices.items() if self.added.terms else ():
            total = part.copy()  # A sum of sparse matrices would drop its zeros from the pattern.
            total.data += matrices[kind].data if kind in matrices else 0
            matrices[kind] = total
        weights = self.system.weak_form.rule.weights
        nu = viscous.nu.reshape(-1, len(weights)) @ weights
        # The solver adds the walls' tangents to that of the law, which is in the matrices now.
        left = [Tangent(np.zeros_like(viscous.nu)), *walls] if walls else []
        return left, Assembled(matrices, symmetric and added.symmetric, added.mass, nu)

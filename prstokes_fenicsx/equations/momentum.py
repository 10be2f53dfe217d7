"""The equations of a solve together with its added terms, on the unknowns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.equations.assembler import AddedTerms
from prstokes_fenicsx.equations.system import Equations
from prstokes_fenicsx.equations.terms import AddedForces, TimeDerivative
from prstokes_fenicsx.linear.interface import Assembled, Tangent


class Momentum:
    """The momentum equation Σ terms + N(u) + Bᵀp = load. Vectors are those of ``System``.

    Attributes:
        system: The equations without N.
        added: N.
        strength: The factor on the nonlinear part of N, which continuation raises to one.
    """

    def __init__(self, system: Equations, added: AddedTerms) -> None:
        self.system, self.added, self.strength = system, added, 1.0
        self._discretisation, self._kind = (
            system.discretisation,
            system.discretisation.method.tested,
        )

    def place(self, u: Reals, floor: float | None) -> None:
        """Tell ``system`` where its next stresses come from, if it needs to know.

        That is the velocity ``u``, with the law's ``floor`` or else with a frozen ν.
        """

    def _local(self, u: Reals, data: bool) -> Reals:
        given = self.system.given if data else None
        return self.added.space.ghosted(self._discretisation.mapped(u, self._kind, given))

    def _on_unknowns(self, force: Reals) -> Reals:
        discretisation = self._discretisation
        constraints = discretisation.conditions.constraints(discretisation.unknowns)
        return constraints.project(discretisation.gathered(force, self._kind)).ravel()

    def force(self, u: Reals) -> Reals:
        """N(u)."""
        return self._on_unknowns(self.added.force(self._local(u, data=True), self.strength))

    def linearised(
        self, u: Reals, tangents: Sequence[Tangent], newton: bool
    ) -> tuple[Sequence[Tangent], Assembled]:
        """What the linear solver needs for the matrix of ``tangents`` plus N'(u)."""
        local = self._local(u, data=True)
        self._tangent, symmetric = self.added.tangent(local, self.strength, newton)
        return tangents, Assembled({self._kind: self._tangent}, symmetric, self.added.drag())

    def response(self, du: Reals) -> Reals:
        """The last N' times a correction."""
        space = self.added.space
        product = self._tangent @ self._local(du, data=False).ravel()
        return self._on_unknowns(space.summed(product.reshape(-1, space.dim)))

    def speeds(self, u: Reals) -> Reals:
        """The root mean square of the velocity on each cell, from its facet means."""
        space = self._discretisation.unknowns
        means = space.ghosted(u)[space.facets]
        return np.sqrt(np.einsum("cfi,cfi->c", means, means) / (space.dim + 1))

    def overshoots(self, u: Reals, euler: TimeDerivative) -> bool:
        """Whether a flow that nothing drives has gained energy since the past of ``euler``.

        The formula of second order allows that in a step far longer than the flow takes to decay.
        """
        system = self.system
        if system.speed > 0 or system.traction > 0 or anywhere(system.cells.comm, euler.drift):
            return False
        return self.added.gains_energy(self._local(u, data=True), euler.past)

    def final_forces(self, u: Reals) -> AddedForces:
        """The added terms' forces at full strength."""
        return self.added.forces(self._local(u, data=True))

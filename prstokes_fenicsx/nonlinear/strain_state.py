"""The state of one term at its quadrature points, and the pointwise work on it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from prstokes_fenicsx._base.types import Reals, override
from prstokes_fenicsx.equations.terms import LawTerm, Stress, Tangent
from prstokes_fenicsx.fields.material import dot
from prstokes_fenicsx.fields.monotone import check_monotone, check_runaway, not_monotone
from prstokes_fenicsx.meshes.cells import blocks

#: The relative step of the difference quotients that differentiate a law.
_STEP = 1e-6
#: The least slope of the stress in a tangent, relative to ν, which keeps the matrix definite. A
#: tensor law's bound is higher, as all entries of its tangent have the quotients' error.
_LEAST_SLOPE, _LEAST_TENSOR_SLOPE = 1e-5, 1e-4
#: A relative slope of ν, or a skew part of a tangent, below which it may be the quotients' error.
_SIGNIFICANT = 1e-3
#: The ratios of two stresses between which the secant through them is free of cancellation.
_SECANT_RANGE = 1e-9, 1 - 1e-6


class StrainState:
    """Strains and stresses of a term whose law is isotropic, A(Q) = ν(|Q|) Q.

    The law is relaxed: below ``floor``, ν keeps its value there. Only one method is collective.

    Attributes:
        Q: The strain.
        floor: The least |Q| that ν sees.
        t: |Q|.
        scale: Its root mean square on all ranks, which the iterate keeps up to date.
        reference: The same, but positive even if this term is at rest.
        nu: The relaxed ν.
        sigma: The stress that the last linear solve has put in equilibrium, if there is one.
    """

    def __init__(self, term: LawTerm, Q: Reals) -> None:
        self.weights, self.law, self.Q = term.weights, term.law, Q
        self.floor = self.scale = self.reference = 0.0
        self.t, self.nu = np.sqrt(dot(Q, Q)), np.empty(len(self.weights))
        self.sigma: Reals | None = None
        self._blocks = [(block, self.law[block]) for block in blocks(len(self.weights))]

    def move(self, step: Reals, length: float) -> None:
        """Add ``length`` times ``step`` to the strain."""
        for block, _ in self._blocks:
            Q = self.Q[:, block]
            Q += length * step[:, block]
            self.t[block] = np.sqrt(dot(Q, Q))

    def evaluate(self, floor: float) -> None:
        """Bring ν up to date with the strain."""
        self.floor = floor
        for block, law in self._blocks:
            self.nu[block] = law.nu(np.maximum(self.t[block], floor))

    def check(self) -> None:
        """Refuse a viscosity that is not a number, or negative, and a strain that runs away."""
        if (bad := np.isnan(self.nu)).any():
            raise ValueError(
                f"The law {self.law.material.name} gives NaN at |Q| = {self.t[bad][0]:.3g}."
            )
        if (bad := self.nu < 0).any():
            raise not_monotone(self.law.material, self.t[bad][0])
        check_runaway(self.law, np.maximum(self.t, self.floor))

    def check_monotone(self) -> None:
        """Refuse a law whose stress falls within the range of the present strains. Collective."""
        check_monotone(self.law, np.maximum(self.t, self.floor))

    def stress(self) -> Stress:
        """A(Q)."""
        return Stress(self.nu, self.Q)

    def energy(self, t_squared: Reals) -> float:
        """This rank's part of the ν-weighted square norm of a strain with the given |Q|²."""
        return float(np.einsum("p,p,p->", self.weights, self.nu, t_squared))

    def _stiffened(self, softest: float) -> Reals:
        """ν for the matrix: where the fluid is at rest, at least ``softest`` times the usual."""
        least = softest * self.law.nu(self.reference)[: 1 if self.law.material.uniform else None]
        soft = (self.nu < least) & (self.t < self.reference)
        return np.where(soft, least, self.nu) if soft.any() else self.nu

    def kacanov(self, softest: float) -> Tangent:
        """The law with ν frozen."""
        return Tangent(self._stiffened(softest))

    def newton(self, softest: float) -> Tangent:
        """Newton's tangent, ν I + ν'|Q| sym(n ⊗ m), with n = Q/|Q|.

        Newton's own choice is m = n. For a thinning law it overshoots where the stress is about
        to fall, so m = σ / max(|σ|, |A(Q)|) is used, which is between that and a Kačanov step.
        For a thickening law Newton's step is too short there, and m = n shrinks likewise.
        """
        dual = self.nu * self.Q if self.sigma is None else self.sigma
        bend = np.empty_like(self.nu)
        for block, law in self._blocks:
            t, nu, sigma = self.t[block], self.nu[block], dual[:, block]
            floored = np.maximum(t, self.floor)
            with np.errstate(all="ignore"):
                slope = np.where(t > self.floor, law.nu(floored * (1 + _STEP)) / nu - 1, 0) / _STEP
                # A stress that falls is judged at the end, as this iterate may have overshot.
                slope = slope.clip(_LEAST_SLOPE - 1)
                own = nu * floored
                size = np.sqrt(dot(sigma, sigma))
                if (thickens := slope > _SIGNIFICANT).any():
                    ratio = (dot(sigma, self.Q[:, block]) / (own * floored)).clip(*_SECANT_RANGE)
                    secant = (1 - ratio) / (1 - ratio ** (1 / (1 + slope))) - 1
                    slope = np.where(thickens, secant, slope)
                    np.copyto(sigma, nu * self.Q[:, block], where=thickens)
                    size = np.where(thickens, own, size)
                values = slope * nu / (floored * np.maximum(size, own))
            bend[block] = np.where(np.isfinite(values), values, 0)
        return Tangent(self._stiffened(softest), bend, self.Q, dual)

    def equilibrate(self, tangent: Tangent, step: Reals, keep: bool) -> float:
        """Return this rank's Σ w step : tangent step, and ``keep`` σ = A(Q) + tangent step."""
        sigma = np.empty_like(step) if tangent.dual is None and keep else tangent.dual
        work = 0.0
        for block, _ in self._blocks:
            delta, Q = step[:, block], self.Q[:, block]
            response, factor = tangent.nu[block] * delta, self.nu[block]
            density = dot(response, delta)
            if tangent.bend is not None and tangent.dual is not None:
                dual, half = tangent.dual[:, block], tangent.bend[block] / 2
                along, across = dot(Q, delta), half * dot(dual, delta)
                density += 2 * along * across
                response += half * along * dual
                factor = factor + across
            work += float(self.weights[block] @ density)
            if keep and sigma is not None:
                np.add(response, factor * Q, out=sigma[:, block])
        self.sigma = sigma if keep else None
        return work

    def power(self, step: Reals) -> Callable[[float], float]:
        """The function α ↦ Σ w A(Q + α step) : step on this rank. It assembles nothing."""
        along, squared = dot(self.Q, step), dot(step, step)

        def at(length: float) -> float:
            if length == 0:
                return float(np.einsum("p,p,p->", self.weights, self.nu, along))
            result = 0.0
            for block, law in self._blocks:
                moved = along[block] + length * squared[block]
                t_squared = self.t[block] ** 2 + length * (along[block] + moved)
                nu = law.nu(np.sqrt(np.maximum(t_squared, self.floor**2)))
                result += float(self.weights[block] @ (nu * moved))
            return result

        return at


class TensorStrainState(StrainState):
    """The same for a law that gives A(Q) itself. Here ν is the secant A(Q) : Q / |Q|²."""

    @override
    def evaluate(self, floor: float) -> None:
        super().evaluate(floor)
        self._stress = np.empty_like(self.Q)
        for block, law in self._blocks:
            Q, t = self.Q[:, block], self.t[block]
            self._stress[:, block] = law.relaxed_stress(Q, self.floor)
            np.divide(dot(self._stress[:, block], Q), t * t, out=self.nu[block], where=t * t > 0)

    @override
    def stress(self) -> Stress:
        return Stress(np.ones_like(self.nu), self._stress)

    def newton(self, softest: float) -> Tangent:
        """The symmetric part S of A'(Q), as MINRES needs. A skew part N adds Nᵀ S⁻¹ N to it.

        Without that term the iteration would diverge once N outweighs S.
        """
        nu, identity = self._stiffened(softest), np.eye(len(self.Q))
        full = np.empty((len(nu), *identity.shape))
        for block, law in self._blocks:
            Q, h = self.Q[:, block], _STEP * np.maximum(self.t[block], self.floor)
            moved = np.array([law.relaxed_stress(Q + h * e[:, None], self.floor) for e in identity])
            slopes = ((moved - self._stress[:, block]) / h).transpose(2, 1, 0)
            even, odd = (slopes + slopes.mT) / 2, (slopes - slopes.mT) / 2
            even += (nu[block] - (1 - _LEAST_TENSOR_SLOPE) * self.nu[block])[
                :, None, None
            ] * identity
            if np.any(np.abs(odd).max(axis=(1, 2)) > _SIGNIFICANT * nu[block]):
                even += odd.mT @ np.linalg.solve(even, odd)
            full[block] = even
        return Tangent(nu, full=full)

    @override
    def equilibrate(self, tangent: Tangent, step: Reals, keep: bool) -> float:
        if tangent.full is None:
            return super().equilibrate(tangent, step, keep=False)
        return float(self.weights @ dot(np.einsum("pmn,np->mp", tangent.full, step), step))

    @override
    def power(self, step: Reals) -> Callable[[float], float]:

        def at(length: float) -> float:
            result = 0.0
            for block, law in self._blocks:
                stress = law.relaxed_stress(self.Q[:, block] + length * step[:, block], self.floor)
                result += float(self.weights[block] @ dot(stress, step[:, block]))
            return result

        return at

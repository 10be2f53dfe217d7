"""The current approximation: velocity, pressure, and the state at all quadrature points."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, largest, on_all_ranks, reduced, total
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.linear.interface import Stress, System
from prstokes_fenicsx.nonlinear.strain_state import StrainState, TensorStrainState, dot

#: Stands in for zero as a strain, so that no law is ever evaluated there.
TINY = 1e-140


class Iterate:
    """A velocity and a pressure, with the residual that they leave.

    Strains, the divergence and the load less the pressure force are *updated* by each
    correction. Computing them anew would add fresh round-off at every step, and that would stall
    the iteration under a large gradient force, or where a plug of huge viscosity moves rigidly.

    Attributes:
        points: The state of each term.
        scales: The root mean square of each term's strain.
    """

    def __init__(self, system: System) -> None:
        self.system, self.comm = system, system.cells.comm
        self._measures = reduced(self.comm, [term.weights.sum() for term in system.terms])
        self.p, self._load = np.zeros(system.cells.count), system.load.copy()
        self.place(system.lift)

    def place(self, u: Reals) -> None:
        """Set the velocity."""
        self.u, self._inflow = u.copy(), self.system.divergence(u)
        pairs = zip(self.system.terms, self.system.strains(u, data=True), strict=True)
        self.points = [
            (StrainState if t.law.isotropic else TensorStrainState)(t, Q) for t, Q in pairs
        ]
        self._measure()
        self._placed_at = self.scales[0]

    def _measure(self) -> None:
        squares = [np.einsum("p,p,p->", part.weights, part.t, part.t) for part in self.points]
        self.scales: Reals = np.sqrt(reduced(self.comm, squares) / self._measures)

    def move(self, du: Reals, strains: Sequence[Reals], length: float) -> None:
        """Add ``length`` times a correction, whose ``strains`` are known."""
        self.u += length * du
        self._inflow += length * self.system.divergence(du)
        for part, strain in zip(self.points, strains, strict=True):
            part.move(strain, length)
        self._measure()
        if self.scales[0] < 1e-3 * self._placed_at:  # The old round-off would now be large.
            self.place(self.u)
        self._placed_at = max(self._placed_at, self.scales[0])

    def add_pressure(self, dp: Reals) -> None:
        """Add a correction to the pressure."""
        self.p += dp
        self._load -= self.system.gradient(dp)

    def references(self) -> Reals:
        """A positive typical strain for each term, even for one that is at rest."""
        lengths = np.array([term.length for term in self.system.terms])
        return np.maximum(self.scales, 1e-6 * lengths * np.max(self.scales / lengths)).clip(TINY)

    def is_rigid(self) -> bool:
        """Whether no term has any strain, beyond the round-off of the velocity."""
        cells = self.system.cells
        noise = 100 * np.finfo(float).eps * largest(self.comm, np.abs(self.u))
        slips = zip(self.points[1:], self.scales[1:], strict=True)
        drags = [part.law.nu(1.0).any() for part, scale in slips if scale > noise]
        return bool(self.scales[0] <= noise / cells.width) and not anywhere(self.comm, drags)

    def is_linear(self) -> bool:
        """Whether all laws are linear around the present strains."""
        pairs = zip(self.system.terms, self.references(), strict=True)
        return not anywhere(
            self.comm,
            [
                not law.isotropic or not np.allclose(law.nu(t / 1e3), law.nu(t * 1e3), 1e-12, 0)
                for law, t in ((term.law[:: max(term.law.count // 64, 1)], t) for term, t in pairs)
            ],
        )

    def relax(self, level: float) -> None:
        """Evaluate the laws, keeping each strain above ``level`` times its typical size."""
        with on_all_ranks(self.comm):
            for part, reference in zip(self.points, self.references(), strict=True):
                part.evaluate(max(level * reference, TINY))
                part.check()

    def spread(self) -> float:
        """The largest viscosity over the least."""
        nu = self.points[0].nu
        least = -largest(self.comm, -nu.min(initial=np.inf))
        return largest(self.comm, nu) / least if least > 0 else np.inf

    def reaches_floor(self) -> bool:
        """Whether the relaxation changes the law at any point."""
        return anywhere(self.comm, [(part.t < part.floor).any() for part in self.points])

    def stresses(self) -> list[Stress]:
        """A(Q) for each term."""
        return [part.stress() for part in self.points]

    def defect(self) -> Reals:
        """The residual of the continuity equation."""
        return -self._inflow

    def residual(self) -> tuple[Reals, Reals]:
        """The residuals of the momentum and continuity equations."""
        return self._load - self.system.forces(self.stresses()), self.defect()

    def norm(self, strains: Sequence[Reals] | None = None) -> float:
        """The ν-weighted energy norm of a correction or, by default, of the velocity."""
        squares = [p.t**2 for p in self.points] if strains is None else [dot(s, s) for s in strains]
        pairs = zip(self.points, squares, strict=True)
        return float(np.sqrt(total(self.comm, [part.energy(square) for part, square in pairs])))

    def power(self, strains: Sequence[Reals]) -> Callable[[float], float]:
        """The function α ↦ Σ w A(Q + α strain) : strain, over all terms and ranks."""
        parts = [part.power(s) for part, s in zip(self.points, strains, strict=True)]

        def at(length: float) -> float:
            with np.errstate(all="ignore"):
                return total(self.comm, [part(length) for part in parts])

        return at

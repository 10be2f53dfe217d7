"""The iterate and the start for equations with added terms."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from prstokes_fenicsx._base.parallel import total
from prstokes_fenicsx._base.types import Reals, override
from prstokes_fenicsx.equations.momentum import Momentum
from prstokes_fenicsx.linear.interface import Stress, Tangent
from prstokes_fenicsx.linear.solver import LinearSolver
from prstokes_fenicsx.nonlinear.iterate import Iterate
from prstokes_fenicsx.nonlinear.start import contrast, frozen_tangents, guessed_rate


class DrivenIterate(Iterate):
    """An iterate of equations with added terms.

    Those terms see the velocity itself, so a flow without strain, such as a rigid rotation, is no
    longer trivial. Norms and typical strains therefore count the speed too.

    Attributes:
        added: The added terms' force, as of the last residual.
    """

    def __init__(self, momentum: Momentum) -> None:
        self.momentum = momentum
        super().__init__(momentum.system)
        self.added = np.zeros_like(self.u)

    @override
    def _measure(self) -> None:
        super()._measure()
        cells, self._speeds = self.system.cells, self.momentum.speeds(self.u)
        self.speed = math.sqrt(total(self.comm, cells.volumes @ self._speeds**2) / cells.volume)

    @override
    def references(self) -> Reals:
        # A flow that deforms a thousand times less than it moves counts as rigid.
        least = 1e-3 * self.speed / self.system.cells.diameter
        return np.maximum(super().references(), [least * term.length for term in self.system.terms])

    @override
    def residual(self) -> tuple[Reals, Reals]:
        return self._residual(self.stresses(), self.points[0].floor)

    def frozen_residual(self, frozen: Sequence[Tangent]) -> tuple[Reals, Reals]:
        """The residuals with a frozen ν in place of each law."""
        pairs = zip(frozen, self.points, strict=True)
        return self._residual([Stress(tangent.nu, part.Q) for tangent, part in pairs], None)

    def _residual(self, stresses: Sequence[Stress], floor: float | None) -> tuple[Reals, Reals]:
        self.momentum.place(self.u, floor)
        self.added = self.momentum.force(self.u)
        return self._load - self.system.forces(stresses) - self.added, self.defect()

    def mean_viscosity(self) -> float:
        """The geometric mean of ν, which a plug does not dominate."""
        viscous = self.points[0]
        logarithms = np.log(viscous.nu.clip(1e-300, 1e300))
        return math.exp(total(self.comm, viscous.weights @ logarithms) / self.system.cells.volume)

    def correction_size(self, du: Reals, strains: Sequence[Reals]) -> float:
        """The norm of a correction, with the kinetic energy per time step."""
        bulk = self._bulk(self.momentum.speeds(du), self.momentum.added.mass)
        return math.hypot(super().norm(strains), bulk)

    def size(self) -> float:
        """The norm of the velocity, against which a correction is held.

        Here a step counts as no shorter than the flow's own time scale. Else a short step would
        excuse errors in the acceleration, and so in the pressure.
        """
        added = self.momentum.added
        mass = np.minimum(added.mass, added.density * self.speed / self.system.depth)
        return math.hypot(super().norm(), self._bulk(self._speeds, mass))

    def noise(self, linear: LinearSolver) -> float:
        """The norm of a flow that round-off in the pressure and the added forces may drive."""
        cells = self.system.cells
        forces = linear.pressure_norm(self.p) + linear.norm(self.added, np.zeros_like(self.p))
        forces += self._bulk(self._speeds, self.momentum.added.mass)
        return (1e-14 + 0.1 * cells.round_off * cells.width / cells.diameter) * forces

    def _bulk(self, speeds: Reals, mass: Reals) -> float:
        """The L² norm with the weight ``mass`` + ν / L²."""
        cells = self.system.cells
        weights = mass + self.mean_viscosity() / cells.diameter**2
        return math.sqrt(total(self.comm, (weights * cells.volumes) @ speeds**2))


def _frozen_solve(state: DrivenIterate, linear: LinearSolver, frozen: list[Tangent]) -> None:
    """Move to the flow with a frozen ν."""
    system, momentum = state.system, state.momentum
    linear.update(system, *momentum.linearised(state.u, frozen, newton=True))
    for _ in range(12):
        du, dp = linear.solve(*state.frozen_residual(frozen), 1e-2)
        before = state.references()[0]
        state.move(du, system.strains(du, data=False), 1.0)
        state.add_pressure(dp)
        if state.references()[0] > 0.05 * before:  # Else the solve's error may outweigh the flow.
            break


def linear_start(state: DrivenIterate, linear: LinearSolver) -> bool:
    """Solve with the linear added terms, and with ν frozen at the flow's own typical strain rate.

    The flow's rate falls as a power of the frozen one, so the secant method finds their common
    value on logarithms. A factor of three in ν is near enough.

    Returns:
        Whether the fluid moves. If not, the pressure balances all forces.
    """
    system, momentum = state.system, state.momentum
    lengths = np.array([term.length for term in system.terms])
    resting = total(state.comm, np.abs(momentum.force(system.lift)))
    traction = system.traction + resting * system.depth / system.cells.volume
    x, slope, previous = math.log(guessed_rate(system, traction)), -1.0, None
    frozen = frozen_tangents(system, math.exp(x) * lengths)
    for _ in range(8):
        _frozen_solve(state, linear, frozen)
        for part, tangent in zip(state.points, frozen, strict=True):
            part.nu[:] = tangent.nu
        flow = state.correction_size(state.u, [part.Q for part in state.points])
        if system.speed == 0 and flow <= 10 * state.noise(linear):
            state.place(system.lift)
            return False
        rates = state.references()
        least, most = contrast(system, frozen, frozen_tangents(system, rates))
        if least > 1 / 3 and most < 3:
            break
        miss = math.log(rates[0]) - x
        if previous is not None and x != previous[0]:
            slope = min(max((miss - previous[1]) / (x - previous[0]), -10.0), -0.1)
        previous, x = (x, miss), x - miss / slope
        frozen = frozen_tangents(system, math.exp(x) * rates / rates[0])
    return True

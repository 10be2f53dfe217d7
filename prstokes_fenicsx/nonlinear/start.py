"""The first iterate: a Newtonian flow, scaled to the problem."""

from __future__ import annotations

import math

import numpy as np

from prstokes_fenicsx._base.parallel import largest, total
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.linear.interface import Stress, System, Tangent
from prstokes_fenicsx.linear.solver import LinearSolver
from prstokes_fenicsx.nonlinear.iterate import Iterate
from prstokes_fenicsx.nonlinear.line_search import step_length
from prstokes_fenicsx.nonlinear.strain_state import dot

#: The relative errors of the two flows. The first is measured against the far rougher lift.
_ACCURACY, _LOAD_ACCURACY = 1e-2, 5e-2


def guessed_rate(system: System, traction: float) -> float:
    """A strain rate that suits the data and a load of the size ``traction``, in any units."""
    if system.speed > 0:
        return system.speed / system.depth
    law, comm = system.terms[0].law, system.cells.comm
    sample = law[:: max(law.count // 16, 1)]
    rates = np.logspace(-40, 40, 161)
    with np.errstate(all="ignore"):
        enough = np.array([np.sum(sample.nu(t) * t >= traction) for t in rates])
    reached = 2 * comm.allreduce(enough) >= comm.allreduce(sample.count)
    return float(rates[reached.argmax()]) if reached.any() and traction > 0 else 1.0


def frozen_tangents(system: System, rates: Reals) -> list[Tangent]:
    """Each term's law, with ν frozen at one of ``rates``."""
    terms = zip(system.terms, rates, strict=True)
    return [Tangent(np.array(term.law.nu(rate))) for term, rate in terms]


def contrast(system: System, old: list[Tangent], new: list[Tangent]) -> tuple[float, float]:
    """The least and the largest factor between two viscosities."""
    pairs = zip(old, new, strict=True)
    ratios = np.concatenate([b.nu[a.nu > 0] / a.nu[a.nu > 0] for a, b in pairs])
    return -largest(system.cells.comm, -ratios), largest(system.cells.comm, ratios)


def _negligible(state: Iterate, frozen: list[Tangent]) -> float:
    """The energy norm of an error that the present flow would hide from the next step."""
    pairs = zip(frozen, state.points, strict=True)
    energy = total(state.comm, [(part.weights * c.nu) @ part.t**2 for c, part in pairs])
    return 3 * _ACCURACY * math.sqrt(energy)


def _boundary_flow(state: Iterate, linear: LinearSolver, frozen: list[Tangent]) -> Reals:
    """Move to the flow that the Dirichlet data drive, and return its pressure."""
    system, p = state.system, np.zeros_like(state.p)
    for _ in range(12):
        stresses = [
            Stress(tangent.nu, part.Q) for tangent, part in zip(frozen, state.points, strict=True)
        ]
        force = -system.forces(stresses) - system.gradient(p)
        du, dp = linear.solve(force, state.defect(), _ACCURACY, _negligible(state, frozen))
        p += dp
        before = state.scales
        state.move(du, system.strains(du, data=False), 1.0)
        # The lift is far rougher than the flow, so a small relative error may still be a large one.
        # The same goes for the slip on a wall that drags the fluid along.
        bounds = 5 * _ACCURACY * before
        if state.scales[0] > bounds[0] and (state.scales[1:] >= bounds[1:]).all():
            break
        if state.is_rigid():
            return 0 * p
    return p


def _add_load(state: Iterate, linear: LinearSolver, frozen: list[Tangent]) -> Reals:
    """Add the multiple of the load's flow that has the least energy, and return its pressure."""
    system, cells = state.system, state.system.cells
    du, dp = linear.solve(system.load, 0 * state.p, _LOAD_ACCURACY, _negligible(state, frozen))
    strains = system.strains(du, data=False)
    triples = zip(system.terms, frozen, strains, strict=True)
    work = total(state.comm, [(term.weights * c.nu) @ dot(s, s) for term, c, s in triples])
    noise = 1e-13 + 0.1 * cells.round_off * cells.width / cells.diameter
    if math.sqrt(work) > noise * linear.pressure_norm(dp):  # Else the load is a gradient.
        state.relax(1e-8)
        power = state.power(strains)
        if (rest := power(0.0)) < work:
            length = step_length(lambda a: power(a) - rest, work - rest, math.inf, 0.05)
            state.move(du, strains, length)
    return dp


def newtonian_start(state: Iterate, linear: LinearSolver) -> None:
    """Solve with ν frozen at one strain rate, for the Dirichlet data and the load in turn.

    The first flow does not depend on the size of ν, and the second only by a factor, which a
    line search finds. The solves are repeated only if the rate that they give changes the
    *shape* of ν, as with a varying exponent or with friction.
    """
    system = state.system
    loaded = system.traction > 0
    rates = guessed_rate(system, system.traction) * np.array([term.length for term in system.terms])
    frozen = frozen_tangents(system, rates)
    for attempt in range(4):
        if attempt:
            state.place(system.lift)
        linear.update(system, frozen)
        driven = _boundary_flow(state, linear, frozen) if system.speed > 0 else 0.0
        pressure = _add_load(state, linear, frozen) if loaded else np.zeros_like(state.p)
        if state.is_rigid():
            break
        before, frozen = frozen, frozen_tangents(system, state.references())
        least, most = contrast(system, before, frozen)
        pressure = pressure + math.sqrt(least * most) * driven
        if not most > 100 * least:
            break
    state.add_pressure(pressure)

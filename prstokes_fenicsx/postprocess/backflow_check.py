"""Whether the stabilisation of inflow, which is no part of the problem, changes its answer."""

from __future__ import annotations

import math

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, total, warn
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.equations.stepping import converted
from prstokes_fenicsx.linear.solver import LinearSolver
from prstokes_fenicsx.nonlinear.iterate import Iterate

#: The share of the flow, or of the power that drives it, that may change without a warning.
_SILENT = 0.01


def _viscous_size(state: Iterate, force: Reals) -> float:
    """About the energy norm of the flow that a local ``force`` would drive against viscosity."""
    system, cells, space = state.system, state.system.cells, state.system.discretisation.unknowns
    nu = system.viscous.cell_means(state.viscous.nu)
    stiffness = nu * cells.volumes * (cells.heights**-2.0).sum(axis=1)
    diagonal = space.accumulate(space.nodes, stiffness.repeat(space.element.size)[:, None])
    return math.sqrt(
        total(system.comm, force.reshape(-1, space.dim) ** 2 / diagonal[: space.owned])
    )


def warn_of_backflow(state: Iterate, linear: LinearSolver) -> None:
    """Warn if the terms take up much of the power, or would drive much of the flow."""
    system, comm, discretisation = state.system, state.comm, state.system.discretisation
    forces = [system.on_unknowns(state.forces(term)) for term in system.backflow]
    if not anywhere(comm, [force.any() for force in forces]):
        return
    velocity, force, energy = state.u, np.sum(forces, axis=0), state.energy()
    if system.rate.walls is not None:  # The power counts in the frame of the boundary.
        tested, unknowns = discretisation.tested, discretisation.unknowns
        velocity = velocity - converted(system.rate.frame[: tested.owned], tested, unknowns).ravel()
    power, added = total(comm, force @ velocity), total(comm, state.added(1.0) @ velocity)
    size = math.sqrt(energy + state.kinetic(velocity, linear.jacobian))
    noise = state.noise(linear, force) / _SILENT
    takes = power > _SILENT * (energy + abs(added - power)) + noise**2
    drives = linear.norm(force, 0 * state.p) > _SILENT * size + noise
    # The matrix holds a stiff term itself, and so hides how far the flow would go without it.
    stiff = [part for term, part in zip(system.backflow, forces, strict=True) if term.stiff]
    holds = any(_viscous_size(state, part) > _SILENT * math.sqrt(energy) + noise for part in stiff)
    if takes or drives or holds:
        warn(
            "The term that stabilises inflow through an open boundary changes the flow or its "
            f"pressure by about {_SILENT:.0%} or more, and is no part of the posed problem. Pass "
            "backflow=0 to that condition if the flow is stable without it, give an inlet a "
            "Velocity, or move the opening further from bends and eddies."
        )

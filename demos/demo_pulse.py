"""A heartbeat in a narrowed artery, in 3D, with the time-averaged wall shear stress."""

# # Pulsatile blood
#
# ## Equations
#
# The vessel of demo_stenosis.py is scaled up to an artery 4 mm wide, where inertia matters:
#
#     ρ (∂u/∂t + (u·∇)u) - div (2 η(γ̇) Du) + ∇p = 0,    div u = 0.
#
# The heart sets the flow rate. Two indices of the wall shear stress τ over a beat are in clinical
# use: the time average of |τ|, and the oscillatory shear index ½ (1 - |mean τ| / mean |τ|), which
# is 0 where τ keeps its direction and ½ where it has none on average.
#
# ## Why this method
#
# `FlowRate` prescribes the volume that enters and leaves the profile to the flow, which makes it
# Womersley's and not a parabola. `wall_shear_stress` comes from the residual, inertia included.
#
# ## Code

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import demo_stenosis as stenosis
import prstokes_fenicsx as prs
import scaffolding as sc
from scaffolding import Array

SCALE = 8
RADIUS = SCALE * stenosis.RADIUS  # m
DENSITY = 1060.0  # kg/m³
PERIOD = 0.8  # s
MEAN_SPEED = 0.05  # m/s


def waveform(time: float | Array) -> Array:
    """The flow rate over its mean: a systole, and a long diastole."""
    phase = 2 * np.pi * np.asarray(time) / PERIOD
    return 1 + 0.6 * np.sin(phase) - 0.3 * np.cos(2 * phase)


def artery_mesh(
    comm: MPI.Comm, rings: int, slices: int, severity: float
) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """The vessel of the other demo, at the size of an artery and with its tags."""
    msh = stenosis.vessel_mesh(comm, rings, slices, severity)
    tags = stenosis.boundary_tags(msh)
    msh.geometry.x[:] *= SCALE
    return msh, tags


# The blood starts from rest, so only the last beat is averaged. Each of its steps is also a frame
# for ParaView.


def last_beat(
    msh: mesh.Mesh,
    tags: mesh.MeshTags,
    law: prs.CarreauYasuda | prs.Newtonian,
    beats: int,
    steps: int,
    path: Path,
) -> list[fem.Function]:
    """The wall shear stress at each of the ``steps`` of the last beat."""
    inflow = fem.Constant(msh, 0.0)
    problem = prs.StokesProblem(
        msh,
        law,
        method="conforming",
        density=DENSITY,
        bcs=[prs.FlowRate(inflow, on="inlet"), prs.Pressure(0.0, on="outlet")],
        facet_tags=tags,
        names=stenosis.NAMES,
        rtol=1e-3,  # Below the error of these meshes and steps.
    )
    solution, stresses, dt = None, [], PERIOD / steps
    with problem, prs.Series(path) as series:
        for step in range(1, beats * steps + 1):
            inflow.value = -np.pi * RADIUS**2 * MEAN_SPEED * waveform(step * dt)
            solution = problem.step(solution, dt)
            if step > (beats - 1) * steps:
                stresses.append(solution.wall_shear_stress("wall"))
                series.write(solution)
            sc.progress(step / (beats * steps))
    return stresses


# Both indices are taken at each vertex of the wall, and then averaged around each slice.


def indices(stresses: list[fem.Function]) -> tuple[Array, Array, Array]:
    """The x of each slice, its time-averaged wall shear stress, and its oscillatory index."""
    values = np.array([stress.x.array.reshape(-1, 3) for stress in stresses])
    size = np.linalg.norm(values, axis=2).mean(axis=0)
    net = np.linalg.norm(values.mean(axis=0), axis=1)
    field, profiles = fem.Function(stresses[0].function_space), []
    for quantity in size, net / np.where(size > 0, size, 1):
        field.x.array[::3] = quantity
        stations, profile = stenosis.along_wall(field)
        profiles.append(profile)
    return stations, profiles[0], (1 - profiles[1]) / 2


def plot(x: Array, average: Array, oscillation: Array, severity: float, path: Path) -> None:
    """Draw the heartbeat, and the two indices along the vessel."""
    picture = sc.figure(9, 4.2)
    axes = picture.subplot_mosaic([["beat", "stress"], ["beat", "index"]], width_ratios=[1, 2])
    time = np.linspace(0, PERIOD, 200)
    axes["beat"].plot(time, 1e6 * np.pi * RADIUS**2 * MEAN_SPEED * waveform(time), color="0.2")
    axes["beat"].set(xlabel="t (s)", ylabel="flow rate (ml/s)", ylim=0, title="One beat")
    axes["stress"].plot(1e3 * x, average, "o-", color="firebrick", markersize=3)
    axes["stress"].set(ylabel="mean |τ| (Pa)", ylim=0, title=f"A {severity:.0%} stenosis at x = 0")
    axes["index"].plot(1e3 * x, oscillation, "o-", color="steelblue", markersize=3)
    axes["index"].set(xlabel="x (mm)", ylabel="oscillatory index", ylim=(-0.02, 0.5))
    for panel in axes.values():
        panel.grid(alpha=0.3)
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> tuple[Array, Array, Array]:
    """Run the demo. Return the slices, and both indices on them."""
    parser = sc.command_line("pulse", __doc__)
    add = parser.add_argument
    add("--severity", type=float, default=0.4, help="the fraction of the diameter that is lost")
    add("--rings", type=sc.count, default=2, help="cells from the axis to the wall")
    add("--slices", type=sc.count, default=16, help="cells along the vessel")
    add("--beats", type=sc.count, default=2, help="heartbeats")
    add("--steps", type=sc.count, default=12, help="steps in a beat")
    add("--newtonian", action="store_true", help="take 3.45 mPa s for the viscosity")
    args = sc.parse(parser, argv)
    if not 0 <= args.severity < 1:
        parser.error(f"--severity must be at least 0 and less than 1, not {args.severity}")

    msh, tags = artery_mesh(MPI.COMM_WORLD, args.rings, args.slices, args.severity)
    sc.say(f"Solving on {sc.cell_count(msh)} tetrahedra")
    law = prs.Newtonian(0.00345) if args.newtonian else stenosis.BLOOD
    stresses = last_beat(msh, tags, law, args.beats, args.steps, args.output / "pulse.xdmf")
    x, average, oscillation = indices(stresses)
    sc.say(f"Time-averaged wall shear stress from {average.min():.2f} to {average.max():.2f} Pa")
    sc.say(f"Oscillatory shear index up to {oscillation.max():.2f}")
    plot(x, average, oscillation, args.severity, args.output / "pulse.png")
    return x, average, oscillation


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/pulse.png)
#
# Without inertia both curves would be symmetric. With it the stress peaks ahead of the throat, and
# behind the throat the flow separates: the stress there is low, and changes its direction within
# a beat. Those are the conditions under which plaques grow.

"""Flow past a cylinder with inertia: a steady wake, and the shedding of vortices."""

# # The wake of a cylinder
#
# ## Equations
#
# These are the benchmarks 2D-1 and 2D-3 of Schäfer and Turek (1996). A cylinder of diameter
# D = 0.1 sits a little below the middle of a channel of 2.2 × 0.41, in a fluid with
#
#     ρ (∂u/∂t + (u·∇)u) - div (2 η Du) + ∇p = 0,    div u = 0,    ρ = 1,    η = 0.001.
#
# The inflow is parabolic. At the mean speed U = 0.2 the Reynolds number is 20, and the flow is
# steady. With the mean speed sin(πt/8) it rises to 100, and vortices are shed. A force F is
# reported as the coefficient 2F / (ρU²D), with U = 1 in the second case.
#
# ## Why this method
#
# The velocity of `"conforming"` is exactly divergence-free. So convection does no work, and the
# scheme needs no added viscosity, which would damp the shedding.
#
# ## Code

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import prstokes_fenicsx as prs
import scaffolding as sc
from scaffolding import Array

LENGTH, HEIGHT, DIAMETER, CENTRE = 2.2, 0.41, 0.1, np.array([0.2, 0.2])

# The mesh is a ring around the cylinder and a block behind it. The polygon has the circle's area,
# which takes most of its error out of the drag.


def channel_mesh(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """The channel without the cylinder, which has 4n sides."""
    angle, side = np.linspace(-np.pi / 4, 7 * np.pi / 4, 4 * n + 1), np.pi / (2 * n)
    rays = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    circle = CENTRE + DIAMETER / 2 * np.sqrt(side / np.sin(side)) * rays
    square = (1 + rays / np.abs(rays).max(axis=1, keepdims=True)) * [0.2, HEIGHT / 2]
    outwards = (np.geomspace(1, 8, n + 1)[:, None, None] - 1) / 7
    ring = circle + outwards * (square - circle)
    x = 0.4 + (LENGTH - 0.4) * (np.geomspace(1, 6, 2 * n + 1) - 1) / 5
    behind = np.stack(np.meshgrid(x, square[: n + 1, 1]), axis=-1)
    return sc.distribute(comm, 2, lambda: sc.triangulate([ring, behind]))


def cylinder(x: Array) -> Array:
    """The marker of the cylinder."""
    return np.linalg.norm(x[:2].T - CENTRE, axis=1) < DIAMETER


# The `density` is all that makes this a Navier-Stokes problem. The mean speed is a `Constant`, so
# that one problem serves all times. As the inflow dies down, eddies come back through the outlet.
# They are slow, and the benchmark has no term that damps them, so `backflow` is off.


def channel(msh: mesh.Mesh, speed: fem.Constant, rtol: float = 1e-8) -> prs.StokesProblem:
    """The problem with the mean inflow ``speed``."""

    def parabola(x: Array) -> Array:
        s = x[1] / HEIGHT
        return np.stack([6 * speed.value * s * (1 - s), 0 * s])

    bcs = [
        prs.Velocity(parabola, on=lambda x: x[0] < 1e-9),
        prs.Pressure(0.0, on=lambda x: x[0] > LENGTH - 1e-9, backflow=0),
    ]
    law = prs.Newtonian(1e-3)
    return prs.StokesProblem(msh, law, method="conforming", bcs=bcs, density=1.0, rtol=rtol)


class Figures(NamedTuple):
    """The benchmark's coefficients, and the pressure in front of the cylinder less that behind."""

    drag: float
    lift: float
    pressure_difference: float


def steady(msh: mesh.Mesh) -> tuple[prs.Solution, Figures]:
    """The flow at Reynolds number 20."""
    with channel(msh, fem.Constant(msh, 0.2)) as problem:
        solution = problem.solve()
    drag, lift = 2 * solution.force(cylinder) / (0.2**2 * DIAMETER)
    front, back = solution.eval([[0.15, 0.2], [0.25, 0.2]], "pressure")
    return solution, Figures(float(drag), float(lift), float(front - back))


# In time, the data are set to their values at the end of each step. Steps may differ in length, so
# they are short only while the vortices form.


def shedding(msh: mesh.Mesh, dt: float, end: float = 8.0) -> Iterator[tuple[prs.Solution, Array]]:
    """Each step's flow under the swelling inflow, with its drag and lift."""
    speed, solution, time = fem.Constant(msh, 0.0), None, 0.0
    with channel(msh, speed, rtol=1e-6) as problem:
        while time < end - 1e-9:
            step = min(dt if 2.5 < time < 6 else 4 * dt, end - time)
            speed.value = np.sin(np.pi * (time + step) / 8)
            solution = problem.step(solution, step)
            time = solution.time
            yield solution, 2 * solution.force(cylinder) / DIAMETER


def plot(flows: dict[str, prs.Solution], forces: Array, path: Path) -> None:
    """Draw the speed and streamlines of each flow, and below them the forces in time."""
    x, y = np.meshgrid(np.linspace(0, LENGTH, 441), np.linspace(0, HEIGHT, 83))
    picture = sc.figure(8, 1.75 * (len(flows) + 1))
    *panels, history = picture.subplots(len(flows) + 1)
    for axes, (title, flow) in zip(panels, flows.items(), strict=True):
        u, v = flow.eval(np.stack([x.ravel(), y.ravel()], axis=1)).T.reshape(2, *x.shape)
        picture.colorbar(axes.contourf(x, y, np.hypot(u, v), 12), label="speed", aspect=8)
        psi = sc.sample(flow.stream_function(), np.stack([x, y], axis=-1))
        axes.contour(x, y, psi, 15, colors="white", linewidths=0.5, linestyles="solid")
        axes.set(title=title, aspect="equal", facecolor="0.6")
    history.plot(forces[:, 0], forces[:, 1:], label=["drag", "lift"])
    history.set(xlabel="t", ylabel="coefficient")
    history.legend(loc="upper left")
    history.grid(alpha=0.3)
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> tuple[Figures, Array]:
    """Run the demo. Return the steady figures, and rows of time, drag and lift."""
    parser = sc.command_line("wake", __doc__)
    add = parser.add_argument
    add("--cells", type=sc.count, default=11, help="cells along a quarter of the cylinder")
    add("--dt", type=sc.positive, default=0.02, help="the time step while vortices form")
    add("--time", type=sc.positive, default=8.0, help="when to stop")
    args = sc.parse(parser, argv)

    msh = channel_mesh(MPI.COMM_WORLD, args.cells)
    sc.say(f"Solving on {sc.cell_count(msh)} triangles")
    slow, figures = steady(msh)
    sc.say("Steady: drag {:.4f}, lift {:.5f}, pressure difference {:.5f}".format(*figures))
    rows, shown = [], slow
    for solution, coefficients in shedding(msh, args.dt, args.time):
        rows.append([solution.time, *coefficients])
        shown = solution if solution.time < 6 else shown
        sc.progress(solution.time / args.time)
    forces = np.array(rows)
    sc.say("In time: largest drag {:.4f}, largest lift {:.4f}".format(*forces[:, 1:].max(axis=0)))
    shown.write(args.output / "wake.xdmf")
    flows = {"Steady, at Reynolds number 20": slow, f"Shedding, at t = {shown.time:.1f}": shown}
    plot(flows, forces, args.output / "wake.png")
    return figures, forces


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/wake.png)
#
# The drag follows the inflow, and the lift swings once vortices are shed. The default mesh and
# steps are quick, and leave the lift at about half its true size. `--cells 17 --dt 0.005` resolves
# it; docs/validation.md compares both flows with the published values.

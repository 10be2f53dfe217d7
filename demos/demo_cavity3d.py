# # A lid-driven cavity in 3D
#
#     mpirun -n 2 python demos/demo_cavity3d.py
#
# ## Equations
#
# A power-law fluid fills the unit cube, whose lid z = 1 slides along x:
#
#     -div 2η(γ̇) Du + ∇p = 0,   div u = 0,   η = γ̇^(m-1),   γ̇ = √2 |Du|,
#
# with u = (1, 0, 0) on the lid and u = 0 on the other walls. The fluid thins under shear if its
# flow index m is below one, and is Newtonian if m = 1.
#
# ## Why this method
#
# A physical stress depends on the symmetric gradient Du, which calls for "conforming" or, with
# fewer unknowns and first order, "symmetric". Both give a continuous velocity whose divergence is
# zero at every point. The viscosity is infinite where the fluid is at rest, and needs no cut-off.
#
# ## Code

"""Solve for a power-law fluid in a cube with a sliding lid."""

import argparse
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import matplotlib
import numpy as np
from dolfinx import mesh
from scipy.interpolate import RegularGridInterpolator

matplotlib.use("Agg")
import matplotlib.pyplot as plt
from matplotlib.colors import LogNorm
from mpl_toolkits.mplot3d.art3d import Line3DCollection  # type: ignore[import-untyped]

import prstokes_fenicsx as prs
import scaffolding as sc

comm = MPI.COMM_WORLD


# Only the lid needs a condition: a boundary that none names is a no-slip wall, and the walls keep
# the edges that they share with the lid. Nothing but the mesh and the lid's velocity says 3D.


def solve_cavity(n: int, index: float, method: str = "conforming") -> prs.Solution:
    """Solve on ``n`` cubes a side, of six tetrahedra each, for the flow index ``index``."""
    msh = mesh.create_unit_cube(comm, n, n, n)
    lid = prs.Velocity((1.0, 0.0, 0.0), on=lambda x: np.isclose(x[2], 1.0))
    law = prs.PowerLaw(K=1.0, n=index)
    with prs.StokesProblem(msh, law, method=method, bcs=[lid], monitor=True) as problem:
        return problem.solve()


# The picture needs only samples on grids, which `eval` takes wherever the cells are.


def sample(solution: prs.Solution, *ticks: np.ndarray | float) -> np.ndarray:
    """The velocity on the grid of ``ticks`` in x, y and z. A number fixes that coordinate."""
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).squeeze()
    return solution.eval(grid.reshape(-1, 3)).reshape(grid.shape)


def streamlines(volume: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow samples on a uniform grid once round the vortex, for segments and their speeds."""
    ticks = [np.linspace(0, 1, count) for count in volume.shape[:3]]
    velocity = RegularGridInterpolator(ticks, volume, bounds_error=False, fill_value=0.0)

    def step(x: np.ndarray) -> np.ndarray:
        u = velocity(x)
        return 0.008 * u / np.linalg.norm(u, axis=1, keepdims=True).clip(1e-30)

    track = [seeds]
    for _ in range(450):
        track.append(track[-1] + step(track[-1] + step(track[-1]) / 2))
    dx, _, dz = np.diff(track, axis=0).transpose(2, 0, 1)
    heading = np.unwrap(np.arctan2(dz, dx), axis=0)
    first_turn = np.abs(heading - heading[0]) < 2 * np.pi
    segments = np.stack([track[:-1], track[1:]], axis=2)[first_turn]
    return segments, np.linalg.norm(velocity(segments[:, 0]), axis=1)


def draw(
    volume: np.ndarray, plane: np.ndarray, profiles: Mapping[float, np.ndarray], path: Path
) -> None:
    """Write the picture; the first of ``profiles`` is the fluid shown. Call it on one rank."""
    figure = plt.figure(figsize=(12.5, 4.3), layout="constrained")
    panels = figure.add_gridspec(1, 3, width_ratios=[1.15, 1.15, 0.8])
    norm = LogNorm(1e-3, 1, clip=True)

    cube = figure.add_subplot(panels[0], projection="3d")
    seeds = np.array(list(itertools.product([0.5], [0.18, 0.5, 0.82], [0.4, 0.55, 0.7])))
    segments, speeds = streamlines(volume, seeds)
    cube.add_collection(Line3DCollection(segments, array=speeds, norm=norm, capstyle="round"))
    cube.plot([0, 1, 1, 0, 0], [0, 0, 1, 1, 0], 1, color="black", linewidth=0.8)
    cube.quiver(0.3, 1, 1.07, 0.4, 0, 0, color="black")
    for name in "xyz":
        cube.set(**{f"{name}lim": (0, 1), f"{name}ticks": [0, 0.5, 1], f"{name}label": name})
    cube.set(title="Streamlines under the lid", box_aspect=(1, 1, 1))
    cube.set_yticks([0.5, 1])
    cube.view_init(elev=16, azim=-36)

    cut = figure.add_subplot(panels[1])
    ticks, (ux, _, uz) = np.linspace(0, 1, len(plane)), plane.T
    speed = np.linalg.norm(plane, axis=-1).T.clip(1e-3, 1)
    filled = cut.contourf(ticks, ticks, speed, np.logspace(-3, 0, 13), norm=norm)
    cut.streamplot(ticks, ticks, ux, uz, 0.9, color="white", linewidth=0.6, arrowsize=0.7)
    cut.set(xlim=(0, 1), ylim=(0, 1), xlabel="x", ylabel="z", aspect="equal")
    cut.set_title("The plane y = 1/2")
    figure.colorbar(filled, label="speed", ticks=[1e-3, 1e-2, 1e-1, 1], shrink=0.85)

    line = figure.add_subplot(panels[2])
    for index, profile in profiles.items():
        label, style = ("Newtonian", "--") if index == 1 else (f"flow index {index:g}", "-")
        line.plot(profile, np.linspace(0, 1, len(profile)), style, label=label)
    line.set(xlabel="$u_x$", ylabel="z", ylim=(0, 1), title="The line x = y = 1/2")
    line.grid(alpha=0.25)
    line.legend(loc="lower right")

    figure.suptitle(f"Lid-driven cavity, power law with flow index {next(iter(profiles)):g}")
    figure.savefig(path, dpi=100)
    plt.close(figure)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = sc.command_line("cavity3d", __doc__)
    add = parser.add_argument
    add("--n", type=int, default=10, help="cubes a side")
    add("--index", type=float, default=0.5, help="the flow index")
    add("--method", choices=["symmetric", "conforming"], default="conforming", help="the method")
    args = sc.parse(parser, argv)
    if args.n < 1:
        parser.error("--n must be at least 1")
    if not 0 < args.index < math.inf:
        parser.error("--index must be finite and greater than 0")
    return args


def main(argv: Sequence[str] | None = None) -> dict[float, prs.Solution]:
    args = parse(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    coarse, fine = np.linspace(0, 1, 31), np.linspace(0, 1, 101)
    solutions, profiles = {}, {}
    for index in dict.fromkeys([args.index, 1.0]):
        sc.say(f"Flow index {index:g}, {6 * args.n**3} tetrahedra")
        solutions[index] = solve_cavity(args.n, index, args.method)
        ux = profiles[index] = sample(solutions[index], 0.5, 0.5, fine)[:, 0]
        sc.say(
            f"Fastest return flow on the centre line: {ux.min():.3f} at z = {fine[ux.argmin()]:g}\n"
        )
    solution = solutions[args.index]
    solution.write(args.output / "cavity3d.xdmf")
    volume, plane = sample(solution, coarse, coarse, coarse), sample(solution, fine, 0.5, fine)
    if comm.rank == 0:
        draw(volume, plane, profiles, args.output / "cavity3d.png")
    sc.say(f"The ParaView file is {args.output / 'cavity3d.xdmf'}")
    sc.say(f"The picture is {args.output / 'cavity3d.png'}")
    return solutions


if __name__ == "__main__":
    main()

# ## Results
#
# ![](../docs/images/cavity3d.png)
#
# One vortex fills the cube. The thinning fluid is least viscous under the lid, where it shears
# most, so the lid drags a thinner layer along: the vortex sits higher than the Newtonian one, the
# return flow is slower, and the bottom is almost at rest.

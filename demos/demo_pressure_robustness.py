# # Pressure robustness
#
#     mpirun -n 2 python demos/demo_pressure_robustness.py
#
# ## Equations
#
# A fluid in the unit square, with no-slip walls, is stirred by a force of size one, to which we add
# a gradient:
#
#     -div A(Q) + ∇p = (1 - 2y, 2x - 1) + λ ∇φ,   div u = 0,   A(Q) = |Q|^(r-2) Q,   φ = x³ + y³.
#
# The pressure takes up the gradient, as p + λφ, so the velocity is the same for every λ. Gravity,
# most of buoyancy and the centrifugal force are gradients, and often dwarf what drives the flow.
#
# ## Why the method matters
#
# A discrete velocity ignores ∇φ only if ∫ ∇φ·v = 0 for the test functions v of zero discrete
# divergence. The Crouzeix-Raviart functions of "standard" jump between cells, and fail that. The
# other three methods test the force with continuous, exactly divergence-free functions.
#
# ## Code

"""Show how each method's velocity responds to a gradient force, which should not move it."""

import argparse
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import matplotlib
import numpy as np
import ufl
from dolfinx import fem, mesh

matplotlib.use("Agg")
import matplotlib.pyplot as plt

import prstokes_fenicsx as prs
import scaffolding as sc

comm = MPI.COMM_WORLD

METHODS = ("standard", "gradient", "symmetric", "conforming")
STRENGTHS = (0.0, 1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6)
DRAWN = (0.0, 1e1, 1e3)
TICKS = np.linspace(0, 1, 81)

#: The velocity on the grid of ``TICKS``, by y, x and component, for each λ.
Sweep = dict[float, np.ndarray]


# λ is a `Constant`, so one problem serves the whole sweep. `eval` samples the velocity on a grid,
# whichever ranks hold the cells.


def sweep(method: str, n: int, r: float, strengths: Sequence[float]) -> Sweep:
    """Solve on a mesh of ``n`` squares a side, for each λ in ``strengths``."""
    msh = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
    x, y = ufl.SpatialCoordinate(msh)
    strength = fem.Constant(msh, 0.0)
    f = ufl.as_vector([1 - 2 * y, 2 * x - 1]) + strength * ufl.grad(x**3 + y**3)
    grid = np.stack(np.meshgrid(TICKS, TICKS), axis=-1)
    velocities = {}
    with prs.StokesProblem(msh, prs.RLaplace(r), method=method, f=f) as problem:
        for value in strengths:
            strength.value = value
            velocities[value] = problem.solve().eval(grid.reshape(-1, 2)).reshape(grid.shape)
    return velocities


def changes(velocities: Sweep) -> dict[float, float]:
    """The root mean square of u(λ) - u(0), relative to that of u(0), for each λ > 0."""
    base = velocities[0.0]
    return {
        strength: float(np.linalg.norm(u - base) / np.linalg.norm(base))
        for strength, u in velocities.items()
        if strength > 0
    }


# The picture has streamlines for three values of λ, and the change in the velocity for all.


def draw(sweeps: Mapping[str, Sweep], r: float, path: Path) -> None:
    """Write the picture. Call it on one rank."""
    figure = plt.figure(figsize=(12, 6.4), layout="constrained")
    parts = figure.add_gridspec(1, 2, width_ratios=[2, 1])
    left, right = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    axes = left.subplots(len(DRAWN), len(sweeps), squeeze=False)
    graph = right.subplots()
    for i, (method, velocities) in enumerate(sweeps.items()):
        for ax, strength in zip(axes[:, i], DRAWN, strict=True):
            u = velocities[strength]
            speed = np.linalg.norm(u, axis=-1)
            ax.contourf(TICKS, TICKS, speed / speed.max(), np.linspace(0, 1.5, 13), cmap="Blues")
            ax.streamplot(
                TICKS, TICKS, u[..., 0], u[..., 1], 0.7, linewidth=0.5, color="k", arrowsize=0.6
            )
            ax.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal")
            ax.set_xlabel(f"top speed {speed.max():.3g}", fontsize=9)
            if i == 0:
                ax.set_ylabel(f"λ = {strength:g}", fontsize=11)
        axes[0, i].set_title(f'"{method}"', color=f"C{(i + 3) % 4}")
        moved = changes(velocities)
        style = {"color": f"C{(i + 3) % 4}", "marker": "os^D"[i]}
        graph.loglog(list(moved), list(moved.values()), label=f'"{method}"', **style)
    graph.set(xlabel="λ", title="Relative change in the velocity")
    graph.grid(alpha=0.25)
    graph.legend()
    figure.suptitle(f"Adding λ∇φ to the force should leave the flow as it is (r = {r:g})", size=14)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = sc.command_line("pressure_robustness", __doc__)
    add = parser.add_argument
    add("--n", type=int, default=16, help="squares a side")
    add("--r", type=float, default=1.5, help="the law's exponent")
    args = sc.parse(parser, argv)
    if args.n < 1:
        parser.error("--n must be at least 1")
    if not 1 < args.r < math.inf:
        parser.error("--r must be finite and greater than 1")
    return args


def main(argv: Sequence[str] | None = None) -> dict[str, Sweep]:
    args = parse(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    sc.say("Relative change in the velocity when λ∇φ is added to the force")
    sc.say(f"{'λ':10}" + "".join(f"{strength:9.0e}" for strength in STRENGTHS[1:]))
    sweeps = {}
    for method in METHODS:
        sweeps[method] = sweep(method, args.n, args.r, STRENGTHS)
        sc.say(f"{method:10}" + "".join(f"{c:9.1e}" for c in changes(sweeps[method]).values()))
    if comm.rank == 0:
        draw(sweeps, args.r, args.output / "pressure_robustness.png")
    sc.say(f"The picture is {args.output / 'pressure_robustness.png'}")
    return sweeps


if __name__ == "__main__":
    main()

# ## Results
#
# ![](../docs/images/pressure_robustness.png)
#
# The vortex of "standard" gives way to a flow that the mesh has made, whose speed grows like
# λ^(1/(r-1)). The other methods keep theirs, to the solver's tolerance, with a gradient a million
# times the stirring force. The vortex of "symmetric" and "conforming" is faster than that of
# "gradient" because the equation differs: their Q is the symmetric part of ∇u.

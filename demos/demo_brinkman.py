"""A term of one's own: flow over and through a porous medium."""

# # Brinkman's drag
#
# ## Equations
#
# A porous medium of permeability k slows the fluid in it in proportion to its speed:
#
#     (η / k) u - div (2 η Du) + ∇p = 0,    div u = 0.
#
# With 1/k = 0 outside the medium, one equation holds everywhere, and the interface needs no
# condition. A unit pressure gradient drives a fluid with η = 1 along a channel of unit height. If
# the medium is a bed that fills its lower half, the profile is known exactly.
#
# ## Why this method
#
# The drag is not one of the package's terms, and takes one line of UFL. Where k is small, it
# balances a large pressure gradient and leaves a tiny velocity, which only a pressure-robust method
# gets right.
#
# ## Code

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import prstokes_fenicsx as prs
import scaffolding as sc
from scaffolding import Array

LENGTH = 2.0
PERMEABILITIES = (1e-1, 1e-2, 1e-3)

# `extra` gets the velocity, the test function and the measures, and returns its part of the weak
# form. Here the resistance η / k is a `Function`, which each solve reads anew.


def channel(msh: mesh.Mesh, resistance: fem.Function) -> prs.StokesProblem:
    """The channel with the drag ``resistance`` times the velocity."""

    def drag(u, v, dx, ds):
        return resistance * ufl.dot(u, v) * dx

    bcs = [
        prs.Pressure(LENGTH, on=lambda x: x[0] < 1e-9),
        prs.Pressure(0.0, on=lambda x: x[0] > LENGTH - 1e-9),
    ]
    return prs.StokesProblem(msh, prs.Newtonian(1.0), method="conforming", bcs=bcs, extra=drag)


# Over the bed the profile is a parabola, and in it Darcy's speed k with two boundary layers. The
# walls, and the continuity of speed and stress at y = ½, fix the constants.


def exact_speed(y: Array, k: float) -> Array:
    """The profile over a bed of permeability ``k``."""
    rate = k**-0.5
    e = np.exp(-rate / 2)
    matrix = [[1, e, 0], [e, 1, 1 / 2], [-rate * e, rate, -1]]
    a, b, c = np.linalg.solve(matrix, [-k, -k - 1 / 8, 1 / 2])
    inside = k + a * np.exp(-rate * y) + b * np.exp(rate * (y.clip(max=0.5) - 0.5))
    return np.where(y < 0.5, inside, c * (y - 1) - (y - 1) ** 2 / 2)


def plot(y: Array, profiles: dict[float, Array], block: prs.Solution, path: Path) -> None:
    """Draw the profiles over a bed, and the streamlines through a block."""
    picture = sc.figure(10, 3.4)
    left, right = picture.subplots(1, 2, width_ratios=[1, 2])
    left.axhspan(0, 0.5, color="0.9")
    fine = np.linspace(0, 1, 200)
    for k, speed in profiles.items():
        (line,) = left.plot(exact_speed(fine, k), fine, label=f"k = {k:g}")
        left.plot(speed, y, "o", color=line.get_color(), markersize=3)
    left.set(xlabel="speed", ylabel="y", ylim=(0, 1), title="Exact (lines) and computed (dots)")
    left.legend(loc="lower right")
    X, Y = np.meshgrid(np.linspace(0, LENGTH, 201), np.linspace(0, 1, 101))
    points = np.stack([X, Y], axis=-1)
    speed = np.linalg.norm(block.eval(points.reshape(-1, 2)), axis=1).reshape(X.shape)
    picture.colorbar(right.contourf(X, Y, speed, 14), label="speed")
    psi = sc.sample(block.stream_function(), points)
    right.contour(X, Y, psi, 14, colors="white", linewidths=0.6, linestyles="solid")
    right.plot([0.75, 0.75, 1.25, 1.25], [0, 0.5, 0.5, 0], color="tomato")
    right.set(xlabel="x", aspect="equal", title=f"A porous block with k = {min(profiles):g}")
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> float:
    """Run the demo and return the largest error of a profile, relative to its top speed."""
    parser = sc.command_line("brinkman", __doc__)
    parser.add_argument("--cells", type=sc.count, default=8, help="cells across a quarter height")
    args = sc.parse(parser, argv)

    counts = [8 * args.cells, 4 * args.cells]
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, 1]], counts)
    resistance = fem.Function(fem.functionspace(msh, ("DG", 0)))
    y, profiles, errors = np.linspace(0.02, 0.98, 25), {}, []
    with channel(msh, resistance) as problem:
        for k in PERMEABILITIES:
            resistance.interpolate(lambda x, k=k: (x[1] < 0.5) / k)
            profiles[k] = problem.solve().eval(np.stack([0 * y + 1, y], axis=1))[:, 0]
            errors.append(np.abs(profiles[k] - exact_speed(y, k)).max() / profiles[k].max())
            sc.say(f"k = {k:g}: the profile's error is {errors[-1]:.1e} of its top speed")
        resistance.interpolate(lambda x: ((x[1] < 0.5) & (abs(x[0] - 1) < 0.25)) / k)
        block = problem.solve()
    block.write(args.output / "brinkman.xdmf")
    plot(y, profiles, block, args.output / "brinkman.png")
    return float(max(errors))


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/brinkman.png)
#
# As k falls, the bed becomes a wall over which the fluid slips a little, and the flow reaches only
# about √k into it.

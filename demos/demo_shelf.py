"""A floating ice shelf that spreads under its own weight."""

# # A floating shelf
#
# ## Equations
#
# A slab of ice of thickness H floats in the sea, and obeys Glen's law as in the glacier demo. Its
# left end is a plane of symmetry. Below the waterline z = 0, the sea presses on its base and its
# front:
#
#     σn = -ρ_w g max(-z, 0) n.
#
# That does not quite balance the pressure in the ice at the front, so the slab stretches. Far from
# the front the rate is the same at all depths, and known exactly:
#
#     ∂u/∂x = A (ρgH (1 - ρ/ρ_w) / 4)ⁿ.
#
# ## Why a stiffness
#
# With the water's pressure alone, nothing says how fast the slab sinks or tilts. But a base that
# sinks by dt u·n in the next time step will meet a pressure that is higher by ρ_w g dt u·n.
# `Traction(..., stiffness=ρ_w g dt)` adds that, and the slab floats.
#
# The stress that drives the flow is 3% of the pressure at the base, so a pressure-robust method
# matters here too.
#
# ## Code

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import prstokes_fenicsx as prs
import scaffolding as sc
from demo_glacier import GLEN_EXPONENT, RATE_FACTOR, WEIGHT
from scaffolding import Array

SEA_WEIGHT = 1028 * 9.81  # ρ_w g in Pa/m
DRAFT = WEIGHT / SEA_WEIGHT  # The share of the thickness that lies under water
LENGTH = 30  # In thicknesses. The front bends the slab over about a sixth of that.


def exact_rate(thickness: float) -> float:
    """∂u/∂x far from the front, in 1/a."""
    return RATE_FACTOR * (WEIGHT * thickness * (1 - DRAFT) / 4) ** GLEN_EXPONENT


# The mesh has a row of vertices on the waterline, and narrower columns towards the front.


def solve(comm: MPI.Comm, thickness: float, columns: int, layers: int, dt: float) -> prs.Solution:
    """The flow in m/a during a step of ``dt`` years."""
    front, base = LENGTH * thickness, -DRAFT * thickness
    x = np.append(front * (1 - np.linspace(1, 0, columns + 1)[:-1] ** 2), front)
    z = np.append(np.linspace(base, 0, layers), base + thickness)
    msh = sc.distribute(comm, 2, lambda: sc.triangulate([np.stack(np.meshgrid(x, z), axis=-1)]))

    depth = ufl.max_value(-ufl.SpatialCoordinate(msh)[1], 0)
    sea = -SEA_WEIGHT * depth * ufl.FacetNormal(msh)
    bcs = [
        prs.Slip(on=lambda x: np.isclose(x[0], 0)),
        prs.Traction((0.0, 0.0), on=lambda x: np.isclose(x[1], base + thickness)),
        prs.Traction(sea, on=lambda x: np.isclose(x[0], front, rtol=1e-9)),
        prs.Traction(sea, on=lambda x: np.isclose(x[1], base), stiffness=SEA_WEIGHT * dt),
    ]
    law = prs.Glen(A=RATE_FACTOR, n=GLEN_EXPONENT)
    with prs.StokesProblem(msh, law, method="conforming", f=(0.0, -WEIGHT), bcs=bcs) as problem:
        return problem.solve()


def section(solution: prs.Solution, thickness: float, x: Array, z: Array) -> tuple[Array, Array]:
    """Points at the fractions ``x`` of the length and ``z`` of the thickness, and u at them."""
    points = thickness * np.stack(np.meshgrid(LENGTH * x, z - DRAFT), axis=-1)
    return points, solution.eval(points.reshape(-1, 2)).reshape(points.shape)


def spreading_rate(solution: prs.Solution, thickness: float) -> float:
    """The mean of ∂u/∂x along the inner half of the surface."""
    points, u = section(solution, thickness, np.array([0.5]), np.ones(1))
    return float(u[0, 0, 0] / points[0, 0, 0])


def plot(solution: prs.Solution, thickness: float, path: Path) -> None:
    """Draw the vertical velocity, and below it the rate of spreading at three depths."""
    points, u = section(solution, thickness, np.linspace(0, 1, 241), np.linspace(0, 1, 21))
    x, z = points[..., 0] / 1e3, points[..., 1]
    picture = sc.figure(8, 5.2)
    upper, lower = picture.subplots(2, sharex=True)
    upper.axhspan(-1.2 * thickness, 0, color="#cfe3ee", zorder=0)
    picture.colorbar(upper.contourf(x, z, u[..., 1], 16), label="vertical velocity (m/a)")
    upper.set(title=f"A floating shelf, {thickness:g} m thick", ylabel="height (m)")
    upper.set(xlim=(0, 1.04 * x.max()), ylim=(-1.2 * thickness, 0.3 * thickness))
    for row, label in ((-1, "surface"), (10, "middle"), (0, "base")):
        lower.plot(x[row], np.gradient(u[row, :, 0], points[row, :, 0]), label=label)
    lower.axhline(exact_rate(thickness), color="black", linestyle="--", linewidth=1, label="exact")
    lower.set(xlabel="x (km)", ylabel="∂u/∂x (1/a)")
    lower.legend(frameon=False, loc="upper left", ncols=2)
    lower.grid(alpha=0.3)
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> float:
    """Run the demo and return the rate of spreading in 1/a."""
    parser = sc.command_line("shelf", __doc__)
    add = parser.add_argument
    add("--thickness", type=sc.positive, default=200.0, help="in metres")
    add("--columns", type=sc.count, default=100, help="cells along the shelf")
    add("--layers", type=sc.count, default=9, help="cells through the thickness")
    add("--dt", type=sc.positive, default=1.0, help="the time step in years")
    args = sc.parse(parser, argv)

    solution = solve(MPI.COMM_WORLD, args.thickness, args.columns, args.layers, args.dt)
    rate, exact = spreading_rate(solution, args.thickness), exact_rate(args.thickness)
    sc.say(f"The shelf spreads at {rate:.6g} a year, {rate / exact - 1:+.3%} from the exact rate")
    solution.write(args.output / "shelf.xdmf")
    plot(solution, args.thickness, args.output / "shelf.png")
    return rate


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/shelf.png)
#
# Away from the front, all depths spread at the exact rate. The sea pushes on the front lower down
# than the ice does, and that torque bends the last few thicknesses downwards.

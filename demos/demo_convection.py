"""Thermal convection with a temperature-dependent viscosity, coupled to a DOLFINx heat equation."""

# # Convection in a mantle
#
# ## Equations
#
# A unit square with free-slip walls is held at T = 1 below and T = 0 above:
#
#     -div (2 η(T) Du) + ∇p = Ra T e_y,    div u = 0,    u·∇T - ΔT = 0,    η = contrast^(-T).
#
# With Ra = 10⁴, Blankenbach et al. (1989) give the Nusselt number and the root mean square speed of
# the steady flow: 4.8844 and 42.865 for a contrast of 1, and 10.066 and 480.43 for one of 1,000.
#
# ## Why this method
#
# Most of the buoyancy is a gradient, which a pressure-robust method keeps out of the velocity. And
# as the velocity is exactly divergence-free, the heat that enters below leaves at the top.
#
# ## Code

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import prstokes_fenicsx as prs
import scaffolding as sc

RAYLEIGH = 1e4


def graded_square(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """The unit square, with cells that shrink towards the walls and their boundary layers."""
    msh = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
    msh.geometry.x[:] -= 0.6 * np.sin(2 * np.pi * msh.geometry.x) / (2 * np.pi)
    return msh


# The heat equation is plain DOLFINx. The flow enters it as the UFL expression `flow.velocity`,
# which `flow.dx` integrates exactly.


def heat(V: fem.FunctionSpace, flow: prs.Solution) -> fem.Function:
    """The steady temperature in a given flow."""
    T, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.dot(flow.velocity, ufl.grad(T)) * w + ufl.dot(ufl.grad(T), ufl.grad(w))) * flow.dx
    walls = fem.Function(V)
    walls.interpolate(lambda x: 1 - x[1])
    held = fem.locate_dofs_geometrical(V, lambda x: abs(x[1] - 0.5) > 0.5 - 1e-9)
    return LinearProblem(
        a,
        fem.Constant(V.mesh, 0.0) * w * ufl.dx,
        bcs=[fem.dirichletbc(walls, held)],
        petsc_options_prefix="heat_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    ).solve()


# The temperature is a coefficient of the viscosity and of the force, so one problem serves the
# whole iteration. Taking only a part of each new temperature keeps that from oscillating.


def convect(msh: mesh.Mesh, contrast: float, tolerance: float) -> tuple[prs.Solution, fem.Function]:
    """The steady flow and its temperature."""
    T = fem.Function(fem.functionspace(msh, ("Lagrange", 2)), name="temperature")
    T.interpolate(lambda x: 1 - x[1] + 0.2 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))
    law = prs.Newtonian(ufl.exp(-float(np.log(contrast)) * T))
    options = {"f": (0, RAYLEIGH * T), "bcs": [prs.Slip(on=None)], "rtol": 1e-6}
    with prs.StokesProblem(msh, law, method="conforming", **options) as problem:
        for _ in range(100):
            flow = problem.solve()
            change = heat(T.function_space, flow).x.array - T.x.array
            if msh.comm.allreduce(np.abs(change).max(initial=0), MPI.MAX) < tolerance:
                return flow, T
            T.x.array[:] += 0.8 * change
    raise RuntimeError("The temperature has not settled. Try more cells, or a smaller contrast.")


def measures(flow: prs.Solution, T: fem.Function) -> tuple[float, float]:
    """The Nusselt number, as the mean upward flux of heat, and the root mean square speed."""
    u, comm = flow.velocity, flow.mesh.comm
    nusselt = sc.integral((u[1] * T - T.dx(1)) * flow.dx, comm)
    return nusselt, float(np.sqrt(sc.integral(ufl.dot(u, u) * flow.dx, comm)))


def plot(flow: prs.Solution, T: fem.Function, contrast: float, path: Path) -> None:
    """Draw the temperature with the streamlines, and the viscosity."""
    x, y = np.meshgrid(np.linspace(0, 1, 200), np.linspace(0, 1, 201))
    points = np.stack([x, y], axis=-1)
    picture = sc.figure(9, 3.9)
    left, right = picture.subplots(1, 2)
    temperature = sc.sample(T, points).clip(0, 1)
    picture.colorbar(left.contourf(x, y, temperature, np.linspace(0, 1, 21), cmap="RdBu_r"))
    psi = sc.sample(flow.stream_function(), points)
    left.contour(x, y, psi, 8, colors="black", linewidths=0.5, linestyles="solid")
    left.set(title="Temperature and streamlines", aspect="equal")
    picture.colorbar(right.contourf(x, y, -np.log10(contrast) * temperature, 15))
    right.set(title="log₁₀ of the viscosity", aspect="equal")
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Run the demo and return the Nusselt number and the root mean square speed."""
    parser = sc.command_line("convection", __doc__)
    add = parser.add_argument
    add("--cells", type=sc.count, default=24, help="squares along a side")
    add("--contrast", type=sc.positive, default=1e3, help="the viscosity above over that below")
    add("--tolerance", type=sc.positive, default=1e-5, help="the last change of the temperature")
    args = sc.parse(parser, argv)

    msh = graded_square(MPI.COMM_WORLD, args.cells)
    sc.say(f"Solving on {sc.cell_count(msh)} triangles")
    flow, T = convect(msh, args.contrast, args.tolerance)
    nusselt, speed = measures(flow, T)
    sc.say(f"Nusselt number {nusselt:.4f}, root mean square speed {speed:.3f}")
    flow.write(args.output / "convection.xdmf")
    plot(flow, T, args.contrast, args.output / "convection.png")
    return nusselt, speed


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/convection.png)
#
# The cold fluid is stiff and sinks along one wall, while the warm interior turns over fast.
# docs/validation.md compares the two figures with the published ones.

"""A tracer carried by the divergence-free velocity of a stirred, shear-thinning fluid."""

# # Carrying a tracer
#
# ## Equations
#
# A lid stirs a power-law fluid in the unit square. The flow carries a concentration c:
#
#     ∂c/∂t + div (c u) = 0.
#
# ## Why this velocity
#
# A conservative scheme keeps the total of c with any velocity. But it keeps a uniform c uniform
# only if div u = 0 holds at every point; otherwise the tracer piles up in some cells and drains
# from others. `solution.velocity` is continuous and divergence-free to the solver's tolerance, for
# every method. It is a UFL expression, so it goes straight into a form of your own. The demo
# compares it with the P1 field of the same vertex values, as one would read from an output file.
#
# ## Code

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

import prstokes_fenicsx as prs
import scaffolding as sc
from scaffolding import Array


def stir(comm: MPI.Comm, n: int) -> prs.Solution:
    """The flow on n × n squares. The mesh has ghost cells, which integrals over facets need."""
    msh = mesh.create_unit_square(comm, n, n, ghost_mode=mesh.GhostMode.shared_facet)
    lid = prs.Velocity(
        lambda x: np.stack([16 * (x[0] * (1 - x[0])) ** 2, 0 * x[0]]), on=lambda x: x[1] > 1 - 1e-12
    )
    law = prs.PowerLaw(K=1.0, n=0.7)
    with prs.StokesProblem(msh, law, method="conforming", bcs=[lid], rtol=1e-10) as problem:
        return problem.solve()


def blob(x: Array) -> Array:
    """A drop of dye below the centre of the vortex."""
    return np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.56) ** 2) / 0.1**2)


def tracer(solution: prs.Solution, uniform: bool = False) -> fem.Function:
    """The initial concentration in DG2: the blob, or 1 everywhere."""
    c = fem.Function(fem.functionspace(solution.p.function_space.mesh, ("DG", 2)), name="tracer")
    c.interpolate((lambda x: np.ones(x.shape[1])) if uniform else blob)
    return c


def vertex_velocity(solution: prs.Solution) -> fem.Function:
    """The P1 interpolant of the velocity, which is not divergence-free."""
    V = fem.functionspace(solution.p.function_space.mesh, ("Lagrange", 1, (2,)))
    u = fem.Function(V)
    u.interpolate(fem.Expression(solution.velocity, V.element.interpolation_points))
    u.x.scatter_forward()
    return u


# The scheme is discontinuous Galerkin with upwind fluxes, and Crank-Nicolson in time. Nothing
# crosses the boundary. The velocity is a polynomial only on each third of a triangle, so cell
# integrals take the measure `solution.dx`; on facets the usual rules are exact.


def carry(
    c: fem.Function, u: ufl.core.expr.Expr, dx: ufl.Measure, duration: float, steps: int
) -> fem.Function:
    """The concentration that ``c`` becomes after ``duration``."""
    V = c.function_space
    trial, w, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    speed = ufl.dot(u, n)("+")
    flux = speed * ufl.avg(trial) + abs(speed) / 2 * ufl.jump(trial)
    transport = -trial * ufl.dot(u, ufl.grad(w)) * dx + flux * ufl.jump(w) * ufl.dS(degree=6)
    half_step = fem.Constant(V.mesh, duration / steps / 2)
    mass = assemble_matrix(fem.form(trial * w * ufl.dx))
    system = assemble_matrix(fem.form(trial * w * ufl.dx + half_step * transport))
    mass.assemble()
    system.assemble()

    solver = PETSc.KSP().create(V.mesh.comm)
    solver.setOperators(system)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.setErrorIfNotConverged(True)
    result = c.copy()
    midpoint, right = system.createVecs()
    for _ in range(steps):
        mass.mult(result.x.petsc_vec, right)
        solver.solve(right, midpoint)
        result.x.petsc_vec.axpby(2.0, -1.0, midpoint)
    result.x.scatter_forward()
    for item in (solver, system, mass, midpoint, right):
        item.destroy()
    return result


def amount(c: fem.Function) -> float:
    """∫ c."""
    return sc.integral(c * ufl.dx, c.function_space.mesh.comm)


def unevenness(c: fem.Function) -> float:
    """The largest |c - 1| at the nodes."""
    local = np.abs(c.x.array - 1).max(initial=0)
    return float(c.function_space.mesh.comm.allreduce(local, op=MPI.MAX))


def plot(solution: prs.Solution, frames: dict[float, fem.Function], path: Path) -> None:
    """Draw the tracer at each time over the streamlines."""
    x, y = np.meshgrid(np.linspace(0, 1, 200), np.linspace(0, 1, 201))
    points = np.stack([x, y], axis=-1)
    psi = sc.sample(solution.stream_function(), points)
    streamlines = psi.min() * np.array([0.9, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01])
    picture = sc.figure(10, 3.3)
    panels = picture.subplots(1, len(frames))
    for axes, (time, c) in zip(panels, frames.items(), strict=True):
        values = sc.sample(c, points).clip(0, 1)
        filled = axes.contourf(x, y, values, np.linspace(0, 1, 11), cmap="Blues")
        axes.contour(x, y, psi, streamlines, colors="0.5", linewidths=0.5, linestyles="solid")
        axes.set(title=f"t = {time:g}", aspect="equal", xticks=[], yticks=[])
    picture.colorbar(filled, ax=panels, label="concentration", shrink=0.9)
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> tuple[float, float, float]:
    """Run the demo. Return the change in the total, and the unevenness with both velocities."""
    parser = sc.command_line("tracer", __doc__)
    add = parser.add_argument
    add("--cells", type=sc.count, default=48, help="squares along a side")
    add("--time", type=sc.positive, default=6.0, help="how long to stir")
    add("--steps", type=sc.count, default=150, help="time steps in each half of that time")
    args = sc.parse(parser, argv)

    sc.say(f"Solving for the flow on {2 * args.cells**2} triangles")
    solution = stir(MPI.COMM_WORLD, args.cells)
    solution.write(args.output / "flow.xdmf")
    c = tracer(solution)
    frames, start, half = {0.0: c}, amount(c), args.time / 2
    for time in (half, args.time):
        frames[time] = c = carry(c, solution.velocity, solution.dx, half, args.steps)
        change = amount(c) / start - 1
        sc.say(f"t = {time:g}: the total has changed by {change:.1e} of itself")

    one = tracer(solution, uniform=True)
    exact, rough = (
        unevenness(carry(one, u, solution.dx, half, args.steps))
        for u in (solution.velocity, vertex_velocity(solution))
    )
    sc.say(f"At t = {half:g}, a uniform tracer is off by {exact:.1e} with solution.velocity")
    sc.say(f"and by {rough:.1e} with its P1 interpolant")
    plot(solution, frames, args.output / "tracer.png")
    return change, exact, rough


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/tracer.png)
#
# The blob is drawn out along the streamlines, and its total is kept to round-off. At t = 3 a
# uniform tracer is still 1 to about 1e-12. With the P1 interpolant it is off by up to 1.9.

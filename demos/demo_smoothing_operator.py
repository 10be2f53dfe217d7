"""Make a Crouzeix-Raviart solver of your own pressure robust with SmoothingOperator."""

# # The smoothing operator in your own forms
#
# ## Equations
#
# `StokesProblem` does not solve Brinkman's equations for flow through a porous medium,
#
#     -Δu + αu + ∇p = f,    div u = 0,    u = 0 on the boundary,
#
# so here they are written in plain DOLFINx, with Crouzeix-Raviart velocities and DG0 pressures.
#
# ## Why smooth
#
# Adding a gradient to f changes p and leaves u alone. The usual discretisation misses that: its
# test functions jump between cells, so ∫ ∇φ·v is not zero when div_h v is, and the error of the
# velocity grows with the pressure. Ev is continuous and has the divergence of v, so the cure is to
# put E into the terms without derivatives:
#
#     ∫ ∇_h u : ∇_h v + α ∫ Eu·Ev - ∫ p div_h v = ∫ f·Ev.
#
# E has two parts. `E.matrix` maps into `E.space`, and `E.correct` adds cell bubbles in UFL. So
# assemble a form in corrected test and trial functions of `E.space`, with the measure `E.dx`, and
# bring it back with the matrix: Eᵀb for a vector, and EᵀME for a matrix.
#
# ## Code

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector

import prstokes_fenicsx as prs
import scaffolding as sc
from scaffolding import Array

ALPHA = 10.0


def exact(msh: mesh.Mesh, pressure: float) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """A vortex u, and the load f that drives it against a pressure of size ``pressure``."""
    x, y = ufl.SpatialCoordinate(msh)
    psi = 100 * (x * (1 - x) * y * (1 - y)) ** 2
    u = ufl.as_vector([psi.dx(1), -psi.dx(0)])
    p = fem.Constant(msh, float(pressure)) * (x**3 + y**3 - 0.5)
    return u, -ufl.div(ufl.grad(u)) + ALPHA * u + ufl.grad(p)


def matrix(form: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()) -> PETSc.Mat:
    """The assembled matrix of a bilinear form."""
    result = assemble_matrix(fem.form(form), bcs=list(bcs))
    result.assemble()
    return result


def vector(form: ufl.Form) -> PETSc.Vec:
    """The assembled vector of a linear form."""
    result = assemble_vector(fem.form(form))
    result.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return result


# This function is all that differs between the two methods.


def drag_and_load(
    V: fem.FunctionSpace, f: ufl.core.expr.Expr, E: prs.SmoothingOperator | None
) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The matrix of α ∫ u·v and the vector of ∫ f·v, with Eu and Ev if there is an E."""
    if E is None:
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return matrix(ALPHA * ufl.inner(u, v) * ufl.dx), vector(ufl.inner(f, v) * ufl.dx)
    u, v = E.correct(ufl.TrialFunction(E.space)), E.correct(ufl.TestFunction(E.space))
    load = E.matrix.createVecRight()
    E.matrix.multTranspose(vector(ufl.inner(f, v) * E.dx), load)
    return matrix(ALPHA * ufl.inner(u, v) * E.dx).ptap(E.matrix), load


# The rest is an ordinary saddle-point problem, solved by MUMPS. A mass term on a single cell sets
# the pressure there to zero, which fixes its constant and changes nothing else.


def solve(V: fem.FunctionSpace, f: ufl.core.expr.Expr, smooth: bool) -> fem.Function:
    """The Crouzeix-Raviart velocity."""
    msh = V.mesh
    Q = fem.functionspace(msh, ("DG", 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    msh.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    no_slip = fem.dirichletbc(np.zeros(2), walls, V)
    dofs, owned = no_slip.dof_indices()

    A, b = drag_and_load(V, f, prs.SmoothingOperator(V) if smooth else None)
    A.axpy(1.0, matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx))
    A.zeroRowsColumns(dofs[:owned] + A.getOwnershipRange()[0])
    no_slip.set(b.array_w)
    B = matrix(-ufl.div(u) * q * ufl.dx, [no_slip])
    first_cell = fem.Function(Q)
    start, end = Q.dofmap.index_map.local_range
    first_cell.x.array[: end - start] = np.arange(start, end) == 0
    C = matrix(-first_cell * p * q * ufl.dx)
    blocks = PETSc.Mat().createNest([[A, B.transpose(PETSc.Mat())], [B, C]], comm=msh.comm)
    system = blocks.convert("aij")

    x, right = system.createVecs()
    right.array_w[:] = np.append(b.array_r, np.zeros(end - start))
    solver = PETSc.KSP().create(msh.comm)
    solver.setOperators(system)
    solver.setType("gmres")  # A step or two remove the round-off that a large pressure brings.
    solver.setTolerances(rtol=1e-13)
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.getPC().setFactorSetUpSolverType()
    solver.getPC().getFactorMatrix().setMumpsIcntl(14, 400)  # Room to pivot past the zero block.
    solver.setErrorIfNotConverged(True)
    solver.solve(right, x)
    velocity = fem.Function(V)
    velocity.x.array[: b.local_size] = x.array_r[: b.local_size]
    velocity.x.scatter_forward()
    solver.destroy()
    PETSc.garbage_cleanup(msh.comm)
    return velocity


def velocity_and_error(n: int, pressure: float, smooth: bool) -> tuple[fem.Function, float]:
    """The velocity on n × n squares, and its error ‖∇_h(u - u_h)‖."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=mesh.DiagonalType.crossed)
    u, f = exact(msh, pressure)
    velocity = solve(fem.functionspace(msh, ("CR", 1, (2,))), f, smooth)
    error = ufl.grad(u - velocity)
    return velocity, np.sqrt(sc.integral(ufl.inner(error, error) * ufl.dx, msh.comm))


# `E.correct(E.apply(u))` is the continuous, divergence-free field that belongs to a solution.


def smoothed_divergence(velocity: fem.Function) -> float:
    """‖div Eu‖."""
    E = prs.SmoothingOperator(velocity.function_space)
    divergence = ufl.div(E.correct(E.apply(velocity)))
    return np.sqrt(sc.integral(divergence**2 * E.dx, velocity.function_space.mesh.comm))


def plot(pressures: Array, errors: Array, velocities: Sequence[fem.Function], path: Path) -> None:
    """Draw both velocities under a large pressure, and both errors against the pressure."""
    x, y = np.meshgrid(np.linspace(0.001, 0.999, 120), np.linspace(0.001, 0.999, 121))
    picture = sc.figure(10, 3.2)
    *maps, graph = picture.subplots(1, 3)
    for axes, velocity, error, name in zip(
        maps, velocities, errors.T, ["without E", "with E"], strict=True
    ):
        speed = np.linalg.norm(sc.sample(velocity, np.stack([x, y], axis=-1)), axis=-1)
        picture.colorbar(axes.contourf(x, y, speed, 12, cmap="viridis"), shrink=0.85)
        axes.set(title=f"Speed {name}, p ~ 10⁴", aspect="equal", xticks=[], yticks=[])
        graph.loglog(pressures, error, "o-", label=name)
    graph.set(xlabel="size of the pressure", title="Error of the velocity gradient")
    graph.legend(frameon=False)
    graph.grid(alpha=0.3)
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> Array:
    """Run the demo and return the errors without and with E, a row for each pressure."""
    parser = sc.command_line("smoothing_operator", __doc__)
    parser.add_argument("--cells", type=sc.count, default=16, help="squares along a side")
    args = parser.parse_args(argv)

    pressures, errors, shown = 10.0 ** np.arange(7), [], []
    sc.say("pressure   error without E   error with E")
    for pressure in pressures:
        plain, plain_error = velocity_and_error(args.cells, pressure, smooth=False)
        robust, robust_error = velocity_and_error(args.cells, pressure, smooth=True)
        sc.say(f"{pressure:8.0e}   {plain_error:15.6e}   {robust_error:12.6e}")
        errors.append([plain_error, robust_error])
        if pressure == 1e4:
            shown = [plain, robust]
    sc.say(f"‖div Eu‖ = {smoothed_divergence(robust):.1e}")
    plot(pressures, np.array(errors), shown, args.output / "smoothing_operator.png")
    return np.array(errors)


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/smoothing_operator.png)
#
# | Pressure | Error without E | Error with E |
# |---|---|---|
# | 1 | 0.609 | 0.988 |
# | 1e3 | 21.1 | 0.988 |
# | 1e6 | 21,101 | 0.988 |
#
# Where the pressure is small, E costs a modest factor. Where it is large, E saves the solution.

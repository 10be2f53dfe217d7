"""Adaptive refinement of a shear-thinning flow through a 4:1 contraction."""

# # A contraction, to a given accuracy
#
# ## Equations
#
# A pressure drop drives a power-law fluid from a slit of half-width 4 into one of half-width 1:
#
#     -div (2 η Du) + ∇p = 0,    div u = 0,    η = γ̇^(n-1).
#
# The flow is symmetric, so the upper half is solved, with free slip on the axis.
#
# ## Why adapt
#
# The strain is infinite at the re-entrant corner. That holds uniform meshes to a fraction of the
# method's order. `adapt` estimates the error of each cell and spreads it evenly, which brings back
# the best rate: the error falls as 1 / cells.
#
# ## Code

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.collections import PolyCollection

import prstokes_fenicsx as prs
import scaffolding as sc
from scaffolding import Array

INLET, OUTLET, DROP = -6, 6, 10.0

# The first mesh only has to fit the domain. It has two triangles to the unit square.


def first_mesh(comm: MPI.Comm) -> mesh.Mesh:
    """The wide slit at x < 0, and the narrow one beyond."""
    wide = np.stack(np.meshgrid(np.arange(INLET, 1.0), np.arange(5.0)), axis=-1)
    narrow = np.stack(np.meshgrid(np.arange(OUTLET + 1.0), np.arange(2.0)), axis=-1)
    return sc.distribute(comm, 2, lambda: sc.triangulate([wide, narrow]))


def outlet(x: Array) -> Array:
    """The marker of the narrow end."""
    return np.isclose(x[0], OUTLET)


# `adapt` needs a function that states the problem on any mesh. It would pass tags along too, but
# markers serve here.


def problem(msh: mesh.Mesh, index: float) -> prs.StokesProblem:
    """The flow with the power-law index ``index``."""
    bcs = [
        prs.Pressure(DROP, on=lambda x: np.isclose(x[0], INLET)),
        prs.Pressure(0.0, on=outlet),
        prs.Slip(on=lambda x: np.isclose(x[1], 0)),
    ]
    return prs.StokesProblem(msh, prs.PowerLaw(1.0, index), method="conforming", bcs=bcs)


def adaptive(index: float, tol: float) -> list[prs.Solution]:
    """The solution of each round."""
    solutions = []

    def keep(record) -> None:
        sc.say(f"{record}  flux {record.solution.flux(outlet):.6f}")
        solutions.append(record.solution)

    msh = first_mesh(MPI.COMM_WORLD)
    prs.adapt(lambda msh, *tags: problem(msh, index), msh, tol=tol, monitor=keep)
    return solutions


# For comparison, all cells are refined. Each solve starts from the one on the coarser mesh.


def uniform(index: float, most_cells: int) -> list[prs.Solution]:
    """The solutions on uniform meshes of up to ``most_cells`` cells."""
    msh = first_mesh(MPI.COMM_WORLD)
    solutions = [problem(msh, index).solve()]
    while 4 * sc.cell_count(msh) <= most_cells:
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
        solutions.append(problem(msh, index).solve(initial=solutions[-1]))
    return solutions


def triangles(msh: mesh.Mesh) -> Array:
    """The corners of all cells. These meshes are small enough for one rank to draw."""
    owned = msh.geometry.dofmaps[0][: msh.topology.index_map(2).size_local]
    return np.concatenate(msh.comm.allgather(msh.geometry.x[owned][..., :2]))


def plot(adapted: list[prs.Solution], uniforms: list[prs.Solution], path: Path) -> None:
    """Draw three of the meshes, and the estimates against the number of cells."""
    picture = sc.figure(10, 5.6)
    panels = picture.subplot_mosaic([[0, "errors"], [1, "errors"], [2, "errors"]])
    for row, number in enumerate([0, len(adapted) // 2, len(adapted) - 1]):
        cells, axes = triangles(adapted[number].mesh), panels[row]
        axes.add_collection(PolyCollection(cells, facecolors="none", edgecolors="k", lw=0.25))
        axes.set(xlim=(INLET, OUTLET), ylim=(0, 4), aspect="equal")
        axes.text(0.5, 2.5, f"Round {number + 1}: {len(cells):,} cells")
        axes.set_axis_off()
    axes = panels["errors"]
    for label, solutions in (("uniform", uniforms), ("adaptive", adapted)):
        counts = np.array([sc.cell_count(each.mesh) for each in solutions])
        estimates = [each.error_estimate() for each in solutions]
        axes.loglog(counts, estimates, "o-", label=label)
    axes.loglog(counts, 0.6 * estimates[-1] * counts[-1] / counts, "k:", label="1 / cells")
    axes.set(xlabel="cells", ylabel="estimated relative error")
    axes.legend()
    sc.save(picture, path)


def main(argv: Sequence[str] | None = None) -> tuple[prs.Solution, prs.Solution]:
    """Run the demo and return the last adaptive solution, and the last uniform one."""
    parser = sc.command_line("contraction", __doc__)
    add = parser.add_argument
    add("--tol", type=sc.positive, default=2e-3, help="the relative error to reach")
    add("--index", type=sc.positive, default=0.5, help="power-law index; below 1 the fluid thins")
    args = sc.parse(parser, argv)

    adapted = adaptive(args.index, args.tol)
    uniforms = uniform(args.index, 4 * sc.cell_count(adapted[-1].mesh))
    last = uniforms[-1]
    sc.say(
        f"uniform   cells {sc.cell_count(last.mesh):8d}  estimate {last.error_estimate():8.2e}  "
        f"flux {last.flux(outlet):.6f}"
    )
    adapted[-1].write(args.output / "contraction.xdmf", degree=2)
    plot(adapted, uniforms, args.output / "contraction.png")
    return adapted[-1], last


if __name__ == "__main__":
    main()

# ## Result
#
# ![](../docs/images/contraction.png)
#
# With a few hundred cells, adaptivity nearly matches the 15,360 of the last uniform mesh, whose
# flux is still 0.25% too low. The adaptive flux settles at 0.4298.

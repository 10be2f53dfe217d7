"""The paper's rates, SolCx, flows past a cylinder, and thermal convection."""

import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import demo_convection as convection
import demo_cylinder as cylinder
import demo_paper as paper
import dfg
import prstokes_fenicsx as prs
import scaffolding as sc
from cache import Cache
from checks import Table, absolute, relative
from prstokes_fenicsx.verification.cases import CASES, Rates
from prstokes_fenicsx.verification.study import Row, converge, final_orders

COMM = MPI.COMM_WORLD
PAPER = "Diening, Hirn, Kreuzer and Zanotti, arXiv:2501.15954, section 6"
SOLCX_SPEED = 1.2618886e-3

#: How far an order may be from its limit at level 6. Test case 1 is only just smooth enough for
#: its orders, which rise slowly.
ORDER_MARGINS = {"power": 0.15, "jump": 0.1}

#: When the drag and the lift of 2D-3 are largest, and by what share a time may miss.
PEAK_TIMES = {"time_of_drag": (3.936, 0.01), "time_of_lift": (5.693, 0.01)}


def series(case: str, method: str, r: float) -> list[Row]:
    return list(converge(COMM, case, method, r, range(2, 7)))


def rates(cache: Cache, images: Path) -> list[Table]:
    """The paper's study."""
    runs = itertools.product(CASES, paper.METHODS, (1.5, 2.0, 3.0))
    study = {run: [Row(*row) for row in cache(series, *run)] for run in runs}
    if COMM.rank == 0:
        paper.save_figures(study, images)
    tables = [Table(f"orders of the {name}", PAPER, "Test case", {}) for name in Rates._fields]
    for (case, method, r), rows in study.items():
        label = f"{list(CASES).index(case) + 1}, r = {r:g}"
        orders = zip(tables, final_orders(rows), CASES[case].rates(method, r), strict=True)
        for table, found, predicted in orders:
            check = absolute(found, predicted, ORDER_MARGINS[case])
            table.rows.setdefault(label, {})[f'`"{method}"`'] = check
    return tables


def solcx_speed(method: str, n: int) -> float:
    """The root mean square speed, on n squares a side."""
    msh = mesh.create_unit_square(COMM, n, n, diagonal=mesh.DiagonalType.crossed)
    x = ufl.SpatialCoordinate(msh)
    law = prs.Newtonian(ufl.conditional(x[0] < 0.5, 1.0, 1e6))
    f = ufl.as_vector([0, ufl.sin(np.pi * x[1]) * ufl.cos(np.pi * x[0])])
    with prs.StokesProblem(msh, law, method=method, f=f, bcs=[prs.Slip(on=None)]) as problem:
        solution = problem.solve()
    return sc.integral(solution.velocity**2 * solution.dx, COMM) ** 0.5


def solcx(cache: Cache, images: Path) -> list[Table]:
    """A viscosity that jumps by a million."""
    row = {
        f'`"{method}"`': relative(cache(solcx_speed, method, 64), SOLCX_SPEED, share, ".6e")
        for method, share in (("conforming", 1e-5), ("symmetric", 1e-2))
    }
    return [Table("SolCx", "its analytic solution", "Triangles", {"16,384": row})]


def drag(method: str, n: int) -> float:
    msh = cylinder.cylinder_mesh(COMM, n)
    return cylinder.solve(msh, method).force(cylinder.obstacle(msh))[0]


def confined(cache: Cache, images: Path) -> list[Table]:
    """Creeping flow past a cylinder in a channel."""
    rows = {}
    for n in (12, 24, 48):
        # A force converges at second order at least, and the margins shrink alike.
        margins = {"conforming": 5e-4 * (48 / n) ** 2, "symmetric": 5e-3 * (48 / n) ** 2}
        rows[f"N = {n}, {4 * n * n:,} triangles"] = {
            f'`"{method}"`': relative(cache(drag, method, n), cylinder.NEWTONIAN_DRAG, share, ".3f")
            for method, share in margins.items()
        }
    return [Table("confined cylinder", "the benchmark's accepted value", "Mesh", rows)]


def wake(cache: Cache, images: Path) -> list[Table]:
    """The DFG cases."""
    tables = []
    for name, source, run, published in (
        ("2D-1", "the benchmark of Schäfer and Turek (1996)", dfg.steady, dfg.STEADY),
        ("2D-3", "John (2004)", dfg.unsteady, dfg.UNSTEADY | PEAK_TIMES),
    ):
        found = cache(run)
        row = {
            key.replace("_", " ").capitalize(): relative(found[key], *published[key])
            for key in published
        }
        tables.append(Table(f"DFG {name}", source, "Case", {name: row}))
    return tables


def convection_cell(cells: int) -> tuple[float, float]:
    msh = convection.graded_square(COMM, cells)
    return convection.measures(*convection.convect(msh, contrast=1e3, tolerance=1e-5))


def thermal(cache: Cache, images: Path) -> list[Table]:
    """Convection with a viscosity that depends on the temperature."""
    nusselt, speed = cache(convection_cell, 24)
    row = {
        "Nusselt number": relative(nusselt, 10.066, 1e-3),
        "Root mean square speed": relative(speed, 480.43, 1e-3),
    }
    return [Table("convection", "Blankenbach et al. (1989), case 2a", "Triangles", {"2,304": row})]

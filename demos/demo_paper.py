# # The paper's convergence study
#
# This demo repeats section 6 of Diening, Hirn, Kreuzer and Zanotti, *Pressure robust finite element
# discretizations of the nonlinear Stokes equations* (arXiv:2501.15954).
#
#     mpirun -n 2 python demos/demo_paper.py --quick
#
# ## Equations
#
#     -div A(Q) + ∇p = f,   div u = 0,   A(Q) = |Q|^(r-2) Q,
#
# where Q is ∇u for the methods "gradient" and "standard", and its symmetric part for "symmetric"
# and "conforming". The load and the boundary values come from a known solution:
#
#     case      domain      velocity              pressure
#     power     (-1, 1)²    |x|^0.01 (y, -x)      η |x|^(2/r - 0.99), η = 0.01 if r < 2, else 1
#     jump      (0, 1)²     |x|^0.5 (y, -x)       -3/2 for x < 2/3, and 3 beyond
#
# Level k has 2^k squares a side, each cut by both diagonals. The velocity error is the natural
# distance ‖F(Q) - F(Q_h)‖ in L², with F(Q) = |Q|^(r/2-1) Q, and the pressure error is in L^r', with
# 1/r + 1/r' = 1. The experimental order of convergence is EOC_k = log₂(e_(k-1) / e_k).
#
# ## Why smooth the test functions
#
# A Crouzeix-Raviart function v is divergence-free only inside each cell, so ⟨∇p, v⟩ need not
# vanish. That is how a rough pressure spoils the velocity of "standard". The paper's methods test
# the load with Ev, which is continuous and exactly divergence-free, and their velocity never sees
# the pressure. The predicted orders are:
#
#               velocity, with E     velocity, without     pressure
#     power     1                    min(1, r'/2)          min(1, 2/r')
#     jump      1                    1/2                   1/r'
#
# ## Code

"""Repeat the convergence study of Diening, Hirn, Kreuzer and Zanotti (arXiv:2501.15954)."""

import argparse
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import matplotlib

matplotlib.use("Agg")
import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import scaffolding as sc
from prstokes_fenicsx.verification.cases import CASES, Rates
from prstokes_fenicsx.verification.study import converge, final_orders
from prstokes_fenicsx.verification.tables import Study, table, write_csv

comm = MPI.COMM_WORLD

METHODS = {
    "gradient": "with smoothing",
    "symmetric": "with smoothing",
    "standard": "without smoothing",
    "conforming": "second-order elements",
}


# `converge` builds each mesh and its load, solves a `StokesProblem` and measures the errors. Its
# rows are the same on all ranks. Levels 0 and 1 are too coarse to say much about an order.


def run_study(
    cases: Sequence[str], methods: Sequence[str], exponents: Sequence[float], finest: int
) -> Study:
    """Solve on the levels up to ``finest``, with a line of progress for each solve."""
    study: Study = {}
    levels = range(min(2, finest - 1), finest + 1)
    runs = list(dict.fromkeys(itertools.product(cases, methods, exponents)))
    for number, (case, method, r) in enumerate(runs, 1):
        series = study[case, method, r] = []
        for row in converge(comm, case, method, r, levels):
            series.append(row)
            sc.say(
                f"[{number:2}/{len(runs)}] {case:5} {method:10} r = {r:<4g} level {row.level}: "
                f"{row.cells:6} cells, {row.steps:2} steps, {row.seconds:5.1f} s"
            )
    return study


# The paper has a figure for each case and each error, with a panel for each method. A dashed line
# is the order predicted for the curve of its colour, or for all curves if it is black.


def eoc_figure(study: Study, case: str, quantity: str) -> Figure:
    """Plot the EOC of the ``"velocity"`` or the ``"pressure"`` against the level."""
    methods = list(dict.fromkeys(method for _, method, _ in study))
    exponents = list(dict.fromkeys(r for _, _, r in study))
    size = (max(3.5 * len(methods), 6.5), 3.9)
    figure, axes = plt.subplots(
        1, len(methods), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, method in zip(axes[0], methods, strict=True):
        rates = [getattr(CASES[case].rates(method, r), quantity) for r in exponents]
        for i, (r, rate) in enumerate(zip(exponents, rates, strict=True)):
            rows = study[case, method, r][1:]
            levels = [row.level for row in rows]
            orders = [getattr(row, f"{quantity}_eoc") for row in rows]
            ax.plot(levels, orders, color=f"C{i}", marker="os^Dv"[i % 5], label=f"r = {r:g}")
            colour = f"C{i}" if rates.count(rate) == 1 else "black"
            ax.axhline(rate, color=colour, linestyle="--", linewidth=1, zorder=1)
        ax.set(xlabel="level $k$", xticks=levels)
        ax.set_title(f'"{method}", {METHODS[method]}', fontsize=11)
        ax.grid(alpha=0.25)
    axes[0, 0].set_ylabel("EOC$_k$")
    low, high = axes[0, 0].get_ylim()
    axes[0, 0].set_ylim(min(low, 0), max(high, 1) + 0.05)
    dashes = Line2D([], [], color="black", linestyle="--", linewidth=1, label="predicted")
    handles = [*axes[0, 0].get_legend_handles_labels()[0], dashes]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    figure.suptitle(f"{CASES[case].title}: order of the {quantity} error")
    return figure


def save_figures(study: Study, folder: Path) -> list[Path]:
    """Write the two figures of each case. Call it on one rank."""
    paths = []
    for case, quantity in itertools.product(dict.fromkeys(key[0] for key in study), Rates._fields):
        paths.append(folder / f"eoc_{case}_{quantity}.png")
        figure = eoc_figure(study, case, quantity)
        figure.savefig(paths[-1], dpi=110)
        plt.close(figure)
    return paths


# The summary sets the measured orders beside the predicted ones.


def summary(study: Study) -> str:
    """The orders over the last two refinements, and what test case 2 shows."""
    lines = [
        "Orders over the last two refinements (predicted in brackets)",
        f"{'case':7}{'method':12}{'r':6}{'velocity':14}pressure",
    ]
    jump: dict[str, list[float]] = {}
    for (case, method, r), series in study.items():
        found, predicted = final_orders(series), CASES[case].rates(method, r)
        pairs = "   ".join(f"{a:.2f} ({b:.2f})" for a, b in zip(found, predicted, strict=True))
        lines.append(f"{case:7}{method:12}{r:<6g}{pairs}")
        if case == "jump" and method != "conforming":
            jump.setdefault(METHODS[method], []).append(found.velocity)
    if jump:
        lines.append("\nTest case 2: the paper finds velocity rate 1 with smoothing, 1/2 without.")
    for kind, orders in jump.items():
        span = " to ".join(dict.fromkeys(f"{order:.2f}" for order in (min(orders), max(orders))))
        lines.append(f"  Measured {kind + ':':18} {span}")
    return "\n".join(lines)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = sc.command_line("paper", __doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="stop at level 5")
    add("--levels", type=int, default=6, metavar="N", help="the finest level")
    add("--cases", nargs="+", choices=CASES, default=list(CASES), help="the test cases")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:3], help="the methods")
    add("--r", nargs="+", type=float, default=[1.5, 2.0, 3.0], help="the exponents")
    args = sc.parse(parser, argv)
    if args.quick:
        args.levels = min(args.levels, 5)
    if args.levels < 1:
        parser.error("--levels must be at least 1, as an order needs two meshes")
    if not all(1 < r < math.inf for r in args.r):
        parser.error("--r must be finite and greater than 1")
    return args


def main(argv: Sequence[str] | None = None) -> Study:
    args = parse(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    study = run_study(args.cases, args.methods, args.r, args.levels)
    if comm.rank == 0:
        report = "\n\n".join([*map(table, study.values()), summary(study)])
        sc.say(f"\n{report}\n")
        write_csv(args.output / "errors.csv", itertools.chain(*study.values()))
        sc.say(f"The errors are in {args.output / 'errors.csv'}, and the pictures are")
        for path in save_figures(study, args.output):
            sc.say(f"  {path}")
    return study


if __name__ == "__main__":
    main()

# ## Results
#
# ![](../docs/images/eoc_jump_velocity.png)
#
# In test case 2 the velocity converges at order 1 with smoothing and 1/2 without, for every r,
# while all methods have the same pressure order 1/r'. The orders of "standard" zigzag, since the
# jump lies at 1/3 and at 2/3 of a square in turn.
#
# The solution of test case 1 is only just smooth enough for order 1, so its orders rise slowly,
# and are near 0.9 at level 6. For r = 3 the velocity of "standard" stays below order 3/4.

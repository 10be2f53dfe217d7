"""Errors on a sequence of meshes, and their experimental orders of convergence (EOC)."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

from prstokes_fenicsx._base.parallel import largest
from prstokes_fenicsx.conditions import Velocity
from prstokes_fenicsx.laws import RLaplace
from prstokes_fenicsx.problem import StokesProblem
from prstokes_fenicsx.verification.cases import CASES, Rates


class Row(NamedTuple):
    """One solve. The orders are those since the row before, and ``None`` in the first."""

    case: str
    method: str
    r: float
    level: int
    velocity_error: float
    pressure_error: float
    velocity_eoc: float | None
    pressure_eoc: float | None
    cells: int
    steps: int
    seconds: float


def orders(coarse: Row, fine: Row) -> Rates:
    """The mean orders of convergence from one row to another, as each level halves h."""
    levels = fine.level - coarse.level
    return Rates(
        math.log2(coarse.velocity_error / fine.velocity_error) / levels,
        math.log2(coarse.pressure_error / fine.pressure_error) / levels,
    )


def final_orders(series: Sequence[Row]) -> Rates:
    """The mean orders over the last two refinements of a series of at least two rows.

    The jump of test case 2 lies at 1/3 and 2/3 of a square in turn, so single orders oscillate.
    """
    return orders(series[-3:][0], series[-1])


def converge(
    comm: MPI.Comm,
    name: str,
    method: str,
    r: float,
    levels: Iterable[int],
    quadrature_degree: int | None = None,
) -> Iterator[Row]:
    """Solve the case ``name`` on each of the increasing ``levels``. Collective."""
    previous = None
    for level in levels:
        start = time.perf_counter()
        case = CASES[name](comm, level, r)
        with StokesProblem(
            case.msh,
            RLaplace(r),
            method=method,
            f=case.load(method),
            bcs=[Velocity(case.velocity)],
            quadrature_degree=quadrature_degree,
        ) as problem:
            solution = problem.solve()
        row = Row(
            name,
            method,
            r,
            level,
            velocity_error=solution.velocity_error(case.velocity),
            pressure_error=case.pressure_error(solution),
            velocity_eoc=None,
            pressure_eoc=None,
            cells=case.msh.topology.index_map(2).size_global,
            steps=len(solution.history),
            seconds=largest(comm, time.perf_counter() - start),
        )
        if previous is not None:
            rates = orders(previous, row)
            row = row._replace(velocity_eoc=rates.velocity, pressure_eoc=rates.pressure)
        yield row
        previous = row

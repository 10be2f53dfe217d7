"""Where the time goes."""

import math
from collections.abc import Iterator

from harness.launcher import Bench
from harness.records import Job, Result
from harness.tables import number, seconds, table


def _share(run: Result, phase: str) -> str:
    spent = run.phases.get(phase, math.nan)
    return f"{number(spent, '.2f')} ({number(spent / run.seconds, '.0%')})"


def report(bench: Bench) -> Iterator[str]:
    jobs = [
        Job("gradient", "cavity", bench.size(256, 32), purpose="profile"),
        Job("conforming", "smooth", bench.size(125, 16), purpose="profile"),
        Job("conforming", "smooth3d", bench.size(16, 3), purpose="profile"),
    ]
    runs = [bench.measure(job) for job in jobs]
    phases = dict.fromkeys(phase for run in runs for phase in run.phases)
    rows = [[phase, *(_share(run, phase) for run in runs)] for phase in phases]
    yield (
        "Seconds on rank 0 of two, under cProfile. Set-up includes loads and sparsity patterns; "
        "the Krylov method includes applying the preconditioner."
    )
    header = ["Phase", *(f"{job.label}, {job.place}" for job in jobs)]
    yield table(header, [*rows, ["total", *map(seconds, runs)]])

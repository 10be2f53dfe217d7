"""More ranks, and finer meshes, with multigrid."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harness.launcher import Bench
from harness.records import Job, Result
from harness.tables import number, seconds, table, times, verdict

SPEEDUP, SPREAD, THIN_SPREAD = 1.6, 0.2, 0.3

_RANKS = (1, 2, 4, 8)
_METHODS = ("gradient", "symmetric", "conforming")

#: The meshes on which iterations are counted. The middle one is also run on each number of ranks.
_SIZES = {"cavity": (32, 64, 128), "cavity3d": (4, 8, 12)}
_QUICK_SIZES = {"cavity": (8, 16, 24), "cavity3d": (3, 4, 5)}


def _speedup(bench: Bench, case: str, n: int) -> list[str]:
    job = Job("gradient", case, n, preconditioner="amg")
    one, two = bench.compare(replace(job, ranks=1), job)
    speedup = one.seconds / two.seconds
    return [job.place, seconds(one), seconds(two), times(speedup), verdict(speedup >= SPEEDUP)]


def _counted(bench: Bench, method: str, case: str, n: int, ranks: int = 2) -> Result:
    return bench.measure(Job(method, case, n, preconditioner="amg", ranks=ranks, purpose="count"))


def _iterations(run: Result) -> str:
    return f"{number(run.iterations)} ({number(run.iterations / run.steps, '.1f')})"


def _by_ranks(bench: Bench, method: str, case: str, n: int, limit: float = SPREAD) -> list[str]:
    runs = [_counted(bench, method, case, n, ranks) for ranks in _RANKS]
    counts = np.array([(run.iterations, run.iterations / run.steps) for run in runs])
    total, per_step = counts.max(axis=0) / counts.min(axis=0) - 1
    spread = f"{number(total, '.0%')} ({number(per_step, '.0%')})"
    outcome = verdict(total <= limit)
    return [f"{case}, n = {n}", f'"{method}"', *map(_iterations, runs), spread, outcome]


def report(bench: Bench) -> Iterator[str]:
    timed = [("cavity", bench.size(256, 32)), ("cavity3d", bench.size(24, 6))]
    yield 'Seconds with "gradient".'
    header = ["Case", "1 rank", "2 ranks", f"Speed-up (≥ {SPEEDUP}×)", "Outcome"]
    yield table(header, [_speedup(bench, case, n) for case, n in timed])

    sizes = _QUICK_SIZES if bench.quick else _SIZES
    yield "Iterations by ranks, in all and (per step). The spread is most over fewest."
    header = ["Case", "Method", *map(str, _RANKS), f"Spread (≤ {SPREAD:.0%})", "Outcome"]
    yield table(header, [_by_ranks(bench, m, c, sizes[c][1]) for c in sizes for m in _METHODS])

    thin = [("ice-80", bench.size(12, 3)), ("vessel", bench.size(30, 10))]
    header[-2] = f"Spread (≤ {THIN_SPREAD:.0%})"
    yield table(header, [_by_ranks(bench, "conforming", *case, THIN_SPREAD) for case in thin])

    yield "Iterations by mesh, on two ranks."
    rows = [
        [f"{case}, n = {n}", *(_iterations(_counted(bench, m, case, n)) for m in _METHODS)]
        for case in sizes
        for n in sizes[case]
    ]
    yield table(["Case", *(f'"{method}"' for method in _METHODS)], rows)

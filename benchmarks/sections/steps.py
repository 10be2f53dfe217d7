"""Nonlinear steps by exponent."""

from collections.abc import Iterator

from harness.launcher import Bench
from harness.records import METHODS, Job
from harness.tables import number, table, verdict

#: The most steps for each exponent.
LIMITS = {1.1: 15, 1.5: 15, 3.0: 15, 5.0: 25, 10.0: 25}


def report(bench: Bench) -> Iterator[str]:
    rows = []
    for case, n in [("cavity", bench.size(64, 8)), ("cavity3d", bench.size(6, 3))]:
        for method in METHODS:
            jobs = [Job(method, case, n, r, eps=0.0, purpose="count") for r in LIMITS]
            runs = {job.r: bench.measure(job) for job in jobs}
            counts = [f"{number(run.steps)} ({number(run.iterations)})" for run in runs.values()]
            outcome = verdict(*(runs[r].steps <= limit for r, limit in LIMITS.items()))
            rows.append([jobs[0].place, jobs[0].label, *counts, outcome])
    yield "Steps, the start included, and in brackets linear iterations; eps = 0, rtol = 1e-6."
    header = ["Case", "Method", *(f"r = {r:g}" for r in LIMITS), "Outcome"]
    yield table(header, [*rows, ["Target", "", *(f"≤ {most}" for most in LIMITS.values()), ""]])

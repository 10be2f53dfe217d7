"""A time step in a vessel, against the steady Stokes solve."""

import math
from collections.abc import Iterator

from harness.launcher import Bench
from harness.records import Job
from harness.tables import number, seconds, table, times, verdict


def report(bench: Bench) -> Iterator[str]:
    job = Job("conforming", "pulse", bench.size(50, 20))
    run = bench.measure(job)
    steady = run.phases.get("steady", math.nan)
    yield "Blood at a Reynolds number of 300, by multigrid. A step is a thousandth of a heartbeat."
    header = ["Case", "Velocity unknowns", "Steady seconds", "Seconds a step", "Newton steps"]
    counts = number(run.steps, ".1f"), number(run.iterations, ".1f")
    row = [job.place, number(run.velocities), number(steady, ".2f"), seconds(run), *counts]
    outcome = times(run.seconds / steady), verdict(run.seconds <= steady)
    yield table([*header, "Iterations", "Ratio (≤ 1)", "Outcome"], [[*row, *outcome]])

"""Ice, vessels and rough viscosities in 3D, with "conforming" and the defaults."""

from collections.abc import Iterator

from harness.launcher import Bench
from harness.records import Job, Result
from harness.tables import number, seconds, table, times, verdict

#: For each case: its size, a quick one, and the limit on the cost of an unknown over cavity3d's.
_THIN = {
    **{f"{bed}-{km}": (32, 4, 8) for bed in ("ice", "sliding") for km in (5, 20, 80)},
    "slab": (26, 3, 8),
    "vessel": (80, 20, 8),
}
_ROUGH = {"sinkers": (20, 4, 4), "bingham": (16, 4, 8)}

#: The limit on a thin case's iterations a step.
_ITERATIONS = 30


def _cost(run: Result) -> float:
    return run.seconds / run.velocities


def report(bench: Bench) -> Iterator[str]:
    rows, cube = [], Job("conforming", "cavity3d", bench.size(14, 4))
    for case, (n, quick, limit) in (_THIN | _ROUGH).items():
        job = Job("conforming", case, bench.size(n, quick))
        run, reference = bench.compare(job, cube)
        cost, mean = _cost(run) / _cost(reference), run.iterations / run.steps
        outcome = verdict(cost <= limit, mean <= _ITERATIONS or case in _ROUGH)
        counts = number(run.velocities), number(run.steps), f"{mean:.1f} ({number(run.longest)})"
        spent = (
            run.preconditioner,
            seconds(run),
            number(run.megabytes),
            f"{times(cost)} (≤ {limit})",
        )
        rows.append([job.place, *counts, *spent, number(run.figure, ".6g"), outcome])
    yield f"The cost of an unknown is relative to {cube.place}, which is timed after each case."
    header = ["Case", "Velocity unknowns", "Steps", "Iterations a step (most)", "Preconditioner"]
    yield table([*header, "Seconds", "MB", "Cost", "Figure", "Outcome"], rows)

"""Adaptive refinement against uniform meshes of order 4, and the cost of an estimate."""

import math
from collections.abc import Iterator

from harness.launcher import Bench
from harness.records import Job
from harness.tables import details, number, seconds, table, times, verdict

ERROR, SPEEDUP = 6e-5, 8

#: The relative tolerance for each unit of error. It is 1 / ‖F(Du)‖ = 2.4, and a quarter more
#: since ``adapt`` ends below its tolerance. The verdict checks the true error.
_TOLERANCE = 3.0

#: Each case's size, and its quick one.
_SIZES = {"cavity": (128, 16), "cavity3d": (12, 3)}


def _race(bench: Bench) -> Iterator[str]:
    """Each is set to just reach the error: we by the tolerance, the rival by its mesh."""
    error = 10 * ERROR if bench.quick else ERROR
    job = Job("conforming", "jump", 8, task="adapt", tol=_TOLERANCE * error)
    rival = Job("ngsolve-sv4", "jump", bench.size(31, 6))
    ours, *theirs = bench.compare(job, *filter(bench.can_run, [rival]))
    row = [f"jump, to error {error:.0e}", seconds(ours), rival.label]
    if theirs:
        speedup = theirs[0].seconds / ours.seconds
        outcome = verdict(speedup >= SPEEDUP, ours.error <= error, theirs[0].error <= error)
        row += [seconds(theirs[0]), f"{times(speedup)} faster", outcome]
    else:
        row += ["–", "–", "skipped: no NGSolve"]
    header = ["Case", "All rounds of adapt", "Against", "Seconds", f"Ratio (≥ {SPEEDUP}×)"]
    yield table([*header, "Outcome"], [row])
    yield table(["Round", "Seconds"], [[k, number(v, ".3f")] for k, v in ours.phases.items()])
    yield details(bench.used)


def _estimates(bench: Bench) -> str:
    rows = []
    for case, sizes in _SIZES.items():
        for method in ("conforming", "symmetric", "gradient"):
            job = Job(method, case, bench.size(*sizes), task="estimate")
            phases = bench.measure(job).phases
            estimate, step = (phases.get(name, math.nan) for name in ("estimate", "step"))
            figures = [number(estimate, ".3f"), number(step, ".3f"), times(estimate / step)]
            rows.append([job.place, job.label, *figures, verdict(estimate < step)])
    return table(["Case", "Method", "Estimate", "Median step", "Ratio (< 1×)", "Outcome"], rows)


def report(bench: Bench) -> Iterator[str]:
    yield from _race(bench)
    yield _estimates(bench)

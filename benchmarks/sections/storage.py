"""Saving and loading ten times the unknowns."""

import json
import math
import tempfile
from collections.abc import Iterator
from dataclasses import asdict

from harness.launcher import ANSWER, ROOT, Bench, crashed, median, python
from harness.records import Job, Result
from harness.tables import number, table, times, verdict
from sections.scaling import TIME_LIMIT

#: The meshes with about 0.2 and 2 million unknowns.
_SIZES = {"cavity": (100, 316), "cavity3d": (14, 31)}
_QUICK_SIZES = {"cavity": (12, 38), "cavity3d": (3, 7)}


def _timed(bench: Bench, job: Job) -> Result:
    # The file goes where the reports do, since the temporary folder may be in memory.
    with tempfile.TemporaryDirectory(dir=bench.output.absolute()) as folder:
        arguments = ["-m", "contenders.saved_states", json.dumps(asdict(job)), folder]
        process = python(arguments, job.ranks, ROOT / "benchmarks")
    _, found, answer = process.stdout.rpartition(ANSWER)
    if process.returncode or not found:
        return crashed(process)
    return Result(**json.loads(answer.splitlines()[0]))


def report(bench: Bench) -> Iterator[str]:
    rows = []
    for case, pair in (_QUICK_SIZES if bench.quick else _SIZES).items():
        jobs = [Job("conforming", case, n, r=2.0) for n in pair]
        trials = [[_timed(bench, job) for job in jobs] for _ in range(bench.repeat)]
        small, large = runs = [median(list(repeats)) for repeats in zip(*trials, strict=True)]
        bench.used.update(zip(jobs, runs, strict=True))
        sizes = [number(large.unknowns), number(large.figure)]
        for action in ("save", "load"):
            short, long = (run.phases.get(action, math.nan) for run in runs)
            growth = 10 * small.unknowns / large.unknowns * long / short
            figures = [number(short, ".3f"), number(long, ".3f"), times(growth)]
            rows.append([case, *sizes, action, *figures, verdict(growth <= TIME_LIMIT)])
    yield (
        'A steady state of "conforming", on two ranks. The save waits for the disk, and the load '
        "includes partitioning the mesh. The ratio is scaled to exactly ten times the unknowns."
    )
    seconds = ["Seconds at a tenth", "Seconds", f"Ratio (≤ {TIME_LIMIT}×)"]
    yield table(["Case", "Unknowns", "File (MB)", "Call", *seconds, "Outcome"], rows)

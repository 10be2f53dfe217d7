"""Time to an answer, against the baselines."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from harness.launcher import Bench
from harness.records import Job
from harness.tables import details, number, seconds, table, times, verdict


class Race(NamedTuple):
    """Ours against the fastest of some rivals.

    Attributes:
        speedup: The least ratio of the rival's time to ours.
        error: What each must reach. Each job has the coarsest mesh on which it does.
        lean: Whether ours must also take no more memory.
    """

    ours: Job
    rivals: list[Job]
    speedup: float
    error: float | None = None
    lean: bool = False


RACES = [
    Race(Job("conforming", "smooth3d", 16), [Job("tuned-th", "smooth3d", 16)], 2, error=6.5e-3),
    Race(Job("conforming", "smooth", 125), [Job("tuned-th", "smooth", 126)], 2.5, error=2.6e-5),
    Race(Job("gradient", "cavity", 256), [Job("dolfinx-cr", "cavity", 256)], 6, lean=True),
    Race(Job("gradient", "cavity3d", 24), [Job("dolfinx-cr", "cavity3d", 24)], 12, lean=True),
    Race(
        Job("conforming", "smooth", 125),
        [Job("dolfinx-th", "smooth", 126), Job("ngsolve-th", "smooth", 126)],
        speedup=2,
        error=2.6e-5,
    ),
    Race(Job("conforming", "jump", 108), [Job("ngsolve-sv", "jump", 108)], 6, error=1e-4),
    Race(Job("conforming", "cavity3d", 12), [Job("dolfinx-th", "cavity3d", 12)], 3),
    Race(Job("symmetric", "cavity", 128), [Job("gradient", "cavity", 128)], 1 / 6),
    Race(Job("symmetric", "cavity3d", 16), [Job("gradient", "cavity3d", 16)], 1 / 12),
]


def _shrunk(race: Race) -> Race:
    ours, *rivals = (
        replace(job, n=job.n // (4 if job.case.endswith("3d") else 8))
        for job in (race.ours, *race.rivals)
    )
    return race._replace(ours=ours, rivals=rivals, error=race.error and 100 * race.error)


def _ratio(speedup: float, race: Race) -> str:
    return f"{times(speedup)} faster" if race.speedup >= 1 else f"{times(1 / speedup)} the time"


def _target(race: Race) -> str:
    if race.speedup < 1:
        return f"at most {1 / race.speedup:g}× the time"
    return f"{race.speedup:g}× faster" + (", in no more memory" if race.lean else "")


def _row(bench: Bench, race: Race) -> list[str]:
    case = f"{race.ours.case}, to error {race.error:.1e}" if race.error else race.ours.place
    rivals = [job for job in race.rivals if bench.can_run(job)]
    ours, *theirs = bench.compare(race.ours, *rivals)
    runs = dict(zip(rivals, theirs, strict=True))
    if not runs:
        against, outcome = race.rivals[0].label, "skipped: no NGSolve"
        return [case, race.ours.label, seconds(ours), against, *"–––", _target(race), outcome]
    rival, best = min(runs.items(), key=lambda run: math.inf if run[1].failure else run[1].seconds)
    speedup, memory = best.seconds / ours.seconds, ours.megabytes / best.megabytes
    accurate = race.error is None or all(run.error <= race.error for run in (ours, *runs.values()))
    outcome = verdict(speedup >= race.speedup, memory <= 1 or not race.lean, accurate)
    outcome += "" if accurate else ": error not reached"
    outcome += "" if len(runs) == len(race.rivals) else " (no NGSolve)"
    contest = [race.ours.label, seconds(ours), rival.label, seconds(best)]
    return [case, *contest, _ratio(speedup, race), number(memory, ".2f"), _target(race), outcome]


def report(bench: Bench) -> Iterator[str]:
    header = ["Case", "Ours", "Seconds", "Against", "Seconds", "Ratio", "Memory ratio", "Target"]
    races = map(_shrunk, RACES) if bench.quick else RACES
    yield table([*header, "Outcome"], [_row(bench, race) for race in races])
    yield details(bench.used)
    yield "Our steps include the Newtonian start; those of the baselines do not."

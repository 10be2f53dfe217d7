"""Runs each measurement in processes of its own, so that none inherits memory or caches."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from pathlib import Path

from harness.records import Job, Result

ROOT = Path(__file__).resolve().parents[2]

#: Marks the worker's answer among whatever else the libraries print.
ANSWER = "result: "

#: Longer runs are not repeated.
_REPEAT_BELOW_SECONDS = 60

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

#: A waiting MPICH rank spins. With more ranks than cores it has to sleep.
_OVERSUBSCRIBED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "256",
}


def python(
    arguments: list[str],
    ranks: int | None,
    folder: Path | None = None,
    variables: Mapping[str, str] | None = None,
) -> subprocess.CompletedProcess[str]:
    """Run Python on so many ranks, or without MPI."""
    command, environment = [sys.executable], os.environ | _ONE_THREAD | dict(variables or {})
    if ranks is not None:
        command = ["mpirun", "-n", str(ranks), *command, "-m", "mpi4py"]
        environment |= _OVERSUBSCRIBED if ranks > 2 else {}
    return subprocess.run(
        command + arguments,
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


def crashed(process: subprocess.CompletedProcess[str]) -> Result:
    """Show what a failed process said, and record it."""
    print(process.stdout[-2000:], process.stderr[-4000:], sep="\n", file=sys.stderr)
    return Result(failure=f"The process ended with status {process.returncode}.")


def _launch(job: Job) -> Result:
    arguments = [str(ROOT / "benchmarks" / "worker.py"), json.dumps(asdict(job))]
    process = python(arguments, None if job.library == "ngsolve" else job.ranks)
    _, found, answer = process.stdout.rpartition(ANSWER)
    if process.returncode or not found:
        return crashed(process)
    return Result(**json.loads(answer.splitlines()[0]))


def median(runs: list[Result]) -> Result:
    """The middle run by time, or one that failed: repeats that succeed do not hide it."""
    failures = [run for run in runs if run.failure]
    return failures[0] if failures else sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


@dataclass
class Bench:
    """The settings of a run, and its measurements, which the sections share.

    Attributes:
        output: The folder for the reports.
        quick: Whether to use small sizes.
        repeat: A time is the median of so many.
        scaling_methods: The methods whose scaling is measured.
        used: The measurements that the present section has asked for.
    """

    output: Path
    quick: bool = False
    repeat: int = 1
    scaling_methods: tuple[str, ...] = ("conforming", "gradient")
    used: dict[Job, Result] = field(default_factory=dict)
    _known: dict[tuple[Job, ...], list[Result]] = field(default_factory=dict)

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def can_run(self, job: Job) -> bool:
        return job.library != "ngsolve" or has_ngsolve()

    def measure(self, job: Job) -> Result:
        return self.compare(job)[0]

    def compare(self, *jobs: Job) -> list[Result]:
        """Measure the jobs in turns, so that a drift in the machine's speed meets them alike."""
        if jobs not in self._known:
            self._known[jobs] = self._in_turns(jobs)
        self.used.update(zip(jobs, self._known[jobs], strict=True))
        return self._known[jobs]

    def _in_turns(self, jobs: tuple[Job, ...]) -> list[Result]:
        runs: dict[Job, list[Result]] = {job: [] for job in jobs}
        for _ in range(self.repeat):
            for job, done in runs.items():
                if not done or (job.purpose == "time" and done[0].seconds < _REPEAT_BELOW_SECONDS):
                    print(f"  {job} ... ", end="", flush=True)
                    done.append(_launch(job))
                    print(done[-1].failure or f"{done[-1].seconds:.2f} s", flush=True)
        return [median(runs[job]) for job in jobs]


def has_ngsolve() -> bool:
    return find_spec("ngsolve") is not None

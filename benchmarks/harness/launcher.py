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

#: Longer runs vary little, and are not repeated.
_REPEAT_BELOW_SECONDS = 30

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


@dataclass
class Bench:
    """The settings of a run, and its measurements. Sections share a job that they have in common.

    Attributes:
        output: The folder for the reports.
        quick: Whether to use small sizes.
        repeat: A time is the best of so many.
        scaling_methods: The methods whose scaling is measured.
        used: The measurements that the present section has asked for.
    """

    output: Path
    quick: bool = False
    repeat: int = 1
    scaling_methods: tuple[str, ...] = ("gradient",)
    used: dict[Job, Result] = field(default_factory=dict)
    _known: dict[Job, Result] = field(default_factory=dict)

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def can_run(self, job: Job) -> bool:
        return job.library != "ngsolve" or has_ngsolve()

    def measure(self, job: Job) -> Result:
        if job not in self._known:
            print(f"  {job} ... ", end="", flush=True)
            self._known[job] = result = self._best(job)
            print(result.failure or f"{result.seconds:.2f} s", flush=True)
        self.used[job] = self._known[job]
        return self._known[job]

    def _best(self, job: Job) -> Result:
        runs = [_launch(job)]
        if job.purpose == "time" and runs[0].seconds < _REPEAT_BELOW_SECONDS:
            runs += [_launch(job) for _ in range(self.repeat - 1)]
        # One failure is not hidden by the repeats that succeed.
        return min(runs, key=lambda run: (not run.failure, run.seconds))


def has_ngsolve() -> bool:
    return find_spec("ngsolve") is not None

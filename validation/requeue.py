"""Kill a run at seeded moments, requeue it on other ranks, and compare it with the unbroken one."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import h5py
import meshio
import numpy as np

import prstokes_fenicsx as prs
from cache import Cache
from checks import Check, Table
from flows import on_first_rank, serial_environment

KILLS = 20
_JOB = Path(__file__).with_name("requeued_run.py")
#: The ranks are more than the cores, so those that wait must sleep.
_SLEEPING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
}


def _processes(folder: Path) -> list[int]:
    """Those that run the job in ``folder``. A launcher may give each rank a group of its own."""
    found = []
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            if f"{_JOB}\0{folder}\0".encode() in file.read_bytes():
                found.append(int(file.parent.name))
    return found


def _job(folder: Path, steps: int, ranks: int, kill_at: float | None = None) -> None:
    """Run the job, and kill it once it has been writing for ``kill_at`` of its steps."""
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", _JOB, folder, str(steps)]
    options = {"env": serial_environment(**_SLEEPING), "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options) as job:
        if kill_at is not None:
            clock = [time.perf_counter() for _ in range(int(kill_at) + 1) if job.stdout.readline()]
            if len(clock) <= kill_at:
                raise RuntimeError("The job has ended before its kill.")
            # Writing takes the first part of the time between two of its lines.
            time.sleep(kill_at % 1 * (clock[-1] - clock[-2]) / 2)
            while left := _processes(folder):
                for number in left:
                    with suppress(ProcessLookupError):
                        os.kill(number, signal.SIGKILL)
        job.communicate()
    if kill_at is None and job.returncode:
        raise RuntimeError(f"The job has failed with the status {job.returncode}.")


def _by_place(points: np.ndarray, *fields: np.ndarray) -> np.ndarray:
    """A row for each distinct point, in an order that no partition enters."""
    first = np.unique(points.round(9), axis=0, return_index=True)[1]
    return np.hstack([field[first] / np.abs(field).max() for field in fields])


def _frames(folder: Path) -> tuple[list[float], np.ndarray]:
    """The times of both series, and the velocity and temperature of their frames."""
    times, frames = [], []
    for grid in ElementTree.parse(folder / "run.xdmf").findall(".//Grid/Grid"):
        arrays = []
        for node in "Geometry", "Attribute[@Name='velocity']", "Attribute[@Name='T']":
            file, name = grid.find(f"{node}/DataItem").text.split(":")
            with h5py.File(folder / file) as stored:
                arrays.append(stored[name][:])
        times.append(float(grid.find("Time").get("Value")))
        frames.append(_by_place(*arrays))
    for entry in ElementTree.parse(folder / "run.pvd").iter("DataSet"):
        union = folder / entry.get("file")
        sources = ElementTree.parse(union).iter("Piece")
        pieces = [meshio.read(union.with_name(piece.get("Source"))) for piece in sources]
        arrays = [(p.points, p.point_data["velocity"], p.point_data["T"]) for p in pieces]
        times.append(float(entry.get("timestep")))
        frames.append(_by_place(*map(np.vstack, zip(*arrays, strict=True))))
    return times, np.array(frames)


def _state(folder: Path) -> np.ndarray:
    state = prs.load(folder / "state.h5", MPI.COMM_SELF)
    x = state.fields["T"].function_space.tabulate_dof_coordinates()[:, :2]
    pressure = state.eval(x, "pressure")[:, None]
    return _by_place(x, state.eval(x), pressure, state.fields["T"].x.array[:, None])


def differences(kills: int, ranks: tuple[int, ...] = (1, 2, 3)) -> dict[str, float]:
    """By how much the requeued run ends otherwise than the unbroken one. For one process."""
    random, steps = np.random.default_rng(0), 4 * kills + 2
    with tempfile.TemporaryDirectory() as scratch:
        unbroken, requeued = Path(scratch, "unbroken"), Path(scratch, "requeued")
        _job(unbroken, steps, 1)
        for number in range(kills):
            _job(requeued, steps, ranks[(number + 1) % len(ranks)], random.uniform(1, 4))
        _job(requeued, steps, ranks[(kills + 1) % len(ranks)])
        (times, frames), (found, again) = _frames(unbroken), _frames(requeued)
        alike = len(times) == 2 * steps and found == times
        return {
            "Frames": float(np.abs(again - frames).max()) if alike else np.inf,
            "Last state": float(np.abs(_state(requeued) - _state(unbroken)).max()),
        }


def killed(kills: int) -> dict[str, float]:
    """The same, as a collective call."""
    return on_first_rank(differences, kills)


def requeued(cache: Cache, images: Path) -> list[Table]:
    """The differences, which may be those of the solver's tolerance."""
    row = {name: Check(value, None, 0, 1e-8, ".0e") for name, value in cache(killed, KILLS).items()}
    return [Table("requeued run", "the unbroken run", "Kills", {str(KILLS): row})]

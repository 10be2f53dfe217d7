"""The benchmarks 2D-1 and 2D-3 of Schäfer and Turek (1996), at full size."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "demos"))

import demo_wake as wake
import scaffolding as sc

#: Each figure's published value, and the relative error that it may have. Those in time are
#: John's (2004).
STEADY = {
    "drag": (5.579535, 1e-3),
    "lift": (0.010619, 2e-2),
    "pressure_difference": (0.117520, 5e-3),
}
UNSTEADY = {"largest_drag": (2.95092, 5e-3), "largest_lift": (0.47795, 5e-2)}


def steady(cells: int = 21, comm: MPI.Comm = MPI.COMM_WORLD) -> dict[str, float]:
    """The figures of 2D-1, with ``cells`` along a quarter of the cylinder."""
    return wake.steady(wake.channel_mesh(comm, cells))[1]._asdict()


def unsteady(
    cells: int = 17, dt: float = 0.005, comm: MPI.Comm = MPI.COMM_WORLD
) -> dict[str, float]:
    """The figures of 2D-3 and their times, with the step ``dt`` while vortices form."""
    steps = wake.shedding(wake.channel_mesh(comm, cells), dt)
    time, drag, lift = np.transpose([[flow.time, *forces] for flow, forces in steps])
    return {
        "largest_drag": float(drag.max()),
        "time_of_drag": float(time[drag.argmax()]),
        "largest_lift": float(lift.max()),
        "time_of_lift": float(time[lift.argmax()]),
    }


if __name__ == "__main__":
    for run, published in (steady, STEADY), (unsteady, UNSTEADY):
        for name, value in run().items():
            error = f"{value / published[name][0] - 1:+.3%}" if name in published else ""
            sc.say(f"{name:<20} {value:9.6f} {error}")

"""The random problems as a table of the manual."""

from collections import Counter
from pathlib import Path

from mpi4py import MPI

from cache import Cache
from checks import Check, Table
from random_problems.trials import trial

SEEDS, _BATCH = 1000, 50
#: The most that may end in each way. Errors are flows without a steady state, or beyond multigrid.
_ALLOWED = {"right": SEEDS, "warning": SEEDS, "error": 0.02 * SEEDS - 1, "wrong": 0}
_HEADINGS = {
    "right": "The same answers",
    "warning": "A warning",
    "error": "An error",
    "wrong": "Silently other answers",
}


def outcomes(first: int) -> list[str]:
    """How a batch of seeds ends."""
    kinds = []
    for seed in range(first, first + _BATCH):
        kind, reason = trial(seed, MPI.COMM_WORLD)
        kinds.append(kind)
        if kind in ("error", "wrong") and MPI.COMM_WORLD.rank == 0:
            print(f"Seed {seed}, {kind}: {reason}", flush=True)
    return kinds


def posed_again(cache: Cache, images: Path) -> list[Table]:
    """The count of each outcome."""
    counts = Counter(kind for first in range(0, SEEDS, _BATCH) for kind in cache(outcomes, first))
    row = {_HEADINGS[k]: Check(counts[k], None, 0, most, ".0f") for k, most in _ALLOWED.items()}
    return [Table("random problems", "each problem's plain form", "Problems", {str(SEEDS): row})]

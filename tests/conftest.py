"""Fixtures for a suite that runs on any number of ranks."""

import gc
import itertools
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import pytest


@pytest.fixture
def shared_path():
    """A temporary folder that is the same on all ranks."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


def pytest_addoption(parser):
    parser.addoption(
        "--all-cases",
        action="store_true",
        help="on several ranks too, run every combination of a test's parameters",
    )


def _covering(cases):
    """Some of a test's cases, which together have every value of each of its parameters."""
    values = {
        case: {(name, repr(value)) for name, value in case.callspec.params.items()}
        for case in reversed(cases)  # The last ones have the most dimensions and unknowns.
    }
    missing = set().union(*values.values())
    while missing:
        best = max(values, key=lambda case: len(values[case] & missing))
        missing -= values[best]
        yield best


def pytest_collection_modifyitems(config, items):
    """One rank runs all cases. Several run each test and each parameter, but not each mixture."""
    comm = MPI.COMM_WORLD
    if comm.size == 1 or config.getoption("--all-cases"):
        return
    tests = defaultdict(list)
    for item in items:
        if hasattr(item, "callspec"):
            tests[item.path, item.originalname].append(item)
    spare = {case for cases in tests.values() for case in set(cases) - set(_covering(cases))}
    dropped = comm.bcast([item in spare for item in items])
    config.hook.pytest_deselected(items=list(itertools.compress(items, dropped)))
    items[:] = [item for item, drop in zip(items, dropped, strict=True) if not drop]


def pytest_collection_finish(session):
    """Exempt the imported libraries from the collection after each test, which is then quick."""
    gc.freeze()


def pytest_runtest_teardown(item):
    """Drop the test's parallel objects at the same time on all ranks."""
    gc.collect()
    MPI.COMM_WORLD.barrier()

"""Fixtures for a suite that runs on any number of ranks."""

import gc
import shutil
import tempfile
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


def pytest_collection_finish(session):
    """Exempt the imported libraries from the collection after each test, which is then quick."""
    gc.freeze()


def pytest_runtest_teardown(item):
    """Drop the test's parallel objects at the same time on all ranks."""
    gc.collect()
    MPI.COMM_WORLD.barrier()

"""Every test runs on one rank and under MPI, unless it is marked `serial`."""

import shutil
import signal
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

# A job in the background ignores Ctrl-C, and so would all that it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Seeded and without a database, so that every rank draws the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


@pytest.fixture
def folder():
    """An empty folder, the same on every rank."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp(prefix="hdg-test-") if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)

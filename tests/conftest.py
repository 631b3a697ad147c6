"""Every test runs on one rank and under MPI, unless it is marked `serial`.

Under MPI, a test with many cases runs a fixed third of them, or all with `--every-case`.
"""

import gc
import itertools
import shutil
import signal
import tempfile
import zlib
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
TESTS_BEGUN = itertools.count(1)


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="leave out no case under MPI")


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size == 1:
        return
    items[:] = [item for item in items if not item.get_closest_marker("serial")]
    if not config.getoption("--every-case"):
        cases = {}
        for item in items:
            cases.setdefault(item.nodeid.partition("[")[0], []).append(item)
        kept = {item for each in cases.values() for item in a_third(each)}
        items[:] = [item for item in items if item in kept]


def a_third(cases):
    """The last case, which mostly is one in 3D, and others by a checksum of their names."""
    others = sorted(cases[:-1], key=lambda item: zlib.crc32(item.nodeid.encode()))
    return [cases[-1], *others[: round(len(cases) / 3 - 0.6)]]


@pytest.fixture(autouse=True)
def free_dead_meshes():
    """Each holds some of MPI's 2,000 communicators, and a large heap is seldom collected."""
    if MPI.COMM_WORLD.size == 1 and next(TESTS_BEGUN) % 25 == 0:
        gc.collect()


@pytest.fixture
def folder():
    """An empty folder, the same on every rank."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp(prefix="hdg-test-") if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)

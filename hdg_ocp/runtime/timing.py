"""Seconds per phase."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from hdg_ocp.runtime.parallel import log


class Timer:
    """Adds up the time of named phases, and reports each as progress."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._seconds: dict[str, float] = {}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a block."""
        start = time.perf_counter()
        yield
        seconds = time.perf_counter() - start
        self._seconds[name] = self._seconds.get(name, 0) + seconds
        log(self._comm, f"{name}: {seconds:.2f} s", logging.INFO if seconds >= 5 else logging.DEBUG)

    def collect(self) -> dict[str, float]:
        """The first rank's seconds since the last call."""
        seconds, self._seconds = self._seconds, {}
        return self._comm.bcast(seconds)

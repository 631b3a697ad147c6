"""What the contenders under MPI have in common."""

import json
import resource
import time
from typing import Any

from mpi4py import MPI

COMM = MPI.COMM_WORLD


def now() -> float:
    """The time, once all ranks have come this far."""
    COMM.barrier()
    return time.perf_counter()


def peak_memory() -> dict[str, float]:
    """The peak resident memory so far, in GiB: summed over the ranks, and of the largest."""
    peaks = COMM.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    return {"gib": sum(peaks), "largest_gib": max(peaks)}


def report(**figures: Any) -> None:
    """Print one line of JSON."""
    if COMM.rank == 0:
        print(json.dumps(figures), flush=True)

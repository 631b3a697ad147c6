"""Whether a solve can fit in memory, judged before anything large is made."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from hdg_ocp.errors import InputError

# The dimension of each type of cell, and its number of facets.
CELLS = {"triangle": (2, 3), "quadrilateral": (2, 4), "tetrahedron": (3, 4), "hexahedron": (3, 6)}
VECTORS = 45
# The mesh, the fields and the coarse level, as a factor on the matrices and vectors.
OVERHEAD = 1.45


def estimate(cell_type: str, cells: float, degree: int, direct: bool) -> tuple[float, float]:
    """The trace unknowns of a solve, and the bytes that it takes."""
    dim, sides = CELLS[cell_type]
    facets = cells * sides / 2
    is_simplex = sides == dim + 1
    block = 2 * (math.comb(degree + dim - 1, degree) if is_simplex else (degree + 1) ** (dim - 1))
    floats = OVERHEAD * (2 * (2 * sides - 1) * block + VECTORS)
    if direct:  # The fill of nested dissection.
        floats += block * (2 * math.log2(facets) if dim == 2 else 4 * facets ** (1 / 3))
    return facets * block, 8 * floats * facets * block


def available(comm: MPI.Comm, root: Path = Path("/")) -> float:
    """The bytes that all ranks together can use. ``root`` holds ``proc`` and ``sys``."""
    limit = min(_container_limits(root), default=(math.inf, ""))
    ranks = comm.allgather((MPI.Get_processor_name(), _free(root), limit))
    total = 0.0
    for node in {name for name, _, _ in ranks}:
        free = min(free for name, free, _ in ranks if name == node)
        # Ranks may share one limit or, under a batch system, have one each.
        limits = {limit for name, _, limit in ranks if name == node}
        total += min(free, sum(size for size, _ in limits))
    return total


def check_fits(comm: MPI.Comm, cell_type: str, cells: float, degree: int, direct: bool) -> None:
    """Refuse a solve that cannot fit."""
    unknowns, needed = estimate(cell_type, cells, degree, direct)
    if needed > (free := available(comm)):
        cure = "the method multigrid" if direct else "more memory"
        raise InputError(
            f"{cells:.3g} cells of degree {degree} give {unknowns:.2g} trace unknowns, which need "
            f"about {needed / 2**30:.3g} GiB of memory, but {free / 2**30:.3g} GiB are available. "
            f"Use fewer cells, a lower degree or {cure}; --no-memory-check tries all the same."
        )


def _free(root: Path) -> float:
    with suppress(OSError, ValueError):
        words = (root / "proc/meminfo").read_text().split()
        return 1024 * float(words[words.index("MemAvailable:") + 1])
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _container_limits(root: Path) -> Iterator[tuple[float, str]]:
    """The limits on this process's control groups, of either version, and on their parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            path = root / "sys/fs/cgroup" / mount / folder / file
            with suppress(OSError, ValueError):
                yield float(path.read_text()), str(path)

"""The time to read a mesh and a field, beside meshio's for the file and DOLFINx's for the mesh.

Run `python benchmarks/reading.py [N ...]`. The mesh has 6 N^3 tetrahedra in two tagged regions, and
the field is a velocity on its nodes. Times are CPU seconds on one rank, each measured once.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import mesh

import hdg_ocp as hdg
from hdg_ocp.runtime import compat


def timed(action: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A call's result and its CPU seconds."""
    start = time.process_time()
    return action(*arguments), time.process_time() - start


def sample(n: int) -> meshio.Mesh:
    """The unit cube with its tags and its field."""
    cube = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n)
    points, cells = cube.geometry.x.copy(), compat.geometry_dofmap(cube).astype(np.int64)
    regions = 1 + (points[cells[:, 0], 0] > 0.5).astype(np.int32)
    return meshio.Mesh(points, {"tetra": cells}, {"u": np.sin(points)}, {"region": [regions]})


def build(given: meshio.Mesh) -> mesh.Mesh:
    """DOLFINx's mesh of the same cells, without facets, tags or any check."""
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    return mesh.create_mesh(MPI.COMM_SELF, given.cells[0].data, x=given.points, e=element)


def measure(given: meshio.Mesh, path: Path) -> str:
    """A row of the table."""
    meshio.write(path, given)
    parsed, theirs = timed(meshio.read, path)
    building = timed(build, parsed)[1]
    domain, for_mesh = timed(hdg.read_mesh, path, MPI.COMM_SELF)
    for_field = timed(hdg.read_field, path, domain, "u")[1]
    times = (theirs, building, for_mesh, for_field, (for_mesh + for_field) / (theirs + building))
    return f"| {len(given.cells[0])} | {path.suffix} | " + " | ".join(f"{t:.2f}" for t in times)


if __name__ == "__main__":
    print("| Cells | File | meshio | DOLFINx | `read_mesh` | `read_field` | Ratio |")
    with tempfile.TemporaryDirectory() as folder:
        for n in map(int, sys.argv[1:] or (35, 55)):
            given = sample(n)
            for suffix in (".vtu", ".xdmf"):
                print(measure(given, Path(folder, f"cube{suffix}")), "|", flush=True)

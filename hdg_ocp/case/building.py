"""Building the mesh, the problem and the solver's options of a ``Case``, for the command.

The package's errors are reworded to name the case file's keys in place of Python's arguments.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from hdg_ocp.case import memory
from hdg_ocp.case.binding import Binding
from hdg_ocp.case.reading import ACCURACY, CASE, SOLVER, TIME, Case
from hdg_ocp.case.values import OTHER_CELLS
from hdg_ocp.condensation.layout import MAX_DEGREE
from hdg_ocp.errors import InputError
from hdg_ocp.io.files import errors_prefixed
from hdg_ocp.io.meshes import read_mesh
from hdg_ocp.mesh.domain import Domain
from hdg_ocp.problem.statement import ControlProblem, TransientProblem

CELLS_PER_BLOCK = {"triangle": 2, "quadrilateral": 1, "tetrahedron": 6, "hexahedron": 1}

# The table of a case file that holds each argument of the solver. Those of the problem have none.
TABLES = dict.fromkeys(SOLVER | ACCURACY, "solver") | dict.fromkeys(
    TIME.keys() - CASE.keys(), "time"
)


@contextmanager
def naming_keys(case: Case) -> Iterator[None]:
    """Let an ``InputError`` from the block name the case file, and the key that is at fault."""
    try:
        yield
    except InputError as error:
        message, argument = str(error), error.argument
        if argument is not None:
            key = f"{TABLES[argument]}.{argument}" if argument in TABLES else argument
            key = key.replace("[None]", f'["{OTHER_CELLS}"]')
            if message.startswith(argument):
                message = key + message.removeprefix(argument)
            else:
                message = f"{key}: {message}"
        for place, part in enumerate(case.parameters, start=case.control_count):
            message = message.replace(f"control[{place}]", part.key)
        raise InputError(f"{case.path}: {message}", argument=argument) from error


def build_problem(
    case: Case, comm: MPI.Intracomm = MPI.COMM_WORLD, *, check_memory: bool = True
) -> ControlProblem:
    """Make or read the mesh of a case, and state its problem there."""
    with naming_keys(case):
        domain = _domain(case, comm, check_memory)
        binding = _binding(case, domain)
        unknowns = [binding.parameter(part) for part in case.parameters]
        arguments = {
            key: binding.datum(value, key, on_facets=key == "boundary")
            for key, value in case.problem.items()
        }
        if unknowns:
            controls = arguments.get("control", [])
            arguments["control"] = [
                *(controls if isinstance(controls, list) else [controls]),
                *unknowns,
            ]
        return (TransientProblem if case.in_time else ControlProblem)(domain, **arguments)


def solver_options(case: Case, domain: Domain) -> dict[str, Any]:
    """The arguments of ``Solver`` that a case gives."""
    options, binding = dict(case.solver), _binding(case, domain)
    with naming_keys(case):
        for key in ("tau", "tau_2"):
            if key in options:
                options[key] = binding.datum(options[key], f"solver.{key}", on_facets=True)
    return options


def _binding(case: Case, domain: Domain) -> Binding:
    return Binding(domain, case.path.parent, case.problem.get("duration"), case.start)


def _domain(case: Case, comm: MPI.Intracomm, check_memory: bool) -> Domain:
    def check(cell_type: str, cells: float) -> None:
        # A degree past the limit is the solver's to refuse.
        degree = min(case.solver.get("degree", 1), MAX_DEGREE[cell_type])
        if check_memory:
            memory.check_fits(comm, cell_type, cells, degree, case.solver.get("method") == "direct")

    given = case.domain
    if "file" in given:
        with errors_prefixed("domain.file: "):
            domain = read_mesh(given["file"], comm, tags=given.get("tags", ()))
            topology = domain.mesh.topology
            check(topology.cell_name(), topology.index_map(topology.dim).size_global)
        return domain
    n, cell_type = given["n"], given["cell_type"]
    with errors_prefixed("domain.n: "):
        check(cell_type, CELLS_PER_BLOCK[cell_type] * math.prod(map(float, n)))
    corners = np.array(given["corners"])
    steps = (corners[1] - corners[0]) / n
    if not np.all(steps > np.maximum(1e-12 * np.abs(corners).max(axis=0), 1e-50)) or (
        steps.max() > 1e50
    ):
        raise InputError(
            "domain: these cells are too small or too large for double precision. "
            "Move the corners towards the origin, or use another unit of length."
        )
    create = mesh.create_rectangle if len(n) == 2 else mesh.create_box
    cell = getattr(mesh.CellType, cell_type)
    return Domain(create(comm, list(corners), n, cell, ghost_mode=mesh.GhostMode.none))

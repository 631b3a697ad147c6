"""``save`` and ``load``: a solution in one HDF5 file, which opens on any number of ranks.

The file holds a header in JSON (``schema.py``, ``values.py``) and tables with a row for each node
or cell (``tables.py``). Each rank writes and reads only its own rows. Every chunk has a checksum.

io4dolfinx does not serve. To write on several ranks it needs ADIOS2's Python package or an h5py
built with MPI, which the usual installations lack, and its version 2 does not run on DOLFINx 0.9.
It would also leave the groups that overlap, the header and the checksums to us.
"""

import json
import os
import secrets
from bisect import bisect_left
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.files import require_one_name, require_shared, require_unprotected, writing_to
from hdg_ocp.io.meshes.contents import damaged
from hdg_ocp.io.meshes.hdf5 import dataset, opened
from hdg_ocp.io.meshes.paths import check_file, errors_naming
from hdg_ocp.io.saved.guarded_file import written
from hdg_ocp.io.saved.schema import FORMAT
from hdg_ocp.io.saved.tables import MEMBERS, POINTS, TableReader, TableWriter
from hdg_ocp.io.saved.values import Encoder, decoded
from hdg_ocp.runtime.parallel import collective, parallel_work
from hdg_ocp.runtime.paths import PathLike, as_path
from hdg_ocp.solution.results import Result
from hdg_ocp.solution.sampling import ResultFields
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.version import __version__

HEADER = "hdg_ocp"
CHUNK_BYTES = 2**18


def save(solution: Result | Trajectory, path: PathLike) -> Path:
    """Store a solution with its domain, fields, cost and report, for ``load``.

    All ranks call it. Missing folders are made, and an earlier file is replaced only when the new
    one is complete.

    Args:
        solution: The result of ``solve``, ``solve_state``, ``postprocess`` or ``load``.
        path: The file, on a file system that all ranks share. It is HDF5, whatever its suffix.

    Returns:
        The path to open.

    Raises:
        InputError: If the file cannot be written, as on a full disk. Nothing is left of it, and the
            solution can be saved elsewhere.
    """
    fields = ResultFields(getattr(solution, "last", solution), "save")  # type: ignore[arg-type]
    comm = fields.grid.comm
    with collective(comm):
        file = as_path(path, "save")
        if not file.name or not file.name.isprintable():
            raise InputError(f"save takes the name of a file, not {path!r}.")
    require_one_name(comm, file)
    with parallel_work(comm):
        tables = TableWriter(fields.grid)
        header = {
            "format": FORMAT,
            "written_by": __version__,
            "domain": tables.add_domain(solution.domain if solution.problem else None),
            "solution": Encoder(tables, fields.degree).encoded(solution),
        }
        _write(comm, file, header, tables)
    return file


def _write(comm: MPI.Comm, path: Path, header: dict, writer: TableWriter) -> None:
    """Write the file, rank after rank into a draft, since h5py is seldom built with MPI."""
    draft = path.with_name(f".{comm.bcast(secrets.token_hex(6))}.draft")
    counts = np.array(comm.allgather([len(rows) for rows in writer.tables.values()]))
    try:
        with writing_to(comm, path):
            if comm.rank == 0:
                require_unprotected(path)
                path.parent.mkdir(parents=True, exist_ok=True)
                _create(draft, header, writer.tables, counts.sum(axis=0))
        for turn in range(comm.size):
            with writing_to(comm, path):
                if comm.rank == turn:
                    require_shared(draft)
                    _fill(draft, writer, counts[:turn].sum(axis=0))
        with writing_to(comm, path):
            if comm.rank == 0:
                draft.replace(path)
    finally:
        if comm.rank == 0 and os.path.exists(draft):
            draft.unlink()


def _create(path: Path, header: dict, tables: dict[str, NDArray], totals: NDArray) -> None:
    """Create the file with its header, and with empty tables of ``totals`` rows."""
    with written(path, is_new=True) as (file, _):
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        file.create_dataset(HEADER, data=text, fletcher32=True)
        for (name, rows), total in zip(tables.items(), totals, strict=True):
            row = rows.shape[1:]
            length = min(total, max(CHUNK_BYTES // (rows.itemsize * int(np.prod(row))), 1))
            layout = {"chunks": (length, *row), "fletcher32": True} if total else {}
            file.create_dataset(name, (total, *row), rows.dtype, **layout)


def _fill(path: Path, writer: TableWriter, starts: NDArray) -> None:
    """Write this rank's rows into each table, from the row given in ``starts`` on."""
    with written(path, is_new=False) as (file, check):
        for name, start in zip(writer.tables, starts, strict=True):
            if len(rows := writer.rows(name)):
                file[name][start : start + len(rows)] = rows
                check()


def load(path: PathLike, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Any:
    """Open a solution that ``save`` stored, on any number of ranks. All of them call it.

    Returns:
        A solution of the kind that was saved, for ``write``, ``plot``, ``probe`` and ``start=``.
        Its ``domain`` has the mesh and the groups, and its ``problem`` has nothing else.

    Raises:
        InputError: If the file is damaged, or has a format that this release does not know.
    """
    with collective(comm):
        file = as_path(path, "load")
        with errors_naming(file):
            check_file(file)
            header, tables, first_cell = _read(file, comm)
            reader = TableReader(header["domain"], tables, first_cell)
    with parallel_work(comm), errors_naming(file):
        reader.build_domain(comm)
        try:
            solution = decoded(header["solution"], reader)
        except (TypeError, AttributeError) as error:
            raise damaged(f"its header has a value of the wrong kind ({error})") from error
        if not isinstance(solution, Result | Trajectory):
            raise damaged("its header describes no solution")
        return solution


def _read(path: Path, comm: MPI.Comm) -> tuple[dict, dict[str, NDArray], int]:
    """The header, this rank's share of each table, and the number of its first cell."""

    def share(table: Any) -> slice:
        return slice(len(table) * comm.rank // comm.size, len(table) * (comm.rank + 1) // comm.size)

    with opened(path) as file:
        if HEADER not in file:
            raise InputError("save did not write this file. Other files open with read_field.")
        header = json.loads(dataset(file, HEADER)[...].tobytes())
        if header["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"it has the format {header['format']}, from hdg-ocp {header.get('written_by')}, "
                f"and this release reads only formats up to {FORMAT}. Upgrade hdg-ocp."
            )
        cells, members = share(dataset(file, "cells")), dataset(file, MEMBERS)
        ends = (
            bisect_left(members, end, key=lambda row: row[1]) for end in (cells.start, cells.stop)
        )
        rows = {POINTS: share(dataset(file, POINTS)), MEMBERS: slice(*ends)}
        names = [name for name in file if name != HEADER]
        tables = {name: dataset(file, name)[rows.get(name, cells)] for name in names}
        if ((tables["cells"] < 0) | (tables["cells"] >= len(file[POINTS]))).any():
            raise ValueError("a cell uses a node that is not defined")
    return header, tables, cells.start

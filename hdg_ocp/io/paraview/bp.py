"""Writing a solution for ParaView as a ``.bp`` folder, with DOLFINx's ``VTXWriter`` (ADIOS2).

The folder is written under a hidden name beside its final place, and moved there when complete.
"""

import re
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, io, mesh

from hdg_ocp.condensation.broken import assign
from hdg_ocp.errors import InputError
from hdg_ocp.io.files import require_shared, writing_to
from hdg_ocp.runtime.disk import require_room
from hdg_ocp.solution.sampling import ResultFields, equispaced

# VTX holds one mesh, so the facets get a folder of their own inside that of the cells.
FACETS = "facets.bp"
OWN_FILE = re.compile(r"(data|md|mmd)\.\d+|md\.idx|profiling\.json")
# Bounds on what VTX stores beside the fields: numbers for each node, and bytes for each rank.
MESH_NUMBERS, METADATA_BYTES = 7, 2**15


def write_bp(comm: MPI.Comm, frames: Iterable[tuple[float, ResultFields]], path: Path) -> None:
    """Write the cells' fields to ``path``, and the facets' to ``path / FACETS``."""
    if not dolfinx.common.has_adios2:
        raise InputError(f"'{path}' needs a DOLFINx that was built with ADIOS2. Write a .pvd file.")
    work = path.with_name(f".{path.name}.hdg-draft")
    new, old = work / "new.bp", work / "old.bp"
    try:
        with writing_to(comm, path):
            if comm.rank == 0:
                _tidy(path, work, old)
                _refuse_foreign(path)
                work.mkdir(parents=True)
        # ADIOS2 would leave the other ranks waiting for one that cannot write.
        with writing_to(comm, path):
            require_shared(work)
            (work / f"rank-{comm.rank}").touch()
        _write(comm, frames, path, new)
        with writing_to(comm, path):
            if comm.rank == 0:
                if path.exists():
                    path.rename(old)
                new.rename(path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                _tidy(path, work, old)
    comm.barrier()


def _write(
    comm: MPI.Comm, frames: Iterable[tuple[float, ResultFields]], path: Path, new: Path
) -> None:
    """Write the fields at all times into the folder ``new``. ``path`` is the name for errors."""
    functions: dict[Path, dict[str, fem.Function]] = {new: {}, new / FACETS: {}}
    writers = {}
    with ExitStack() as open_files:
        for t, fields in frames:
            for folder, own in functions.items():
                _fill(own, fields, on_facets=folder != new)
                # If a write fails, ADIOS2 ends the process or leaves the other ranks waiting.
                size = comm.allreduce(_bytes_of_step(own))
                with writing_to(comm, path):
                    if comm.rank == 0:
                        require_room(new.parent, size, start=_largest_file(folder))
                with writing_to(comm, path):
                    try:
                        if own and folder not in writers:
                            writer = io.VTXWriter(comm, folder, [*own.values()], "BP4")
                            writers[folder] = open_files.enter_context(writer)
                        if own:
                            writers[folder].write(t)
                    except (RuntimeError, ValueError) as error:
                        raise OSError(str(error)) from error
        with writing_to(comm, path):
            open_files.close()


def _bytes_of_step(functions: dict[str, fem.Function]) -> int:
    """An upper bound on what this rank adds to a folder in one step. VTX pads vectors to 3D."""
    widths = [3 if function.ufl_shape else 1 for function in functions.values()]
    nodes = max((f.function_space.dofmap.list.size for f in functions.values()), default=0)
    return 8 * nodes * (sum(widths) + MESH_NUMBERS) + METADATA_BYTES


def _largest_file(folder: Path) -> int:
    return max((file.stat().st_size for file in folder.glob("*") if file.is_file()), default=0)


def _fill(functions: dict[str, fem.Function], fields: ResultFields, on_facets: bool) -> None:
    """Set ``functions`` to the fields on the cells or the facets, creating them at the first call.

    They have VTK's equispaced element, on a mesh without the ghost cells that VTX would repeat.
    """
    grid = fields.grid
    msh = grid.facet_mesh if on_facets else grid.mesh
    dim = msh.topology.dim
    owned = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    entities = np.argsort(grid.facet_cells)[owned] if on_facets else owned
    submesh = None if functions else mesh.create_submesh(msh, dim, owned)[0]
    for name, values in fields.at_nodes(entities, on_facets).items():
        if submesh is not None:
            shape = values.shape[2:] if values.shape[2] > 1 else ()
            space = fem.functionspace(submesh, equispaced(msh.basix_cell(), fields.degree, shape))
            functions[name] = fem.Function(space, name=name)
        assign(functions[name], owned, values)


def _refuse_foreign(folder: Path) -> None:
    """Refuse to replace a folder that holds anything but the files of an earlier result."""
    for entry in folder.iterdir() if folder.exists() else ():
        if entry.name == FACETS:
            _refuse_foreign(entry)
        elif not OWN_FILE.fullmatch(entry.name):
            raise InputError(
                f"Writing would delete '{entry}', which is not part of a result. "
                "Move it, or choose another path."
            )


def _tidy(path: Path, work: Path, old: Path) -> None:
    """Remove the draft folder, after putting back an earlier result that was moved aside."""
    if old.exists() and not path.exists():
        old.rename(path)
    if work.exists():
        shutil.rmtree(work)

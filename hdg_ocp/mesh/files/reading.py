"""From a path to a domain."""

import os
from pathlib import Path

from mpi4py import MPI

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Domain
from hdg_ocp.mesh.files.distribution import distribute
from hdg_ocp.mesh.files.gmsh import read_gmsh
from hdg_ocp.mesh.files.serial_mesh import SerialMesh, build_serial_mesh
from hdg_ocp.mesh.files.xdmf import read_xdmf
from hdg_ocp.runtime.parallel import collective, logger

READERS = {
    **dict.fromkeys([".msh", ".msh2", ".msh22", ".msh4", ".msh41"], read_gmsh),
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
}

CURES = {
    ".geo": "this is a Gmsh script, not a mesh. Mesh it with `gmsh -2` or `gmsh -3`, and give "
    "the .msh file.",
    ".h5": "an HDF5 file holds only arrays. Give the .xdmf file that describes them.",
}


def read_mesh(path: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """Read a mesh with its groups of cells and facets.

    Args:
        path: A Gmsh file (``.msh``, version 2.2 or 4.1, ASCII or binary) or an XDMF file.
            Only the first rank opens it.
        comm: The ranks that share the mesh. All of them must call.

    Returns:
        The domain, with the DOLFINx mesh as ``.mesh``.

    Raises:
        InputError: On every rank, if the file holds no mesh that can be solved on.
    """
    whole = None
    with collective(comm):
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"read_mesh takes the path of a file, not a {type(path).__name__}.")
        if comm.rank == 0:
            whole = _read_whole(Path(os.path.expanduser(path)))
    return distribute(whole, comm)


def _read_whole(path: Path) -> SerialMesh:
    try:
        _check_path(path)
        contents = READERS[path.suffix.lower()](path)
        whole = build_serial_mesh(contents)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(
            f"{path}: cannot use {error.filename or 'the file'} ({error.strerror}). "
            "Check the path and its permissions."
        ) from error
    for remark in contents.remarks + whole.remarks:
        logger.warning("%s: %s", path, remark)
    return whole


def _check_path(path: Path) -> None:
    suffix = path.suffix.lower()
    if not path.exists():
        where = "" if path.is_absolute() else f", which is taken from {Path.cwd()}"
        raise InputError(f"there is no such file. Check the path{where}.")
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or a device"
        raise InputError(f"this is {kind}, not a file. Give a .msh or .xdmf file.")
    if suffix in CURES:
        raise InputError(CURES[suffix])
    if suffix not in READERS:
        raise InputError(
            f"the suffix {suffix!r} is unknown. Give a .msh or .xdmf file; "
            "Gmsh and `meshio convert` make these from most other formats."
        )
    if path.stat().st_size == 0:
        raise InputError("the file is empty. Export the mesh again.")

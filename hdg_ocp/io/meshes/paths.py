"""The reader for each suffix of a mesh or field file, and checks and errors that name the path."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import Contents, damaged
from hdg_ocp.io.meshes.formats import (
    abaqus,
    dolfin,
    exodus,
    gmsh,
    med,
    medit,
    netgen,
    through_meshio,
    vtu,
    xdmf,
)
from hdg_ocp.io.meshes.formats.xdmf_fields import xdmf_fields
from hdg_ocp.io.meshes.stored_fields import FieldSteps

EXODUS = [".exo", ".e", ".ex2", ".exii", ".g", ".gen"]
READERS: dict[str, Callable[[Path], Contents]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh22", ".msh4", ".msh41"], gmsh.read_gmsh),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read_xdmf),
    **dict.fromkeys([".vtu", ".pvtu", ".pvd"], vtu.read_vtu),
    **dict.fromkeys([".mesh", ".meshb"], medit.read_medit),
    **dict.fromkeys([".med", ".rmed"], med.read_med),
    **dict.fromkeys(EXODUS, exodus.read_exodus),
    **dict.fromkeys([".bdf", ".nas", ".fem"], through_meshio.read_nastran),
    ".vtk": through_meshio.read_vtk,
    ".xml": dolfin.read_dolfin,
    ".inp": abaqus.read_abaqus,
    ".vol": netgen.read_netgen,
}
FIELD_READERS: dict[str, Callable[[Path], FieldSteps]] = {
    **dict.fromkeys([".xdmf", ".xmf"], xdmf_fields),
    **dict.fromkeys([".vtu", ".pvtu", ".pvd"], vtu.vtu_fields),
    **dict.fromkeys(EXODUS, exodus.exodus_fields),
    ".vtk": through_meshio.vtk_fields,
}
# Files that users often give in place of a mesh, and what to do instead.
NOT_MESHES = {
    ".geo": "this is a Gmsh script, not a mesh. Mesh it with `gmsh -2` or `gmsh -3`, and give "
    "the .msh file.",
    ".h5": "an HDF5 file holds only arrays. Give the .xdmf file that describes them; a saved "
    "solution opens with `load`.",
    ".bp": "ADIOS2's files are not read. Write a .pvd or .xdmf file.",
}


def suffix_of(path: Path) -> str:
    """The suffix that tells the format, in lower case."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Turn any failure in reading a file into an ``InputError`` that begins with its path."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(
            f"{path}: cannot use {error.filename or 'the file'} ({error.strerror}). "
            "Check the path and its permissions."
        ) from error
    except (ValueError, LookupError, OverflowError) as error:
        raise InputError(f"{path}: {damaged(f'{type(error).__name__}: {error}')}") from error


def check_file(path: Path) -> None:
    """Refuse a path at which there is no ordinary file."""
    if not path.exists():
        where = "" if path.is_absolute() else f", which is taken from {Path.cwd()}"
        raise InputError(f"there is no such file. Check the path{where}.")
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or a device"
        raise InputError(f"this is {kind}, not a file. Give the path of a file.")


def check_path(path: Path, suffixes: Collection[str]) -> None:
    """Refuse a path unless it is a file that is not empty and has one of the suffixes."""
    suffix = suffix_of(path)
    if suffix in NOT_MESHES and path.exists():
        raise InputError(NOT_MESHES[suffix])
    check_file(path)
    if suffix not in suffixes:
        raise InputError(
            f"the suffix {suffix!r} is unknown here. Give one of {', '.join(suffixes)}; "
            "Gmsh, ParaView and `meshio convert` make these from most other formats."
        )
    if path.stat().st_size == 0:
        raise InputError("the file is empty. Export it again.")

"""``read_mesh``: a mesh file of any supported format, as a ``Domain`` on all ranks."""

from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.distribution import distribute
from hdg_ocp.io.meshes.paths import READERS, check_path, errors_naming, suffix_of
from hdg_ocp.io.meshes.serial_mesh import SerialMesh, build_serial_mesh
from hdg_ocp.io.meshes.tag_arrays import separate_tag_arrays
from hdg_ocp.io.meshes.tag_files import add_tag_files
from hdg_ocp.mesh.domain import Domain
from hdg_ocp.runtime.parallel import collective, logger
from hdg_ocp.runtime.paths import PathLike, as_path


def read_mesh(
    path: PathLike,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    tags: PathLike | Iterable[PathLike] = (),
) -> Domain:
    """Read a mesh with its groups of cells and facets.

    Args:
        path: A file of Gmsh, XDMF, VTK, DOLFIN XML, MED, Medit, Abaqus, Netgen, Exodus or Nastran.
            Only the first rank opens it. Prisms, pyramids, polygons, polyhedra and mixed cells are
            split into simplices.
        comm: The ranks that share the mesh. All of them must call.
        tags: Further files with tags of its cells or facets. Those that lie beside an XDMF or
            DOLFIN XML file under a usual name, such as ``NAME_boundaries.xdmf``, are found.

    Returns:
        The domain, with the DOLFINx mesh as ``.mesh``.

    Raises:
        InputError: On every rank, if the file holds no mesh that can be solved on.
    """
    serial = None
    with collective(comm):
        file = as_path(path, "read_mesh")
        listed = tags if isinstance(tags, Iterable) and not isinstance(tags, str) else [tags]
        tag_files = [as_path(entry, "tags") for entry in listed]
        if comm.rank == 0:
            serial = _read_serial(file, tag_files)
    return distribute(serial, comm)


def _read_serial(path: Path, tag_files: list[Path]) -> SerialMesh:
    """Parse and check a mesh with its tags on one rank, and log the readers' warnings."""
    with errors_naming(path):
        check_path(path, READERS)
        contents = READERS[suffix_of(path)](path)
        if not len(contents.points):
            raise InputError(
                "the file has no nodes, so no mesh. If it holds tags, read the mesh's file, with "
                "this one as `tags`."
            )
        add_tag_files(contents, path, tag_files)
        separate_tag_arrays(contents)
        serial = build_serial_mesh(contents)
    for warning in dict.fromkeys(contents.warnings):
        logger.warning("%s: %s", path, warning)
    return serial

"""``read_field`` and ``FieldFile``: a field in a file of results, as a DOLFINx function.

If the file has the domain's cells, the values are copied cell by cell. Otherwise the field is built
on the file's own mesh and interpolated.
"""

from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import pieces
from hdg_ocp.io.meshes.contents import Contents, check_nodes
from hdg_ocp.io.meshes.distribution import distribute
from hdg_ocp.io.meshes.matching import FieldDescription, on_same_cells
from hdg_ocp.io.meshes.paths import FIELD_READERS, check_path, errors_naming, suffix_of
from hdg_ocp.io.meshes.planes import in_its_plane
from hdg_ocp.io.meshes.serial_mesh import build_serial_mesh
from hdg_ocp.io.meshes.stored_fields import FieldSteps, Nodes, StoredField
from hdg_ocp.io.meshes.text import normalised_name
from hdg_ocp.mesh.domain import Domain, as_domain
from hdg_ocp.mesh.transfer import transferred
from hdg_ocp.runtime.parallel import collective
from hdg_ocp.runtime.paths import PathLike, as_path


def read_field(
    path: PathLike, domain: Any, name: str | None = None, *, step: int = -1
) -> fem.Function:
    """Read a field from a file of results, for use as any datum. All ranks call it.

    Args:
        path: A file of VTK (``.vtu``, ``.pvtu``, ``.pvd``, ``.vtk``), XDMF or Exodus. Only the
            first rank opens it.
        domain: A ``Domain`` or a DOLFINx mesh. If the file has another mesh, which must cover
            this one, the field is interpolated. For a domain in 2D, that mesh may be a layer of
            solids that is one cell thick.
        name: The field's name. It may be left out if the file has only one.
        step: Its position in a time series, from 0, or from the end if negative.

    Returns:
        A Lagrange function of the file's degree, discontinuous if the file's field may be. On a
        flat mesh, the component across it is dropped if it is zero.
    """
    domain = as_domain(domain)
    return FieldFile(path, domain.mesh.comm).read(domain, name, step)


class FieldFile:
    """A file of results, from which any step of any field can be read. All methods are collective.

    Attributes:
        times: The time of each step, for the name of each field.
    """

    def __init__(self, path: PathLike, comm: MPI.Intracomm = MPI.COMM_WORLD) -> None:
        self.comm, self._series = comm, FieldSteps()
        with collective(comm):
            self.path = as_path(path, "read_field")
            if comm.rank == 0:
                with errors_naming(self.path):
                    check_path(self.path, FIELD_READERS)
                    self._series = FIELD_READERS[suffix_of(self.path)](self.path)
        self.times: dict[str, list[float]] = comm.bcast(
            {name: [step.time for step in steps] for name, steps in self._series.items()}
        )

    def description(self, name: str, tdim: int) -> FieldDescription:
        """The element and shape of a field's last step, for a mesh of dimension ``tdim``."""
        return self._load(name, -1, tdim)[1]

    def read(self, domain: Domain, name: str | None = None, step: int = -1) -> fem.Function:
        """One step of a field as a function on the domain, by default the last. Collective."""
        with collective(self.comm), errors_naming(self.path):
            name = self._chosen(name, step)
        msh, tdim = domain.mesh, domain.mesh.topology.dim
        stored, description = self._load(name, step, tdim)
        dim = description.nodes.points.shape[1]
        if dim == tdim - 1:
            domain.grid.follow_geometry()
        target = msh if dim >= tdim else domain.grid.facet_mesh
        function = on_same_cells(stored, description, target)
        if function is None and dim != tdim:
            raise InputError(
                f"{self.path}: {name!r} lives on cells of dimension {dim}, which are neither the "
                f"cells nor the facets of this mesh of dimension {tdim}. Give the mesh's own file."
            )
        if function is None:
            function = transferred(
                self._on_its_own_mesh(stored, description), domain.grid, f"{self.path}: {name!r}"
            )
        function.name = name
        return function

    def _chosen(self, name: object, step: object) -> str:
        """The name of the field that is meant, once the name and the step are known to exist."""
        known = ", ".join(map(repr, self.times))
        if not self.times:
            raise InputError("the file has no fields. Export it with data on its nodes or cells.")
        if name is None and len(self.times) > 1:
            raise InputError(f"the file has the fields {known}. Give the name of one.")
        chosen = next(iter(self.times)) if name is None else normalised_name(str(name))
        if chosen not in self.times:
            raise InputError(f"the file has no field {name!r}. Choose one of {known}.")
        times = self.times[chosen]
        is_whole = isinstance(step, Integral) and not isinstance(step, bool)
        if not is_whole or step not in range(-len(times), len(times)):
            raise InputError(
                f"{chosen!r} has no step {step!r}. Give a whole number from 0 (the time "
                f"{times[0]:g}) to {len(times) - 1} (the time {times[-1]:g}), or -1 for the last."
            )
        return chosen

    def _load(self, name: str, step: int, tdim: int) -> tuple[StoredField | None, FieldDescription]:
        """One step of a field: its values on the first rank, and its description on all."""
        stored, description = None, None
        with collective(self.comm), errors_naming(self.path):
            if self.comm.rank == 0:
                stored = self._series[name][step].load()
                check_nodes([stored.cells], len(stored.points))
                stored, shape = _adapted(stored, tdim)
                geometry = Nodes.found_in(stored.points, stored.cells)
                description = FieldDescription(
                    stored.nodes, geometry, shape, stored.is_discontinuous
                )
        return stored, self.comm.bcast(description)

    def _on_its_own_mesh(
        self, stored: StoredField | None, description: FieldDescription
    ) -> fem.Function:
        """The field as a function on the file's own mesh, which is built for that purpose."""
        serial = None
        with collective(self.comm), errors_naming(self.path):
            if stored is not None:
                contents = Contents(stored.points, [stored.cells])
                pieces.join(contents)
                pieces.lower_order(contents)
                serial = build_serial_mesh(contents)
        function = on_same_cells(stored, description, distribute(serial, self.comm).mesh)
        if function is None:
            raise InputError(f"{self.path}: its cells do not fit together. Export it again.")
        return function


def _adapted(stored: StoredField, tdim: int) -> tuple[StoredField, tuple[int, ...]]:
    """A field with the coordinates of a mesh of dimension ``tdim``, and its value shape."""
    size = stored.values.shape[2]
    shape = {1: (), 9: (3, 3)}.get(size, (2, 2) if stored.is_tensor and size == 4 else (size,))
    if tdim == 2:
        return in_its_plane(stored, shape)
    points = np.pad(stored.points, ((0, 0), (0, 3 - stored.points.shape[1])))
    return stored._replace(points=points), shape

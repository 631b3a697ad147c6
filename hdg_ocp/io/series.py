"""``read_series``: all time steps of a field in a file, as a datum of a transient problem."""

from typing import Any

import numpy as np
from dolfinx import fem

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.field_reading import FieldFile
from hdg_ocp.mesh.domain import as_domain
from hdg_ocp.problem.time_dependence import Series
from hdg_ocp.runtime.paths import PathLike


def read_series(path: PathLike, domain: Any, name: str | None = None) -> fem.Function:
    """Read all steps of a field, as a datum that is linear in time between them.

    ``path`` is a file of VTK, XDMF or Exodus, ``domain`` a ``Domain`` or a DOLFINx mesh,
    and ``name`` the field's name, as in ``read_field``. A field with one step is
    constant in time.
    """
    domain = as_domain(domain)
    file = FieldFile(path, domain.mesh.comm)
    first = file.read(domain, name, 0)
    times = file.times[first.name]
    if not (np.diff(times) > 0).all():
        raise InputError(f"{file.path}: the times of {first.name!r} must increase, but do not.")
    rows = []
    for step in range(len(times)):
        read = file.read(domain, first.name, step) if step else first
        if read.ufl_element() != first.ufl_element():
            raise InputError(
                f"{file.path}: {first.name!r} has another degree or shape in step {step} than at "
                "first. Export all steps alike."
            )
        rows.append(read.x.array.copy())
    return Series(first, times, rows) if len(times) > 1 else first

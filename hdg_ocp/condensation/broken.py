"""Discontinuous Lagrange spaces, and their functions as arrays with a row per cell."""

from typing import Any

import basix
import basix.ufl
from dolfinx import fem, la, mesh

from hdg_ocp.runtime.arrays import Array


def broken_element(cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """The discontinuous Lagrange element."""
    return basix.ufl.element("Lagrange", cell, degree, shape=shape or None, discontinuous=True)


def nodes(cell: basix.CellType, degree: int) -> Array:
    """The reference points of that element's unknowns."""
    return broken_element(cell, degree).basix_element.points


def broken_space(msh: mesh.Mesh, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    """The discontinuous Lagrange space, on a mesh or its facet mesh."""
    element, shared = broken_element(msh.basix_cell(), degree, shape), shared_parts(msh)
    if ("space", degree, shape) not in shared:
        shared["space", degree, shape] = fem.functionspace(msh, element)._cpp_object
    return fem.FunctionSpace(msh, element, shared["space", degree, shape])


def broken_function(
    msh: mesh.Mesh, degree: int, shape: tuple[int, ...] = (), name: str | None = None
) -> fem.Function:
    """A zero function in that space, of which any number may be kept."""
    space, shared = broken_space(msh, degree, shape), shared_parts(msh)
    if (first := shared.get(("vector", degree, shape))) is None:
        function = fem.Function(space, name=name)
        shared["vector", degree, shape] = function.x._cpp_object
        return function
    function = fem.Function(space, la.Vector(type(first)(first)), name)
    function.x.array[:] = 0
    return function


def shared_parts(msh: mesh.Mesh) -> dict[tuple[Any, ...], Any]:
    """What the spaces and functions of a mesh share.

    MPI has about 2000 communicators, and DOLFINx takes some for each new space and vector, but
    none for a copy. Only C++ objects are kept, since those do not refer back to ``msh``.
    """
    return vars(msh).setdefault("_hdg_shared", {})


def assign(function: fem.Function, cells: Any, values: Array) -> None:
    """Set a broken function in some cells of its mesh, and update its ghosts."""
    dofmap = function.function_space.dofmap
    dofs = dofmap.list[cells]
    function.x.array.reshape(-1, dofmap.bs)[dofs] = values.reshape(*dofs.shape, dofmap.bs)
    function.x.scatter_forward()


def values_of(function: fem.Function, cells: Any) -> Array:
    """A broken function's values in some cells of its mesh, with a row per cell."""
    space = function.function_space
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    return values.reshape(-1, space.element.space_dimension)

"""The broken spaces on the cells and the trace space on the facets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from hdg_ocp.domain import Domain
from hdg_ocp.elimination import Array
from hdg_ocp.errors import InputError
from hdg_ocp.evaluation import assign, broken_element, broken_space, values_of

# Past these degrees, compiling the kernels takes many minutes and gigabytes.
MAX_DEGREE = {"triangle": 10, "quadrilateral": 8, "tetrahedron": 6, "hexahedron": 3}


class Fields(NamedTuple):
    """The three fields of one equation: (q, y, y_hat), (p, z, z_hat), or their test functions."""

    flux: Expr
    value: Expr
    trace: Expr


class Spaces:
    """One space for all cell unknowns and one for all traces.

    The cell space has the components (q, y, p, z), and the trace space (y_hat, z_hat), so that
    the unknowns of a facet form one block. With one equation, both end after the state's.

    Attributes:
        cells: The space of the cell unknowns.
        traces: The space of the traces.
        of_fields: The spaces of one flux, one value and one trace.
        facet_size: The number of unknowns on a facet.
    """

    def __init__(self, domain: Domain, degree: int, equations: int) -> None:
        self.grid = grid = domain.grid
        self.degree, self.equations = degree, equations
        _check_degree(grid.cell_type.name, degree)
        self.facet_size: int = broken_element(grid.facet_type, degree).dim * equations
        self.trace_unknowns: int = grid.facet_map.size_global * self.facet_size
        components = equations * (grid.tdim + 1)
        cell_size = broken_element(grid.cell_type, degree).dim * components
        all_cells = domain.mesh.topology.index_map(grid.tdim).size_global
        self.cell_unknowns: int = all_cells * cell_size
        self._check_size(all_cells)
        self.cells = broken_space(domain.mesh, degree, (components,))
        self.of_fields = (
            broken_space(domain.mesh, degree, (grid.tdim,)),
            broken_space(domain.mesh, degree),
            broken_space(grid.facet_mesh, degree),
        )
        self.traces = broken_space(grid.facet_mesh, degree, (equations,))

    def _check_size(self, all_cells: int) -> None:
        grid = self.grid
        local = max(grid.comm.allgather(grid.num_cells)) * (self.cell_unknowns // all_cells)
        if local > np.iinfo(np.int32).max:
            raise InputError(
                f"A rank would hold {local:.3g} cell unknowns, more than DOLFINx's 32-bit local "
                "indices can count. Use more ranks."
            )
        blocks = (2 * grid.cell_facets.shape[1] - 1) * grid.facet_map.size_local
        entries = max(grid.comm.allgather(blocks)) * self.facet_size**2
        if self.trace_unknowns <= np.iinfo(PETSc.IntType).max < entries:
            raise InputError(
                f"A rank would hold {entries:.3g} matrix entries, more than PETSc's indices can "
                "count. Use more ranks, or a PETSc built with 64-bit indices."
            )
        if self.trace_unknowns > np.iinfo(PETSc.IntType).max:
            raise InputError(
                f"{self.trace_unknowns:.3g} trace unknowns are more than PETSc's indices can "
                "count. Use a PETSc built with 64-bit indices, or a smaller problem."
            )

    def split(self, cells: Expr, traces: Expr) -> list[Fields]:
        """The fields of each equation, from something in each space."""
        d = self.grid.tdim
        return [
            Fields(
                ufl.as_vector([cells[equation * (d + 1) + i] for i in range(d)]),
                cells[equation * (d + 1) + d],
                traces[equation],
            )
            for equation in range(self.equations)
        ]

    def symbols(self) -> tuple[ufl.Coefficient, ufl.Coefficient]:
        """A new placeholder in each space, to be replaced before a form is compiled."""
        return ufl.Coefficient(self.cells), ufl.Coefficient(self.traces)

    def without_fluxes(self, cell_values: Array) -> Array:
        """The entries of y and z among cell unknowns."""
        return cell_values[:, self.grid.tdim :: self.grid.tdim + 1]

    def elimination_order(self) -> np.ndarray:
        """Fluxes first, one component after another: their blocks are the sparsest."""
        components = self.cells.dofmap.bs
        component = np.arange(self.cells.element.space_dimension) % components
        is_value = component % (self.grid.tdim + 1) == self.grid.tdim
        return np.argsort(component + components * is_value, kind="stable")


def _check_degree(cell: str, degree: int) -> None:
    if degree > MAX_DEGREE[cell]:
        raise InputError(
            f"degree {degree} is too high: the limit on a {cell} is {MAX_DEGREE[cell]}. "
            "Refine the mesh instead."
        )


class Iterate:
    """A function in each space, with its values as the local solver sees them."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces, self._grid = spaces, spaces.grid
        self.functions: Sequence[fem.Function] = (
            fem.Function(spaces.cells),
            fem.Function(spaces.traces),
        )

    def get(self) -> tuple[Array, Array]:
        """A copy of the values by cell, and by facet."""
        cells, traces = self.functions
        grid = self._grid
        return values_of(cells, slice(grid.num_cells)), values_of(traces, grid.facet_cells)

    def set(self, cell_values: Array, trace_values: Array) -> None:
        """Take values by cell, and by facet."""
        assign(self.functions[0], slice(self._grid.num_cells), cell_values)
        assign(self.functions[1], self._grid.facet_cells, trace_values)

    def scale_adjoint(self, factor: float) -> None:
        """Multiply the adjoint's fields by a number."""
        for function in self.functions:
            width = function.function_space.dofmap.bs
            function.x.array.reshape(-1, width)[:, width // self._spaces.equations :] *= factor

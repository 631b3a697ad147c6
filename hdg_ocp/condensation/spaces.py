"""The broken spaces on the cells and the trace space on the facets."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from hdg_ocp.condensation.broken import assign, broken_element, broken_space, values_of
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.runtime.arrays import Array

# Past these degrees, compiling the kernels takes many minutes and gigabytes.
MAX_DEGREE = {"triangle": 10, "quadrilateral": 8, "tetrahedron": 6, "hexahedron": 3}


class Spaces:
    """One space for all cell unknowns and one for all traces.

    Each equation has a flux and a value in the cells, and a trace on the facets. Their components
    follow each other equation by equation, so that the unknowns of a facet form one block.

    Args:
        grid: The mesh.
        degree: The polynomial degree.
        names: A name for each equation, by which PETSc's options can address it.

    Attributes:
        cells: The space of the cell unknowns.
        traces: The space of the traces.
        facet_size: The number of unknowns on a facet.
    """

    def __init__(self, grid: Grid, degree: int, names: Sequence[str]) -> None:
        self.grid, self.degree, self.names = grid, degree, tuple(names)
        self.equations = equations = len(names)
        _check_degree(grid.cell_type.name, degree)
        self.facet_size: int = broken_element(grid.facet_type, degree).dim * equations
        self.trace_unknowns: int = grid.facet_map.size_global * self.facet_size
        components = equations * (grid.tdim + 1)
        cell_size = broken_element(grid.cell_type, degree).dim * components
        all_cells = grid.mesh.topology.index_map(grid.tdim).size_global
        self.cell_unknowns: int = all_cells * cell_size
        self._check_size(all_cells)
        self.cells = broken_space(grid.mesh, degree, (components,))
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

    def symbols(self) -> tuple[ufl.Coefficient, ufl.Coefficient]:
        """A new placeholder in each space, to be replaced before a form is compiled."""
        return ufl.Coefficient(self.cells), ufl.Coefficient(self.traces)

    def without_fluxes(self, cell_values: Array) -> Array:
        """The entries of the values among cell unknowns."""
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
        self._grid = spaces.grid
        self.functions: Sequence[fem.Function] = (
            fem.Function(spaces.cells),
            fem.Function(spaces.traces),
        )

    def get(self) -> tuple[Array, Array]:
        """A copy of the values by cell, and by facet."""
        return values_of(self.functions[0], slice(self._grid.num_cells)), self.traces()

    def traces(self) -> Array:
        """A copy of the values by facet."""
        return values_of(self.functions[1], self._grid.facet_cells)

    def set(self, cell_values: Array, trace_values: Array) -> None:
        """Take values by cell, and by facet."""
        assign(self.functions[0], slice(self._grid.num_cells), cell_values)
        assign(self.functions[1], self._grid.facet_cells, trace_values)

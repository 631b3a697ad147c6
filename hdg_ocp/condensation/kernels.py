"""FFCx's kernels for a block form, laid out for the C loop over the cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.runtime import jit
from hdg_ocp.runtime.native import Borrowed, ffi

# Rows and columns of a block system, as in c/interface.h.
CELL, TRACE, LOAD = range(3)

# A 2x2 system by (row, column), with its right-hand side as column LOAD. Zero blocks are left out.
Blocks = dict[tuple[int, int], ufl.Form]


@dataclass(frozen=True)
class Kernel:
    """One compiled integral of one block."""

    row: int
    column: int
    on_sides: bool
    address: int
    module: Any
    active: NDArray[np.uint8] | None
    constants: list[fem.Constant]
    coefficients: list[tuple[fem.Function, int]]
    coefficient_size: int

    def describe(self, grid: Grid, borrowed: Borrowed) -> dict[str, Any]:
        """The ``hdg_kernel``, with the present values of its constants and coefficients."""
        values = [np.ravel(constant.value) for constant in self.constants]
        coefficients = [
            {**_describe_function(grid, function, borrowed), "offset": offset}
            for function, offset in self.coefficients
        ]
        return {
            "tabulate": ffi.cast("hdg_tabulate*", self.address),
            "row": self.row,
            "column": self.column,
            "on_sides": self.on_sides,
            "active": borrowed.pointer(self.active, np.uint8),
            "constants": borrowed.pointer(np.concatenate([*values, [0.0]]), np.float64),
            "coefficients": borrowed.structs("hdg_coefficient", coefficients),
            "num_coefficients": len(coefficients),
        }


def compile_blocks(grid: Grid, blocks: Blocks) -> list[Kernel]:
    """The kernels of all blocks."""
    for block, form in blocks.items():
        _check_is_local(grid, block, form)
    compiled = jit.kernels(grid.comm, list(blocks.values()))
    return [
        kernel
        for (block, form), (ufcx_form, module) in zip(blocks.items(), compiled, strict=True)
        for kernel in _kernels_of(grid, block, form, ufcx_form, module)
    ]


def _check_is_local(grid: Grid, block: tuple[int, int], form: ufl.Form) -> None:
    for integral in form.integrals():
        kind = integral.integral_type()
        if integral.ufl_domain() != grid.mesh.ufl_domain():
            reason = "it integrates over another mesh"
        elif kind == "interior_facet":
            reason = "a dS integral couples neighbouring cells directly, not through their traces"
        elif kind not in ("cell", "exterior_facet"):
            reason = f"it has a {kind} integral"
        elif kind == "cell" and TRACE in block:
            reason = "it has a trace inside a dx integral, where traces have no value"
        else:
            continue
        raise InputError(
            f"The form cannot be condensed: {reason}. Write it with integrals over the cells "
            "(self.dx) and their boundaries (self.ds)."
            + " Or pass condense=False."
            * (kind == "interior_facet")
        )


def _kernels_of(
    grid: Grid, block: tuple[int, int], form: ufl.Form, ufcx_form: Any, module: Any
) -> Iterator[Kernel]:
    positions = [
        ufcx_form.original_coefficient_positions[i] for i in range(ufcx_form.num_coefficients)
    ]
    functions = [form.coefficients()[position] for position in positions]
    sizes = [function.function_space.element.space_dimension for function in functions]
    offsets = np.cumsum([0, *sizes]).tolist()
    for index, kind in enumerate(("cell", "exterior_facet")):
        first, last = ufcx_form.form_integral_offsets[index : index + 2]
        for i in range(first, last):
            integral = ufcx_form.form_integrals[i]
            yield Kernel(
                *block,
                on_sides=kind != "cell",
                address=int(module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64)),
                module=module,
                active=_active(grid, form, kind, ufcx_form.form_integral_ids[i]),
                constants=form.constants(),
                coefficients=[
                    (function, offsets[j])
                    for j, function in enumerate(functions)
                    if integral.enabled_coefficients[j]
                ],
                coefficient_size=offsets[-1],
            )


def integration_entities(kind: str, data: Any, tag: int) -> NDArray[np.int32]:
    """The cells, or the flattened (cell, local facet) pairs, under a tag of a measure's data."""
    if not isinstance(data, list):
        data = fem.forms.get_integration_domains(getattr(fem.IntegralType, kind), data, [tag])
    return np.asarray(dict(data).get(tag, []), dtype=np.int32).ravel()


def _active(grid: Grid, form: ufl.Form, kind: str, tag: int) -> NDArray[np.uint8] | None:
    """The cells or sides that an integral covers; None is all of them."""
    if tag == -1:
        return None if kind == "cell" else grid.on_boundary[grid.cell_facets].astype(np.uint8)
    data = next(i.subdomain_data() for i in form.integrals_by_type(kind) if i.subdomain_id() == tag)
    entities = integration_entities(kind, data, tag)
    if kind == "cell":
        active = np.zeros(grid.num_cells, dtype=np.uint8)
        active[entities[entities < grid.num_cells]] = 1
    else:
        active = np.zeros(grid.cell_facets.shape, dtype=np.uint8)
        cells, facets = entities[::2], entities[1::2]
        owned = cells < grid.num_cells
        active[cells[owned], facets[owned]] = 1
    return None if active.all() else active


def _describe_function(grid: Grid, function: fem.Function, borrowed: Borrowed) -> dict[str, Any]:
    space = function.function_space
    values, dofmap, block_size = function.x.array, space.dofmap.list, space.dofmap.bs
    on_facets = space.mesh.topology.dim < grid.tdim
    if space.element.needs_dof_transformations:
        # Raviart-Thomas and the like: the kernel wants each cell's values in its own orientation.
        values = values.reshape(-1, block_size)[dofmap].ravel()
        orientations = space.mesh.topology.get_cell_permutation_info()
        if orientations.size:
            space.element.Tt_apply(values, orientations, 1)
        dofmap = np.arange(dofmap.size, dtype=np.int32).reshape(dofmap.shape)
    return {
        "values": borrowed.pointer(values, np.float64),
        "dofmap": borrowed.pointer(dofmap, np.int32),
        "nodes": space.element.space_dimension // block_size,
        "block_size": block_size,
        "on_facets": on_facets,
    }

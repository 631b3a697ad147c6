"""The fields of the state and of the adjoint, as components of the two spaces."""

from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from hdg_ocp.runtime.arrays import Array


class Fields(NamedTuple):
    """The three fields of one equation: (q, y, y_hat), (p, z, z_hat), or their test functions."""

    flux: Expr
    value: Expr
    trace: Expr


class Nodal(NamedTuple):
    """One equation's value and trace as arrays, with a row per owned cell and per facet."""

    value: Array
    trace: Array


def nodal(cell_values: Array, traces: Array, equation: int, equations: int, dim: int) -> Nodal:
    """Views of one equation's entries among the unknowns, or the loads, of all."""
    first = (equation + 1) * (dim + 1) - 1
    return Nodal(cell_values[:, first :: equations * (dim + 1)], traces[:, equation::equations])


def split(cells: Expr, traces: Expr) -> list[Fields]:
    """The fields of each equation, from something in each space."""
    width = len(cells) // len(traces)
    return [
        Fields(
            ufl.as_vector([cells[equation * width + i] for i in range(width - 1)]),
            cells[(equation + 1) * width - 1],
            traces[equation],
        )
        for equation in range(len(traces))
    ]

"""The symbol by which users write the state in UFL."""

from typing import Any
from weakref import WeakKeyDictionary

import ufl
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import broken_element
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.mesh.domain import as_domain

_SYMBOLS: "WeakKeyDictionary[Grid, State]" = WeakKeyDictionary()


class State(ufl.Coefficient):
    """The state y in a UFL expression. It has no values, and the solver puts its own in place."""

    def __init__(self, grid: Grid) -> None:
        # UFL would take the second derivatives of a lower degree for zero.
        element = broken_element(grid.cell_type, 2)
        super().__init__(ufl.FunctionSpace(grid.mesh.ufl_domain(), element))


def state(domain: Any) -> ufl.Coefficient:
    """The state y, for UFL expressions on a ``Domain`` or a mesh. On facets it is the trace.

    The coefficients, the source, the boundary's fluxes, a ``Cost`` and ``IntegralBounds`` may
    hold it.
    """
    grid = as_domain(domain).grid
    if grid not in _SYMBOLS:
        _SYMBOLS[grid] = State(grid)
    return _SYMBOLS[grid]


def holds_state(*items: Expr | ufl.Form) -> bool:
    """Whether any of some expressions or forms holds the symbol for the state."""
    return any(extract_type(item, State) for item in items)

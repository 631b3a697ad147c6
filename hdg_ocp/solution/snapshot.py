"""The data that later work on a solution needs, with the values that they had in the solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.mesh.domain import Predicate
from hdg_ocp.problem.conversion import Number, substituted
from hdg_ocp.problem.inputs import Record
from hdg_ocp.problem.parts import Piece
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.solution.controls import ControlResult

# The pairs of an integrand on facets and the metadata of its rule that add up to a flux.
FluxDensity = list[tuple[Expr, dict]]


@dataclass(frozen=True)
class Origin:
    """How a solution was computed, so that its residuals can be taken later.

    Attributes:
        options: Those of the solver.
        inputs: The Constants and Functions of the problem, the options and the forms.
        predicates: Those of the regions, each with whether it picks facets, and its name.
        cell_costs: Each owned cell's share of the cost's integrals.
    """

    options: Mapping[str, Any]
    inputs: Record
    predicates: list[tuple[Predicate, bool, str]]
    cell_costs: Array


@dataclass(frozen=True)
class Snapshot:
    """The data of its problem that a solution keeps.

    Attributes:
        controls: The optimal controls; none if they were given.
        targets: What the state was steered towards.
        diffusion: The diffusion, for postprocessing.
        fluxes: The outward numerical flux, and what the flow carries out.
        sensors: The three coordinates of each sensor.
        origin: How it was computed; None once it has been saved.
        wall_flux: The adjoint's numerical flux where controls set the state, for a later start.
        axisymmetric: Whether integrals have the factor 2 pi r.
        measurements: In a steady problem, the value that each sensor should read.
    """

    controls: list[ControlResult]
    targets: list[Piece]
    diffusion: Expr | None = None
    fluxes: tuple[FluxDensity, FluxDensity] = field(default_factory=lambda: ([], []))
    sensors: Array = field(default_factory=lambda: np.empty((0, 3)))
    origin: Origin | None = None
    wall_flux: fem.Function | None = None
    axisymmetric: bool = False
    measurements: Array = field(default_factory=lambda: np.empty(0))


class Freezer:
    """Copies expressions together with their Constants and Functions, each of those once.

    Args:
        grid: The mesh.
        known: Replacements for some Constants and Functions, which then are not copied.
    """

    def __init__(self, grid: Grid, known: dict[Expr, Expr]) -> None:
        self._grid, self._copies = grid, dict(known)

    def __call__(self, value: Expr) -> Expr:
        """A copy of an expression that later changes of its data leave alone."""
        inputs = [
            terminal
            for terminal in traverse_unique_terminals(value)
            if isinstance(terminal, fem.Constant | fem.Function) and terminal not in self._copies
        ]
        # In the order of their creation, which compiled forms depend on.
        for terminal in sorted(inputs, key=lambda t: t.count()):
            is_function = isinstance(terminal, fem.Function)
            copy = terminal.copy() if is_function else Number(self._grid, terminal.value)
            self._copies[terminal] = copy
        return substituted(value, self._copies)

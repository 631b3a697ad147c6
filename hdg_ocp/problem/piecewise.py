"""Data with a value for each of some parts of the mesh, as one expression.

The time and the memory that this takes must not grow with the product of cells and parts. So all
plain numbers share one function, and all formulas that differ only in their numbers share one
formula, with functions in place of these numbers. Only what is left is chosen by conditionals.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_function
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import refusal
from hdg_ocp.problem.callables import Shape
from hdg_ocp.problem.parameters import Sought
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.time_dependence import Time
from hdg_ocp.runtime.arrays import Array, Indices

# Up to this many pieces, or terms of one kind, are left as they are.
FEW = 8
# A kernel evaluates all different formulas at each point.
MAX_FORMULAS = 500


@dataclass(frozen=True)
class Pieces:
    """A datum with a value for each of some sets of cells, or of facets, that do not overlap.

    Attributes:
        names: The name of each value, for errors.
        values: The values.
        piece_of: For each owned cell, or each facet, the place of its value; -1 stands for zero.
        on_facets: Whether the sets are of facets.
    """

    names: Sequence[str]
    values: Sequence[Datum]
    piece_of: Indices
    on_facets: bool = False

    def function(self, grid: Grid, table: Array) -> fem.Function:
        """The function of degree 0 for a table with a row for each piece."""
        function = broken_function(
            grid.facet_mesh if self.on_facets else grid.mesh, 0, table.shape[1:]
        )
        self.assign(grid, function, table)
        return function

    def assign(self, grid: Grid, function: fem.Function, table: Array) -> None:
        """Give such a function the values of another table."""
        rows = grid.facet_cells if self.on_facets else slice(grid.num_cells)
        assign(function, rows, np.concatenate([table, np.zeros_like(table[:1])])[self.piece_of])


class NumberByPiece:
    """A function that has the value of one number or Constant on each of some pieces."""

    def __init__(self, grid: Grid, pieces: Pieces, places: list[int], numbers: list[Expr]) -> None:
        self._grid, self._pieces, self._places, self._numbers = grid, pieces, places, numbers
        self.function = pieces.function(grid, self._table())

    def _table(self) -> Array:
        table = np.zeros((len(self._pieces.values), *self._numbers[0].ufl_shape))
        table[self._places] = [
            number.value if isinstance(number, fem.Constant) else float(number)
            for number in self._numbers
        ]
        return table

    def refresh(self) -> None:
        """Take the Constants' present values."""
        self._pieces.assign(self._grid, self.function, self._table())


def joined(
    grid: Grid, pieces: Pieces, values: list[Expr], are_plain: list[bool], name: str
) -> tuple[Expr, list[NumberByPiece]]:
    """One expression for all pieces, and its functions that must follow Constants.

    Args:
        grid: The mesh.
        pieces: The datum.
        values: Its values in UFL.
        are_plain: Which of them are plain numbers, which no one can change later.
        name: The datum's name.
    """
    shape = max(value.ufl_shape for value in values)
    # Where some pieces are tensors, a scalar stands for a multiple of the identity.
    identity = np.eye(shape[0]) if len(shape) == 2 else 1.0
    table, alike = np.zeros((len(values), *shape)), defaultdict[Hashable, list[int]](list)
    for index, value in enumerate(values):
        if are_plain[index]:
            table[index] = value.value if value.ufl_shape == shape else identity * value.value
        else:
            alike[_structure(value) if len(values) > FEW else index].append(index)
    if len(alike) > MAX_FORMULAS:
        raise refusal(
            name,
            f"has {len(alike)} different formulas, and the limit is {MAX_FORMULAS}. Numbers, "
            "lambdas and formulas that differ only in their numbers do not count: write them so.",
        )
    choices, labels, followed = [pieces.function(grid, table)], np.zeros(len(values)), []
    for places in alike.values():
        formula, functions = _shared_formula(grid, pieces, places, [values[i] for i in places])
        labels[places] = len(choices)
        choices.append(_of_shape(formula, shape))
        followed += functions
    return _chosen(pieces.function(grid, labels), choices, 0) if alike else choices[0], followed


def _of_shape(value: Expr, shape: Shape) -> Expr:
    return value if value.ufl_shape == shape else value * ufl.Identity(shape[0])


def _chosen(label: Expr, choices: list[Expr], first: int) -> Expr:
    """The choice with a label's number, counted from ``first``, by bisection."""
    if len(choices) == 1:
        return choices[0]
    half = len(choices) // 2
    below, above = (
        _chosen(label, choices[:half], first),
        _chosen(label, choices[half:], first + half),
    )
    return ufl.conditional(ufl.lt(label, first + half - 0.5), below, above)


def _is_number(node: Expr) -> bool:
    is_fixed = not isinstance(node, Time | Sought)
    return is_fixed and isinstance(node, fem.Constant | ufl.classes.RealValue)


def _operands(node: Expr) -> Iterator[tuple[Expr, bool]]:
    """A node's operands, each with whether it must stay. A literal exponent decides the code."""
    for place, operand in enumerate(node.ufl_operands):
        is_exponent = isinstance(node, ufl.classes.Power) and place == 1
        yield operand, is_exponent and isinstance(operand, ufl.classes.RealValue)


def _structure(node: Expr) -> Hashable:
    """A key that is equal for expressions that differ only in their numbers."""
    if _is_number(node):
        return node.ufl_shape
    if not node.ufl_operands:
        return repr(node)
    return type(node), *(
        float(part) if stays else _structure(part) for part, stays in _operands(node)
    )


def _shared_formula(
    grid: Grid, pieces: Pieces, places: list[int], formulas: list[Expr]
) -> tuple[Expr, list[NumberByPiece]]:
    """One formula for some of the same structure, with a function wherever their numbers differ."""
    functions: list[NumberByPiece] = []

    def shared(nodes: list[Any]) -> Expr:
        first = nodes[0]
        if all(node is first for node in nodes):
            return first
        if _is_number(first):
            functions.append(NumberByPiece(grid, pieces, places, nodes))
            return functions[-1].function
        operands = [
            part if stays else shared([node.ufl_operands[place] for node in nodes])
            for place, (part, stays) in enumerate(_operands(first))
        ]
        return first._ufl_expr_reconstruct_(*operands) if operands else first

    return shared(formulas), functions

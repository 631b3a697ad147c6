"""The derivatives of the terms of the Lagrangian by the parameters, derived by UFL.

A *term* F(y, h, z, p) is a number: a stage's equation tested with its multipliers z, or a misfit.
Here y is the state, h the history of a stage in time, and p are the parameters. For a change
(dy, dh, dp), its *variation* is dF = F_y dy + F_h dh + F_p dp. The methods need four things:

    the load of the tangent equation      (F_p dp)_z
    the gradient                          F_p
    the loads of the second adjoint       (dF)_y  and  (dF)_h
    the rest of the Hessian's product     (dF)_p

Each is a linear form, and is compiled when it is first needed.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr

from hdg_ocp.condensation.blocks import CELL, LOAD, TRACE
from hdg_ocp.condensation.broken import assign
from hdg_ocp.condensation.layout import Iterate, Nodal, Unknown
from hdg_ocp.condensation.local_solver import LocalSolver
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.problem.conversion import substituted
from hdg_ocp.problem.parameter_terms import FieldTerm, NumberTerm
from hdg_ocp.problem.parameters import sought_in
from hdg_ocp.problem.time_dependence import varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.derivatives import substitute
from hdg_ocp.scheme.discretisation import Discretisation
from hdg_ocp.scheme.expressions import differentiate, symbol


class Point:
    """The functions at which terms are differentiated, and those that hold the change.

    Attributes:
        state, change, multipliers: y, dy and z.
        history, history_change: h and dh.
        numbers, fields: The terms of the parameters, and of the parameter fields.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation, problem, layout = (
            discretisation,
            discretisation.resolved,
            discretisation.layout,
        )
        self.state, self.change, self.multipliers = (Iterate(layout) for _ in range(3))
        value = layout.unknowns["value"]
        self.history, self.history_change = (value.new_function(layout.grid) for _ in range(2))
        self.numbers = [term for term in problem.parameters if isinstance(term, NumberTerm)]
        self.fields = [term for term in problem.parameters if isinstance(term, FieldTerm)]
        self.number_changes = problem.number(np.zeros(len(self.numbers) or 1))
        self.field_changes = [term.own.copy() for term in self.fields]

    def set_fields(self, iterate: Iterate, fields: Nodal) -> None:
        """Give y, dy or z some values. Those that are left out are zero."""
        values = self.discretisation.layout.zeros()
        for name, view in self.discretisation.layout.views(values).items():
            view[:] = fields.get(name, 0)
        iterate.set(*values)

    def set_parameter_changes(self, changes: dict[Any, Array]) -> None:
        """Take dp, with an array for the term of each parameter."""
        self.number_changes.value[:] = [changes[term].item() for term in self.numbers] or 0
        for term, function in zip(self.fields, self.field_changes, strict=True):
            function.x.array[:] = 0
            assign(function, term.region.rows(self.discretisation.grid), changes[term])


class Sensitivity:
    """The derivatives of one term, at the present values of a point. The methods are collective.

    Args:
        point: The functions.
        term: F, as a form in these functions and in the problem's copies of its parameters.

    Attributes:
        changing: What changes with time in the term.
        sought: The parameters that it holds.
    """

    def __init__(self, point: Point, term: ufl.Form) -> None:
        self._point, self._grid, self._layout = (
            point,
            point.discretisation.grid,
            point.discretisation.layout,
        )
        self.changing, self.sought = varying(term), sought_in(term)
        # UFL differentiates only by functions, so these stand in for the constants meanwhile.
        own = [parameter.own for parameter in point.numbers]
        self._numbers, changes = ([symbol(self._grid, Unknown(0)) for _ in own] for _ in range(2))
        self._constants = dict(zip(self._numbers, own, strict=True))
        self._constants |= {change: point.number_changes[i] for i, change in enumerate(changes)}
        stand_ins = dict(zip(own, self._numbers, strict=True))
        self._term = substitute(expand_derivatives(exact_form(term)), stand_ins)
        self._parameters = [*self._numbers, *(parameter.own for parameter in point.fields)]
        self._parameter_changes = [*changes, *point.field_changes]

    @cached_property
    def _variation(self) -> ufl.Form:
        point = self._point
        variables = [*point.state.functions, point.history, *self._parameters]
        changes = [*point.change.functions, point.history_change, *self._parameter_changes]
        return differentiate(self._term, variables, changes)

    def _derivative(self, form: ufl.Form, function: Expr) -> ufl.Form:
        """The linear form that is a form's derivative by a function."""
        if function not in form.coefficients():
            return ufl.Form([])
        return differentiate(form, [function], [ufl.TestFunction(function.ufl_function_space())])

    def _derivative_by_numbers(self, form: ufl.Form) -> ufl.Form:
        """The linear form with a component in each cell for the derivative by each number."""
        as_vector = symbol(self._grid, Unknown(0, self._point.number_changes.ufl_shape))
        tests, one = (
            ufl.TestFunction(as_vector.ufl_function_space()),
            symbol(self._grid, Unknown(0)),
        )
        # FFCx fails if the branches of a conditional hold different components, so these stay out.
        return ufl.Form([
            part.reconstruct(substituted(part.integrand(), {one: ufl.as_ufl(1)}) * tests[index])
            for index, number in enumerate(self._numbers)
            if number in form.coefficients()
            for part in differentiate(form, [number], [one]).integrals()
        ])  # fmt: skip

    def _assembler(self, *forms: ufl.Form) -> Callable[[], list[Any]]:
        """Assembles a linear form in the cells, one on the facets, or both. A zero gives None."""
        blocks, rows, facets = {}, list[int | None](), self._grid.facet_mesh.ufl_domain()
        for form in forms:
            integrals = [i for i in form.integrals() if extract_arguments(i)]
            rows.append(None)
            if integrals:
                form = substitute(ufl.Form(integrals), self._constants)
                is_on_facets = form.arguments()[0].ufl_function_space().ufl_domain() == facets
                rows[-1] = row = TRACE if is_on_facets else CELL
                blocks[row, LOAD] = form
        local = LocalSolver(self._grid, blocks) if blocks else None

        def assemble() -> list[Any]:
            if local is None:
                return [None] * len(rows)
            arrays = {CELL: local.new_cell_values(), TRACE: local.new_traces()}
            local.eliminate(solution=arrays[CELL], load=arrays[TRACE], loads_only=True)
            return [None if row is None else arrays[row] for row in rows]

        return assemble

    def _by_fields(self, form: ufl.Form, iterate: Iterate) -> Callable[[Nodal, float], None]:
        """Subtracts a multiple of a form's derivative by y or z from a load."""
        assemble, layout = (
            self._assembler(*(self._derivative(form, f) for f in iterate.functions)),
            self._layout,
        )

        def subtract(load: Nodal, factor: float) -> None:
            cells, traces = assemble()
            for name, unknown in layout.unknowns.items():
                if (rows := traces if unknown.on_facets else cells) is not None:
                    load[name] = load[name] - factor * layout.view(rows, name)

        return subtract

    def _by_parameters(self, form: ufl.Form) -> Callable[[dict[Any, Array], float], None]:
        """Adds a multiple of this rank's share of a form's derivative by p to an array for each."""
        point = self._point
        by_numbers = self._assembler(self._derivative_by_numbers(form))
        by_fields = [self._assembler(self._derivative(form, field.own)) for field in point.fields]

        def add(sums: dict[Any, Array], factor: float) -> None:
            if (by_cell := by_numbers()[0]) is not None:
                for term, total in zip(point.numbers, by_cell.sum(axis=0), strict=True):
                    sums[term] += factor * total
            for field, assemble in zip(point.fields, by_fields, strict=True):
                if (rows := assemble()[0]) is not None:
                    sums[field] += factor * rows[field.region.mask]

        return add

    @cached_property
    def subtract_tangent_load(self) -> Callable[[Nodal, float], None]:
        """Subtracts a multiple of (F_p dp)_z from a load."""
        change = differentiate(self._term, self._parameters, self._parameter_changes)
        return self._by_fields(change, self._point.multipliers)

    @cached_property
    def add_gradient(self) -> Callable[[dict[Any, Array], float], None]:
        """Adds a multiple of F_p to an array for each parameter."""
        return self._by_parameters(self._term)

    @cached_property
    def subtract_adjoint_load(self) -> Callable[[Nodal, float], None]:
        """Subtracts a multiple of (dF)_y from a load."""
        return self._by_fields(self._variation, self._point.state)

    @cached_property
    def history_load(self) -> Callable[[], Array | float]:
        """Gives -(dF)_h."""
        assemble = self._assembler(self._derivative(self._variation, self._point.history))
        return lambda: 0.0 if (rows := assemble()[0]) is None else -rows

    @cached_property
    def add_curvature(self) -> Callable[[dict[Any, Array], float], None]:
        """Adds a multiple of (dF)_p to an array for each parameter."""
        return self._by_parameters(self._variation)

"""The discrete optimality system, from a problem and its forms.

    B1(q, y, y_hat; r, w, mu) = (f, w) + <g, mu> + the controls      g: Neumann and Robin data
    B2(p, z, z_hat; r, w, mu) = -(the gradients of the misfits)

Each control is the law of the adjoint. What a control or a target adds is up to its term.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl

from hdg_ocp.condensation.kernels import Blocks
from hdg_ocp.condensation.spaces import Iterate, Spaces
from hdg_ocp.forms import HDGForms
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.problem import checks
from hdg_ocp.problem.fields import Fields, Nodal, nodal, split
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.statement import ControlProblem, check_problem
from hdg_ocp.problem.terms.control import ControlTerm
from hdg_ocp.problem.terms.law_model import LawModel
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, warn
from hdg_ocp.scheme.derivatives import linearise
from hdg_ocp.scheme.operators import Operators, check_arguments
from hdg_ocp.scheme.points import PointMisfits

COST_PARTS = ("misfit", "control", "sparsity")
STATE, ADJOINT = range(2)


class OptimalitySystem:
    """The unknowns and the UFL forms of a problem, which is resolved here once and for all.

    Args:
        problem: The problem.
        degree, tau, tau_2, forms, quadrature_degree: As for ``Solver``.
        held: The arguments of ``hold_controls``, if the controls are given and not optimal.
        with_adjoint: False leaves the state equation alone.

    Attributes:
        resolved: The problem's data and terms.
        operators: B1 and B2.
        points: The misfits that the forms leave out.
        iterate: The unknowns. They hold the adjoint divided by ``balance``.
        balance: sqrt(gamma) at weights of 1, which makes the two coupling terms equal and opposite.
        state, adjoint: The fields of the iterate.
        cell_costs: Each owned cell's share of the integrals in the last ``cost_parts``.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        degree: int = 1,
        tau: Any = None,
        tau_2: Any = None,
        forms: type[HDGForms] = HDGForms,
        quadrature_degree: int | None = None,
        held: tuple[Any, ...] | None = None,
        with_adjoint: bool = True,
    ) -> None:
        check_problem(problem, steady_for="This function")
        check_arguments(degree, forms, quadrature_degree)
        self.problem, self.grid, self.is_optimal = problem, problem.domain.grid, held is None
        self.spaces = Spaces(self.grid, int(degree), ("state", "adjoint")[: 1 + with_adjoint])
        self.resolved = resolved = ResolvedProblem(problem, self.spaces.degree)
        resolved.data.remarks.clear()  # The problem has made these already.
        if held is not None:
            resolved.hold_controls(*held)
        self.operators = Operators(resolved, self.spaces, tau, tau_2, forms, quadrature_degree)
        self.measures = self.operators.measures
        warn(self.grid.comm, resolved.data.remarks)
        self.balance = resolved.number(1)
        self.points = PointMisfits(resolved.targets, self.spaces, self.balance)
        self.iterate, self._checked_x = Iterate(self.spaces), np.empty(0)
        self.state, self.adjoint = self.fields_of(self.iterate)

    def fields_of(self, iterate: Iterate) -> tuple[Fields, Fields]:
        """The state and the adjoint in an iterate. Without an adjoint, that is the state again."""
        fields = split(*iterate.functions)
        return fields[0], Fields(*(self.balance * field for field in fields[-1]))

    def nodal(self, cell_values: Array, traces: Array, equation: int = STATE) -> Nodal:
        """Views of one equation's entries in arrays that are like the iterate's."""
        return nodal(cell_values, traces, equation, self.spaces.equations, self.grid.tdim)

    def adjoint_values(self, cell_values: Array, traces: Array) -> Nodal:
        """The adjoint in such arrays, in its own units."""
        parts = self.nodal(cell_values, traces, ADJOINT)
        return Nodal(*(self.balance.value * part for part in parts))

    def residual(
        self, state_tests: Fields, adjoint_tests: Fields | None, with_models: bool = False
    ) -> ufl.Form:
        """The left-hand sides minus the right-hand sides, at the iterate."""
        problem, measures = self.resolved, self.measures

        form = self.operators.state(self.state, state_tests)
        form -= problem.source * state_tests.value * measures.for_data(problem.everywhere)
        for flux in problem.boundary_fluxes:
            form -= flux.value * state_tests.trace * measures.for_data(flux.region)
        for control in problem.controls:
            law = self.law_models.get(control, control) if with_models else control
            form -= law.load(self.adjoint, state_tests, measures)
            form -= control.channel.load(state_tests, measures)
        if adjoint_tests is not None:
            form += self.operators.adjoint(self.adjoint, adjoint_tests, self.state)
            for target in problem.misfits:
                form += target.gradient(self.state, adjoint_tests, measures)
        return exact_form(form)

    @cached_property
    def law_models(self) -> dict[ControlTerm, LawModel]:
        """What stands in for each law with kinks in a Newton step."""
        models = {term: term.law_model(self.measures) for term in self.resolved.controls}
        return {term: model for term, model in models.items() if model is not None}

    def linearise(self, as_step: bool = False) -> tuple[Blocks, bool]:
        """The blocks of a Newton step, and whether one step is all that it takes.

        That one step starts from zero, unless ``as_step`` asks for the loads at the iterate.
        """
        residual, symbols = self._modelled
        as_step = as_step or bool(self.law_models)
        return linearise(residual, self.iterate.functions, symbols, as_step)

    @cached_property
    def _modelled(self) -> tuple[ufl.Form, tuple[ufl.Coefficient, ...]]:
        symbols = self.spaces.symbols()
        return self.residual(*self.tests(symbols), with_models=True), symbols

    def tests(self, symbols: tuple[ufl.Coefficient, ...]) -> tuple[Fields, Fields | None]:
        """The tests of both equations in a symbol for each space, scaled as in a Newton step."""
        state_tests, *others = split(*symbols)
        return state_tests, Fields(*(test / self.balance for test in others[0])) if others else None

    def forms_are_linear(self) -> bool:
        """Whether B1 and B2 are linear in the fields."""
        if not self.operators.is_changed:
            return True
        symbols = self.spaces.symbols()
        state_tests, *others = split(*symbols)
        form = self.operators.state(self.state, state_tests)
        for tests in others:
            form += self.operators.adjoint(self.adjoint, tests, self.state)
        return linearise(form, self.iterate.functions, symbols)[1]

    def refresh(self) -> None:
        """Take in and check the present values of the data."""
        problem, x = self.resolved, self.grid.mesh.geometry.x
        if is_new := anywhere(self.grid.comm, not np.array_equal(x, self._checked_x)):
            checks.check_cells(self.grid)
            self._checked_x = x.copy()
        problem.refresh()
        self.operators.warn_if_unstable()
        if not self.operators.changes_state:
            problem.check_anchored()
            if is_new:
                warn(self.grid.comm, problem.open_inlets())
        self._rebalance()

    @property
    def gamma(self) -> float:
        """The problem's gamma."""
        return float(self.resolved.gamma.value)

    def _rebalance(self) -> None:
        """Fit the balance to gamma and the weights, and keep the iterate's adjoint."""
        problem, gamma = self.resolved, self.gamma
        cheapest = min(term.weight for term in problem.controls)
        weight = max(term.weight for term in problem.targets) or 1
        balance = np.sqrt(gamma * cheapest * weight)
        # Without a law there is one coupling term, which a tiny gamma would only make huge.
        if self.spaces.equations > 1 and not any(term.follows_law for term in problem.controls):
            balance = max(balance, weight * problem.response())
        if self.spaces.equations > 1 and balance != self.balance.value:
            for function in self.iterate.functions:
                width = function.function_space.dofmap.bs
                function.x.array.reshape(-1, width)[:, width // 2 :] *= self.balance.value / balance
            self.balance.value = balance

    def boundary_values(self) -> Array:
        """The traces that the Dirichlet conditions fix, by facet; zero elsewhere."""
        traces, fixed = (
            np.zeros((self.grid.num_facets, self.spaces.facet_size)),
            self.resolved.fixed,
        )
        traces[fixed, :: self.spaces.equations] = self.resolved.dirichlet_traces()[fixed]
        return traces

    def cost_parts(self, state: Nodal | None = None) -> dict[str, float]:
        """The three terms of the cost at the iterate, whose ``state`` may be at hand."""
        shares = self._cost.by_cell()
        self.cell_costs, sums = shares.sum(axis=1), self.grid.comm.allreduce(shares.sum(axis=0))
        parts = dict(zip(COST_PARTS, sums.tolist(), strict=True))
        state = state or self.nodal(*self.iterate.get())
        for term in self.resolved.terms:
            for name, value in term.cost_sums(state).items():
                parts[name] += value
        return parts

    @cached_property
    def _cost(self) -> Integrals:
        shares = [
            term.cost_integrals(self.state, self.adjoint, self.measures)
            for term in self.resolved.terms
        ]
        parts = [[pair for share in shares for pair in share.get(name, [])] for name in COST_PARTS]
        return Integrals(self.grid, parts)

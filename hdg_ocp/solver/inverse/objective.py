"""The cost as a function of one vector of all unknowns (``optimisation/descent/objective.py``)."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from hdg_ocp.errors import ConvergenceError, InputError
from hdg_ocp.linalg.shared_unknowns import SharedUnknowns
from hdg_ocp.optimisation.limits import LimitsNotMet, scale_multipliers
from hdg_ocp.problem.parameter_terms import NumberTerm, ParameterTerm
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import HistoryStore
from hdg_ocp.scheme.controls import Control, ShapeControl
from hdg_ocp.scheme.quadrature import side_by_side, spans
from hdg_ocp.solver.inverse.blocks import Block, control_block, parameter_block
from hdg_ocp.solver.inverse.sweeps import SensitiveSweeps, Terms
from hdg_ocp.solver.transient.reduced import ScheduledSweeps

# A misfit below this share of that for targets of zero is a fit to six digits, and counts as none.
LEAST_MISFIT = 1e-12
# The cost is uncertain by this share of itself, and the state by the second share of itself.
COST_NOISE, STATE_NOISE = 1e-11, 1e-13


class ReducedObjective:
    """The objective. Its methods are those of the protocol, and those that limits need.

    Args:
        problem: The misfit as a function of the controls' moments.
        terms: The terms that the problem's sweeps differentiate.
        store: Gives room for data that change with time.

    Attributes:
        blocks: That of each control and parameter, in the order of ``control=``.
        is_few: Whether all unknowns are parameters or amplitudes, which the first rank owns.
        misfit, control_costs: The parts of the cost.
        values: The controls' values, by time and point.
        switching: Their switching function at the last ``gradient``.
    """

    def __init__(self, problem: ScheduledSweeps, terms: Terms, store: HistoryStore) -> None:
        assert isinstance(problem.sweeps, SensitiveSweeps)
        self._plain, self._sweeps, self._point = problem, problem.sweeps, terms.point
        self._problem: Any = problem
        self.comm, discretisation = problem.comm, self._sweeps.stages.discretisation
        controls = {control.term: control for control in discretisation.controls}
        self.blocks = blocks = [
            parameter_block(term, discretisation.measures)
            if isinstance(term, ParameterTerm)
            else control_block(controls[term], self._sweeps.steps, store)
            for term in discretisation.resolved.unknowns
        ]
        self._spans, self.block_count = spans(block.numbers.size for block in blocks), len(blocks)
        self._shared = shared = SharedUnknowns(
            self.comm, [(b.numbers.ravel(), b.owned) for b in blocks]
        )
        shared.assemble(sparse.block_diag([block.hessian() for block in blocks]))
        self.price_inverse, self.close, self.block_of = (
            shared.inverse,
            shared.close,
            shared.block_of,
        )
        self.lower = shared.greatest(self._joined("lower"))
        self.upper = np.maximum(-shared.greatest(-self._joined("upper")), self.lower)
        self.sparsity, self.centre = (
            shared.summed(self._joined("sparsity")),
            shared.mean(self._joined("centre")),
        )
        self.is_few = all(isinstance(block.owner, NumberTerm | ShapeControl) for block in blocks)
        self.is_parameter = np.array([isinstance(b.owner, NumberTerm) for b in blocks])[
            self.block_of
        ]
        self.is_quadratic = problem.is_linear and not (
            discretisation.resolved.parameters or problem.limits
        )
        self.x, self.misfit, self.control_costs = self.centre, np.inf, [0.0, 0.0]
        self._gradient: Array | None = None

    def _joined(self, key: str) -> Array:
        return np.concatenate([block.flat(getattr(block, key)) for block in self.blocks])

    def split(self, x: Array) -> Iterator[tuple[Block, Array]]:
        """Each block, with its flat local values for some unknowns."""
        local = self._shared.spread(x)
        return zip(self.blocks, (local[span] for span in self._spans), strict=True)

    def unknowns(self, values: Mapping[Any, Array]) -> Array:
        """The unknowns for each owner's values: those at the nodes, if it is a polynomial."""
        return self._shared.mean(
            np.concatenate([b.flat(b.coefficients(values[b.owner])) for b in self.blocks])
        )

    @property
    def pairs(self) -> int:
        """Half the sweeps so far."""
        return self._plain.pairs

    @property
    def cost(self) -> float:
        """The cost at the iterate."""
        return self.misfit + sum(self.control_costs)

    @property
    def size(self) -> float:
        """The sum of the sizes of the cost's parts, with the least misfit that counts."""
        return abs(self.misfit) + sum(self.control_costs) + LEAST_MISFIT * self._plain.magnitude

    @property
    def noise(self) -> float:
        """By how much the solvers' errors may change the cost."""
        return COST_NOISE * self.size + 2 * STATE_NOISE * (self.size * self._plain.magnitude) ** 0.5

    def price_of_doubling(self) -> float:
        """What it costs to move all unknowns by their own size, or else by 1."""
        change = np.where(self.x == 0, 1, self.x)
        return self.comm.allreduce(sum(b.price(own, 0)[0] for b, own in self.split(change)))

    def goal(self, rtol: float, cost: float) -> float:
        """The excess to reach."""
        return rtol * self.size

    def relative(self, excess: float) -> float:
        """An excess as a share of the cost's size."""
        return excess and excess / max(self.size, excess)

    def failure(self, natural: float) -> LimitsNotMet:
        """The error for limits that are not met. A cost that is not convex gives no proof."""
        return LimitsNotMet(self._plain.limits, 0, is_proven=False)

    @contextmanager
    def moved_to(self, problem: Any) -> Iterator[None]:
        """Be the evaluated objective of the problem with penalties on its limits, for a while."""
        self._problem = problem
        try:
            self.evaluate()
            yield
            self.evaluate()  # Products have overwritten the limits' multipliers.
            self.gradient()
        finally:
            self._problem = self._plain

    def _inputs(self, pairs: list[tuple[Block, Array]]) -> tuple[Array, dict[Any, Array]]:
        """The controls' values by time and point, and the values of each parameter."""
        inputs = {block.owner: block.inputs(own) for block, own in pairs}
        rows = [inputs.pop(control) for control in self._sweeps.controls.parts]
        rows = [own.reshape(len(own), own[0].size) for own in rows]
        values = side_by_side(rows) if rows else np.empty((1, 0))
        parameters = {term: own[0] for term, own in inputs.items()}
        return np.broadcast_to(values, (self._plain.rows, values.shape[1])), parameters

    def _moments(self, values: Array) -> Array:
        controls = self._sweeps.controls
        return controls.moments(values) if controls.parts else values

    def evaluate(self) -> None:
        """Find the cost of the iterate. It raises if the equation has no state."""
        self.misfit, self._gradient, pairs = np.inf, None, list(self.split(self.x))
        self.values, parameters = self._inputs(pairs)
        prices = [block.price(own, block.centre) for block, own in pairs]
        costs = sum(price for price, _ in prices), self.sparsity @ np.abs(self.x)
        self.control_costs = self.comm.allreduce(np.array(costs)).tolist()
        self._price_gradient = np.concatenate([gradient for _, gradient in prices])
        for term, values in parameters.items():
            term.hold(values)
        if parameters:
            self._sweeps.take_parameters()
        self.misfit = self._problem.misfit(self._moments(self.values))

    def move(self, x: Array) -> bool:
        """Let x be the iterate. False if the equation has no state for it, and the cost is inf."""
        self.x = x
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                self.evaluate()
        except (ConvergenceError, InputError):  # Such as a diffusion that is negative.
            return False
        self.misfit = self.misfit if np.isfinite(self.misfit) else np.inf
        return self.misfit < np.inf

    def _backward(self, is_solution: bool) -> tuple[Array, Array]:
        """The switching function of a backward sweep, and the derivative by each local value."""
        controls, derivatives = self._sweeps.controls, dict[Any, Array]()
        if self._problem is self._plain:
            scale_multipliers(self._plain.limits, 0)
        self._problem.switching(
            switching := np.zeros((self._plain.rows, controls.size)), is_solution
        )
        if controls.parts:
            derivatives.update(controls.each(-controls.weights * controls.at_points(switching)))
        derivatives.update(self._sweeps.by_parameter)
        local = []
        for block in self.blocks:
            own = derivatives[block.owner]
            if isinstance(block.owner, Control) and len(block.numbers) == 1:
                own = own.sum(axis=0)  # The two rows of a steady control are the same unknowns.
            local.append(block.from_inputs(own))
        return switching, np.concatenate(local)

    def gradient(self) -> Array:
        """That of the misfit and the price. The adjoint is recorded."""
        if self._gradient is None:
            self.switching, local = self._backward(is_solution=True)
            self._gradient = self._shared.summed(local + self._price_gradient)
        return self._gradient

    def product(self, direction: Array, is_exact: bool) -> Array:
        """The Hessian times a direction, by the tangent equation and the second adjoint."""
        pairs, self._sweeps.is_exact = list(self.split(direction)), is_exact
        values, parameters = self._inputs(pairs)
        self._point.set_parameter_changes(parameters)
        self._problem.linearised(self._moments(values))
        prices = np.concatenate([block.price(own, 0)[1] for block, own in pairs])
        return self._shared.summed(self._backward(is_solution=False)[1] + prices)

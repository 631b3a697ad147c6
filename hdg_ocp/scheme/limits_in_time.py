"""The constraints of a problem in time, on arrays (see ``optimisation/limits.py``).

Limits on the state hold at the ``sample_times`` of each step, where the state is a combination of
the step's stages. Limits on the controls hold at the start of each step too.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type

from hdg_ocp.condensation.layout import Iterate
from hdg_ocp.errors import refusal
from hdg_ocp.mesh.point_values import at_quadrature
from hdg_ocp.optimisation.limits import Limit
from hdg_ocp.problem.constraint_terms import (
    SIGNS,
    BudgetConstraint,
    IntegralConstraint,
    StateConstraint,
)
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import History, HistoryStore
from hdg_ocp.runtime.parallel import anywhere, lowest
from hdg_ocp.scheme.constraints import GAP_SHARE, IntegralOfState, StateAtPoints
from hdg_ocp.scheme.control_rows import Controls
from hdg_ocp.scheme.controls import ShapeControl
from hdg_ocp.scheme.discretisation import Discretisation
from hdg_ocp.scheme.in_time import SAMPLE_SHARES, Steps
from hdg_ocp.scheme.quadrature import RegionRule, spans
from hdg_ocp.scheme.sizes import ProblemSizes

# A budget or a rate, and an integral, may be exceeded by these shares of their sizes.
CONTROL_TOLERANCE, INTEGRAL_TOLERANCE = 1e-8, 1e-7
# The shares of a step at which limits on the controls hold. They are read this far inside the
# step, since they may jump at its ends.
CONTROL_SHARES, INSIDE = np.array([0, *SAMPLE_SHARES]), 1e-8


class LimitInTime(Limit):
    """A limit with a row for each of some times, and the entries of one bound after the other.

    Attributes:
        name: That of the argument that states it.
        times: Those of its rows.
        signs: For each bound, the sign of the excess, quantity - bound, that breaks it.
        by_row: The greatest excess in each row, on this rank.
        sensitivity: How much the quantity changes if the state does so by 1.
    """

    sensitivity, is_kept = 1.0, False

    def __init__(self, comm: Any, name: str, times: Array, keys: list[str], count: int) -> None:
        super().__init__(comm, len(times), len(keys) * count)
        self.name, self.times = name, times
        self.signs = np.array([SIGNS[key] for key in keys])[:, None]
        self.by_row = np.full(len(times), -np.inf)

    def keep(self, store: HistoryStore) -> None:
        """Make room for the entries."""
        super().keep(store)
        self.is_kept = True

    def _take(self, row: int, quantity: Array | float, bounds: Array) -> None:
        """Take the quantity in a row, and its bounds."""
        excess = (self.signs * (quantity - bounds)).ravel()
        self.by_row[row] = excess.max(initial=-np.inf)
        if self.is_kept:
            self.excess[row] = excess
        if row + 1 == len(self.times):
            self.greatest = self.comm.allreduce(float(self.by_row.max()), op=MPI.MAX)

    def _net(self, multipliers: Array) -> Array:
        """The upper bound's multipliers less the lower one's."""
        return (self.signs * multipliers.reshape(len(self.signs), -1)).sum(axis=0)

    def total_multiplier(self) -> float:
        """By how much the cost falls if the limit rises by 1 at all times."""
        own = sum(self._net(self.multipliers[row]).sum() for row in range(self.shape[0]))
        return self.comm.allreduce(self.share * float(own))

    def worst_place(self) -> str:
        """When the excess is greatest, as text."""
        is_steady = hasattr(self, "term") and self.term.equation.duration is None
        return "" if is_steady else f"at the time {self.times[self._worst_row()]:.4g}"

    def _worst_row(self) -> int:
        return int(np.max(self.comm.allgather(self.by_row), axis=0).argmax())


class StateLimit(LimitInTime):
    """A limit on the state, with a row for each of the ``sample_times``.

    Attributes:
        field: The name of the unknown that it reads.
    """

    field = "value"
    _range = _rounding = 0.0

    def observe(self, row: int, values: Array) -> None:
        """Take the field's nodal values at one of the times."""
        raise NotImplementedError

    def change(self, row: int, values: Array) -> Array:
        """The change of a row's excess for a change of the nodal values."""
        raise NotImplementedError

    def gradient(self, row: int, multipliers: Array) -> Array:
        """The transpose of ``change``. For the trace, that is this rank's share of a sum."""
        raise NotImplementedError

    def measure(self, least: float, most: float) -> None:
        """Take the extremes of the state, from which the size and the tolerance follow."""
        self._rounding = 1e-12 * max(abs(least), abs(most)) * self.sensitivity
        size = (most - least) * self.sensitivity
        self.size = size if size > 1e3 * self._rounding else 0.0
        self.allowed = self.allowed_at(self.size)


class PointwiseLimit(StateLimit):
    """Bounds on the state at some points of each cell or facet."""

    def __init__(self, term: StateConstraint, problem: Discretisation, steps: Steps) -> None:
        self.term, self._grid = term, problem.grid
        self._points = points = StateAtPoints(term, problem.layout, problem.measures)
        self.field, self._counted = points.field, term.region.counted(problem.grid)
        self._entities = term.region.entities[self._counted]
        count = len(self._entities) * len(points.basis)
        super().__init__(problem.grid.comm, term.name, steps.sample_times, [*term.bounds], count)
        self._changing, self._length = varying(*term.bounds.values()), len(term.region.mask)
        self._bounds = self._bounds_at(self.times[0])
        self.gap = float(np.clip(GAP_SHARE * term.stated.tolerance, 1e-11, 3e-7))

    def _bounds_at(self, t: float) -> Array:
        follow(self._changing, t)
        bounds = self._points.bounds()[:, self._counted].reshape(len(self.signs), -1)
        if anywhere(self.comm, np.isnan(bounds)):
            raise refusal(self.name, f"has a bound that is NaN at the time {t:g}. Correct it.")
        return bounds

    def allowed_at(self, size: float) -> float:
        """The stated tolerance."""
        return max(self.term.stated.atol or self.term.stated.tolerance * size, self._rounding)

    def _at_points(self, values: Array) -> Array:
        return (values[self._entities] @ self._points.basis.T).ravel()

    def observe(self, row: int, values: Array) -> None:
        """Take the field's nodal values at one of the times."""
        bounds = self._bounds_at(self.times[row]) if self._changing else self._bounds
        self._take(row, self._at_points(values), bounds)

    def change(self, row: int, values: Array) -> Array:
        """The values at the points, with each bound's sign."""
        return (self.signs * self._at_points(values)).ravel()

    def gradient(self, row: int, multipliers: Array) -> Array:
        """A point source for each entry."""
        basis = self._points.basis
        load = np.zeros((self._length, basis.shape[1]))
        load[self._entities] = self._net(multipliers).reshape(-1, len(basis)) @ basis
        return load

    def tightest_bounds(self, t: float) -> Array:
        """The greatest value of the lower bound and the least of the upper, at a time."""
        own = (self.signs * self._bounds_at(t)).min(axis=1, initial=np.inf)
        return self.signs.ravel() * np.min(self.comm.allgather(own), axis=0)

    def worst_place(self) -> str:
        """When and where the excess is greatest, as text."""
        shape = len(self.signs), -1, len(self._points.basis)
        excess = self.excess[self._worst_row()].reshape(*shape[:1], len(self._entities), shape[2])
        middles = self.term.region.midpoints(self._grid)[self._counted]
        near = lowest(self.comm, -excess.max(axis=(0, 2)), middles)[1]
        return ", ".join(filter(None, [super().worst_place(), f"near {near}"]))


class IntegralLimit(StateLimit):
    """Bounds on an integral of the state. All ranks hold its entries.

    Attributes:
        is_curved: Whether ``curvature`` applies: the integrand is nonlinear, and has no gradient.
        forces: By row, the net multiplier with which that is taken.
        bends: By row, its result for the last linearised sweep.
    """

    is_on_all_ranks = True

    def __init__(self, term: IntegralConstraint, problem: Discretisation, steps: Steps) -> None:
        super().__init__(problem.grid.comm, term.name, steps.sample_times, term.keys, 1)
        self.term, self._layout, self._state = term, problem.layout, Iterate(problem.layout)
        fields = problem.fields(*self._state.functions)
        self._integral = IntegralOfState(term, problem.layout, problem.measures, fields)
        self._changing, self.is_linear = varying(term.integrand), self._integral.is_linear
        self._bounds = _limits_at(term, self.times)
        has_gradient = holds_state(*extract_type(term.integrand, ufl.classes.Derivative))
        self.is_curved, self.forces = (
            not (self.is_linear or has_gradient),
            np.zeros(len(self.times)),
        )
        if self.is_curved:
            y, measures = ufl.variable(fields.value), problem.measures
            second = ufl.diff(ufl.diff(term.equation.at_state(term.integrand, y), y), y)
            self._second = at_quadrature(measures.plane, expand_derivatives(second), term.region)
            self._rule = RegionRule(measures, term.region, problem.layout.unknowns["value"].degree)

    def keep(self, store: HistoryStore) -> None:
        """Make room for the entries, and for the integral's gradients."""
        super().keep(store)
        self._is_constant = self.is_linear and not self._changing
        width = self._layout.grid.num_cells * len(self._layout.indices("value"))
        self._gradients = store.new(1 if self._is_constant else len(self.times), width)
        if self.is_curved:
            self._seconds = store.new(len(self.times), self._rule.weights.size)
            self.bends = store.new(len(self.times), width)

    def allowed_at(self, size: float) -> float:
        """A small share of the size."""
        return max(INTEGRAL_TOLERANCE * size, self._rounding)

    def observe(self, row: int, values: Array) -> None:
        """Take the state's nodal values at one of the times."""
        cells, traces = self._layout.zeros()
        self._layout.view(cells, "value")[:] = values
        self._state.set(cells, traces)
        follow(self._changing, self.times[row])
        if not np.isfinite(quantity := self._integral.quantity()):
            raise refusal(
                f"{self.name}.integrand",
                f"is NaN or infinite at the time {self.times[row]:g}. Define it for every state.",
            )
        self._take(row, quantity, self._bounds[row, :, None])
        if self.is_kept and self.is_curved:
            self._seconds[row] = np.nan_to_num(self._second(), posinf=0, neginf=0).ravel()
        if self.is_kept and not (self._is_constant and row > 0):
            self._gradients[row] = (gradient := self._integral.gradient()).ravel()
            own = self.comm.allreduce(float(np.abs(gradient.sum(axis=1)).sum()))
            self.sensitivity = max(own, self.sensitivity if row else 0)

    def change(self, row: int, values: Array) -> Array:
        """The gradient times the values, with each bound's sign."""
        own = self._gradients[0 if self._is_constant else row] @ values.ravel()
        return self.signs.ravel() * self.comm.allreduce(float(own))

    def gradient(self, row: int, multipliers: Array) -> Array:
        """The integral's gradient times the net multiplier."""
        gradient = self._gradients[0 if self._is_constant else row] * self._net(multipliers)
        return gradient.reshape(-1, len(self._layout.indices("value")))

    def take_forces(self) -> None:
        """Keep the present multipliers as those of the Lagrangian's Hessian."""
        self.forces[:] = [self._net(self.multipliers[row])[0] for row in range(len(self.times))]

    def curvature(self, row: int, values: Array) -> Array:
        """The convex part of the integral's Hessian times its force, applied to nodal values."""
        factor = np.maximum(self.forces[row] * self._seconds[row], 0)
        rule, product = self._rule, np.zeros_like(values)
        product[rule.rows] = rule.mass_times(factor.reshape(rule.weights.shape), values[rule.rows])
        return product


class ControlLimit(LimitInTime):
    """Bounds on some sums of the controls' moments, or on their rates. All ranks hold its entries.

    Attributes:
        sums: The sparse matrix that gives these sums from a row of moments.
        in_time: That which gives its rows' quantities from the sums at all the steps' times.
    """

    is_on_all_ranks = True
    sums: Any
    in_time: Any
    _bounds: Array
    _shares: Array
    _change: float  # Roughly by how much the state is to change.

    def allowed_at(self, size: float) -> float:
        """A small share of the limit's own size."""
        return self.allowed

    def summed(self, moments: Array) -> Array:
        """The sums over all ranks, for some rows of moments."""
        return self.comm.allreduce((self._shares * moments) @ self.sums.T)

    def _quantities(self, moments: History) -> Array:
        own = np.array([self.sums @ (self._shares * moments[n]) for n in range(len(moments))])
        return (self.in_time @ self.comm.allreduce(own).ravel()).reshape(len(self.times), -1)

    def observe(self, moments: History) -> None:
        """Take the controls' moments at all the steps' times."""
        self.observe_quantities(quantities := self._quantities(moments))
        # The bounds give no size, since they may be zero or stand for infinity.
        terms = max((self.sums @ np.abs(moments[n])).max() for n in range(len(moments)))
        terms = self.comm.allreduce(terms, op=MPI.MAX) * abs(self.in_time).max()
        own, natural = max(np.abs(quantities).max(), 1e-2 * terms), self.sensitivity * self._change
        self.size, self.allowed = max(own, natural), CONTROL_TOLERANCE * max(own, 1e-2 * natural)

    def observe_quantities(self, quantities: Array) -> None:
        """Take the quantities in all rows."""
        for row, quantity in enumerate(quantities):
            self._take(row, quantity, self._bounds[row])

    def change(self, moments: History) -> Array:
        """The change of the excess for a change of the moments."""
        return (self.signs * self._quantities(moments)[:, None]).reshape(self.shape)

    def subtract_gradient(self, switching: History) -> None:
        """Take the transpose of ``change``, times the multipliers, off a switching function."""
        net = np.array([self._net(self.multipliers[row]) for row in range(len(self.times))])
        for n, prices in enumerate((self.in_time.T @ net.ravel()).reshape(len(switching), -1)):
            switching[n] -= prices @ self.sums


class BudgetLimit(ControlLimit):
    """A budget. Each control that counts has one sum: its integral, or that of its amplitudes."""

    def __init__(
        self, term: BudgetConstraint, controls: Controls, steps: Steps, sizes: ProblemSizes
    ) -> None:
        from scipy import sparse  # Slow to load.

        times = _times_in_steps(steps)
        bounds = _limits_at(term, times.ravel()).reshape(*times.shape, -1)
        # A straight schedule that keeps a constant limit at both ends does so in between.
        chosen = [0, -1] if (bounds == bounds[:, :1]).all() else slice(None)
        times, later = times[:, chosen].ravel(), CONTROL_SHARES[chosen]
        super().__init__(term.equation.grid.comm, term.name, times, term.keys, 1)
        self.term, self._shares, self._change = term, controls.shares, sizes.wanted_change()
        self._bounds = bounds[:, chosen].reshape(len(times), -1, 1)
        counted = [part for part in controls.parts if part.term in term.controls]
        columns = spans(part.rule.size for part in controls.parts)
        sums, factors = np.zeros((len(counted), controls.size)), []
        for row, part in zip(sums, counted, strict=True):
            one = np.linalg.lstsq(part.rule.basis, np.ones(len(part.rule.basis)))[0]
            row[columns[controls.parts.index(part)]] = np.tile(one, len(part.rule.weights))
            factors.append(later * (part.term.stated.schedule == "linear"))
        self.sums, end = sparse.csr_array(sums), np.transpose(factors)
        starts, ends = (sparse.eye_array(len(steps), len(steps) + 1, k=k) for k in (0, 1))
        self.in_time = sparse.csr_array(sparse.kron(starts, 1 - end) + sparse.kron(ends, end))
        self.sensitivity = max(
            sizes.controls[p].measure / sizes.controls[p].effect for p in counted
        )


class RateLimit(ControlLimit):
    """The ``rate`` of a control with shapes. Its sums are the amplitudes."""

    def __init__(
        self, control: ShapeControl, controls: Controls, steps: Steps, sizes: ProblemSizes
    ) -> None:
        from scipy import sparse  # Slow to load.

        term, count, lengths = control.term, control.rule.size, np.diff(steps.times)
        name, comm = f"{term.name}.rate", term.equation.grid.comm
        super().__init__(comm, name, steps.times[:-1], [*SIGNS], count)
        rates = np.array([np.min([*map(term.rates, ts)], axis=0) for ts in _times_in_steps(steps)])
        self._bounds, self._shares = self.signs * rates[:, None], controls.shares
        self._change = sizes.wanted_change()
        own = spans(part.rule.size for part in controls.parts)[controls.parts.index(control)]
        self.sums = sparse.eye_array(count, controls.size, k=own.start, format="csr")
        shape = len(steps), len(steps) + 1
        slopes = sparse.diags_array([-1 / lengths, 1 / lengths], offsets=[0, 1], shape=shape)
        self.in_time = sparse.kron(slopes, sparse.eye_array(count), format="csr")
        self.sensitivity = 1 / (sizes.controls[control].effect * steps.times[-1])


def _times_in_steps(steps: Steps) -> Array:
    """For each step, the times at which limits on the controls are read."""
    shares = np.clip(CONTROL_SHARES, INSIDE, 1 - INSIDE)
    return steps.times[:-1, None] + np.diff(steps.times)[:, None] * shares


def _limits_at(term: BudgetConstraint | IntegralConstraint, times: Array) -> Array:
    """The checked bounds at some times, by time and bound."""
    for t in times:
        term.check(t)
    return np.array([term.limits(t) for t in times])

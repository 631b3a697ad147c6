"""A steady optimality system as Newton's method sees it (``optimisation/conditions.py``)."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdg_ocp.condensation.layout import Iterate, Values
from hdg_ocp.linalg.krylov import Outcome
from hdg_ocp.linalg.residual import Residual
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.optimisation.conditions import Sizes, Step
from hdg_ocp.optimisation.damping import Caution, Damping
from hdg_ocp.optimisation.projections import Inequalities, Lines
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, norm
from hdg_ocp.scheme.constraints import BudgetBounds, PointwiseBounds, ScalarBounds
from hdg_ocp.scheme.controls import Control
from hdg_ocp.scheme.discretisation import ADJOINT, NEGLIGIBLE
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solver.allowances import Allowances
from hdg_ocp.solver.low_rank import BorderedSystem, Change
from hdg_ocp.solver.shared_sensors import LinearSystem
from hdg_ocp.solver.state_newton import defect_correction

# Only a step of more than this relative size can need damping.
LINEAR_ENOUGH = 1e-4


class _Move(NamedTuple):
    """A step's change of the unknowns, its amplitudes and scalar quantities, and its lines."""

    unknowns: Change
    amplitudes: Array
    quantities: Array
    lines: Lines


class SteadyConditions:
    """The conditions of optimality of a steady problem. The methods are those of the protocol.

    Args:
        system: The optimality system, which holds the iterate.
        linear: The linear system of its forms.
        residual: The residual of its forms, or None if all is linear but for the projections.
        record: Takes the outcome of each linear solve, whether that begins a new step, and
            whether it is for a term of low rank.
    """

    _bordered: BorderedSystem
    _left_out: Values | None

    def __init__(
        self,
        system: OptimalitySystem,
        linear: LinearSystem,
        residual: Residual | None,
        record: Callable[[Outcome, bool, bool], None],
    ) -> None:
        self._system, self._linear, self._residual, self._record = system, linear, residual, record
        self._comm, self.is_linear = system.grid.comm, residual is None
        self._models = list(system.prox_models.values())

    def refresh(self, rtol: float) -> None:
        """Take in the present data, for a solve to some tolerance."""
        system, self._rtol = self._system, rtol
        self._constraints = system.constraints if system.is_optimal else []
        controls = [model.projections() for model in self._models]
        self.terms = Inequalities(
            self._comm, controls, [c.projections() for c in self._constraints]
        )
        self._blocks = dict(
            zip([*self._models, *self._constraints], self.terms.blocks, strict=True)
        )
        self._allowances, self._damping, self._caution = Allowances(system), Damping(), Caution()
        self.values = np.zeros(len(self.terms.weights))
        self._assembled: Array | None = None  # The slopes in the matrix.
        self._last_change: Array | None = None
        self._first_load: float | None = None
        self._quantities, self._has_moved = system.quantities(), True
        self._measure()

    def _measure(self) -> None:
        """Take the iterate's values, and what follows from them."""
        self._fields = self._system.iterate.get()
        self._allowances.measure(self._system.layout.view(self._fields[0], "value"))
        self._arguments = self._arguments_at(
            self._fields, self._system.scalar_multipliers(), self._quantities
        )

    def arguments(self) -> Array:
        """The switching functions and the constraints' excess at the iterate."""
        return self._arguments

    def _arguments_at(self, fields: Values, multipliers: Array, quantities: Array) -> Array:
        system, parts = self._system, [np.empty(0)]
        for control, model in system.prox_models.items():
            shift = system.budget_shift(control, multipliers)
            parts.append(model.argument(system.multipliers(fields)) - shift)
        state, scalars = system.layout.views(fields), iter(quantities)
        for part in self._constraints:
            quantity = part.quantity(state) if isinstance(part, PointwiseBounds) else next(scalars)
            parts.append(part.excess(quantity))
        return np.concatenate(parts)

    def solve(self, lines: Lines, rtol: float, is_new: bool = True) -> Step:
        """Assemble the forms with some lines, and solve the bordered system."""
        system = self._system
        self._assemble(lines)
        scalars = system.scalar_constraints
        # A budget's quantity holds the controls as these lines give them.
        quantities = system.quantities(self._controls_for(lines))
        wanted = np.zeros(len(scalars))
        for index, part in enumerate(scalars):
            block = self._blocks[part]
            own = lines.slope[block] * part.excess(quantities[index]) + lines.offset[block]
            wanted[index] = part.net(own) - part.multiplier.value
        self._is_new = is_new
        change, best, accuracy = self._bordered.solve(wanted, rtol, self._rtol, self._left_out)
        cells, traces = (x + dx for x, dx in zip(self._fields, change.fields, strict=True))
        multipliers = system.scalar_multipliers() + change.multipliers
        quantities = quantities + change.quantities
        arguments = self._arguments_at((cells, traces), multipliers, quantities)
        return Step(arguments, accuracy, _Move(change, best, quantities, lines))

    def _controls_for(self, lines: Lines) -> dict[Control, Array]:
        """Each modelled control's values at its points, as some lines give them at the iterate."""
        if not any(isinstance(part, BudgetBounds) for part in self._constraints):
            return {}
        values, models = lines(self._arguments), self._system.prox_models.items()
        return {control: model.summed(values[self._blocks[model]]) for control, model in models}

    def _set(self, lines: Lines) -> None:
        for part, block in self._blocks.items():
            if not isinstance(part, ScalarBounds):
                part.set(lines.slope[block], lines.offset[block])

    def _assemble(self, lines: Lines) -> None:
        """Assemble at the iterate. In a linear system, only changed slopes change the matrix."""
        system, last, self._assembled = self._system, self._assembled, lines.slope
        self._set(lines)
        is_same = last is not None and not anywhere(self._comm, lines.slope != last)
        changed = None
        if last is not None and (self.is_linear or not self._has_moved):
            changed = np.zeros(system.grid.num_cells, dtype=bool)
            for part, block in self._blocks.items():
                if not isinstance(part, ScalarBounds):
                    changed |= part.cells_of(lines.slope[block] != last[block])
        if not (is_same or system.eliminated):
            blocks = [self._blocks[p] for p in self._constraints if isinstance(p, PointwiseBounds)]
            total = sum(self.terms.weights[block] @ lines.slope[block] for block in blocks)
            system.rescale_adjoint(self._comm.allreduce(float(total)))
            self._fields = system.iterate.get()
        self._left_out = None
        if self._caution.is_convexified:
            # The equation's second derivative comes with the adjoint, in which all is linear.
            self._left_out = adjoint = system.adjoint_part(self._fields)
            system.iterate.set(*(x - z for x, z in zip(self._fields, adjoint, strict=True)))
        self._linear.assemble(None, changed)
        if self._left_out is not None:
            system.iterate.set(*self._fields)
        if self._first_load is None:
            self._first_load = self._linear.load_size(system.flux_weight)
        if not is_same or changed is None:
            self._bordered = self._new_border(lines.slope)
        self._has_moved = False

    def _new_border(self, slope: Array) -> BorderedSystem:
        system, models = self._system, self._system.prox_models.items()
        slopes: dict[Control, Array] = {c: m.summed(slope[self._blocks[m]]) for c, m in models}
        stiffness = np.array([slope[self._blocks[p]].sum() for p in system.scalar_constraints])
        is_stiff = anywhere(self._comm, slope[~self.terms.is_control] > 0)
        return BorderedSystem(system, self._linear, slopes, stiffness, is_stiff, self._take_outcome)

    def _take_outcome(self, outcome: Outcome, is_low_rank: bool) -> None:
        self._record(outcome, self._is_new and not is_low_rank, is_low_rank)

    def advance(self, step: Step, length: float) -> float:
        """Move the iterate along a step, which is damped if the system is nonlinear."""
        system, (change, best, quantities, lines) = self._system, step.change
        amplitudes, multipliers = system.shapes.held(), system.scalar_multipliers()

        def move(length: float) -> None:
            pairs = zip(self._fields, change.fields, strict=True)
            system.iterate.set(*(x + length * dx for x, dx in pairs))
            system.shapes.hold(best if length == 1 else amplitudes + length * change.amplitudes)
            system.set_scalar_multipliers(multipliers + length * change.multipliers)

        if self._residual is None or self.relative_size(step) <= LINEAR_ENOUGH:
            move(length)
            self._caution.after_step(0, 1)
        else:
            self._set(lines)
            length = self._damped(self._residual, change, length, move)
        self._quantities += length * (quantities - self._quantities)
        if not self.is_linear:
            is_budget = [isinstance(part, BudgetBounds) for part in system.scalar_constraints]
            self._quantities = np.where(is_budget, self._quantities, system.quantities())
        self.values = self.values + length * (lines(step.arguments) - self.values)
        self._has_moved = True
        self._measure()
        return length

    def _damped(
        self, residual: Residual, change: Change, length: float, move: Callable[[float], None]
    ) -> float:
        system, before = self._system, residual()
        dy, last = system.layout.view(change.fields[0], "value"), self._last_change
        cosine, self._last_change = 1.0, dy
        if last is not None and (sizes := norm(self._comm, dy) * norm(self._comm, last)) > 0:
            cosine = self._comm.allreduce(float(np.vdot(dy, last))) / sizes
        self._caution.before_step(cosine)

        def correction(length: float) -> float:
            move(length)
            found = defect_correction(system, self._linear, residual, None, before, length, 1e-2)
            if found is None:
                return np.nan
            self._record(found[1], False, False)
            return system.state_norm(found[0][0])

        variation = self._variation()
        size = max(system.state_norm(change.fields[0]), LINEAR_ENOUGH * variation)
        wanted = min(length, self._caution.longest)
        length = self._damping(size, wanted, correction)
        self._caution.after_step(size / max(size, variation) if size else 0, length / wanted)
        return length

    @cached_property
    def _curvature(self) -> tuple[Iterate, Integrals]:
        step = Iterate(self._system.layout)
        return step, Integrals(self._system.grid, [self._system.curvature(step)])

    def curvature(self, step: Step) -> float:
        """That of the misfit, the amplitudes' cost and the controls without a model."""
        system, change, (iterate, integral) = self._system, step.change.unknowns, self._curvature
        iterate.set(*change.fields)
        total = float(integral()[0])
        if system.sensor_terms is not None:
            total += system.sensor_terms.curvature(change.fields[0])
        if system.shapes.size:
            total += float(np.sum(system.shapes.prox(0).tikhonov * change.amplitudes**2))
        return total

    def _variation(self) -> float:
        return self._system.variation(self._fields[0])

    def relative_size(self, step: Step) -> float:
        """The greatest relative change of the state, the adjoint and the amplitudes."""
        system, change = self._system, step.change.unknowns
        adjoint, dz = (
            norm(self._comm, system.layout.view(cells, "value", ADJOINT))
            for cells in (self._fields[0], change.fields[0])
        )
        # The state's rounding drives the adjoint, however small that is.
        noise = NEGLIGIBLE * system.state_norm(self._fields[0])
        pairs = [(system.state_norm(change.fields[0]), self._variation())]
        pairs.append((max(dz - noise, 0), adjoint))
        if system.shapes.size:
            roots = np.sqrt(system.shapes.prox(0).tikhonov)
            da, a = (np.linalg.norm(roots * v) for v in (change.amplitudes, system.shapes.held()))
            pairs.append((da, a + self.negligible_control()))
        return max(part / max(part, whole) if part else 0.0 for part, whole in pairs)

    def negligible_control(self) -> float:
        """The norm of a control that moves the state by a negligible share of its size."""
        sizes = self._system.sizes.controls.values()
        return NEGLIGIBLE * self._allowances.magnitude * min(s.price**0.5 / s.effect for s in sizes)

    def cost(self) -> float:
        """The cost's size at the iterate, but no less than what rounding leaves uncertain."""
        self._set(Lines(0 * self.values, self.values))
        least = self._system.sizes.weight * (NEGLIGIBLE * self._allowances.magnitude) ** 2
        return sum(map(abs, self._system.cost_parts(self._fields).values())) + least or 1.0

    def allowed_excess(self) -> Array:
        """For each constraint, its tolerance in its own unit."""
        return self._allowances.allowed_excess()

    def gap_tolerance(self) -> float:
        """A small share of the tightest tolerance."""
        return self._allowances.gap_tolerance()

    def sizes(self, excess: Array) -> Sizes:
        """The sizes from ``scheme/sizes.py``."""
        return self._allowances.sizes(excess, self.cost())

    def keep_multipliers(self) -> None:
        """Hand the bounds on the state their multipliers."""
        # Far from its limit, a multiplier is only what the barrier has left.
        is_near = self._arguments > -100 * self.terms.of_constraints(self.allowed_excess())
        values = np.where(is_near, np.maximum(self.values, 0), 0)
        for part in self._constraints:
            if isinstance(part, PointwiseBounds):
                part.multipliers = values[self._blocks[part]]

    def finish(self, lines: Lines, is_by_values: bool) -> float:
        """Leave the solution in the system, and return its relative residual.

        Args:
            lines: Those that hold at the iterate.
            is_by_values: Whether the controls are the lines' values, and not their projections.
        """
        system, terms, residual = self._system, self.terms, 0.0
        self._caution = Caution()
        if self._first_load:
            self._assemble(lines)
            residual = self._linear.load_size(system.flux_weight) / self._first_load
        values = np.clip(self.values, terms.projection.lower, terms.projection.upper)
        self.keep_multipliers()
        for control, model in system.prox_models.items() if is_by_values else ():
            system.field_values[control] = model.summed(values[self._blocks[model]])
        self._set(Lines(0 * values, values) if is_by_values else lines)
        return residual

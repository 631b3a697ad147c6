"""Copying the unknowns out into a solution: for a steady problem, or for one time of another."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_function
from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.mesh.pointwise import exact_at, exact_form
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.inputs import Record, inputs_of
from hdg_ocp.problem.parameter_terms import FieldTerm, NumberTerm
from hdg_ocp.problem.parts import Piece
from hdg_ocp.problem.time_dependence import Time, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.constraints import PointwiseBounds
from hdg_ocp.scheme.controls import Control, FieldControl, ShapeControl
from hdg_ocp.scheme.discretisation import ADJOINT, STATE, Discretisation
from hdg_ocp.scheme.expressions import signed
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solution.controls import ControlResult, nodal_control
from hdg_ocp.solution.point_controls import PointControl
from hdg_ocp.solution.postprocessing import rule_for
from hdg_ocp.solution.results import FIELD_NAMES, Report, Solution, StateSolution
from hdg_ocp.solution.snapshot import Freezer, Origin, Snapshot

Collected = TypeVar("Collected", bound=StateSolution)


class Collector:
    """The functions of one solution, and what follows from them. The methods are collective.

    Args:
        discretisation: The problem.
        is_optimal: Whether the solution has an adjoint and optimal controls.

    Attributes:
        fields: The functions of each equation.
        wall_flux: The adjoint's numerical flux where controls set the state; None if none does.
    """

    def __init__(self, discretisation: Discretisation, is_optimal: bool) -> None:
        self._discretisation, self._grid = discretisation, discretisation.grid
        self._unknowns = unknowns = discretisation.layout.unknowns
        self.fields = [
            Fields(**{name: unknowns[name].new_function(self._grid, names[name]) for name in names})
            for names in (FIELD_NAMES if is_optimal else FIELD_NAMES[:1])
        ]
        self.wall_flux: fem.Function | None = None
        if is_optimal and discretisation.weak_dirichlet is not None:
            self.wall_flux = unknowns["trace"].new_function(self._grid)

    def take(self, equation: int, nodal: Nodal, t: float) -> list[fem.Function]:
        """Set the functions of the state or the adjoint to its values at t, and return them."""
        grid, weak = self._grid, self._discretisation.weak_dirichlet
        functions = list(self.fields[equation])
        if equation == ADJOINT and weak is not None:
            # There the unknown is the multiplier of the weak condition, and the trace is zero.
            weak.conductance.follow(t)
            flux = weak.region.values(grid, weak.conductance) * nodal["trace"][weak.region.mask]
            assign(self.wall_flux, weak.region.rows(grid), flux)
            nodal = {**nodal, "trace": np.where(weak.region.mask[:, None], 0, nodal["trace"])}
            functions.append(self.wall_flux)
        for name, function in self.fields[equation]._asdict().items():
            assign(function, self._unknowns[name].rows(grid), nodal[name])
        return functions

    def readings(self, state: Nodal) -> Array:
        """A state at all sensors, in order."""
        return np.concatenate(
            [[], *(part.observe(state, 0) for part in self._discretisation.sensors)]
        )

    def control(
        self, control: Control, amplitudes: Array, t: float, prices: Expr | int = 0
    ) -> ControlResult:
        """An optimal control at the time t: for the adjoint taken last, or for its amplitudes.

        ``prices`` are the multipliers of the budgets that count it.
        """
        grid, region = self._grid, control.region
        if isinstance(control, ShapeControl):
            nodal = control.polynomial(amplitudes, t)
            function = region.function(grid, control.degree, nodal, "control")
            function.amplitudes = amplitudes = amplitudes.flatten()
            return ControlResult(region, function, None, None, amplitudes, control.shapes.centres)
        multipliers = signed(self.fields[ADJOINT], self._unknowns)
        if control.term.stated.sets_state:
            multipliers = multipliers._replace(trace=self.wall_flux)
        cost, switching = control.term.cost, control.stated_switching(multipliers) - prices
        function = nodal_control(grid, region, cost, switching, control.degree)
        return ControlResult(region, function, cost, switching)

    def snapshot(
        self, controls: list[ControlResult], targets: list[Piece], kept: Iterable[Expr] = ()
    ) -> Snapshot:
        """The data that the solution needs, copied so that later changes leave them alone.

        In time it leaves out what holds a ``lambda x, t`` or a series, since those have no formula.

        Args:
            controls: The optimal controls.
            targets: The values that the state is steered towards.
            kept: Further functions that belong to the solution, and so need no copy.
        """
        discretisation, grid = self._discretisation, self._grid
        problem = discretisation.resolved
        own = [*(f for fields in self.fields for f in fields), self.wall_flux, *kept]
        shared_time = {mine: theirs for theirs, mine in problem.data.own.items()}
        freeze = Freezer(grid, {f: f for f in own if f is not None} | shared_time)

        def has_formula(*items: Any) -> bool:
            return problem.duration is None or all(isinstance(t, Time) for t in varying(*items))

        def frozen(control: ControlResult) -> ControlResult:
            if control.cost is None:
                return control
            cost = control.cost.mapped(freeze)
            return replace(control, cost=cost, switching=freeze(control.switching))

        steady_sensors = discretisation.sensors if problem.duration is None else []
        snapshot = Snapshot(
            self._with_parameter_fields([frozen(control) for control in controls]),
            [Piece(target.region, freeze(target.value)) for target in targets],
            sensors=np.vstack([np.empty((0, 3)), *(s.term.points for s in discretisation.sensors)]),
            wall_flux=self.wall_flux,
            axisymmetric=bool(problem.axisymmetric),
            measurements=np.concatenate([[], *(s.term.read(0)[0] for s in steady_sensors)]),
        )
        if has_formula(*(fluxes := discretisation.numerical_fluxes(self.fields[STATE]))):
            diffusive, carried = (
                [(freeze(i.integrand()), i.metadata()) for i in exact_form(form).integrals()]
                for form in fluxes
            )
            snapshot = replace(snapshot, fluxes=(diffusive, carried))
        if has_formula(problem.diffusion):
            diffusion = problem.at_state(problem.diffusion, self.fields[STATE].value)
            measures = rule_for(grid, discretisation.degree + 1, diffusion, problem.axisymmetric)
            rule = measures.rule(problem.everywhere, measures.degree)
            snapshot = replace(snapshot, diffusion=freeze(exact_at(diffusion, False, *rule)))
        return snapshot

    def _with_parameter_fields(self, controls: list[ControlResult]) -> list[ControlResult]:
        """Some optimal controls, with the parameter fields among them in the stated order."""
        results, rest = [], iter(controls)
        for term in self._discretisation.resolved.unknowns if len(self.fields) > 1 else ():
            if isinstance(term, FieldTerm):
                function = broken_function(
                    term.region.mesh(self._grid), term.degree, name="control"
                )
                function.x.array[:] = term.own.x.array
                results.append(ControlResult(term.region, function, is_coefficient=True))
            elif not isinstance(term, NumberTerm):
                results.append(next(rest))
        return results

    def solution(
        self, snapshot: Snapshot, cost_parts: Mapping[str, float], report: Report, **more: Any
    ) -> StateSolution:
        """The solution with the present fields: a ``Solution`` if it has an adjoint."""
        discretisation = self._discretisation
        attributes = {function.name: function for fields in self.fields for function in fields}
        numbers = [t.own for t in discretisation.resolved.parameters if isinstance(t, NumberTerm)]
        attributes |= {
            "parameters": np.array([float(own.value) for own in numbers]),
            "parameter_names": tuple(own.name for own in numbers),
            "problem": discretisation.problem,
            "degree": discretisation.degree,
            "gamma": float(discretisation.resolved.gamma.value),
            "cost": sum(cost_parts.values()),
            "cost_parts": cost_parts,
            "report": report,
            "snapshot": snapshot,
        }
        if len(self.fields) == 1:
            return StateSolution(**attributes, **more)
        control = snapshot.controls[0].function if snapshot.controls else None
        return Solution(**attributes, **more, control=control)


def with_origin(
    solution: Collected,
    discretisation: Discretisation,
    options: Mapping[str, Any],
    cell_costs: Array | None = None,
) -> Collected:
    """A solution with the record of how a solver with some options has computed it."""
    problem = discretisation.resolved
    given = {key: value for key, value in options.items() if key != "steps"}
    record = Record(
        inputs_of([discretisation.problem, given]) | problem.data.adopted_inputs,
        discretisation.grid.mesh,
    )
    costs = np.empty(0) if cell_costs is None else cell_costs
    origin = Origin(options, record, problem.predicates.copy(), costs)
    return replace(solution, snapshot=replace(solution.snapshot, origin=origin))


def collect(system: OptimalitySystem, report: Report, options: dict[str, Any]) -> StateSolution:
    """The solution in a steady system's iterate, which a solver with some options has found."""
    collector, values = Collector(system, system.is_optimal), system.iterate.get()
    state, controls = system.layout.views(values, STATE), []
    collector.take(STATE, state, 0)
    if system.is_optimal:
        scaled = system.layout.views(values, ADJOINT)
        collector.take(ADJOINT, {n: system.adjoint_scale.value * scaled[n] for n in scaled}, 0)
        controls = [_steady_control(system, collector, control) for control in system.controls]
    targets = [Piece(m.term.region, m.term.desired) for m in system.misfits if m.observes_state]
    snapshot, cost_parts = collector.snapshot(controls, targets), system.cost_parts(values)

    multiplier, multipliers = _multipliers(system)
    violations = system.violations()
    solution = collector.solution(
        snapshot,
        cost_parts,
        replace(report, violation=float(violations.max(initial=0))),
        readings=collector.readings(state),
        multiplier=multiplier,
        multipliers=multipliers,
        violations=violations,
    )
    return with_origin(solution, system, options, system.cell_costs)


def _steady_control(
    system: OptimalitySystem, collector: Collector, control: Control
) -> ControlResult:
    if isinstance(control, FieldControl) and control in system.field_values:
        field = PointControl(control, system.measures)
        switching = control.switching(system.multipliers(system.iterate.get()), 0)
        switching = switching - system.budget_shift(control, system.scalar_multipliers())
        field.take(system.field_values[control], switching, 0)
        return field.result
    return collector.control(control, control.values, 0, system.budget_prices(control))


def _multipliers(system: OptimalitySystem) -> tuple[fem.Function | None, Array]:
    """The cells' means of the multiplier of all state bounds, and each constraint's total."""
    grid, everywhere, totals, by_cell = system.grid, system.resolved.everywhere, [], []
    for part in system.constraints:
        if isinstance(part, PointwiseBounds):
            by_cell.append(part.by_cell())
            totals.append(grid.comm.allreduce(float(by_cell[-1].sum())))
        else:
            totals.append(float(part.multiplier.value))
    if not by_cell:
        return None, np.array(totals)
    means = np.sum(by_cell, axis=0) / system.measures.sizes(everywhere)
    return everywhere.function(grid, 0, means, "multiplier"), np.array(totals)

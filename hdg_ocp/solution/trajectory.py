"""The result of a solve in time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Generic, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import shared_vector
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Domain, Where
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.conversion import Number, substituted
from hdg_ocp.problem.statement import TransientProblem
from hdg_ocp.problem.time_dependence import between, time
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.histories import History
from hdg_ocp.solution.readouts import located
from hdg_ocp.solution.results import Report, Result, StateSolution
from hdg_ocp.solution.statistics import Statistics, StatisticsOf

AtOneTime = TypeVar("AtOneTime", bound=StateSolution, covariant=True)


@dataclass(frozen=True, eq=False)
class Samples:
    """The measurements of a ``PointTarget`` with ``times``, beside what the state gives for them.

    Attributes:
        sensors: For each of its sensors, the column in the trajectory's ``readings``.
        times: The times of the samples, in the order in which they were given.
        values: The measurements, by time and sensor. NaN is a missing one.
        readings: The state at these times and sensors, as the misfit takes it.
    """

    sensors: Indices
    times: Array = field(repr=False)
    values: Array = field(repr=False)
    readings: Array = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory(Generic[AtOneTime]):
    """A solution in time. It never changes.

    Attributes:
        problem, degree, gamma, cost, cost_parts: As in a ``Solution``, for the whole duration.
        report: How the solve went. Its iterations are pairs of a forward and a backward sweep.
        times: The times from 0 to the duration.
        amplitudes: The amplitudes of all shapes, with a row for each of the times.
        readings: The state at all sensors, with a row for each of the times.
        powers: Likewise each control's amplitudes, or for a free field its integral.
        samples: The ``Samples`` of each ``PointTarget`` that has ``times``.
    """

    problem: TransientProblem = field(repr=False)
    degree: int
    gamma: float
    cost: float
    cost_parts: Mapping[str, float]
    report: Report
    times: Array = field(repr=False)
    amplitudes: Array = field(repr=False)
    readings: Array = field(repr=False)
    powers: Array = field(repr=False, default_factory=lambda: np.empty((0, 0)))
    samples: tuple[Samples, ...] = field(repr=False, default=())
    # The rest is private. A solution that is the pattern for ``at``; for each of its functions that
    # changes, a row of values for each time; and the optimiser's unknowns, for ``start=``.
    # For a picture's panels, the targets and the limits by label, with a row for each time.
    last: AtOneTime = field(repr=False)
    histories: Mapping[fem.Function, History] = field(repr=False)
    switching: History | None = field(repr=False, default=None)
    guides: Mapping[str, Mapping[str, Array]] = field(repr=False, default_factory=dict)

    __copy__, __reduce__ = Result.__copy__, Result.__reduce__

    @property
    def domain(self) -> Domain:
        """The mesh with its groups of cells and facets."""
        return self.problem.domain

    @property
    def multipliers(self) -> Array:
        """For each constraint, by how much the cost falls if its limit rises by 1 at all times."""
        return self.last.multipliers

    @property
    def violations(self) -> Array:
        """For each constraint, the greatest excess over it at any time, or 0."""
        return self.last.violations

    @property
    def parameters(self) -> Array:
        """The value of each ``Parameter``, in order."""
        return self.last.parameters

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The name of each ``Parameter``, in order."""
        return self.last.parameter_names

    @property
    def parameter_errors(self) -> Array:
        """The parameters' standard errors, as in a ``Solution``."""
        return getattr(self.last, "parameter_errors", np.empty(0))

    @property
    def controls(self) -> tuple[fem.Function, ...]:
        """Each control and ``ParameterField`` at the end. ``at`` gives other times."""
        return getattr(self.at(self.times[-1]), "controls", ())

    @property
    def energies(self) -> Array:
        """The integral over time of each column of ``powers``."""
        if not self.powers.size:
            return np.empty(0)
        controls = [result for result in self.last.snapshot.controls if not result.is_coefficient]
        is_linear = [
            c.schedule != "constant" for c in controls for _ in range(len(c.amplitudes) or 1)
        ]
        means = self.powers[:-1] + np.diff(self.powers, axis=0) * np.where(is_linear, 0.5, 0)
        return np.diff(self.times) @ means

    def at(self, t: float) -> AtOneTime:
        """The fields at a time, as a ``Solution``, or a ``StateSolution`` from ``solve_state``.

        Between the ``times`` they are linear in time, and each control follows its ``schedule``.
        The cost is that of the whole trajectory.
        """
        times, last, snapshot = self.times, self.last, self.last.snapshot
        if not (isinstance(t, Real) and -1e-9 <= t / times[-1] <= 1 + 1e-9):
            raise InputError(f"at takes a time from 0 to {times[-1]:g}, not {t!r}.")
        grid = self.problem.domain.grid
        new: dict[Any, Any] = {time(self.problem.domain): Number(grid, t)}
        schedules = {f: c.schedule for c in snapshot.controls for f in (c.function, c.switching)}
        for function, rows in self.histories.items():
            space = function.function_space
            new[function] = fem.Function(space, shared_vector(space), function.name)
            new[function].x.array[:] = between(times, rows, t, schedules.get(function) or "linear")

        def now(value: Expr | None) -> Any:
            return None if value is None else substituted(value, new)

        controls, amplitudes = [], self.amplitudes
        for control in snapshot.controls:
            table, amplitudes = np.hsplit(amplitudes, [len(control.amplitudes)])
            own = between(times, table, t, control.schedule or "linear")
            function, cost = now(control.function), control.cost and control.cost.mapped(now)
            changes = {"function": function, "cost": cost, "switching": now(control.switching)}
            controls.append(replace(control, **changes, amplitudes=own))
            if len(own):
                function.amplitudes = own
        snapshot = replace(
            snapshot,
            controls=controls,
            targets=[replace(target, value=now(target.value)) for target in snapshot.targets],
            diffusion=now(snapshot.diffusion),
            wall_flux=now(snapshot.wall_flux),
            fluxes=tuple([(now(f), rule) for f, rule in part] for part in snapshot.fluxes),
        )
        fields: dict[str, Any] = {
            name: now(f) for name, f in vars(last).items() if isinstance(f, fem.Function)
        }
        return replace(last, **fields, snapshot=snapshot, readings=between(times, self.readings, t))

    def statistics(self, on: Where = None) -> Statistics:
        """The state's extremes, mean and integral, each with an entry for each of the times.

        ``on`` picks cells or facets, and None is all cells.
        """
        statistics = StatisticsOf(self.last, on)
        return statistics.in_time(self.histories[statistics.function])

    def probe(self, points: Any, field: str = "state") -> Array:
        """The values of a field at some points, with a row for each of the times.

        The arguments are those of ``Solution.probe``.
        """
        probes, pattern = located(self.last, points, field)
        function, rows, values = pattern.copy(), self.histories[pattern], []
        for n in range(len(self.times)):
            function.x.array[:] = rows[n]
            values.append(probes(function))
        return np.array(values)


def extremes(trajectory: Trajectory, function: fem.Function, region: Region | None = None) -> Array:
    """The least and the greatest nodal value of one of the ``histories``, at each of the times."""
    grid, rows = trajectory.problem.domain.grid, trajectory.histories[function]
    cells = slice(grid.num_cells) if region is None else region.rows(grid)
    dofs = function.function_space.dofmap.list[cells]
    values = (rows[n][dofs] for n in range(len(rows)))
    least = np.array([(v.min(initial=np.inf), -v.max(initial=-np.inf)) for v in values])
    grid.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    return least * [1, -1]

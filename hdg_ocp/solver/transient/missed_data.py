"""A warning for data that the steps miss, such as a short pulse.

The scheme sees a datum only at the stages. So at some points in space, its integral over each step
by the stages' rule is compared with that by a much finer midpoint rule, whose pieces also end at
the datum's own times if it has any.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.errors import AccuracyWarning, concerning
from hdg_ocp.mesh.point_values import sampler
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.callables import Callback
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.targets import Sensors
from hdg_ocp.problem.time_dependence import Series, Time, between, follow, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import collective
from hdg_ocp.scheme.control_rows import Controls
from hdg_ocp.scheme.controls import ShapeControl
from hdg_ocp.scheme.in_time import STAGES, Steps
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver.prescribed import Prescribed

# The fine rule has this many pieces in the duration, and no fewer than the second in a step.
PIECES, LEAST_PIECES = 500, 6
# Each rank looks at no more than this many points of a datum.
POINTS = 500
# The steps may miss this share of the integral of the datum's distance from its median.
MISSED = 0.1


class Signal(NamedTuple):
    """A datum's name, what gives a row of its values for each of some times, and its own times."""

    name: str
    values: Callable[[Array], Array]
    times: Array = np.empty(0)

    @classmethod
    def of(cls, name: str, at: Callable[[float], Array], times: Array = np.empty(0)) -> "Signal":  # noqa: B008
        """The signal of a function of one time."""
        return cls(name, lambda ts: np.array([np.ravel(at(t)) for t in ts]), times)


def warn_of_missed_data(problem: ResolvedProblem, steps: Steps, more: list[Signal]) -> None:
    """Warn of each datum, and each of some more signals, that the steps miss. Collective."""
    for signal in [*_signals(problem), *more]:
        if (found := _worst_miss(problem.grid.comm, signal, steps)) is not None:
            warnings.warn(
                f"The steps miss how {signal.name} changes near the time {found[1]:.4g}: its "
                f"integral over time is off by {found[0]:.0%} of its variation. Take shorter steps "
                "there, and give steps= as a list of times that holds each time of a jump.",
                AccuracyWarning,
                stacklevel=2,
            )


def prescribed_signals(controls: Controls, given: Any, u: Prescribed, times: Array) -> list[Signal]:
    """The signal of controls that are ``given`` as a trajectory with other times, or as amplitudes.

    Any other control is among the problem's data.
    """
    if isinstance(given, Trajectory):
        later = times[
            np.searchsorted(times, given.times - 1e-9 * times[-1]).clip(max=len(times) - 1)
        ]
        is_needed, own = not np.allclose(later, given.times, rtol=1e-9, atol=0), given.times
    else:
        has_shapes = any(isinstance(part, ShapeControl) for part in controls.parts)
        parts = given if isinstance(given, list | tuple) else [given]
        is_needed, own = has_shapes and any(map(callable, parts)), times
    return [Signal.of("control", lambda t: _some(u.values(t)), own)] if is_needed else []


def _some(entries: np.ndarray, most: int = POINTS) -> np.ndarray:
    return entries[:: 1 + len(entries) // most]


def _signals(problem: ResolvedProblem) -> Iterator[Signal]:
    for callback in problem.data.callbacks:
        if callback.takes_time:
            yield Signal(callback.name, partial(_called, callback))
    for role, value in problem.data.converted:
        changing = varying(value)
        if changing and all(isinstance(terminal, Time) for terminal in changing):
            yield Signal.of(role.name, _formula(problem, value, role.region))
        for series in (terminal for terminal in changing if isinstance(terminal, Series)):
            rows = np.array([_some(row) for row in series.rows])
            yield Signal.of(role.name, partial(between, series.times, rows), series.times)
    for term in (term for term in problem.targets if isinstance(term, Sensors)):
        given = term.stated.values
        parts = given if isinstance(given, tuple) else [given]
        if not term.is_sampled and any(map(callable, parts)):
            yield Signal.of(f"{term.name}.values", partial(_wanted_readings, term))


def _wanted_readings(term: Sensors, t: float) -> Array:
    return term.read(t)[0]


def _called(callback: Callback, times: Array) -> Array:
    grid, region = callback.grid, callback.region
    middle = nodes(region.reference_cell(grid), 0)
    entities = _some(region.entities)
    points = grid.push_forward(region.dim(grid), entities, middle).reshape(-1, 3)
    values = np.empty((len(times), 0))
    with concerning(callback.name), collective(grid.comm):
        if len(points):
            values = np.array([callback.call(points, t, entities).ravel() for t in times])
    return values


def _formula(problem: ResolvedProblem, value: Expr, region: Region) -> Callable[[float], Array]:
    mask, changing = np.zeros_like(region.mask), varying(value)
    mask[_some(region.entities, POINTS // 5)] = True
    evaluate = sampler(problem.grid, problem.typical(value), Region(mask, region.on_boundary))

    def at(t: float) -> Array:
        follow(changing, t)
        return evaluate().copy()

    return at


def _worst_miss(comm: MPI.Comm, signal: Signal, steps: Steps) -> tuple[float, float] | None:
    """The share that is missed, and the time of the greatest miss. None if it is small."""
    ends, lengths = steps.times, np.diff(steps.times)
    counts = np.maximum(np.ceil(PIECES * lengths / ends[-1]), LEAST_PIECES).astype(int)
    pieces = [np.linspace(ends[n], ends[n + 1], count + 1) for n, count in enumerate(counts)]
    own = signal.times[(signal.times > 0) & (signal.times < ends[-1])]
    edges = np.unique(np.concatenate([*pieces, own]))
    middles, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)

    def finite(times: Array) -> Array:
        return np.nan_to_num(signal.values(times), nan=0, posinf=0, neginf=0)

    fine, coarse = finite(middles), finite(steps.stage_times)
    level = np.median(fine, axis=0)
    fine, coarse = fine - level, (coarse - level).reshape(len(steps), STAGES, len(level))
    exact = np.add.reduceat(widths[:, None] * fine, np.searchsorted(edges, ends[:-1]))
    seen = (steps.weights.reshape(-1, STAGES, 1) * coarse).sum(axis=1)
    misses = comm.allreduce(np.abs(exact - seen).sum(axis=1))
    sizes = comm.allreduce(np.abs(fine).sum(axis=1))
    noise = 1e-10 * ends[-1] * comm.allreduce(float(np.abs(level).sum()))
    if misses.sum() <= MISSED * (variation := widths @ sizes) + noise:
        return None
    step = misses.argmax()
    inside = (ends[step] < middles) & (middles < ends[step + 1])
    jumps = comm.allreduce(np.abs(np.diff(fine, axis=0, prepend=fine[:1])).sum(axis=1))
    share = misses.sum() / max(variation, misses.sum())
    return float(share), float(edges[:-1][inside][jumps[inside].argmax()])

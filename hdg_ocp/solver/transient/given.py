"""What a solve in time is given beside its problem: controls, a start, or a checkpoint."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hdg_ocp.condensation.broken import nodes, values_of
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.point_values import at_nodes
from hdg_ocp.mesh.transfer import Transfer
from hdg_ocp.problem.clock import Series, between
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, collective, log
from hdg_ocp.runtime.paths import as_path
from hdg_ocp.runtime.tapes import Tape, combine
from hdg_ocp.solution.results import Result
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver.transient.sweeps import Sweeps

CHECKPOINT_FORMAT = 1


def held_controls(sweeps: Sweeps, given: Any, name: str) -> Callable[[], Array]:
    """What gives the values of some controls at the clock's time. None is a smooth wave."""
    parts, problem, times = sweeps.controls.parts, sweeps.stages.problem, sweeps.steps.times
    sizes = [part.rule.size if part.term.amplitudes else 0 for part in parts]
    if isinstance(given, Trajectory):
        given = _controls_of(given)
    elif all(sizes) and _are_rows(given):
        if np.shape(given) != (len(times), sum(sizes)):
            raise InputError(
                f"{name} must have a row of {sum(sizes)} amplitudes for each of the {len(times)} "
                f"times, but has the shape {np.shape(given)}."
            )
        given = [_curves(times, rows) for rows in np.hsplit(given, np.cumsum(sizes)[:-1])]
    each = problem.for_each_control(given, name)
    if len(parts) == 1 and all(sizes) and isinstance(given, list | tuple) and len(given) == 1:
        each = list(given)
    values = [
        part.held(_wave(problem, size) if value is None else value, name)
        for part, size, value in zip(parts, sizes, each, strict=True)
    ]
    return lambda: sweeps.controls.joined([value() for value in values])


def _are_rows(given: Any) -> bool:
    return isinstance(given, np.ndarray) and given.ndim == 2


def _curves(times: Array, rows: Array) -> Callable[[float], Array]:
    return lambda t: between(times, rows, t)


def _controls_of(trajectory: Trajectory) -> list[Any]:
    times, amplitudes, controls = trajectory.times, trajectory.amplitudes, []
    for control in trajectory.last.snapshot.controls:
        own, amplitudes = np.hsplit(amplitudes, [len(control.amplitudes)])
        rows = trajectory.tracks[control.function]
        controls.append(_curves(times, own) if own.size else Series(control.function, times, rows))
    return controls


def _wave(problem: Any, shapes: int) -> Callable[..., Array]:
    """A direction that has no symmetry."""
    wave_vector = np.array([3, 5, 7]) / problem.length.value
    if shapes:
        return lambda t: 1 + np.sin(3 * np.arange(shapes) + 4 * t / problem.duration)
    return lambda x, t: 1 + np.sin(wave_vector @ x + 4 * t / problem.duration)


def take_start(sweeps: Sweeps, start: Any, duals: Tape) -> None:
    """Set the duals to those of another solution, scaled so that they give the same controls.

    It may be steady, or have other steps, another mesh or another degree.
    """
    if start is None:
        return
    if not isinstance(start, Trajectory | Result):
        raise InputError(
            f"start must be what solve or load returned, not a {type(start).__name__}."
        )
    stages, controls, steps = sweeps.stages, sweeps.controls, sweeps.steps
    gamma = float(stages.problem.gamma.value)
    scale = gamma / getattr(start, "gamma", gamma)
    if isinstance(start, Trajectory) and start.duals is not None:
        is_same = start.problem.domain.grid is stages.grid and start.degree == stages.spaces.degree
        is_same &= np.array_equal(start.times, steps.times) and len(start.duals[0]) == controls.size
        if not anywhere(sweeps.comm, not is_same):
            return combine(duals, (scale, start.duals))
    times = start.times if isinstance(start, Trajectory) else steps.times[[0, -1]]
    known: dict[int, Array] = {}

    class Rows:
        def __getitem__(self, n: int) -> Array:
            if n not in known:
                known.pop(n - 3, None)
                known[n] = _dual(
                    sweeps, start.at(times[n]) if isinstance(start, Trajectory) else start
                )
            return known[n]

    for stage in np.argsort(steps.stage_times).tolist():
        stages.move_to(t := steps.stage_times[stage])
        duals[stage] = scale * between(times, Rows(), t)


def _dual(sweeps: Sweeps, solution: Any) -> Array:
    """The dual that a solution's adjoint gives: its value, or on a Dirichlet wall its flux."""
    grid, degree, controls = sweeps.stages.grid, sweeps.stages.spaces.degree, sweeps.controls
    if getattr(solution, "adjoint", None) is None:
        return np.zeros(controls.size)

    def ours(function: fem.Function) -> fem.Function:
        if function.function_space.mesh._cpp_object is grid.mesh._cpp_object:
            return function
        return Transfer(function, grid, "start", degree=degree, must_cover=False).function

    adjoint, nodal = ours(solution.adjoint), sweeps.stages.nodal(np.zeros(sweeps.stages.size))
    basis = adjoint.ufl_element().tabulate(0, nodes(grid.cell_type, degree))[0]
    nodal.value[:] = values_of(adjoint, slice(grid.num_cells)) @ basis.T
    for part in controls.parts:
        channel, region = part.term.channel, part.term.region
        if region.on_boundary and channel.follows_adjoint:
            nodal.trace[region.entities] = at_nodes(grid, adjoint, region, degree)
        elif region.on_boundary and hasattr(solution, "adjoint_flux"):
            flux = ufl.dot(ours(solution.adjoint_flux), ufl.FacetNormal(grid.mesh))
            nodal.trace[region.entities] = at_nodes(grid, flux, region, degree) / channel.factor()
    return controls.pull(nodal)


class Checkpoint:
    """The duals of the last iteration, in a file for each rank. A path of None keeps nothing.

    A file has a line that names its format and the discretisation, then the numbers. It only
    gives a start, so one from changed data does no harm.
    """

    def __init__(self, sweeps: Sweeps, path: Any) -> None:
        self._comm, self._path = sweeps.comm, None
        if path is None:
            return
        stages, rank = sweeps.stages, self._comm.rank
        digest = hashlib.sha256(
            stages.grid.mesh.geometry.x.tobytes() + sweeps.steps.times.tobytes()
        )
        self._size, self._sweeps = sweeps.controls.size, sweeps
        self._header = (
            f"hdg-ocp checkpoint {CHECKPOINT_FORMAT} {self._size} {digest.hexdigest()}\n".encode()
        )
        with collective(self._comm):
            self._path = Path(f"{as_path(path, 'checkpoint')}.{rank}")

    def read(self, duals: Tape) -> bool:
        """Take the duals, if all ranks have a file that fits."""
        if self._path is None:
            return False
        with collective(self._comm):
            exists, fits = self._path.is_file(), False
            if exists and self._path.stat().st_size == len(self._header) + 8 * self._size * len(
                duals
            ):
                with self._path.open("rb") as file:
                    fits = file.readline(200) == self._header
                    for stage in range(len(duals) * fits):
                        duals[stage] = row = np.frombuffer(file.read(8 * self._size))
                        fits &= bool(np.isfinite(row).all())
        if not anywhere(self._comm, not fits):
            log(self._comm, f"going on from the last iteration, in {self._path}")
            return True
        if anywhere(self._comm, exists):
            log(self._comm, f"starting anew: {self._path} is for another mesh, steps or ranks")
            for stage in range(len(duals)):
                duals[stage] = np.zeros(self._size)
        return False

    def write(self, duals: Tape) -> None:
        """Replace the file."""
        if self._path is None:
            return
        draft = self._path.with_name(f"{self._path.name}.draft")
        with collective(self._comm):
            try:
                draft.parent.mkdir(parents=True, exist_ok=True)
                with draft.open("wb") as file:
                    file.write(self._header)
                    for stage in range(len(duals)):
                        file.write(duals[stage].tobytes())
                os.replace(draft, self._path)
            except OSError as error:
                raise InputError(
                    f"Cannot write the checkpoint: {error}. Choose another path."
                ) from error

    def remove(self) -> None:
        """Remove the file, once the solve has ended."""
        if self._path is not None:
            self._path.unlink(missing_ok=True)

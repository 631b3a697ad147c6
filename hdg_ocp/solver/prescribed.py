"""The controls that a user prescribes to ``solve_state`` or ``taylor_test``, steady or in time."""

from collections.abc import Callable
from functools import lru_cache, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from hdg_ocp.condensation.broken import broken_element, nodes
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import refusal
from hdg_ocp.mesh.point_values import inset
from hdg_ocp.mesh.region import Region
from hdg_ocp.mesh.transfer import rows_at_points
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.parameter_terms import FieldTerm, NumberTerm
from hdg_ocp.problem.parameters import is_zero
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.terms import Term
from hdg_ocp.problem.time_dependence import check_times, scheduled_shares
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.control_rows import Controls
from hdg_ocp.scheme.controls import Control, FieldControl, ShapeControl
from hdg_ocp.scheme.quadrature import InTime
from hdg_ocp.solution.controls import ControlResult
from hdg_ocp.solution.results import Solution
from hdg_ocp.solution.trajectory import Trajectory


class Prescribed(NamedTuple):
    """Some controls as functions of the time.

    Attributes:
        values: Gives their values.
        sizes: Gives what stands for their absolute values in the L1 term.
    """

    values: InTime
    sizes: InTime


def prescribed(controls: Controls, given: Any, name: str, times: Array | None = None) -> Prescribed:
    """The row of all controls' values.

    Args:
        controls: All controls of a problem.
        given: A solution, one datum for all, a list with an entry for each, or an array of all
            amplitudes. In time it may be a trajectory, or have a row of amplitudes for each time.
        name: The argument. None is zero as a ``"control"``, and a wave as a ``"direction"``.
        times: The times of a problem in time.
    """
    if not controls.parts:
        return _plain(lambda t: np.empty(0))
    counts = [part.rule.size if isinstance(part, ShapeControl) else 0 for part in controls.parts]
    if times is not None and isinstance(given, Trajectory):
        each = _played_back(controls, given, name, times[-1])
    elif isinstance(given, Solution):
        each = _of_solution(controls, given, name)
    else:
        if times is not None and all(counts) and _is_table(given):
            _check_table(given, len(times), sum(counts), name)
            given = np.hsplit(given, np.cumsum(counts)[:-1])
        data = zip(controls.parts, _for_each_control(given, counts, name), counts, strict=True)
        each = []
        for index, (control, datum, count) in enumerate(data):
            own = f"{name}[{index}]" if len(counts) > 1 else name
            if datum is None:
                datum = _wave(control.term.equation, count) if name == "direction" else 0
            if times is not None and count and _is_table(datum):
                _check_table(datum, len(times), count, own)
                each.append(
                    _scheduled(times, datum[..., None].__getitem__, control.term.stated.schedule)
                )
            else:
                each.append(_plain(control.prescribed(datum, own)))
    return Prescribed(
        lambda t: controls.joined([own.values(t) for own in each]),
        lambda t: controls.joined([own.sizes(t) for own in each]),
    )


def given_parameters(
    problem: ResolvedProblem, given: Any, name: str
) -> tuple[dict[Any, Array], Any]:
    """The values of each parameter's term in what a user gives, and what is left for the controls.

    Args:
        problem: The problem, after its ``refresh``.
        given: A solution, or a list with an entry for each of ``control=``. A single datum goes to
            the controls, or if there are none to the only parameter, unless it is 0.
        name: The argument. A parameter that is not given has its stated value, or as a
            ``"direction"`` a small share of that.
    """
    terms, entries = problem.parameters, dict[Any, Any]()
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if not terms:
        return {}, given
    if isinstance(given, Solution | Trajectory):
        last = given.last if isinstance(given, Trajectory) else given
        found = [
            *last.parameters,
            *(c for c in last.snapshot.controls if c.is_coefficient),
        ]
        if len(found) != len(terms) or len(last.parameters) != sum(
            isinstance(t, NumberTerm) for t in terms
        ):
            raise refusal(
                name, "has other parameters than the problem. Give what solve returned for it."
            )
        entries = dict(zip(terms, found, strict=True))
    elif is_list and len(given) == len(problem.unknowns):
        entries = dict(zip(problem.unknowns, given, strict=True))
        given = [entries[term] for term in problem.controls]
    elif not (is_list or problem.controls or given is None or is_zero(given)) and len(terms) == 1:
        entries = {terms[0]: given}
    elif is_list or not (problem.controls or given is None or is_zero(given)):
        count = len(problem.unknowns)
        raise refusal(
            name,
            f"must be a solution, or a list with an entry for each of the {count} in control=.",
        )
    values: dict[Any, Array] = {}
    for index, term in enumerate(terms):
        if isinstance(entry := entries.get(term), ControlResult) and isinstance(term, FieldTerm):
            values[term] = _nodal_values(entry, given.domain.grid, term, name)
        elif entry is not None:
            values[term] = term.converted(entry, f"{name}, for {term.own.name},")
        elif name == "direction":
            wave = _wave(problem, 0) if isinstance(term, FieldTerm) else 2 + np.sin(3 * index)
            wave = partial(wave, t=0) if callable(wave) and problem.duration else wave
            size = max(problem.grid.comm.allgather(np.abs(term.centre).max(initial=0)))
            values[term] = (
                0.03
                * np.where(term.centre != 0, term.centre, size or 1)
                * term.converted(wave, name)
            )
        else:
            values[term] = term.centre
    return values, given


def _nodal_values(result: ControlResult, its_grid: Grid, term: FieldTerm, name: str) -> Array:
    """The values of a parameter field that a solution holds, perhaps on another mesh."""
    if its_grid is (grid := term.equation.grid):
        return term.converted(result.function, name)
    cell = term.region.reference_cell(grid)
    points = inset(nodes(cell, term.degree), 1e-3)
    basis = broken_element(cell, term.degree).tabulate(0, points)[0]
    return _transferred(result, its_grid, term, points, name) @ np.linalg.inv(basis).T


def hold_parameters(problem: ResolvedProblem, given: Any) -> Any:
    """Let the parameters have the values in ``solve_state``'s ``control``, and return the rest."""
    for term in problem.parameters:
        term.refresh()
    values, rest = given_parameters(problem, given, "control")
    for term, own in values.items():
        term.hold(own)
    return rest


def _transferred(
    result: ControlResult, its_grid: Grid, term: Term, points: Array, name: str
) -> Array:
    """A solution's field at some points of a term's entities. It may be on another mesh."""
    function, inside = result.function, result.region.indicator(its_grid)
    if result.region.on_boundary != term.region.on_boundary:
        raise refusal(
            name, f"has another kind of field than {term.name}. Give what solve returned."
        )
    rows = function.x.array[None]
    return rows_at_points(function, rows, inside, term.equation.grid, term.region, points, name)[0]


def _of_solution(controls: Controls, solution: Solution, name: str) -> list[Prescribed]:
    """The controls of a steady solution: exactly, or on another mesh by their nodal values."""
    results, each = [c for c in solution.snapshot.controls if not c.is_coefficient], []
    if len(results) != len(controls.parts):
        raise refusal(name, "has other controls than the problem. Give what solve returned for it.")
    for control, result in zip(controls.parts, results, strict=True):
        if isinstance(control, ShapeControl):
            each.append(_plain(control.prescribed(result.amplitudes, name)))
        elif (grid := solution.domain.grid) is control.term.equation.grid:
            each.append(_plain(control.prescribed(result.expression(grid), name)))
        else:
            values = _transferred(result, grid, control.term, control.operator.rule.points, name)
            each.append(_plain(partial(lambda own, t: own, values)))
    return each


def _plain(values: InTime) -> Prescribed:
    return Prescribed(values, lambda t: np.abs(values(t)))


def _scheduled(times: Array, row: Callable[[int], Array], schedule: str) -> Prescribed:
    """The control that a schedule makes of a row of values for each of some times."""
    row = lru_cache(maxsize=2)(row)

    def at(t: float, change: Callable[[Array], Array]) -> Array:
        n, share = scheduled_shares(times, t, schedule)
        return (1 - share) * change(row(n)) + share * change(row(n + 1))

    return Prescribed(lambda t: at(t, np.asarray), lambda t: at(t, np.abs))


def _is_table(given: Any) -> bool:
    return isinstance(given, np.ndarray) and given.ndim == 2


def _check_table(table: Array, times: int, count: int, name: str) -> None:
    if table.shape != (times, count):
        raise refusal(
            name,
            f"must have a row of {count} amplitudes for each of the {times} times, but has the "
            f"shape {table.shape}. To play a result back on other steps, give the Trajectory.",
        )
    if table.dtype.kind not in "iuf" or not np.isfinite(table).all():
        raise refusal(name, "holds NaN, infinity or text. Give finite amplitudes.")


def _for_each_control(given: Any, counts: list[int], name: str) -> list[Any]:
    """An entry for each control. ``counts`` are their numbers of shapes, or 0 for a free field."""
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    if not is_list:
        if len(counts) == 1 or given is None or isinstance(given, Real):
            return [given] * len(counts)
    elif all(counts) and len(given) == sum(counts) and all(isinstance(a, Real) for a in given):
        return np.split(np.array(given), np.cumsum(counts)[:-1])
    elif len(given) == len(counts):
        return list(given)
    wanted = ", ".join(f"{count} amplitudes" if count else "a datum" for count in counts)
    raise refusal(name, f"must be a list with an entry for each control: [{wanted}].")


def _played_back(
    controls: Controls, run: Trajectory, name: str, duration: float
) -> list[Prescribed]:
    """The controls of a trajectory, which may have another mesh and other steps."""
    results = [result for result in run.last.snapshot.controls if not result.is_coefficient]
    amplitudes, each = run.amplitudes, []
    check_times(run.times, name, duration)
    if len(results) != len(controls.parts):
        raise refusal(
            name,
            f"is a Trajectory with {len(results)} controls, and the problem has "
            f"{len(controls.parts)}. Give what solve returned for a problem with these controls.",
        )
    for index, (control, result) in enumerate(zip(controls.parts, results, strict=True)):
        own, amplitudes = np.hsplit(amplitudes, [len(result.amplitudes)])
        row: Callable[[int], Array] = own[..., None].__getitem__
        if (
            isinstance(control, FieldControl)
            and control.region.on_boundary == result.region.on_boundary
        ):
            is_exact = result.schedule is not None and isinstance(result.switching, fem.Function)
            function = result.switching if is_exact else result.function
            row = _field_rows(control, run, function, result.region, name)
        elif not (isinstance(control, ShapeControl) and own.shape[1] == control.rule.size):
            raise refusal(
                name,
                f"is a Trajectory whose control number {index} is of another kind, or has other "
                "shapes, than the problem's. Give what solve returned for these controls.",
            )
        each.append(_scheduled(run.times, row, result.schedule or "linear"))
    return each


def _field_rows(
    control: Control, run: Trajectory, function: fem.Function, its_region: Region, name: str
) -> Callable[[int], Array]:
    """A function of a trajectory at the points of a control, for the number of each time."""
    grid, region, rows = control.term.equation.grid, control.region, run.histories[function]
    points = control.operator.rule.points
    if run.domain.grid is grid:
        basis = function.ufl_element().tabulate(0, points)[0]
        dofs = function.function_space.dofmap.list[region.rows(grid)]
        return lambda n: rows[n][dofs] @ basis.T
    inside = its_region.indicator(run.domain.grid)
    return rows_at_points(function, rows, inside, grid, region, points, name).__getitem__


def _wave(equation: Equation, shapes: int) -> Array | Callable[..., Array]:
    """A smooth direction that has no symmetry, for some shapes or for a free field."""
    wave_vector, duration = np.array([3, 5, 7]) / equation.length.value, equation.duration
    if duration is None:
        return (
            1 + np.sin(3 * np.arange(shapes)) if shapes else lambda x: 1 + np.sin(wave_vector @ x)
        )
    if shapes:
        return lambda t: 1 + np.sin(3 * np.arange(shapes) + 4 * t / duration)
    return lambda x, t: 1 + np.sin(wave_vector @ x + 4 * t / duration)

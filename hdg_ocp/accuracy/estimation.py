"""The error of a solution's cost, and the cells that it comes from."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from hdg_ocp.accuracy.in_time import change_of_cost, errors_in_space_and_time
from hdg_ocp.accuracy.regions import cuts
from hdg_ocp.accuracy.residuals import weighted_residuals
from hdg_ocp.accuracy.smoothness import Roughness, roughness
from hdg_ocp.condensation.layout import MAX_DEGREE
from hdg_ocp.errors import AccuracyWarning, InputError
from hdg_ocp.mesh.domain import Domain
from hdg_ocp.problem.statement import is_inverse
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log, parallel_work, quiet
from hdg_ocp.scheme.constraints import PointwiseBounds
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solution.results import Solution
from hdg_ocp.solution.snapshot import Origin
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver.engine import Engine

# The solve of one degree more lowers the solution's residual only by this factor.
GAIN = 0.03


@dataclass(frozen=True, eq=False)
class Estimate:
    """How far a solution's cost is from the exact optimum.

    Attributes:
        cost_error: The exact optimal cost minus the solution's, as estimated.
        indicators: The size of each cell's share of that error, as a function of degree 0.
            None in time, and beside parameters or smoothing.
        indicator_sum: The sum of the indicators, in which shares of opposite signs do not cancel.
        slack: The part of ``cost_error`` that comes from the excess which ``StateBounds`` allow.
        time_error: The part that comes from the steps in time. The rest is ``space_error``.
    """

    cost_error: float
    indicators: fem.Function | None = field(repr=False)
    indicator_sum: float
    slack: float
    time_error: float = 0.0

    @property
    def space_error(self) -> float:
        """The part of ``cost_error`` that comes from the mesh and the degree, with the slack."""
        return self.cost_error - self.time_error


def estimate(solution: Solution | Trajectory) -> Estimate:
    """Estimate the error of an optimal cost by dual-weighted residuals. Collective.

    The residuals come from the forms that gave the solution. Their weights come from a rough
    solve of one degree more on the same mesh, so this takes more memory than the solution did.
    In time, the problem is solved again with one degree more, and with halved steps. A steady one
    with parameters or smoothing is solved again with one degree more.
    """
    if isinstance(solution, Trajectory):
        return _estimate_in_time(solution)
    if isinstance(solution, Solution) and _origin_of(solution) and _is_steady_inverse(solution):
        return _estimate_by_degree(solution)
    found, _, _, origin = assess(solution)
    warn_of_cut_regions(solution.problem.domain, origin)
    return found


def _is_steady_inverse(solution: Solution) -> bool:
    return not hasattr(solution.problem, "duration") and is_inverse(solution.problem)


def _estimate_by_degree(solution: Solution) -> Estimate:
    with _as_solved(solution) as origin, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The first solve has given these.
        change = change_of_cost(solution, _richer(solution.degree, origin.options))
    warn_of_cut_regions(solution.domain, origin)
    slack = float(np.abs(solution.multipliers) @ solution.violations)
    return Estimate(change + slack, None, abs(change + slack), slack)


def _estimate_in_time(run: Trajectory) -> Estimate:
    with _as_solved(run.last) as origin:
        space, time = errors_in_space_and_time(
            run, origin.options, _richer(run.degree, origin.options)
        )
    warn_of_cut_regions(run.domain, origin)
    slack = float(np.abs(run.multipliers) @ run.violations)
    return Estimate(space + slack + time, None, abs(space + slack) + abs(time), slack, time)


@contextmanager
def _as_solved(solution: Any) -> Iterator[Origin]:
    """Around further solves, with the data that a solution was computed with."""
    origin, grid = _origin_of(solution), solution.problem.domain.grid
    _check_degree(grid.cell_type.name, solution.degree)
    if origin.inputs.is_outdated():
        raise InputError(
            "A Function in the data, or the mesh, has changed since this solution was computed. "
            "Call estimate before changing it, or solve again."
        )
    log(grid.comm, "estimating the error")
    with quiet(), parallel_work(grid.comm), origin.inputs.restored():
        yield origin


def assess(solution: Solution) -> tuple[Estimate, Array, Roughness, Origin]:
    """The estimate; by owned cell its indicators and the roughness; and the solution's origin."""
    if hasattr(getattr(solution, "problem", None), "duration"):
        raise InputError("estimate takes a whole Trajectory, not one time of it.")
    with (
        _as_solved(solution) as origin,
        closing(Engine(solution.problem, **_richer(solution.degree, origin.options))) as engine,
    ):
        engine.find_iterate(solution, GAIN)
        system = engine.system
        slack, rough = _slack(system), roughness(system)
        change, shares = weighted_residuals(system, solution, origin)
    grid = system.grid
    # What the degrees beyond would add, as a geometric series.
    beyond = grid.comm.allreduce(float(shares.sum(axis=0) @ (rough.decay / (1 - rough.decay))))
    sizes = np.abs(shares).sum(axis=0) / (1 - rough.decay)
    indicators = system.resolved.everywhere.function(grid, 0, sizes, "indicators")
    error, total = change + beyond + slack, grid.comm.allreduce(float(sizes.sum()))
    return Estimate(error, indicators, total, slack), sizes, rough, origin


def warn_of_cut_regions(domain: Domain, origin: Origin) -> None:
    """Warn of each region whose edge the mesh does not follow."""
    cut = {name: None for p, wall, name in origin.predicates if cuts(domain, p, wall, name)}
    if cut:
        warnings.warn(
            f"The region of {', '.join(cut)} ends inside cells or facets, which count either "
            "wholly or not at all. The estimate leaves that error out. Use a mesh that follows "
            "the region's edge.",
            AccuracyWarning,
            stacklevel=3,
        )


def _check_degree(cell: str, degree: int) -> None:
    """Refuse the highest degree of a cell type, since the estimate needs one more."""
    if degree >= MAX_DEGREE[cell]:
        raise InputError(
            f"An error estimate needs one degree more than the solution's, and the limit on a "
            f"{cell} is {MAX_DEGREE[cell]}. Use a lower degree."
        )


def _origin_of(solution: Any) -> Origin:
    if not isinstance(solution, Solution):
        raise InputError(f"estimate takes what solve returns, not a {type(solution).__name__}.")
    if solution.snapshot.origin is None:
        raise InputError(
            "A loaded solution does not hold its problem's data. Call estimate before saving, or "
            "on solve(problem, start=loaded)."
        )
    return solution.snapshot.origin


def _richer(degree: int, options: Any) -> dict[str, Any]:
    """The solver's options for the solve of one degree more, which gives the weights."""
    richer = {**options, "degree": degree + 1, "rtol": min(options["rtol"], 1e-10)}
    if options.get("quadrature_degree") is not None:
        richer["quadrature_degree"] += 2
    return richer


def _slack(system: OptimalitySystem) -> float:
    """The cost that the state's excess over its bounds saves: the excess times the multiplier."""
    state = system.layout.views(system.iterate.get())
    work = [
        part.projections()[1]
        @ (part.multipliers * np.maximum(part.excess(part.quantity(state)), 0))
        for part in system.constraints
        if isinstance(part, PointwiseBounds)
    ]
    return system.grid.comm.allreduce(float(sum(work)))

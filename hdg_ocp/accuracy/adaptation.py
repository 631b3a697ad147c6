"""Solving, estimating and refining until the cost is accurate enough."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hdg_ocp.accuracy.estimation import Estimate, assess, warn_of_cut_regions
from hdg_ocp.accuracy.marking import refined
from hdg_ocp.accuracy.prolongation import Prolongation, Start
from hdg_ocp.accuracy.refinement import Refinement, check_refinable
from hdg_ocp.accuracy.regions import cuts, seems_curved
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import AccuracyWarning, refusal
from hdg_ocp.linalg.native import compile_library
from hdg_ocp.mesh.domain import Facets
from hdg_ocp.mesh.interfaces import interior_facets
from hdg_ocp.problem.boundary import conditions_in
from hdg_ocp.problem.conditions import Contact
from hdg_ocp.problem.constraints import StateBounds
from hdg_ocp.problem.parts import unchecked_copy
from hdg_ocp.problem.statement import ControlProblem, check_problem, is_inverse
from hdg_ocp.runtime.parallel import log, parallel_work, warn
from hdg_ocp.solution.results import Level, Solution
from hdg_ocp.solver.interface import solve

MAX_UNKNOWNS = 1_000_000
# Rounding in the linear solves hides errors below this.
MIN_TOLERANCE = 1e-11
# The next mesh aims at this share of the tolerance, so that a poor prediction still meets it.
AIM = 0.4


def adapt(
    problem: ControlProblem, *, tolerance: float, max_unknowns: int = MAX_UNKNOWNS, **options: Any
) -> Solution:
    """Refine the mesh until the cost's estimated error is below ``tolerance`` times the cost.

    The sum of the indicators must be below that too, so errors that cancel do not end the loop.

    Args:
        problem: A steady problem on straight triangles or tetrahedra.
        tolerance: The relative error to reach.
        max_unknowns: No refined mesh has more trace unknowns. If that does not suffice, the last
            solution is returned with an ``AccuracyWarning``.
        options: The options of ``solve``.

    Returns:
        The solution on the last mesh, which its ``problem`` holds, with a ``history``.
    """
    _check(problem, tolerance, max_unknowns)
    comm, history = problem.mesh.comm, list[Level]()
    options.setdefault("rtol", float(np.clip(tolerance / 1000, 1e-13, 1e-10)))
    # A start of zeros has the first mesh compile the code that later ones need for their starts.
    start = options.pop("start", None) or Start()
    while True:
        solution = solve(problem, start, **options)
        found, indicators, roughness, origin = assess(solution)
        unknowns, grid = solution.report.trace_unknowns, problem.domain.grid
        history.append(Level(unknowns, solution.cost, found.cost_error, found.indicator_sum))
        log(comm, f"mesh {len(history)}: {history[-1]}")
        goal = max(tolerance * abs(solution.cost), _rounding(solution))
        if (error := max(abs(found.cost_error), found.indicator_sum)) <= goal:
            break
        with parallel_work(comm):
            if len(history) == 1 and options.get("method") != "direct":
                _compile_multigrid(grid, solution.degree)
            max_facets = max_unknowns / unknowns * grid.facet_map.size_global
            aim = AIM * goal * found.indicator_sum / error
            if (
                mesh_and_parents := refined(solution, indicators, roughness, aim, max_facets)
            ) is None:
                _warn_of_limit(unknowns, max_unknowns, error / abs(solution.cost), tolerance)
                break
            refinement = Refinement(grid, *mesh_and_parents, ghosts=not origin.options["condense"])
            domain, predicates = problem.domain, origin.predicates
            walls = [p for p, wall, name in predicates if wall and not cuts(domain, p, wall, name)]
            prolongation = Prolongation(refinement, domain, origin.inputs.functions(), walls)
            problem = _tightened(prolongation.stated(_with_fixed_contacts(problem)), found, goal)
            options, start = dict(prolongation.stated(options)), prolongation.start(solution)
    warn_of_cut_regions(problem.domain, origin)
    return replace(solution, history=tuple(history))


def _check(problem: Any, tolerance: Any, max_unknowns: Any) -> None:
    check_problem(problem, steady_for="adapt")
    if not isinstance(tolerance, Real) or not MIN_TOLERANCE <= float(tolerance) < 1:
        raise refusal(
            "tolerance",
            f"is the cost's relative error, from {MIN_TOLERANCE:g} to below 1; not {tolerance!r}.",
        )
    if not isinstance(max_unknowns, Real) or not float(max_unknowns) > 1:
        raise refusal("max_unknowns", f"must be a number above 1, not {max_unknowns!r}.")
    if is_inverse(problem):
        raise refusal(
            "control",
            "has a parameter or smoothing, for which adapt has no indicators. Call estimate for "
            "the error, and raise the degree or refine the mesh yourself.",
        )
    check_refinable(grid := problem.domain.grid)
    if seems_curved(grid):
        warning = (
            "The boundary seems to stand for a curved one. adapt keeps its flat facets, so the "
            "tolerance holds for that shape. To follow the curve, start from a finer mesh of it."
        )
        warn(grid.comm, [warning])


def _with_fixed_contacts(problem: ControlProblem) -> ControlProblem:
    """The problem with its contacts' facets chosen. A predicate would miss new ones on a curve."""
    if not isinstance(problem.boundary, tuple | Contact):
        return problem
    conditions = [
        unchecked_copy(part, on=Facets(interior_facets(problem.domain, part.on, name)))
        if isinstance(part, Contact)
        else part
        for name, part in conditions_in(problem.boundary)
    ]
    return unchecked_copy(problem, boundary=tuple(conditions))


def _compile_multigrid(grid: Grid, degree: int) -> None:
    """Compile multigrid's C code for the later solves and estimates. A small mesh does without."""
    for each in (degree, degree + 1):
        compile_library(grid, each, components=2)


def _rounding(solution: Solution) -> float:
    """The size below which a cost is rounding error, as for a target that needs no control."""
    grid, values = solution.problem.domain.grid, solution.state.x.array
    largest = max(grid.comm.allgather(abs(values).max(initial=0)))
    return float((1e-10 * largest) ** 2 * np.diff(grid.extent(), axis=0).prod())


def _tightened(problem: ControlProblem, found: Estimate, goal: float) -> ControlProblem:
    """The problem with tighter ``StateBounds``, if their excess takes a quarter of the goal."""
    if found.slack > goal / 4:
        factor = goal / 6 / found.slack
        parts = problem.constraints
        tighter = tuple(
            replace(
                part,
                tolerance=max(factor * part.tolerance, 1e-10),
                atol=part.atol and factor * part.atol,
            )
            if isinstance(part, StateBounds)
            else part
            for part in (parts if isinstance(parts, Sequence) else [parts])
        )
        return unchecked_copy(problem, constraints=tighter)
    return problem


def _warn_of_limit(unknowns: int, max_unknowns: int, error: float, tolerance: float) -> None:
    cause = (
        f"max_unknowns = {max_unknowns:,.0f} allows no finer mesh. Raise it or the degree"
        if 2 * unknowns > max_unknowns
        else "The cells with the error are as small as rounding allows. Check the data there"
    )
    warnings.warn(
        f"adapt stopped at {unknowns:,} trace unknowns, where the cost's relative error may be "
        f"{error:.1e}, above the tolerance {tolerance:g}. {cause}, or loosen the tolerance.",
        AccuracyWarning,
        stacklevel=3,
    )

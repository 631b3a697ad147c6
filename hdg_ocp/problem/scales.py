"""Rough sizes that the data give a problem, by which the solvers are free of its units.

All functions are collective.
"""

from collections.abc import Iterable
from functools import cache
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.mesh.point_values import sample, sampler
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.parts import Piece
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.problem.targets import FieldMisfit, FieldTarget, Sensors

# An equilibrium is sought between these sizes of the state.
SIZES = [0, *10.0 ** np.arange(-6, 13)]


def response(equation: Equation) -> float:
    """Roughly the size of the state for a source of 1, and rather less than more."""
    d, length = equation.grid.tdim, float(equation.length.value)
    coefficients = (equation.diffusion, equation.velocity, equation.reaction)
    diffusion, speed, reaction = (greatest(equation, value) for value in coefficients)
    if equation.duration is not None:
        reaction += greatest(equation, equation.capacity) / equation.duration
    return 1 / (d * np.pi**2 * diffusion / length**2 + speed / length + reaction)


def resistance(equation: Equation) -> float:
    """Roughly the size of the state for a flux of 1, and rather less than more."""
    return float(equation.length.value) / greatest(equation, equation.diffusion)


def greatest(equation: Equation, value: Expr) -> float:
    """The size of a datum's greatest component."""
    values = sample(equation.grid, equation.typical(value), equation.everywhere)[0]
    return equation.grid.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def mean(equation: Equation, value: Expr, region: Region) -> float:
    """The mean of a scalar over some sample points in each entity of a region."""
    return _mean_of(equation, sample(equation.grid, value, region)[0])


def _mean_of(equation: Equation, values: np.ndarray) -> float:
    total, count = equation.grid.comm.allreduce(np.array([values.sum(), values.size]))
    return float(total / max(count, 1))


def ambient_level(problem: ResolvedProblem) -> float | None:
    """The constant state that the walls' fluxes, or else source and reaction, draw towards."""
    robin = problem.boundary.robin
    walls = [piece.region for piece in robin]
    given = [p for p in problem.boundary.fluxes if p.region in walls or holds_state(p.value)]
    in_cells = ([Piece(problem.everywhere, datum)] for datum in (problem.source, problem.reaction))
    for loads, sinks in ((given, robin), tuple(in_cells)):
        if holds_state(*(piece.value for piece in [*loads, *sinks])):
            if (level := _equilibrium(problem, loads, sinks)) is not None:
                return level
        elif (sink := _sum_of_means(problem, sinks)) > 0:
            return _sum_of_means(problem, loads) / sink
    return None


def _equilibrium(equation: Equation, loads: list[Piece], sinks: list[Piece]) -> float | None:
    """The least positive stable root of load(y) - sink(y) y, or else the greatest negative one."""
    from scipy.optimize import brentq  # Slow to load.

    y = equation.number(0)
    terms = [*loads, *(Piece(piece.region, -piece.value * y) for piece in sinks)]
    samplers = [sampler(equation.grid, equation.at_state(p.value, y), p.region) for p in terms]

    @cache
    def gain(level: float) -> float:
        y.value = level
        try:
            return sum(_mean_of(equation, evaluate()) for evaluate in samplers)
        except NotFiniteError:
            return np.nan

    for sign in (1, -1):
        for low, high in map(sorted, pairwise(sign * size for size in SIZES)):
            if np.inf > gain(low) >= 0 > gain(high) > -np.inf:
                return brentq(gain, low, high, xtol=1e-12 * (high - low), disp=False)
    return None


def target_level(problem: ResolvedProblem) -> float | None:
    """The mean value of the first target that observes the state itself."""
    for term in problem.targets:
        if isinstance(term, Sensors):
            return float(term.read(0)[0].mean())
        if isinstance(term, FieldMisfit) and type(term.stated).observed is FieldTarget.observed:
            return mean(problem, term.desired, term.region)
    return None


def _sum_of_means(equation: Equation, pieces: Iterable[Piece]) -> float:
    return sum(mean(equation, piece.value, piece.region) for piece in pieces)

"""Checks on the values of the data, which may change between solves."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.errors import InputError, StabilisationWarning, refusal
from hdg_ocp.mesh.point_values import SAMPLE_DEGREE, FacetProjection, on_sides, sample
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.arrays import Array, spanned
from hdg_ocp.runtime.parallel import anywhere, lowest


def at_time(t: float) -> AbstractContextManager[None]:
    """Let the input errors of a block say at which time they arose."""
    return _prefixed(f"At the time {t:g}: ")


@contextmanager
def _prefixed(words: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{words}{error}", argument=error.argument) from None


def check_equation(equation: Equation) -> None:
    """Refuse data for which the state equation, or gamma, has no meaning."""
    grid = equation.grid
    gamma = grid.comm.allreduce([float(equation.gamma.value)])
    if min(gamma) <= 0 and not equation.gamma_is_zero:
        raise refusal(
            "gamma",
            f"must be positive, but it is {min(gamma):g}. For a control that costs "
            "almost nothing, take a small value such as 1e-8.",
        )
    for name, value in positive_data(equation).items():
        if not holds_state(value):
            _check_positive(equation, name, value)


def check_at_typical_state(equation: Equation) -> None:
    """Refuse a diffusion or a capacity that holds the state, and is not positive at the start."""
    for name, value in positive_data(equation).items():
        if holds_state(value):
            with _prefixed(f"For the state {equation.typical_state.value:g}, where it starts: "):
                _check_positive(equation, name, equation.typical(value))


def positive_data(equation: Equation) -> dict[str, Expr]:
    """The coefficients that must be positive, by name."""
    in_time = {} if equation.duration is None else {"capacity": equation.capacity}
    return {"diffusion": equation.diffusion, **in_time}


def _check_positive(equation: Equation, name: str, value: Expr) -> None:
    if name == "diffusion":
        _check_diffusion(equation.grid, value, equation.everywhere)
    else:
        value_range(equation, value, equation.everywhere, name, positive=True)


def value_range(
    equation: Equation, value: Expr, region: Region, name: str, positive: bool = False
) -> tuple[float, float]:
    """The least and the greatest value of a datum that must not be negative, or be positive."""
    comm = equation.grid.comm
    values, places = sample(equation.grid, value, region)
    least, place = lowest(comm, values, places)
    if least < 0 or (positive and least == 0):
        find_not_finite(equation)
        must = "be positive" if positive else "not be negative"
        raise refusal(name, f"must {must}, but it is {least:g} near {place}.")
    return least, comm.allreduce(float(values.max(initial=0)), op=MPI.MAX)


def check_order(
    equation: Equation, lower: Expr, upper: Expr, region: Region, name: str, bounded: str
) -> None:
    """Refuse a lower bound above the upper one, in the argument ``name``."""
    if isinstance(lower, fem.Constant) and isinstance(upper, fem.Constant):
        width = equation.number(upper.value - lower.value)
    else:
        width = ufl.conditional(ufl.le(lower, upper), 0, upper - lower)
    least, place = lowest(equation.grid.comm, *sample(equation.grid, width, region))
    if least < 0:
        find_not_finite(equation)
        raise refusal(
            f"{name}.lower",
            f"exceeds upper, by {-least:g} near {place}, so no {bounded} is "
            "feasible. Give lower <= upper.",
        )


def check_cells(grid: Grid) -> None:
    """Refuse cells whose height is lost in the rounding of their coordinates."""
    d, centre = grid.tdim, nodes(grid.cell_type, 0)
    slopes = compat.coordinate_element(grid.mesh).tabulate(1, centre)[1:, 0, :, 0]
    x = grid.mesh.geometry.x
    edges = np.tensordot(slopes, x[:, :d].T[:, compat.geometry_dofmap(grid.mesh).T], (1, 1))
    rounding = 1e-14 * np.abs(x).max(initial=0) * np.abs(edges).max(axis=(0, 1)) ** (d - 1)
    flat = np.flatnonzero(~(spanned(edges) > rounding))
    places = grid.midpoints(d, flat)
    if place := lowest(grid.comm, places[:, 0], places)[1]:
        raise InputError(f"The cell at {place} is degenerate: it has no volume. Mend the mesh.")


def _check_diffusion(grid: Grid, diffusion: Expr, everywhere: Region) -> None:
    values, places = sample(grid, diffusion, everywhere)
    _refuse_not_finite(grid, "diffusion", values, places)
    if diffusion.ufl_shape:
        skew = np.abs(values - values.swapaxes(-1, -2)).max(axis=(-1, -2))
        margin, place = lowest(grid.comm, 1e-10 * np.abs(values).max(axis=(-1, -2)) - skew, places)
        if margin < 0:
            raise refusal("diffusion", f"must be a symmetric tensor, but is not near {place}.")
        values = np.linalg.eigvalsh(values)
    least, place = lowest(grid.comm, values, places)
    if least <= 0:
        what = "its least eigenvalue" if diffusion.ufl_shape else "it"
        raise refusal(
            "diffusion",
            f"must be positive, but {what} is {least:g} near {place}. "
            "For nearly pure transport, take a small value such as 1e-9.",
        )


def _refuse_not_finite(grid: Grid, name: str, values: Array, places: Array) -> None:
    finite, place = lowest(grid.comm, np.isfinite(values).astype(np.float64), places)
    if finite == 0:
        raise NotFiniteError(
            f"{name} is NaN or infinite near {place}. Correct it there.", argument=name
        )


def find_not_finite(equation: Equation, degree: int = SAMPLE_DEGREE) -> None:
    """Raise an error that names a datum that is NaN or infinite, if there is one."""
    grid = equation.grid
    for role, datum in equation.data.converted:
        if holds_state(datum):
            role = replace(
                role, name=f"{role.name}, for the state {equation.typical_state.value:g},"
            )
        value = equation.typical(datum)
        if role.infinity is not None:
            value = ufl.conditional(ufl.gt(value * np.sign(role.infinity), 0), 0, value)
        if role.region.on_boundary:
            try:
                FacetProjection(grid, value, role.region, 0, degree)()
            except NotFiniteError as error:
                raise NotFiniteError(
                    f"{role.name} is NaN or infinite. {error}", argument=role.name
                ) from None
        else:
            _refuse_not_finite(grid, role.name, *sample(grid, value, role.region, degree))


def warn_if_unstable(grid: Grid, tau: Expr, velocity: Expr) -> None:
    """Warn where (A3), tau - beta.n / 2 > 0 on all cell boundaries, fails."""
    is_constant = isinstance(tau, fem.Constant) and isinstance(velocity, fem.Constant)
    if is_constant and not anywhere(grid.comm, tau.value <= np.linalg.norm(velocity.value) / 2):
        return
    margin = tau - ufl.dot(velocity, ufl.FacetNormal(grid.mesh)) / 2
    values = on_sides(grid, margin, grid.all_sides(), nodes(grid.facet_type, 2))
    places = grid.midpoints(grid.tdim - 1, grid.cell_facets.ravel())
    least, place = lowest(grid.comm, values, places)
    if least <= 0 and np.isfinite(least):
        warnings.warn(
            f"tau breaks the assumption (A3): tau - velocity.n / 2 must be positive, but it is "
            f"{least:.4g} on the facet at {place}. The scheme may be unstable. Raise tau, or "
            "leave it out for the upwind default.",
            StabilisationWarning,
            stacklevel=2,
        )

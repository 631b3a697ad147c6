"""The coefficients of a problem's state equation, as UFL expressions."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.errors import InputError, concerning, refusal
from hdg_ocp.mesh.axisymmetry import axis_facets
from hdg_ocp.mesh.domain import Predicate, Where
from hdg_ocp.mesh.interfaces import interior_facets
from hdg_ocp.mesh.point_values import on_sides
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.callables import Sampled
from hdg_ocp.problem.conversion import Converter, Number, Role, is_callable, substituted
from hdg_ocp.problem.inputs import inputs_of
from hdg_ocp.problem.parameters import refuse_sought
from hdg_ocp.problem.parts import Datum, Piece, numbers
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.problem.time_dependence import NEEDS_TIME, numbers_at, varying
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import anywhere


class Equation:
    """The data in the cells, and the means to convert further data and regions.

    Args:
        problem: Anything with the attributes of a ``ControlProblem``.
        callable_degree: The degree of the polynomials that interpolate callables.

    Attributes:
        diffusion, velocity, reaction, source, gamma: As in the problem. They may hold the state.
        duration, capacity, initial: As in a transient one. A steady one's duration is None, and the
            other two play no part.
        gamma_is_zero: Whether gamma was left out beside a target, so that controls cost nothing.
        axisymmetric: As in the problem.
        axis: The facets on the axis; none unless the problem is axisymmetric.
        typical_state: A constant for the state, at which ``typical`` takes a datum's size.
        length: The longest side of the domain's bounding box.
        data: The converter, which has all data on record.
        predicates: Those of all regions so far, each with ``on_boundary`` and its name.
    """

    def __init__(self, problem: Any, callable_degree: int) -> None:
        self.domain, self.grid = problem.domain, problem.domain.grid
        self.grid.follow_geometry()
        self.duration: float | None = getattr(problem, "duration", None)
        self.data = Converter(self.domain, callable_degree, self.duration)
        self.predicates: list[tuple[Predicate, bool, str]] = []
        self.everywhere = everywhere = Region(self.domain.cells(None), is_whole=True)
        d, convert = self.grid.tdim, self.data.convert
        self.axisymmetric = getattr(problem, "axisymmetric", False)
        if not isinstance(self.axisymmetric, bool | np.bool_):
            raise refusal("axisymmetric", f"must be True or False, not {self.axisymmetric!r}.")
        self.axis = np.zeros(self.grid.num_facets, dtype=bool)
        if self.axisymmetric:
            self.axis = axis_facets(self.grid)
        self.gamma_is_zero = problem.gamma is None and problem.target is not None
        if not isinstance(problem.gamma, Real | fem.Constant | None):
            raise refusal(
                "gamma", f"must be a positive number or a fem.Constant, not {problem.gamma!r}."
            )
        self.gamma = convert(
            1 if problem.gamma is None else problem.gamma, Role("gamma", everywhere)
        )
        if self.gamma_is_zero:
            self.gamma.value = 0
        self._declare_parameters(problem)
        law = partial(Role, region=everywhere, may_hold_state=True, may_be_sought=True)
        self.diffusion = convert(problem.diffusion, law("diffusion", shapes=((), (d, d))))
        velocity = 0 if problem.velocity is None else problem.velocity
        self.velocity = convert(velocity, law("velocity", shapes=((d,),)))
        self.reaction = convert(problem.reaction, law("reaction"))
        self.source = convert(problem.source, law("source"))
        if self.duration is not None:
            self.capacity = convert(problem.capacity, law("capacity"))
            self.initial = convert(problem.initial, Role("initial", everywhere, may_be_sought=True))
        else:
            self.capacity, self.initial = self.number(1), self.number(0)
        self.length, self.typical_state = self.number(self._longest_side()), self.number(0)

    def _declare_parameters(self, problem: Any) -> None:
        """Give the converter the unknowns that the data may hold. An equation alone has none."""

    def at_state(self, datum: Expr, value: Expr) -> Expr:
        """A datum with some value in place of the state."""
        return substituted(datum, {self.data.state: value}) if holds_state(datum) else datum

    def typical(self, datum: Expr) -> Expr:
        """A datum at the ``typical_state``, for scalings and checks that need only its size."""
        return self.at_state(datum, self.typical_state)

    def girth(self) -> float:
        """The mean of the factor 2 pi r over the bounding box, or 1 if there is no such factor."""
        low, high = self.grid.extent()
        return float(np.pi * (low[0] + high[0])) if self.axisymmetric else 1.0

    def box_volume(self) -> float:
        """The volume of the domain's bounding box, or of the body that it sweeps out."""
        return self.girth() * float(np.prod(np.diff(self.grid.extent(), axis=0)))

    def _longest_side(self) -> float:
        low, high = self.grid.extent()
        return float(np.max(high - low))

    def refresh(self) -> None:
        """Follow changes in the data and in the mesh's coordinates, and go to the time 0."""
        self.grid.follow_geometry()
        if self.axisymmetric and anywhere(self.grid.comm, axis_facets(self.grid) != self.axis):
            raise InputError("The mesh has moved onto the axis, or off it. Make a new Solver.")
        self.data.refresh()
        self.length.value = self._longest_side()

    def number(self, value: Any) -> fem.Constant:
        """A constant on the problem's mesh."""
        return Number(self.grid, value)

    def numbers(self, given: Any, count: int, name: str, things: str, t: float) -> Array:
        """A number for each of ``count`` things at the time t, from one for all or one for each.

        In time, each may be a ``lambda t`` or hold ``time(domain)``.
        """
        if self.data.sought and (listed := self.data.sought.keys() & inputs_of(given)):
            refuse_sought(name, *(self.data.sought[symbol] for symbol in listed))
        if isinstance(given, list | tuple):
            if any(callable(part) for part in given):
                given = [self.numbers(part, 1, name, things, t)[0] for part in given]
        elif is_callable(given) or varying(given):
            if self.duration is None:
                raise refusal(name, f"must be numbers. As a function, it {NEEDS_TIME}")
            given = numbers_at(given, t, name)
        return numbers(given, count, name, things)

    def region(self, on: Where, name: str, on_boundary: bool) -> Region:
        """The cells or the boundary facets that ``on`` picks, for the argument ``name``.

        The axis has no area, and is left out.
        """
        parts = on if isinstance(on, list | tuple) else [on]
        self.predicates += [(part, on_boundary, name) for part in parts if callable(part)]
        with concerning(name):
            if on_boundary:
                facets = self.domain.boundary_facets(on, name, self.data.warnings) & ~self.axis
                if self.axisymmetric and not anywhere(self.grid.comm, facets):
                    raise InputError(
                        f"{name} lies on the axis, which has no area, and needs no condition. "
                        "Leave it out, or move it to a wall."
                    )
                return Region(facets, on_boundary=True)
            return self.everywhere if on is None else Region(self.domain.cells(on, name))

    def interface(self, on: Where, name: str) -> Region:
        """The interior facets that ``on`` picks, for the argument ``name``."""
        with concerning(name):
            return Region(interior_facets(self.domain, on, name), on_boundary=True)

    def cells_or_facets(self, on: Where, name: str) -> Region:
        """The cells that ``on`` picks, or its facets if it picks only such."""
        if not self.domain.picks_only_facets(on, name):
            return self.region(on, name, on_boundary=False)
        parts = on if isinstance(on, list | tuple) else [on]
        self.predicates += [(part, True, name) for part in parts if callable(part)]
        with concerning(name):
            return Region(self.domain.facets(on, name), on_boundary=True)

    def piece(
        self,
        value: Datum,
        name: str,
        region: Region,
        may_be_region: bool = False,
        may_hold_state: bool = False,
    ) -> Piece:
        """A scalar datum on a region.

        ``may_be_region`` says that ``on`` was left out, so that the user may have meant it as that.
        """
        converted = self.data.convert(
            value, Role(name, region, may_hold_state=may_hold_state, may_be_sought=True)
        )
        is_sampled = may_be_region and isinstance(converted, Sampled)
        if is_sampled and anywhere(self.grid.comm, converted.callback.is_boolean):
            self.data.warnings.append(
                f"{name}: the value is a callable that returns booleans, so it is taken as 1 and 0 "
                "everywhere. If it is meant to pick a region, write on= before it. If not, "
                "multiply it by 1.0."
            )
        return Piece(region, converted)


def inverse_times(diffusion: Expr, flux: Expr) -> Expr:
    """The flux divided by a scalar or tensor diffusion."""
    return ufl.inv(diffusion) * flux if diffusion.ufl_shape else flux / diffusion


def flow_and_diffusion(equation: Equation, sides: Indices) -> Array:
    """beta.n and the diffusion across, as two rows, at the middles of (cell, local facet) pairs."""
    grid, n = equation.grid, ufl.FacetNormal(equation.grid.mesh)
    pair = ufl.as_vector([ufl.dot(equation.velocity, n), across(equation.diffusion, n)])
    middle = nodes(grid.facet_type, 0)
    return on_sides(grid, equation.typical(pair), sides.astype(np.int32), middle)[:, 0].T


def across(diffusion: Expr, normal: Expr) -> Expr:
    """The diffusion in the direction of a unit normal."""
    return ufl.dot(diffusion * normal, normal) if diffusion.ufl_shape else diffusion

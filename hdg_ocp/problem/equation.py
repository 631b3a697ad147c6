"""The state equation of a problem, as UFL expressions on known regions."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import broken_element, nodes
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Predicate, Where
from hdg_ocp.mesh.point_values import FacetProjection, on_sides
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.callables import Sampled
from hdg_ocp.problem.clock import STEADY, Clock, at_present, varying
from hdg_ocp.problem.conditions import Condition, Dirichlet, Robin
from hdg_ocp.problem.conversion import Converter, Number, Role, is_callable
from hdg_ocp.problem.parts import Datum, Immutable, Piece, labelled, numbers
from hdg_ocp.runtime.arrays import Array, Indices, Mask
from hdg_ocp.runtime.parallel import anywhere, lowest


class Equation:
    """What the forms and the terms of a problem draw on.

    Args:
        problem: Anything with the attributes of a ``ControlProblem``.
        degree: The degree of the fields.
        callable_degree: That of the polynomials that stand in for callables.

    Attributes:
        diffusion, velocity, reaction, source, gamma: As in the problem.
        duration, capacity, initial: As in a transient one. A steady one's duration is None.
        dirichlet: The values of the state.
        boundary_fluxes: The right-hand sides of the Neumann and Robin conditions.
        robin: The coefficients of the Robin conditions.
        has_value: The facets on which the state has a Dirichlet value, given or controlled.
        fixed: Those of them whose traces are no unknowns.
        length: The longest side of the domain's bounding box.
        data: The converter, which has all data on record.
        predicates: Those of all regions so far, each with ``on_boundary`` and its name.
    """

    def __init__(self, problem: Any, degree: int, callable_degree: int) -> None:
        self.domain, self.grid, self.degree = problem.domain, problem.domain.grid, degree
        self.duration: float | None = getattr(problem, "duration", None)
        self.data = Converter(self.domain, callable_degree, self.duration)
        self.predicates: list[tuple[Predicate, bool, str]] = []
        self.everywhere = everywhere = Region(self.domain.cells(None), is_whole=True)
        d, convert = self.grid.tdim, self.data.convert
        if not isinstance(problem.gamma, Real | fem.Constant):
            raise InputError(
                f"gamma must be a positive number or a fem.Constant, not {problem.gamma!r}."
            )
        self.gamma = convert(problem.gamma, Role("gamma", everywhere))
        self.diffusion = convert(problem.diffusion, Role("diffusion", everywhere, ((), (d, d))))
        velocity = 0 if problem.velocity is None else problem.velocity
        self.velocity = convert(velocity, Role("velocity", everywhere, ((d,),)))
        self.reaction = convert(problem.reaction, Role("reaction", everywhere))
        self.source = convert(problem.source, Role("source", everywhere))
        if self.duration is not None:
            self.capacity = convert(problem.capacity, Role("capacity", everywhere))
            self.initial = convert(problem.initial, Role("initial", everywhere))

        self.dirichlet: list[Piece] = []
        self.boundary_fluxes: list[Piece] = []
        self.robin: list[Piece] = []
        self.fixed = np.zeros(self.grid.num_facets, dtype=bool)
        self._read_boundary(problem.boundary)
        self.has_value = self.fixed.copy()
        self.length = self.number(self._longest_side())

    def _longest_side(self) -> float:
        low, high = self.grid.extent()
        return float(np.max(high - low))

    def refresh(self) -> None:
        """Follow changes in the data and in the mesh's coordinates."""
        self.grid.follow_geometry()
        self.data.refresh()
        self.length.value = self._longest_side()

    @property
    def multipliers(self) -> Mask:
        """The facets whose Dirichlet value is controlled, and so is imposed by a multiplier."""
        return self.has_value & ~self.fixed

    def dirichlet_traces(self) -> Array:
        """The L2 projection of the Dirichlet values, by facet; zero elsewhere."""
        size = broken_element(self.grid.facet_type, self.degree).dim
        return sum((p() for p in self._projections), np.zeros((self.grid.num_facets, size)))

    @cached_property
    def _projections(self) -> list[FacetProjection]:
        return [
            FacetProjection(self.grid, piece.value, piece.region, self.degree, 2 * self.degree + 8)
            for piece in self.dirichlet
        ]

    def number(self, value: Any) -> fem.Constant:
        """A constant on the problem's mesh."""
        return Number(self.grid, value)

    def numbers(self, given: Any, count: int, name: str, things: str) -> Array:
        """As the function ``numbers``; in time they may be a ``lambda t`` or hold the clock."""
        if isinstance(given, list | tuple):
            if any(callable(part) for part in given):
                given = [self.numbers(part, 1, name, things)[0] for part in given]
        elif is_callable(given) or varying(given):
            if self.duration is None:
                raise InputError(f"{name} must be numbers. As a function, it {STEADY}")
            given = at_present(given, Clock.of(self.grid), name)
        return numbers(given, count, name, things)

    def region(self, on: Where, name: str, on_boundary: bool) -> Region:
        """The cells or the boundary facets that ``on`` picks."""
        parts = on if isinstance(on, list | tuple) else [on]
        self.predicates += [(part, on_boundary, name) for part in parts if callable(part)]
        if on_boundary:
            facets = self.domain.boundary_facets(on, name, self.data.remarks)
            return Region(facets, on_boundary=True)
        return self.everywhere if on is None else Region(self.domain.cells(on, name))

    def piece(self, value: Datum, name: str, region: Region, may_be_region: bool = False) -> Piece:
        """A scalar on a region. ``may_be_region`` says that it stands where ``on`` is left out."""
        converted = self.data.convert(value, Role(name, region))
        is_sampled = may_be_region and isinstance(converted, Sampled)
        if is_sampled and anywhere(self.grid.comm, converted.callback.is_boolean):
            self.data.remarks.append(
                f"{name}: the value is a callable that returns booleans, so it is taken as 1 and 0 "
                "everywhere. If it is meant to pick a region, write on= before it. If not, "
                "multiply it by 1.0."
            )
        return Piece(region, converted)

    def refuse_overlap(self, facets: Mask, names: str, cure: str) -> None:
        """Refuse two parts that have some facets in common."""
        places = Region(facets, on_boundary=True).midpoints(self.grid)
        if place := lowest(self.grid.comm, places[:, 0], places)[1]:
            raise InputError(f"{names} overlap, as on the facet at {place}. {cure}")

    def _read_boundary(self, boundary: Any) -> None:
        taken: dict[str, Region] = {}
        is_bare = not isinstance(boundary, list | tuple | Immutable)
        for name, condition in conditions_in(boundary):
            region = self.region(condition.on, name, on_boundary=True)
            piece = self.piece(condition.value, name, region, condition.on is None and not is_bare)
            for other, others in taken.items():
                self.refuse_overlap(
                    region.mask & others.mask,
                    f"{other} and {name}",
                    "Give each boundary facet one condition; on=None is the whole boundary.",
                )
            taken[name] = region
            if isinstance(condition, Dirichlet):
                self.dirichlet.append(piece)
                self.fixed |= region.mask
            else:
                self.boundary_fluxes.append(piece)
            if isinstance(condition, Robin):
                name = f"{name}.coefficient"
                self.robin.append(
                    self.piece(condition.coefficient, name, region, condition.on is None)
                )


def conditions_in(boundary: Any) -> list[Any]:
    """The pairs of a name and a condition in ``boundary=``."""
    wanted = "takes one scalar datum, or a list of Dirichlet(...), Neumann(...), Robin(...)"
    return labelled(boundary, "boundary", Condition, Dirichlet, wanted)


def inverse_times(diffusion: Expr, flux: Expr) -> Expr:
    """The flux divided by a scalar or tensor diffusion."""
    return ufl.inv(diffusion) * flux if diffusion.ufl_shape else flux / diffusion


def flow_and_diffusion(grid: Grid, velocity: Expr, diffusion: Expr, sides: Indices) -> Array:
    """beta.n and the diffusion across, as two rows, at the middles of (cell, local facet) pairs."""
    n = ufl.FacetNormal(grid.mesh)
    pair = ufl.as_vector([ufl.dot(velocity, n), across(diffusion, n)])
    return on_sides(grid, pair, sides.astype(np.int32), nodes(grid.facet_type, 0))[:, 0].T


def across(diffusion: Expr, normal: Expr) -> Expr:
    """The diffusion in the direction of a unit normal."""
    return ufl.dot(diffusion * normal, normal) if diffusion.ufl_shape else diffusion

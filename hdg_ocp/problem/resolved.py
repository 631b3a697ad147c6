"""A problem's data as UFL expressions on resolved regions, ready for the forms."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Domain, Where
from hdg_ocp.mesh.measures import Region
from hdg_ocp.problem import conditions
from hdg_ocp.problem.conversion import Converter, Number, Role
from hdg_ocp.runtime.parallel import anywhere, lowest


@dataclass(frozen=True)
class Piece:
    """A value on a region."""

    region: Region
    value: Expr


@dataclass(frozen=True)
class ControlLaw:
    """The optimal control as a function of the adjoint, point by point.

    A bound or a sparsity that the problem does not have is None.
    """

    region: Region
    gamma: Expr
    lower: Expr | None
    upper: Expr | None
    sparsity: Expr | None

    @property
    def is_linear(self) -> bool:
        """Whether the control is just z / gamma."""
        return self.lower is None and self.upper is None and self.sparsity is None

    def __call__(self, z: Expr, deciding_gamma: Expr | None = None) -> Expr:
        """The projection onto the bounds of the shrunken z / gamma.

        A ``deciding_gamma`` takes gamma's place in deciding where the bounds are active.
        """
        if self.sparsity is not None:
            z = ufl.max_value(z - self.sparsity, 0) + ufl.min_value(z + self.sparsity, 0)
        u = z / self.gamma
        free = u if deciding_gamma is None else z / deciding_gamma
        if self.lower is not None:
            u = ufl.conditional(ufl.lt(free, self.lower), self.lower, u)
        if self.upper is not None:
            u = ufl.conditional(ufl.gt(free, self.upper), self.upper, u)
        return u

    def at_points(self, z: np.ndarray, values_of: Callable[[Expr], np.ndarray]) -> np.ndarray:
        """The same law on arrays, where the bounds hold to the last bit."""
        if self.sparsity is not None:
            z = np.sign(z) * np.maximum(np.abs(z) - values_of(self.sparsity), 0)
        u = z / values_of(self.gamma)
        if self.lower is not None:
            u = np.maximum(u, values_of(self.lower))
        if self.upper is not None:
            u = np.minimum(u, values_of(self.upper))
        return u


class ResolvedProblem:
    """The data of a problem in UFL.

    Args:
        domain: The mesh and its groups.
        problem: Anything with the attributes of a ``ControlProblem``.
        degree: The degree to which callables are interpolated.

    Attributes:
        diffusion, velocity, reaction, source, gamma: As in the problem.
        dirichlet: The values of the state.
        boundary_fluxes: The right-hand sides of the Neumann and Robin conditions.
        robin: The coefficients of the Robin conditions.
        fixed: The facets with a Dirichlet condition.
        targets: The targets, in cells and on the boundary.
        control: The control's region and law.
        length: The longest side of the domain's bounding box.
        data: The converter, which has all of these on record.
    """

    def __init__(self, domain: Domain, problem: Any, degree: int) -> None:
        self.domain, self.data = domain, Converter(domain, degree)
        self.everywhere = Region(domain.cells(None))
        d, convert = domain.grid.tdim, self.data.convert
        self.gamma = self._gamma(problem.gamma)
        self.diffusion = convert(
            problem.diffusion, Role("diffusion", self.everywhere, ((), (d, d)), positive=True)
        )
        velocity = 0 if problem.velocity is None else problem.velocity
        self.velocity = convert(velocity, Role("velocity", self.everywhere, ((d,),)))
        self.reaction = convert(problem.reaction, Role("reaction", self.everywhere))
        self.source = convert(problem.source, Role("source", self.everywhere))

        self.dirichlet: list[Piece] = []
        self.boundary_fluxes: list[Piece] = []
        self.robin: list[Piece] = []
        self.fixed = np.zeros(domain.grid.num_facets, dtype=bool)
        self._read_boundary(problem.boundary)
        self.targets = self._targets(problem.target)
        self.control = self._control(problem.control)
        self.length = self.number(self._longest_side())

    def _longest_side(self) -> float:
        low, high = self.domain.grid.extent()
        return float(np.max(high - low))

    def refresh(self) -> None:
        """Follow changes in the callables and in the mesh's coordinates."""
        self.data.refresh()
        self.length.value = self._longest_side()

    def region(self, on: Where, name: str, on_boundary: bool) -> Region:
        """The cells or the boundary facets that ``on`` picks."""
        if on_boundary:
            return Region(self.domain.boundary_facets(on, name), on_boundary=True)
        return self.everywhere if on is None else Region(self.domain.cells(on, name))

    def _piece(self, value: conditions.Datum, name: str, region: Region) -> Piece:
        return Piece(region, self.data.convert(value, Role(name, region)))

    def _gamma(self, gamma: Any) -> fem.Constant:
        if not isinstance(gamma, Real | fem.Constant):
            raise InputError(f"gamma must be a positive number or a fem.Constant, not {gamma!r}.")
        return self.data.convert(gamma, Role("gamma", self.everywhere))

    def _read_boundary(self, boundary: Any) -> None:
        grid = self.domain.grid
        kinds = (conditions.Dirichlet, conditions.Neumann, conditions.Robin)
        taken: dict[str, Region] = {}
        for name, condition in labelled(boundary, "boundary", kinds):
            region = self.region(condition.on, name, on_boundary=True)
            for other, others in taken.items():
                self._refuse_overlap(
                    region.mask & others.mask,
                    f"{other} and {name}",
                    "Give each boundary facet one condition; on=None is the whole boundary.",
                )
            taken[name] = region
            piece = self._piece(condition.value, name, region)
            if isinstance(condition, conditions.Dirichlet):
                self.dirichlet.append(piece)
                self.fixed |= region.mask
            else:
                self.boundary_fluxes.append(piece)
            if isinstance(condition, conditions.Robin):
                self.robin.append(self._piece(condition.coefficient, f"{name}.coefficient", region))
        self.has_dirichlet = anywhere(grid.comm, self.fixed)

    def _refuse_overlap(self, facets: np.ndarray, names: str, cure: str) -> None:
        grid = self.domain.grid
        places = grid.midpoints(grid.tdim - 1, np.flatnonzero(facets))
        _, place = lowest(grid.comm, places[:, 0], places)
        if place:
            raise InputError(f"{names} overlap, as on the facet at {place}. {cure}")

    def _targets(self, target: Any) -> list[Piece]:
        targets = labelled(target, "target", (conditions.Target, conditions.BoundaryTarget))
        if not targets:
            raise InputError("target is an empty list. Give at least one.")
        return [
            self._piece(
                part.value,
                name,
                self.region(part.on, name, isinstance(part, conditions.BoundaryTarget)),
            )
            for name, part in targets
        ]

    def _control(self, control: Any) -> ControlLaw:
        if not isinstance(control, conditions.DistributedControl | conditions.FluxControl):
            raise InputError(
                f"control must be a DistributedControl(...) or a FluxControl(...), not {control!r}."
            )
        region = self.region(control.on, "control", isinstance(control, conditions.FluxControl))
        if region.on_boundary:
            free = region.mask & ~self.fixed
            if control.on is None and anywhere(self.domain.grid.comm, free):
                region = Region(free, on_boundary=True)
            self._refuse_overlap(
                region.mask & self.fixed,
                "The FluxControl and a Dirichlet condition",
                "A flux has no effect there: give boundary= a list that leaves those facets out.",
            )

        def optional(name: str, absent: float) -> Expr | None:
            value = getattr(control, name)
            if value is None or (isinstance(value, Real) and value == absent):
                return None
            return self.data.convert(value, Role(name, region, infinity=absent or None))

        lower, upper = optional("lower", -np.inf), optional("upper", np.inf)
        return ControlLaw(region, self.gamma, lower, upper, optional("sparsity", 0))

    def number(self, value: Any) -> fem.Constant:
        """A constant on the problem's mesh."""
        return Number(self.domain.grid, value)


def labelled(given: Any, name: str, kinds: tuple[type, ...]) -> list[tuple[str, Any]]:
    """The parts of ``boundary=`` or ``target=``, with their names for errors.

    A bare datum becomes the first of the ``kinds``, applied everywhere.
    """
    if isinstance(given, kinds):
        return [(name, given)]
    if not isinstance(given, list | tuple | conditions.Immutable):
        return [(name, kinds[0](given))]
    parts = given if isinstance(given, list | tuple) else [given]
    for part in parts:
        if not isinstance(part, kinds):
            allowed = ", ".join(f"{kind.__name__}(...)" for kind in kinds)
            raise InputError(
                f"{name} takes one scalar datum, or a list of {allowed}; "
                f"not a list or array that holds {part!r}."
            )
    return [(f"{name}[{i}]", part) for i, part in enumerate(parts)]


def inverse_times(diffusion: Expr, flux: Expr) -> Expr:
    """The flux divided by a scalar or tensor diffusion."""
    return ufl.inv(diffusion) * flux if diffusion.ufl_shape else flux / diffusion


def across(diffusion: Expr, normal: Expr) -> Expr:
    """The diffusion in the direction of a unit normal."""
    return ufl.dot(diffusion * normal, normal) if diffusion.ufl_shape else diffusion

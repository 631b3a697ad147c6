"""The kinds of target, each of which says what it costs, and their terms."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.errors import InputError, concerning, refusal
from hdg_ocp.mesh.domain import Where
from hdg_ocp.mesh.point_values import sample
from hdg_ocp.mesh.probes import PointsOutside, Probes, checked_points, onto_round_walls
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.parameters import sought_in
from hdg_ocp.problem.parts import Datum, Immutable
from hdg_ocp.problem.samples import checked_samples
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.problem.terms import Context, Term
from hdg_ocp.problem.time_dependence import NEEDS_TIME
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import format_point


@dataclass(frozen=True, eq=False)
class AnyTarget(Immutable):
    """The base of all kinds of target. A new kind subclasses ``FieldTarget``."""


@dataclass(frozen=True, eq=False)
class FieldTarget(AnyTarget):
    """The base of targets that cost the integral of ``weight`` loss(observed - ``value``).

    A new kind overrides ``observed``, ``loss`` or both, and the solver derives the rest.

    Attributes:
        value: What the observed quantity should be.
        on: Where it is observed.
        weight: A factor on the cost.
        on_boundary: Of the class: whether it lives on boundary facets, and not in cells.
        is_final: Of the class: whether it counts only at the end of a problem in time.
        is_vector: Of the class: whether ``value`` is a vector of the mesh's dimension.
    """

    value: Datum
    on: Where = None
    weight: Datum = 1

    on_boundary: ClassVar[bool] = False
    is_final: ClassVar[bool] = False
    is_vector: ClassVar[bool] = False

    def observed(self, state: Fields, context: Context) -> Expr:
        """The quantity that is compared with ``value``: by default the state, or its trace.

        In time, or beside parameters, it must be linear in the ``state``, up to a constant.
        """
        return state.trace if self.on_boundary else state.value

    def loss(self, deviation: Expr) -> Expr:
        """The cost of a deviation at one point: by default half its square."""
        return deviation**2 / 2


@dataclass(frozen=True, eq=False)
class Target(FieldTarget):
    """Adds ``weight``/2 |y - ``value``|^2, integrated over these cells, to the cost."""


@dataclass(frozen=True, eq=False)
class BoundaryTarget(FieldTarget):
    """Adds ``weight``/2 |y - ``value``|^2, integrated over these boundary facets, to the cost."""

    on_boundary = True


@dataclass(frozen=True, eq=False)
class FinalTarget(Target):
    """Adds ``weight``/2 |y - ``value``|^2 at the end of a ``TransientProblem`` to the cost."""

    is_final = True


@dataclass(frozen=True, eq=False)
class PointTarget(AnyTarget):
    """Adds the sum of ``weight``/2 (y(point) - value)^2 to the cost.

    On a facet or a vertex, y is the mean over the cells that touch it. A point on a round wall that
    the mesh's straight cells cut off is moved onto the mesh, with a warning. In time, the sum is
    integrated over the duration, or with ``times`` it is summed over these.

    Attributes:
        points: A row of coordinates for each sensor, the same on every rank.
        values, weight: One number, or one for each sensor. A ``fem.Constant`` may hold them.
            With ``times``, ``values`` has a row for each, and NaN is a missing sample. ``weight``
            may have such rows too.
        times: In a ``TransientProblem``, when the sensors were sampled: from 0 to the duration, in
            any order, and anywhere in the steps.
    """

    points: Any
    values: Any
    weight: Any = 1
    times: Any = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Cost(AnyTarget):
    """Adds the integral of any smooth function of the state over these cells to the cost.

    Attributes:
        integrand: A scalar UFL expression of ``state(domain)``. If it is not convex, the optimum
            is local.
        on: The cells.
    """

    integrand: Datum
    on: Where = None

    on_boundary: ClassVar[bool] = False
    is_final: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class BoundaryCost(Cost):
    """Adds the integral of any smooth function of the state over these boundary facets."""

    on_boundary = True


class CostIntegral(Term):
    """The term of a ``Cost``.

    Attributes:
        integrand: The integrand in UFL, with the symbol for the state.
    """

    def __init__(self, equation: Equation, name: str, stated: Cost) -> None:
        super().__init__(equation, name, stated)
        self.region, data = equation.region(stated.on, name, stated.on_boundary), equation.data
        role = Role(
            f"{name}.integrand", self.region, may_hold_state=stated.on_boundary, may_be_sought=True
        )
        self.integrand = integrand = stated.integrand
        if isinstance(integrand, Expr):
            self.integrand = integrand = data.adopt(integrand, role, [data.state])
        is_scalar = isinstance(integrand, Expr) and not integrand.ufl_shape
        if not (is_scalar and (holds_state(integrand) or sought_in(integrand))):
            raise refusal(
                role.name,
                "must be a scalar that depends on the state. Write it in UFL with "
                "y = state(domain), or in a case file with the name state.",
            )

    def measure_curvature(self) -> None:
        """Take the size of the integrand's second derivative at the typical state as its weight."""
        equation, y = self.equation, ufl.variable(self.equation.typical_state)
        second = ufl.diff(ufl.diff(equation.at_state(self.integrand, y), y), y)
        try:
            sizes = np.abs(sample(equation.grid, expand_derivatives(second), self.region)[0])
        except NotFiniteError:
            sizes = np.zeros(0)
        own = float(sizes[np.isfinite(sizes)].max(initial=0))
        self.weight_scale = equation.grid.comm.allreduce(own, op=MPI.MAX)


class FieldMisfit(Term):
    """The term of a ``FieldTarget``.

    Args:
        equation, name, stated: As for ``Term``.
        is_bare: Whether the user gave only a datum, which is then no region without its ``on=``.

    Attributes:
        desired, weight: The target's value and weight, in UFL.
    """

    def __init__(self, equation: Equation, name: str, stated: FieldTarget, is_bare: bool) -> None:
        super().__init__(equation, name, stated)
        if stated.is_final and equation.duration is None:
            raise refusal(name, f"is a {type(stated).__name__}, which {NEEDS_TIME}")
        self.region = region = equation.region(stated.on, name, stated.on_boundary)
        if stated.is_vector:
            role = Role(name, region, ((equation.grid.tdim,),), may_be_sought=True)
            self.desired = equation.data.convert(stated.value, role)
        else:
            may_be_region = stated.on is None and not is_bare
            self.desired = equation.piece(stated.value, name, region, may_be_region).value
        self.weight = self._checked("weight", may_be_sought=True)

    def check(self, t: float) -> None:
        """Refuse a negative weight."""
        name = f"{self.name}.weight"
        self.weight_scale = checks.value_range(self.equation, self.weight, self.region, name)[1]


class Sensors(Term):
    """The term of a ``PointTarget``. Its region is the cells that touch a sensor.

    Attributes:
        points: The three coordinates of each sensor, on the mesh.
        probes: The sensors in the mesh.
        is_sampled: Whether they have ``times``.
        samples: If so, their times, values and weights, after ``check``.
    """

    def __init__(self, equation: Equation, name: str, stated: PointTarget) -> None:
        super().__init__(equation, name, stated)
        self.points = checked_points(equation.grid, stated.points, f"{name}.points")
        if not len(self.points):
            raise refusal(f"{name}.points", "is empty. Give at least one sensor.")
        self._stated_points, self.is_sampled = self.points, stated.times is not None
        if self.is_sampled and equation.duration is None:
            raise refusal(f"{name}.times", f"is given, so the target {NEEDS_TIME}")
        self.locate()

    def locate(self) -> None:
        """Find the cells that touch each sensor."""
        grid, name = self.equation.grid, f"{self.name}: the sensor points"
        before, self.points = self.points, self._stated_points
        try:
            self.probes = Probes(grid, self.points, name)
        except PointsOutside as error:
            self.points = onto_round_walls(grid, self.points, error.lost)
            self.probes = Probes(grid, self.points, name)
            if not np.array_equal(self.points, before):
                self._remark_on_move(name, error.lost)
        self.region = Region(np.bincount(self.probes.cell, minlength=grid.num_cells) > 0)

    def _remark_on_move(self, name: str, moved: Indices) -> None:
        distances = np.linalg.norm(self.points - self._stated_points, axis=1)
        worst = distances.argmax()
        place = format_point(self._stated_points[worst, : self.equation.grid.tdim])
        others = f", and {len(moved) - 1} more by no more than that" if len(moved) > 1 else ""
        self.equation.data.warnings.append(
            f"{name}[{worst}] = {place} lies just outside the straight cells of a round wall. It "
            f"was moved onto them by {distances[worst]:.2g}{others}."
        )

    def are_shared(self) -> bool:
        """Whether several cells touch any sensor, in the mesh as it is now."""
        with concerning(self.name):
            self.locate()
        return bool((self.probes.counts > 1).any())

    def check(self, t: float) -> None:
        """Refuse values or weights that have no meaning."""
        if self.is_sampled and t == 0:
            self.samples = checked_samples(self.equation, self.name, self.stated, len(self.points))
        # As if the sensors were spread over the domain.
        self.weight_scale = float(self.read(t)[1].sum() / self.equation.box_volume())

    def read(self, t: float) -> tuple[Array, Array]:
        """The desired value and the weight of each sensor, at the time t.

        Samples give their means over the duration, from which the problem's sizes are guessed.
        """
        if self.is_sampled:
            return self.samples.means(self.equation.duration or 1)
        name, count, numbers = self.name, len(self.points), self.equation.numbers
        values = numbers(self.stated.values, count, f"{name}.values", "sensors", t)
        weights = numbers(self.stated.weight, count, f"{name}.weight", "sensors", t)
        if not np.isfinite([values, weights]).all() or weights.min() < 0:
            message = f"{name}: give finite values, and finite weights of 0 or more."
            raise InputError(message, argument=name)
        return values, weights

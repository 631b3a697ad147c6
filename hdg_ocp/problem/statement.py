"""The control problem: the mathematics, and nothing of the discretisation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from math import inf
from numbers import Real
from typing import Any

from dolfinx.mesh import Mesh

from hdg_ocp.errors import InputError, refusal
from hdg_ocp.mesh.domain import Domain, as_domain
from hdg_ocp.problem.conditions import Condition
from hdg_ocp.problem.constraints import Constraint
from hdg_ocp.problem.controls import AnyControl, DistributedControl
from hdg_ocp.problem.parameters import Parameter, ParameterField
from hdg_ocp.problem.parts import Datum, Immutable
from hdg_ocp.problem.resolved import ResolvedProblem, has_smoothing, listed_controls
from hdg_ocp.problem.targets import AnyTarget, BoundaryTarget
from hdg_ocp.runtime.parallel import anywhere

Unknown = AnyControl | Parameter | ParameterField


@dataclass(frozen=True, eq=False)
class ControlProblem(Immutable):
    """Find the control u that minimises the cost, where the state y solves the equation.

        cost:      1/2 |y - target|^2 + gamma/2 |u|^2 + sparsity |u|_L1
        equation:  -div(diffusion grad y) + velocity . grad y + reaction y = source + u

    A datum is a number, a tuple, a UFL expression, a ``fem.Constant`` or ``fem.Function``, a
    NumPy-style ``lambda x: ...``, or a dict from cell tag or group name to one of these. In a dict,
    the key ``None`` stands for all other cells. The coefficients, the source and the boundary's
    fluxes may hold ``state(domain)``. Making a problem is collective.

    Attributes:
        domain: Given as a DOLFINx ``Mesh`` or ``MeshData``, or a ``Domain``.
        target: A datum, a ``Target``, ``BoundaryTarget``, ``PointTarget`` or ``Cost``, or a list.
            Without one, ``solve`` finds the cheapest control that meets the constraints.
        gamma: The Tikhonov weight of the control: a positive number or ``fem.Constant``. It may be
            left out for ``solve_state``, for parameters without a price, or where there is no
            target; there it is 1.
        diffusion: A positive scalar, or a symmetric positive definite tensor.
        velocity: A vector, which need not be free of divergence.
        reaction: A scalar.
        source: A scalar.
        boundary: A datum for the state on the whole boundary, or a list of ``Dirichlet``,
            ``Neumann``, ``Robin`` and ``Contact``. Walls that it leaves out have no diffusive flux.
        control: A ``DistributedControl``, ``FluxControl`` or ``DirichletControl``; a
            ``Parameter`` or ``ParameterField``; or a list of these.
        constraints: ``StateBounds``, ``Budget`` or ``IntegralBounds``, or a list of these.
        axisymmetric: Whether the mesh, in 2D, is the cross-section of a body of revolution. Then
            x[0] is the radius, and every integral has the factor 2 pi r.
    """

    domain: Domain
    _: KW_ONLY
    target: Datum | Sequence[AnyTarget] = None
    gamma: Datum = None
    diffusion: Datum = 1
    velocity: Datum = None
    reaction: Datum = 0
    source: Datum = 0
    boundary: Datum | Sequence[Condition] = 0
    control: Unknown | Sequence[Unknown] = field(default_factory=DistributedControl)
    constraints: Constraint | Sequence[Constraint] | None = None
    axisymmetric: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "domain", as_domain(self.domain))
        super().__post_init__()
        # Resolved coarsely and thrown away, so that a mistake is reported where it is made.
        outline = ResolvedProblem(self, callable_degree=0)
        outline.check()
        for term in outline.targets:
            is_plain = type(term.stated) is BoundaryTarget
            if is_plain and not anywhere(
                self.mesh.comm, term.region.mask & ~outline.boundary.fixed
            ):
                outline.data.warnings.append(
                    "A BoundaryTarget lies wholly on Dirichlet facets, so it only adds a constant "
                    "to the cost. Give boundary= a list that leaves those facets out."
                )
        outline.data.warn()

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self.domain.mesh


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientProblem(ControlProblem):
    """A ``ControlProblem`` in time, whose cost is integrated over the duration.

        equation:  capacity dy/dt - div(diffusion grad y) + ... = source + u,    y(0) = initial

    A datum may also be a ``lambda x, t: ...``, hold ``time(domain)``, or come from
    ``read_series``. The numbers of sensors and of shapes may be a ``lambda t: ...``. A target may
    be a ``FinalTarget``.

    Attributes:
        duration: The time at the end; that at the start is 0.
        initial: The state at the start.
        capacity: A positive scalar.
    """

    duration: float
    initial: Datum = 0
    capacity: Datum = 1

    def __post_init__(self) -> None:
        duration = self.duration
        if isinstance(duration, bool) or not (isinstance(duration, Real) and 0 < duration < inf):
            raise refusal("duration", f"must be a positive number, not {duration!r}.")
        super().__post_init__()


def check_problem(problem: Any, steady_for: str | None = None) -> None:
    """Refuse anything but a ``ControlProblem``, and one in time if something needs it steady."""
    if steady_for and isinstance(problem, TransientProblem):
        raise InputError(
            f"{steady_for} takes a steady ControlProblem, not a TransientProblem. In time, there "
            "are solve, Solver, solve_state, sweep, estimate and taylor_test."
        )
    if not isinstance(problem, ControlProblem):
        raise InputError(
            f"Expected a ControlProblem, not a {type(problem).__name__}. "
            "Of a manufactured example, pass its .problem."
        )


def is_inverse(problem: ControlProblem) -> bool:
    """Whether a problem has parameters or smoothing, so that no formula gives its controls."""
    return any(
        not isinstance(part, AnyControl) or has_smoothing(part, getattr(problem, "duration", None))
        for part in listed_controls(problem).values()
    )


def check_has_optimum(problem: ControlProblem) -> None:
    """Refuse a problem that lacks what only an optimisation needs."""
    if problem.target is None and not problem.constraints:
        raise refusal(
            "target",
            "is missing, and so are constraints, which leaves nothing to steer towards. Give "
            "either, or call solve_state for the state alone.",
        )
    unknowns = listed_controls(problem).values()
    is_priced = any(not isinstance(part, Parameter) or part.weight > 0 for part in unknowns)
    if problem.target is None and not is_priced:
        raise refusal("target", "is missing, and no parameter has a weight, so nothing has a cost.")
    if problem.target is not None and problem.gamma is None and is_priced:
        raise refusal(
            "gamma",
            "is missing. It weighs the control's cost against the target. Give a positive number.",
        )

"""The control problem: the mathematics, and nothing of the discretisation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from math import inf
from numbers import Real
from typing import Any

from dolfinx.mesh import Mesh

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Domain, as_domain
from hdg_ocp.problem.clock import Clock
from hdg_ocp.problem.conditions import Condition
from hdg_ocp.problem.parts import Datum, Immutable
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.terms.any_control import AnyControl
from hdg_ocp.problem.terms.base import AnyTarget
from hdg_ocp.problem.terms.distributed_control import DistributedControl
from hdg_ocp.problem.terms.state_bounds import StateBounds
from hdg_ocp.runtime.parallel import warn


@dataclass(frozen=True, eq=False)
class ControlProblem(Immutable):
    """Find the control u that minimises the cost, where the state y solves the equation.

        cost:      1/2 |y - target|^2 + gamma/2 |u|^2 + sparsity |u|_L1
        equation:  -div(diffusion grad y) + velocity . grad y + reaction y = source + u

    A datum is a number, a tuple, a UFL expression, a ``fem.Constant`` or ``fem.Function``, a
    NumPy-style ``lambda x: ...``, or a dict from cell tag or group name to one of these. In a dict,
    the key ``None`` stands for all other cells. Making a problem is collective.

    Attributes:
        domain: Given as a DOLFINx ``Mesh`` or ``MeshData``, or a ``Domain``.
        target: A datum, a ``Target``, ``BoundaryTarget`` or ``PointTarget``, or a list of these.
        gamma: The price of the control: a positive number or ``fem.Constant``.
        diffusion: A positive scalar, or a symmetric positive definite tensor.
        velocity: A vector, which need not be free of divergence.
        reaction: A scalar.
        source: A scalar.
        boundary: A datum for the state on the whole boundary, or a list of ``Dirichlet``,
            ``Neumann`` and ``Robin``. Facets that a list leaves out have no diffusive flux.
        control: A ``DistributedControl``, ``FluxControl`` or ``DirichletControl``, or a list.
        constraints: ``StateBounds``, or a list of these.
    """

    domain: Domain
    _: KW_ONLY
    target: Datum | Sequence[AnyTarget]
    gamma: Datum
    diffusion: Datum = 1
    velocity: Datum = None
    reaction: Datum = 0
    source: Datum = 0
    boundary: Datum | Sequence[Condition] = 0
    control: AnyControl | Sequence[AnyControl] = field(default_factory=DistributedControl)
    constraints: StateBounds | Sequence[StateBounds] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "domain", as_domain(self.domain))
        super().__post_init__()
        # Resolved coarsely and thrown away, so that a mistake is reported where it is made.
        outline = ResolvedProblem(self, degree=0, callable_degree=0)
        outline.check()
        warn(self.mesh.comm, outline.data.remarks)

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self.domain.mesh


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientProblem(ControlProblem):
    """A ``ControlProblem`` in time, whose misfits and prices are integrated over the duration.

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
            raise InputError(f"duration must be a positive number, not {duration!r}.")
        if self.constraints:
            raise InputError(
                "StateBounds are not supported in a TransientProblem. Leave constraints out, and "
                "bound the control or add a Target where the state is to stay low."
            )
        with Clock.of(as_domain(self.domain).grid).from_zero():
            super().__post_init__()


def check_problem(problem: Any, steady_for: str | None = None) -> None:
    """Refuse anything but a ``ControlProblem``, and one in time if something needs it steady."""
    if steady_for and isinstance(problem, TransientProblem):
        raise InputError(
            f"{steady_for} takes a steady ControlProblem, not a TransientProblem. In time, there "
            "are solve, Solver, solve_state, sweep and taylor_test."
        )
    if not isinstance(problem, ControlProblem):
        raise InputError(
            f"Expected a ControlProblem, not a {type(problem).__name__}. "
            "Of a manufactured example, pass its .problem."
        )

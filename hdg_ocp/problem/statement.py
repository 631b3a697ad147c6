"""The control problem: the mathematics, and nothing of the discretisation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

from dolfinx.mesh import Mesh

from hdg_ocp.mesh.domain import Domain, as_domain
from hdg_ocp.problem.checks import check_values, warn_of_idle_targets
from hdg_ocp.problem.conditions import (
    BoundaryTarget,
    Datum,
    Dirichlet,
    DistributedControl,
    FluxControl,
    Immutable,
    Neumann,
    Robin,
    Target,
)
from hdg_ocp.problem.resolved import ResolvedProblem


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
        target: A datum, a ``Target``, a ``BoundaryTarget``, or a list of these.
        gamma: The price of the control: a positive number or ``fem.Constant``.
        diffusion: A positive scalar, or a symmetric positive definite tensor.
        velocity: A vector, which need not be free of divergence.
        reaction: A scalar.
        source: A scalar.
        boundary: A datum for the state on the whole boundary, or a list of ``Dirichlet``,
            ``Neumann`` and ``Robin``. Facets that a list leaves out have no diffusive flux.
        control: A ``DistributedControl`` or a ``FluxControl``.
    """

    domain: Domain
    _: KW_ONLY
    target: Datum | Sequence[Target | BoundaryTarget]
    gamma: Datum
    diffusion: Datum = 1
    velocity: Datum = None
    reaction: Datum = 0
    source: Datum = 0
    boundary: Datum | Sequence[Dirichlet | Neumann | Robin] = 0
    control: DistributedControl | FluxControl = field(default_factory=DistributedControl)

    def __post_init__(self) -> None:
        object.__setattr__(self, "domain", as_domain(self.domain))
        super().__post_init__()
        coefficients = ResolvedProblem(self.domain, self, degree=0)
        check_values(coefficients)
        warn_of_idle_targets(coefficients)

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self.domain.mesh

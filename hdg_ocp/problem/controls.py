"""The kinds of control. A kind says where it lives, and how it enters the state equation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ufl.core.expr import Expr

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Where
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.parts import Datum, Immutable
from hdg_ocp.problem.terms import Context

SCHEDULES = ("linear", "constant")


@dataclass(frozen=True, eq=False)
class AnyControl(Immutable):
    """The base of the kinds of control. A new kind overrides ``forcing``.

    Attributes:
        on: Where it acts.
        lower, upper: Its bounds.
        sparsity: The factor on its L1 norm in the cost.
        weight: A factor on gamma.
        shapes: Data of which the control is a combination; None leaves it a free field. The four
            arguments before then apply to the amplitudes, with one number or one for each.
        schedule: In time, ``"linear"`` makes it continuous, and linear between the steps' times.
            With ``"constant"``, each time's value holds until the next.
        rate: In time, a bound on the size of each amplitude's time derivative.
        normalise: Whether each shape is divided by its integral, so that an amplitude is a power.
        smoothing: Adds gamma ``weight``/2 times this times |grad u|^2 to the cost of a free field,
            which is then continuous. For shapes in time, it prices the amplitudes' rates so.
        on_boundary: Of the class: whether it lives on boundary facets, and not in cells.
        sets_state: Of the class: whether it adds to the state's value on those facets.
    """

    on: Where = None
    lower: Datum = None
    upper: Datum = None
    sparsity: Datum = 0
    weight: Datum = 1
    shapes: Sequence[Datum] | None = None
    schedule: str = field(default="linear", kw_only=True)
    rate: Any = field(default=None, kw_only=True)
    normalise: bool = field(default=False, kw_only=True)
    smoothing: Datum = field(default=0, kw_only=True)

    on_boundary: ClassVar[bool] = False
    sets_state: ClassVar[bool] = False

    def forcing(self, u: Expr, tests: Fields, context: Context) -> Expr:
        """The integrand that the control u adds to the state equation's right-hand side.

        It must be linear in u and in the ``tests``. The solver integrates it over the control's
        region, and derives the gradient and the optimal control from it.
        """
        raise InputError(
            f"{type(self).__name__} does not say how it enters the state equation. Override "
            "forcing(self, u, tests, context), or use a DistributedControl."
        )


@dataclass(frozen=True, eq=False)
class DistributedControl(AnyControl):
    """A control that adds to the source in these cells."""

    def forcing(self, u: Expr, tests: Fields, context: Context) -> Expr:
        """The integrand u w."""
        return u * tests.value


@dataclass(frozen=True, eq=False)
class FluxControl(AnyControl):
    """A control that adds to kappa dy/dn on these boundary facets.

    With ``on=None`` it acts on all that have no Dirichlet condition.
    """

    on_boundary = True

    def forcing(self, u: Expr, tests: Fields, context: Context) -> Expr:
        """The integrand u mu, where mu tests the balance of fluxes."""
        return u * tests.trace


@dataclass(frozen=True, eq=False)
class DirichletControl(AnyControl):
    """A control that adds to the state's value on these boundary facets.

    That value is their ``Dirichlet`` condition's, or 0 if they have no condition. With ``on=None``
    it acts on all that have no ``Neumann`` or ``Robin`` condition.
    """

    on_boundary = True
    sets_state = True

    def forcing(self, u: Expr, tests: Fields, context: Context) -> Expr:
        """The integrand u mu, where mu tests the Dirichlet condition."""
        return u * tests.trace

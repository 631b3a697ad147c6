"""What controls, targets and constraints have in common once their data are in UFL."""

from typing import Any

import ufl
from ufl.core.expr import Expr

from hdg_ocp.errors import refusal
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.equation import Equation


class Term:
    """A control, a target or a constraint of a resolved problem. Its methods are collective.

    Args:
        equation: Converts the data.
        name: The argument that states it, such as ``"control[1]"``.
        stated: The user's object.

    Attributes:
        region: Where it acts or observes.
        checked_data: The data whose values ``check`` looks at.
        weight_scale: The size of its weight after ``check``, from which the adjoint's is guessed.
    """

    region: Region
    weight_scale = 1.0

    def __init__(self, equation: Equation, name: str, stated: Any) -> None:
        self.equation, self.name, self.stated = equation, name, stated
        self.checked_data: list[Expr] = []

    def locate(self) -> None:
        """Find the term in the mesh as that is now, if it depends on coordinates."""

    def check(self, t: float) -> None:
        """Refuse values of the data, which are at the time t, that have no meaning."""

    def _checked(
        self, key: str, infinity: float | None = None, may_be_sought: bool = False
    ) -> Expr:
        """Convert an attribute of the user's object, and add it to ``checked_data``."""
        role = Role(
            f"{self.name}.{key}", self.region, infinity=infinity, may_be_sought=may_be_sought
        )
        self.checked_data.append(self.equation.data.convert(getattr(self.stated, key), role))
        return self.checked_data[-1]


class Context:
    """The problem, as a kind of control or target may draw on it to write its UFL.

    Attributes:
        mesh: The DOLFINx mesh.
        n: The outward normal, for a term on the boundary.
        kappa, beta, sigma: The diffusion, the velocity and the reaction.
    """

    def __init__(self, term: Term) -> None:
        self._term, equation = term, term.equation
        self.mesh = equation.grid.mesh
        self.n = ufl.FacetNormal(self.mesh)
        self.kappa, self.beta, self.sigma = equation.diffusion, equation.velocity, equation.reaction

    def datum(self, name: str, shape: tuple[int, ...] = ()) -> Expr:
        """An attribute of the control or target in UFL. It may hold any kind of datum.

        Args:
            name: The attribute's name.
            shape: ``()`` for a scalar, or the shape of a vector or tensor.
        """
        term = self._term
        if not (isinstance(name, str) and hasattr(term.stated, name)):
            kind = type(term.stated).__name__
            raise refusal(term.name, f"has no attribute {name!r}. Name a field of {kind}.")
        role = Role(f"{term.name}.{name}", term.region, (shape,))
        return term.equation.data.convert(getattr(term.stated, name), role)

"""Conditions on the boundary, and between cells."""

from dataclasses import dataclass, field

from hdg_ocp.mesh.domain import Where
from hdg_ocp.problem.parts import Datum, Immutable


@dataclass(frozen=True, eq=False)
class Condition(Immutable):
    """The base of the four kinds."""


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """The state is ``value`` on these boundary facets."""

    value: Datum = 0
    on: Where = None


@dataclass(frozen=True, eq=False)
class Neumann(Condition):
    """kappa dy/dn = ``value`` on these boundary facets."""

    value: Datum = 0
    on: Where = None


@dataclass(frozen=True, eq=False)
class Robin(Condition):
    """kappa dy/dn + ``coefficient`` y = ``value`` on these boundary facets.

    With ``ambient`` in place of a value, kappa dy/dn = ``coefficient`` (``ambient`` - y).
    """

    coefficient: Datum
    value: Datum = 0
    on: Where = None
    ambient: Datum = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Contact(Condition):
    """Across these interior facets, the state drops by ``resistance`` times the diffusive flux.

    That flux is continuous. The trace there is the mean of the state on both sides.
    """

    resistance: Datum
    on: Where

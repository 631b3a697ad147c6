"""Boundary conditions."""

from dataclasses import dataclass

from hdg_ocp.mesh.domain import Where
from hdg_ocp.problem.parts import Datum, Immutable


@dataclass(frozen=True, eq=False)
class Condition(Immutable):
    """The base of the three kinds."""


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
    """kappa dy/dn + ``coefficient`` y = ``value`` on these boundary facets."""

    coefficient: Datum
    value: Datum = 0
    on: Where = None

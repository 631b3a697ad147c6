"""The parts of a problem that apply on a region: boundary conditions, targets and the control.

In each, ``on`` is a tag, a group name, a predicate ``lambda x: ...``, or a list of these;
``None`` is everywhere.
"""

from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from hdg_ocp.mesh.domain import Where

# A number, a tuple, a UFL expression, a Constant or Function, a `lambda x: ...`, or a dict from
# cell tag or group name to one of these.
Datum: TypeAlias = Any


def frozen(value: Any) -> Any:
    """A copy of any lists, arrays and dicts that nobody can change."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | set):
        return tuple(frozen(item) for item in value)
    if isinstance(value, dict):
        return MappingProxyType({key: frozen(item) for key, item in value.items()})
    return value


@dataclass(frozen=True, eq=False)
class Immutable:
    """A dataclass that also freezes the containers that it is given."""

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, frozen(getattr(self, field.name)))


@dataclass(frozen=True, eq=False)
class Dirichlet(Immutable):
    """The state is ``value`` on these boundary facets."""

    value: Datum = 0
    on: Where = None


@dataclass(frozen=True, eq=False)
class Neumann(Immutable):
    """kappa dy/dn = ``value`` on these boundary facets."""

    value: Datum = 0
    on: Where = None


@dataclass(frozen=True, eq=False)
class Robin(Immutable):
    """kappa dy/dn + ``coefficient`` y = ``value`` on these boundary facets."""

    coefficient: Datum
    value: Datum = 0
    on: Where = None


@dataclass(frozen=True, eq=False)
class Target(Immutable):
    """Adds 1/2 |y - ``value``|^2, integrated over these cells, to the cost."""

    value: Datum
    on: Where = None


@dataclass(frozen=True, eq=False)
class BoundaryTarget(Immutable):
    """Adds 1/2 |y - ``value``|^2, integrated over these boundary facets, to the cost."""

    value: Datum
    on: Where = None


@dataclass(frozen=True, eq=False)
class Control(Immutable):
    """Where the control acts, its bounds, and the weight of its L1 norm in the cost."""

    on: Where = None
    lower: Datum = None
    upper: Datum = None
    sparsity: Datum = 0


@dataclass(frozen=True, eq=False)
class DistributedControl(Control):
    """A control that adds to the source in these cells."""


@dataclass(frozen=True, eq=False)
class FluxControl(Control):
    """A control that adds to kappa dy/dn on these boundary facets.

    With ``on=None`` it acts on all that have no Dirichlet condition.
    """

"""Reading a case's tables of boundary conditions, targets, controls and constraints.

A table's ``type`` names one of the package's classes, and its other keys are that class's
attributes. A new class needs an entry in one of the tuples below, and a reader for each of its keys
that does not hold a coefficient.
"""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any

from hdg_ocp.case import values
from hdg_ocp.case.values import Reader, datum, list_of, refusal, table
from hdg_ocp.errors import InputError
from hdg_ocp.problem.conditions import Contact, Dirichlet, Neumann, Robin
from hdg_ocp.problem.constraints import Budget, IntegralBounds, StateBounds
from hdg_ocp.problem.controls import SCHEDULES, DirichletControl, DistributedControl, FluxControl
from hdg_ocp.problem.targets import (
    BoundaryCost,
    BoundaryTarget,
    Cost,
    FinalTarget,
    PointTarget,
    Target,
)

# The first class of each tuple is the default type. A boundary condition must state its type.
CONDITIONS = (Dirichlet, Neumann, Robin, Contact)
TARGETS = (Target, BoundaryTarget, PointTarget, FinalTarget, Cost, BoundaryCost)
CONTROLS = (DistributedControl, FluxControl, DirichletControl)
CONSTRAINTS = (StateBounds, Budget, IntegralBounds)
# The classes whose `on` picks cells. That of the others picks facets.
IN_CELLS = (Target, FinalTarget, Cost, DistributedControl, StateBounds, IntegralBounds)


def _places(value: Any, key: str) -> list[int]:
    """The places of one or more controls in the case's list of them, counted from 0."""
    return [values.whole(place, key) for place in (value if isinstance(value, list) else [value])]


READERS: dict[str, Reader] = {
    "on": values.region,
    "shapes": list_of(datum, 'data, such as ["exp(-40 * (x - 0.5)^2)", "x < 0.2"]'),
    "tolerance": values.positive,
    "atol": values.positive,
    "schedule": values.one_of(*SCHEDULES),
    "control": _places,
    "rate": values.numbers,
    "normalise": values.switch,
}
ON_ONE_NUMBER = dict.fromkeys(["lower", "upper"], values.numbers)
WITH_SHAPES = dict.fromkeys(["lower", "upper", "sparsity", "weight", "smoothing"], values.numbers)
SENSORS: dict[str, Reader] = {
    "points": list_of(
        list_of(values.number, "coordinates, as in points = [[0.5, 0.5]]"),
        'points, such as [[0.5, 0.5]], or else file = "sensors.csv"',
    ),
    "values": values.sensor_values,
    "weight": values.numbers,
    "times": list_of(values.number, "times"),
    **values.IN_FILE,
    **values.IN_TABLE,
}


@dataclass(frozen=True)
class Part:
    """A boundary condition, target, control or constraint of a case, before there is a mesh.

    Attributes:
        kind: The class to build, such as ``Dirichlet``.
        key: The table's key in the case, for errors.
        arguments: The checked values of the table's keys.
        numbers: The keys that hold numbers, which may follow the time, and not fields.
    """

    kind: type
    key: str
    arguments: dict[str, Any]
    numbers: frozenset[str] = frozenset()


def read(
    value: Any, key: str, kinds: tuple[type, ...], advice: Mapping[str, str]
) -> Part | list[Part]:
    """Read a table, or a list of tables, whose ``type`` is one of the classes in ``kinds``.

    ``advice`` maps keys that users often misplace to a sentence for the error.
    """
    if isinstance(value, list):
        return [_part(part, f"{key}[{i}]", kinds, advice) for i, part in enumerate(value)]
    return _part(value, key, kinds, advice)


def _part(value: Any, key: str, kinds: tuple[type, ...], advice: Mapping[str, str]) -> Part:
    if not isinstance(value, dict):
        raise refusal(value, key, "a table")
    by_name = {kind.__name__: kind for kind in kinds}
    read_type = values.one_of(*by_name)
    if "type" in value:
        kind = by_name[read_type(value["type"], f"{key}.type")]
    else:  # Without a condition's type, a misspelt key is still the likelier fault.
        kind = Robin if kinds is CONDITIONS else kinds[0]
    readers = {field.name: READERS.get(field.name, datum) for field in fields(kind)}
    required = ["type"] if kinds is CONDITIONS else []
    required += [field.name for field in fields(kind) if field.default is MISSING]
    if "shapes" in readers and "shapes" in value:
        readers |= WITH_SHAPES
    if kind in (Budget, IntegralBounds):
        readers |= ON_ONE_NUMBER
    if kind is PointTarget:
        readers |= SENSORS
        required = [] if "file" in value else required
        _check_sensor_keys(value, key)
    arguments = table(value, key, {"type": read_type, **readers}, required, advice)
    arguments.pop("type", None)
    numbers = frozenset(name for name in arguments if readers[name] is values.numbers)
    return Part(kind, key, arguments, numbers)


def _check_sensor_keys(given: Mapping[str, Any], key: str) -> None:
    """Refuse the keys that describe a file of sensors where they would have no effect."""
    in_values = 'For a log without coordinates, write values = { file = "...", column = ["..."] }.'
    if "file" in given and "points" in given:
        raise InputError(f"{key}: give file or points, not both. {in_values}")
    for name in sorted(given.keys() & {*values.IN_FILE, *values.IN_TABLE} - {"file"}):
        for other in ("values", "points"):
            if other in given:
                raise InputError(f"{key}: give {name} or {other}, not both. {in_values}")
    parts = given.get("values", [{}])
    if "times" in given and any(
        isinstance(p, dict) for p in (parts if type(parts) is list else [parts])
    ):
        raise InputError(f"{key}.times: values from a file have their own times. Leave these out.")

"""Reading a case's [[parameter]] tables, whose names may then stand in its formulas."""

import keyword
import re
from typing import Any

from hdg_ocp.case import values
from hdg_ocp.case.formulas import NAMES
from hdg_ocp.case.operations import FUNCTIONS
from hdg_ocp.case.parts import Part
from hdg_ocp.case.values import Reader, Text, datum, refusal, table
from hdg_ocp.errors import InputError
from hdg_ocp.problem.parameters import Parameter, ParameterField

MAX_PARAMETERS = 200


def _name(value: Any, key: str) -> str:
    name = values.text(value, key).strip()
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise refusal(value, key, 'a word of plain letters, digits and _, such as "k_steel"')
    if name in (*NAMES, *FUNCTIONS) or keyword.iskeyword(name):
        raise InputError(f'{key}: formulas use {name} for something else. Try "{name}_1".')
    return name


def _bound(value: Any, key: str) -> float:
    if not isinstance(found := values.scalar(value, key), float):
        raise refusal(value, key, "a number")
    return found


READERS: dict[type, dict[str, Reader]] = {
    Parameter: {"value": values.number, "lower": _bound, "upper": _bound, "weight": values.number},
    ParameterField: {
        **dict.fromkeys(["value", "lower", "upper", "weight", "smoothing"], datum),
        "on": values.region,
    },
}
ADVICE = {
    **dict.fromkeys(["on", "smoothing"], 'Only a field takes it. Add type = "ParameterField".'),
    **dict.fromkeys(["start", "initial", "guess"], "Did you mean 'value'?"),
}


def read(value: Any, key: str) -> tuple[Part, ...]:
    """Read one table or a list of tables, each of an unknown number or field."""
    tables, found = value if isinstance(value, list) else [value], dict[str, Part]()
    if len(tables) > MAX_PARAMETERS:
        raise InputError(
            f"{key}: there are {len(tables)} of these, and the limit is {MAX_PARAMETERS}. "
            'For a coefficient that varies in space, use type = "ParameterField".'
        )
    for index, own in enumerate(tables):
        part = _part(own, f"{key}[{index}]")
        if found.setdefault(name := part.arguments["name"], part) is not part:
            raise InputError(f"{part.key}.name: {name!r} is given twice. Rename one.")
    return tuple(found.values())


def _part(value: Any, key: str) -> Part:
    by_name = {kind.__name__: kind for kind in READERS}
    read_type, kind = values.one_of(*by_name), next(iter(READERS))
    if isinstance(value, dict) and "type" in value:
        kind = by_name[read_type(value["type"], f"{key}.type")]
    readers = {"type": read_type, "name": _name, **READERS[kind]}
    arguments = table(value, key, readers, ["name", "value"], ADVICE)
    arguments.pop("type", None)
    return Part(kind, key, arguments)


def has_price(part: Part) -> bool:
    """Whether gamma plays a part in a parameter's cost."""
    return part.kind is ParameterField or bool(part.arguments.get("weight"))


def with_names(tables: dict[str, Any]) -> dict[str, Any]:
    """A case's tables, in which each text outside [[parameter]] knows the parameters' names."""
    names = [part.arguments["name"] for part in read(tables.get("parameter", []), "parameter")]

    def marked(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: marked(part) for key, part in value.items()}
        if isinstance(value, list):
            return [marked(part) for part in value]
        if isinstance(value, str):
            value = Text(value)
            value.parameters = names
        return value

    return marked(tables) | {"parameter": tables["parameter"]} if names else tables

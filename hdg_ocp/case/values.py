"""Readers that check and convert the values in a case file, one for each kind of value.

A reader takes the value as TOML gave it, and its key, such as ``control.upper``. It returns the
converted value, or raises an ``InputError`` that begins with the key.
"""

import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from datetime import date, time
from pathlib import Path
from typing import Any, Self, TypeAlias

from hdg_ocp.case.formulas import TIME, parse
from hdg_ocp.case.operations import Tree, variables_of
from hdg_ocp.errors import InputError
from hdg_ocp.io.files import errors_prefixed
from hdg_ocp.io.meshes.text import normalised_name
from hdg_ocp.io.messages import excerpt, suggestion
from hdg_ocp.io.tables.stamps import stamp_kind
from hdg_ocp.problem.controls import SCHEDULES

Reader: TypeAlias = Callable[[Any, str], Any]

# In data by region, the key for the cells that no other key names.
OTHER_CELLS = "*"
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".lvm", ".xls", ".xlsx")


class Text(str):
    """A text of a case that has parameters. If it is a formula, it may use their names."""

    parameters: Collection[str] = ()


@dataclass(frozen=True)
class Formula:
    """A formula that is not constant, and the key that holds it."""

    tree: Tree
    key: str


@dataclass(frozen=True)
class TimeFormula(Formula):
    """A formula of the time t alone, given in place of a number."""


@dataclass(frozen=True)
class InFile:
    """A datum that is ``offset`` + ``scale`` times what a file holds, and the key that names it."""

    key: str
    file: str
    scale: float | Formula = 1.0
    offset: float | Formula = 0.0

    def scaled(self, values: Any) -> Any:
        """The datum for some of the file's values, where only numbers may scale it."""
        for name, factor in (("scale", self.scale), ("offset", self.offset)):
            if isinstance(factor, Formula):
                raise InputError(f"{self.key}.{name} must be a number here, and is a formula.")
        return self.offset + self.scale * values


@dataclass(frozen=True)
class FieldInFile(InFile):
    """A field in a file, by its name, and one of its steps."""

    name: str | None = None
    step: int | None = None


@dataclass(frozen=True)
class ColumnInFile(InFile):
    """One or more columns of a table, which follow its column of times.

    Attributes:
        columns, time: Their names, where the case gives them.
        time_scale: The factor on the times, if the case gives one.
        rows: Only the rows count that have these words or numbers in these columns.
        schedule: What the quantity is between the rows.
    """

    columns: tuple[str, ...] = ()
    time: str | None = None
    time_scale: float | None = None
    rows: Mapping[str, str | float] = field(default_factory=dict)
    schedule: str = "linear"

    @classmethod
    def of(cls, key: str, column: str | list[str] | None = None, **others: Any) -> Self:
        """From the checked values of a case's keys."""
        columns = [column] if isinstance(column, str) else column or []
        return cls(key, columns=tuple(columns), **others)


def refusal(value: Any, key: str, wanted: str) -> InputError:
    """The error for a value of the wrong kind."""
    return InputError(f"{key}: expected {wanted}, but found {excerpt(value)}.")


def _parsed(value: int | str, key: str, condition: bool = False) -> Tree:
    parameters = value.parameters if isinstance(value, Text) else ()
    with errors_prefixed(f"{key}: "):
        return parse(str(value), condition=condition, parameters=parameters)


def scalar(value: Any, key: str) -> float | Formula:
    """Read a number or a formula. A constant formula becomes its value."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise refusal(value, key, "a number, or a formula in quotes")
    tree = value if isinstance(value, float) else _parsed(value, key)
    return tree if isinstance(tree, float) else Formula(tree, key)


def number(value: Any, key: str) -> float:
    """Read a finite number, which may be written as a constant formula."""
    found = None if isinstance(value, bool | list | dict) else scalar(value, key)
    if not isinstance(found, float) or not math.isfinite(found):
        raise refusal(value, key, "a finite number")
    return found


def numbers(value: Any, key: str) -> Any:
    """Read one number for all shapes or sensors, or a list with a number for each.

    A number may be infinite, be a formula of the time, or be a column of a table.
    """

    def read(part: Any, key: str) -> float | TimeFormula | ColumnInFile:
        if isinstance(part, dict) and "file" in part:
            return column_in_file(part, key)
        found = None if isinstance(part, list | dict) else scalar(part, key)
        if isinstance(found, Formula) and variables_of(found.tree) == {TIME}:
            return TimeFormula(found.tree, key)
        if not isinstance(found, float):
            raise refusal(part, key, "a number, or a list of numbers")
        return found

    return list_of(read, "numbers")(value, key) if isinstance(value, list) else read(value, key)


def list_of(read: Reader, things: str) -> Reader:
    """A reader for a list that is not empty. ``things`` describes its entries in errors."""

    def read_all(value: Any, key: str) -> list[Any]:
        if not isinstance(value, list) or not value:
            raise refusal(value, key, f"a list of {things}")
        return [read(part, f"{key}[{i}]") for i, part in enumerate(value)]

    return read_all


def positive(value: Any, key: str) -> float:
    """Read a finite number above zero."""
    if (found := number(value, key)) <= 0:
        raise refusal(value, key, "a positive number")
    return found


def whole(value: Any, key: str, least: int = 0) -> int:
    """Read an integer that is at least ``least``."""
    found = number(value, key)
    if not found.is_integer() or found < least:
        raise refusal(value, key, f"a whole number, {least} or more")
    return int(found)


def switch(value: Any, key: str) -> bool:
    """Read true or false, which may be in quotes."""
    word = str(value).strip().lower()
    if word not in ("true", "false"):
        raise refusal(value, key, "true or false")
    return word == "true"


def path(value: Any, key: str) -> str:
    """Read the path of a file or folder, with either kind of slash."""
    if not isinstance(value, str) or not value.strip():
        raise refusal(value, key, "a path in quotes")
    if any(character < " " for character in value):
        raise refusal(value, key, "a path with / in place of \\")
    return value.strip().replace("\\", "/")


def located(given: str, folder: Path) -> Path:
    """A path of the case, with ``~`` expanded, taken relative to a folder."""
    return folder / os.path.expanduser(given)


def one_of(*words: str) -> Reader:
    """A reader for one of some words, in upper or lower case."""

    def read(value: Any, key: str) -> str:
        for word in words:
            if word.lower() == str(value).strip().lower():
                return word
        raise InputError(f"{key}: {excerpt(value)} is unknown. {suggestion(str(value), words)}")

    return read


def paths(value: Any, key: str) -> list[str]:
    """Read one path or a list of paths, as a list."""
    return [path(part, key) for part in (value if isinstance(value, list) else [value])]


def names_a_file(value: Any) -> bool:
    """Whether a table gives a field in a file. A group named ``file`` has a formula instead."""
    if not isinstance(value, dict) or not isinstance(value.get("file"), str):
        return False
    try:
        _parsed(value["file"], "file")
    except InputError:
        return True
    return False


def text(value: Any, key: str) -> str:
    """Read a name, which must be a string."""
    if not isinstance(value, str):
        raise refusal(value, key, "a name in quotes")
    return str(value)


def _step(value: Any, key: str) -> int:
    if not (found := number(value, key)).is_integer():
        raise refusal(value, key, "a whole number, from 0 for the first step, or -1 for the last")
    return int(found)


def instant(value: Any, key: str) -> float | str:
    """Read a number, or a clock time or a date with a time, which stay text."""
    if isinstance(value, date | time):
        value = value.isoformat()
    if isinstance(value, str) and stamp_kind(value.strip()):
        if re.match(r"\d\d?[-/]\d", value.strip()):  # The day or the month may come first.
            raise refusal(value, key, 'a date in the form "2024-12-31 23:59:59"')
        return value.strip()
    return number(value, key)


def _rows(value: Any, key: str) -> dict[str, str | float]:
    if not isinstance(value, dict):
        raise refusal(value, key, 'a table such as { sensor = "A" }')
    return {
        name: part if isinstance(part, str) else number(part, f"{key}.{name}")
        for name, part in value.items()
    }


def _names(value: Any, key: str) -> list[str]:
    return list_of(text, "names")(value, key) if isinstance(value, list) else [text(value, key)]


IN_FILE: dict[str, Reader] = {"file": path, "scale": scalar, "offset": scalar}
IN_TABLE: dict[str, Reader] = {"column": text, "time": text, "time_scale": positive}


def column_in_file(value: Any, key: str) -> ColumnInFile:
    """Read a column of a table, as a function of the time."""
    readers = IN_FILE | IN_TABLE | {"rows": _rows, "schedule": one_of(*SCHEDULES)}
    return ColumnInFile.of(key, **table(value, key, readers, ["file"]))


def sensor_values(value: Any, key: str) -> Any:
    """Read the sensors' ``numbers``, or a row of them for each time, or columns of samples."""
    parts = value if isinstance(value, list) else [value]
    if parts and all(isinstance(part, list) for part in parts):
        return [numbers(row, f"{key}[{i}]") for i, row in enumerate(parts)]
    if not any(isinstance(part, dict) for part in parts):
        return numbers(value, key)
    readers = IN_FILE | IN_TABLE | {"rows": _rows, "column": _names}
    keys = [f"{key}[{i}]" for i in range(len(parts))] if isinstance(value, list) else [key]
    pairs = zip(parts, keys, strict=True)
    return [ColumnInFile.of(own, **table(part, own, readers, ["file"])) for part, own in pairs]


def tensor(value: Any, key: str, rank: int = 2) -> Any:
    """Read a scalar, vector or matrix of numbers and formulas, or a field or column in a file."""
    if names_a_file(value):
        if value.keys() & IN_TABLE.keys() or value["file"].lower().endswith(TABLE_SUFFIXES):
            return column_in_file(value, key)
        return FieldInFile(key, **table(value, key, IN_FILE | {"name": text, "step": _step}))
    if isinstance(value, list) and value and rank:
        return tuple(tensor(part, f"{key}[{i}]", rank - 1) for i, part in enumerate(value))
    return scalar(value, key)


def datum(value: Any, key: str) -> Any:
    """Read a coefficient: one scalar, vector or matrix, or a table with one per group of cells."""
    if not isinstance(value, dict) or names_a_file(value):
        return tensor(value, key)
    if not value:
        raise refusal(value, key, "a value for at least one group of cells")
    return {name: tensor(part, f"{key}.{name}") for name, part in value.items()}


def region(value: Any, key: str) -> tuple[int | str | Formula, ...]:
    """Read the value of ``on``: one or more tags, names of groups, and conditions."""
    if not isinstance(value, list) or not value:
        return (_region_part(value, key),)
    return tuple(_region_part(part, f"{key}[{i}]") for i, part in enumerate(value))


def _region_part(value: Any, key: str) -> int | str | Formula:
    if isinstance(value, dict):
        return table(value, key, {"where": _condition}, required=["where"])["where"]
    if isinstance(value, str):
        return normalised_name(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or value % 1 != 0:
        raise refusal(value, key, 'a tag, a group name, { where = "x < 1" } or a list of these')
    return int(value)


def _condition(value: Any, key: str) -> Formula:
    if not isinstance(value, str):
        raise refusal(value, key, 'a condition in quotes, such as "x < 1"')
    return Formula(_parsed(value, key, condition=True), key)


def table(
    value: Any,
    key: str,
    readers: Mapping[str, Reader],
    required: Collection[str] = (),
    advice: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Read a table with a reader for each of its keys, and refuse unknown and missing keys.

    Args:
        value: The table.
        key: The table's own key, which is empty for the whole file.
        readers: The reader for each allowed key.
        required: The keys that must be there.
        advice: For keys that users often misplace or misname, a sentence for the error.
    """
    if not isinstance(value, dict):
        raise refusal(value, key, f"a table with keys out of {', '.join(readers)}")
    prefix = f"{key}." if key else ""
    for name in value:
        if name not in readers:
            cure = (advice or {}).get(name) or suggestion(name, readers)
            shown = name if name.isidentifier() else excerpt(name)
            raise InputError(f"{prefix}{shown}: this key is unknown. {cure}")
    found = {name: readers[name](part, prefix + name) for name, part in value.items()}
    for name in required:
        if name not in value:
            raise InputError(f"{prefix}{name}: this key is missing. Add it.")
    return found

"""Reading a case's ``PointTarget`` from a table that has the sensors' coordinates.

The table has a row for each sensor or, with a column of times, a row for each sample.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hdg_ocp.case.formulas import COORDINATES
from hdg_ocp.case.logs import LABELS, Logs, Readings, side_by_side, time_names
from hdg_ocp.case.values import ColumnInFile
from hdg_ocp.errors import InputError
from hdg_ocp.io.messages import excerpt, some, suggestion
from hdg_ocp.io.tables import Table
from hdg_ocp.io.tables.table import bare_name
from hdg_ocp.runtime.arrays import Array

# Other titles of the columns that we look for. ParaView numbers the coordinates.
TITLES = {"values": "value", "target": "value", "weights": "weight"} | {
    f"points {axis}": name for axis, name in enumerate(COORDINATES)
}
COUNTERS = ("", "index", "n", "no", "nr", "number", "column 1")


def read_sensors(
    logs: Logs, table: Table, stated: ColumnInFile, dim: int, needs_values: bool
) -> dict[str, Any]:
    """The ``points`` of a PointTarget, and any ``values``, ``weight``, ``times`` and ``names``.

    Args:
        logs: Gives the times.
        table: The table.
        stated: What the case says about its columns.
        dim: The dimension of the mesh.
        needs_values: Whether to look for values at all.
    """
    find = _by_title if table.has_header else _by_position
    columns = find(table, stated, dim, needs_values)
    axes = [_complete(table, columns[name]) for name in COORDINATES if name in columns]
    found: dict[str, Any] = {"points": np.column_stack(axes)}
    if "weight" in columns:
        found["weight"] = _complete(table, columns["weight"])
    if "name" in columns:
        found["names"] = table.cells(columns["name"])
    repeats = len(np.unique(found["points"], axis=0)) < len(table.lines)
    if "time" in columns and needs_values and logs.duration is not None:
        found["values"] = table.numbers(columns["value"])
        found = _as_samples(
            logs, table, logs.times(table, replace(stated, time=columns["time"])), found
        )
    elif "time" in columns and repeats:
        cure = "Leave out `values`" if logs.duration else "Add a [time] table to the case"
        raise InputError(
            f"the column {columns['time']!r} gives times, and a point has several rows, so this is "
            f"a log. {cure}, or keep the rows of one time."
        )
    else:
        columns.pop("time", None)
        if needs_values:
            found["values"] = _complete(table, columns["value"])
        if repeats:
            table.remarks.append("several rows have the same point, and each counts as a sensor.")
    unused = [name for name in table.names if name not in columns.values()]
    unused = [name for name in unused if _title(name) not in (*LABELS, *COUNTERS)]
    if "time" in columns:  # The dates beside clock times are used.
        unused = [name for name in unused if table.kind(name) != "date"]
    if unused:
        table.remarks.append(f"these columns are not used: {some(map(repr, unused))}.")
    if needs_values:
        found["values"] = stated.scaled(found["values"])
    return found


def _as_samples(logs: Logs, table: Table, times: Array, rows: dict[str, Any]) -> dict[str, Any]:
    """The arguments for a table with a row for each sample. A sensor is a point with a name."""
    names, by_sensor = rows.get("names", [""] * len(times)), dict[Any, list[int]]()
    if len(set(names)) == len(names):  # They count the rows.
        names = [""] * len(times)
    for row in np.flatnonzero(~np.isnan(times)).tolist():
        by_sensor.setdefault((names[row], *rows["points"][row]), []).append(row)
    if not by_sensor:
        raise InputError("no row has a time. Fill in that column, or remove it.")
    # The samples carry their rows' numbers, by which values and weights find their places.
    series = [Readings(times[own], np.array(own, dtype=float)) for own in by_sensor.values()]
    if any(len(np.unique(own.times)) < len(own.times) for own in series):
        table.remarks.append("a sensor has several samples at one time, and all are used.")
    samples = side_by_side(logs.within(table, series))
    places, is_gap = np.nan_to_num(samples.values).astype(int), np.isnan(samples.values)
    found = {"points": np.array([key[1:] for key in by_sensor]), "times": samples.times}
    found["values"] = np.where(is_gap, np.nan, rows["values"][places])
    return found | ({"weight": rows["weight"][places]} if "weight" in rows else {})


def _complete(table: Table, name: str) -> Array:
    """A column's numbers, which may have no gap."""
    values = table.numbers(name)
    for row in np.flatnonzero(np.isnan(values))[:1]:
        cell = table.cells(name)[row]
        fault = f"{excerpt(cell)}, which is no number" if cell else "empty"
        raise InputError(
            f"in line {table.lines[row]}, {name} is {fault}. Give a number, or remove the line."
        )
    return values


def _title(name: str) -> str:
    return TITLES.get(bare := bare_name(name), bare)


def _axis(titles: dict[str, str], axis: str) -> str | None:
    """The only column with this title, or else the only one with this word in its title."""
    exact = [name for name, title in titles.items() if title == axis]
    names = exact or [name for name, title in titles.items() if axis in title.split()]
    return names[0] if len(names) == 1 else None


def _by_position(
    table: Table, stated: ColumnInFile, dim: int, needs_values: bool
) -> dict[str, str]:
    """The columns of a file without a header, which must have no others."""
    roles = [*COORDINATES[:dim], "value"] if needs_values else [*COORDINATES[:dim]]
    if stated.columns or len(table.names) != len(roles):
        raise InputError(
            f"line {table.lines[0]} has {len(table.names)} entries, and no header names the "
            f"columns x and y. Add one, or give only these numbers: {', '.join(roles)}."
        )
    return dict(zip(roles, table.names, strict=True))


def _by_title(table: Table, stated: ColumnInFile, dim: int, needs_values: bool) -> dict[str, str]:
    """The columns of the coordinates, and of any values, weights, times and names."""
    titles = {name: _title(name) for name in table.names}
    for role in (*COORDINATES, "value", "weight"):
        names = [name for name, title in titles.items() if title == role]
        if len(names) > 1 or any(map(table.is_repeated, names)):
            raise InputError(f"several columns have the title {role}. Keep one.")
    columns = {axis: name for axis in COORDINATES if (name := _axis(titles, axis))}
    if not {"x", "y"} <= columns.keys() or columns["x"] == columns["y"]:
        raise InputError(
            f"its columns are {some(table.names, 8)}, and none are plainly x and y. Name them so. "
            'For a log without coordinates, give points, and values = { file = "...", column = '
            '["...", "..."] }.'
        )
    if dim == 3 and "z" not in columns:
        raise InputError("no column has the title z, and the mesh is 3D. Add one.")
    by_title = {title: name for name, title in titles.items()}
    if "weight" in by_title:
        columns["weight"] = by_title["weight"]
    words = [name for name in table.names if table.kind(name) == "word"]
    for name in ([by_title[label] for label in LABELS if label in by_title] or words)[:1]:
        columns["name"] = name
    times = [table.find(stated.time)] if stated.time else time_names(table)
    if needs_values:
        others = [name for name in table.names if name not in columns.values()]
        columns["value"] = _value_column(table, stated, others, times)
    times = [name for name in times if name not in columns.values()]
    if len(times) > 1:
        raise InputError(
            f'several columns may hold the times. Name one, as time = "...", out of {some(times)}.'
        )
    return columns | ({"time": table.find(times[0])} if times else {})


def _value_column(table: Table, stated: ColumnInFile, others: list[str], times: list[str]) -> str:
    if stated.columns:
        return table.find(stated.columns[0])
    names = [name for name in others if _title(name) == "value"]
    if not names:
        names = [name for name in others if _title(name) not in (*LABELS, *COUNTERS)]
        names = [name for name in names if table.kind(name) == "number" and any(table.cells(name))]
        # Alone, a column t is a temperature.
        names = [
            name for name in names if name not in times or (len(names), _title(name)) == (1, "t")
        ]
    if len(names) != 1:
        cure = "Add a column `value`, or give `values` in the case."
        if names:
            cure = f'Name it in the case, as column = "...". {suggestion("", names)}'
        raise InputError(f"it is not plain which column holds the values. {cure}")
    return names[0]

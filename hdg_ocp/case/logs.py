"""A logger's table as a case uses it: its column of times, and quantities that follow them."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hdg_ocp.case.values import ColumnInFile
from hdg_ocp.errors import InputError
from hdg_ocp.io.messages import some, suggestion
from hdg_ocp.io.tables import Table
from hdg_ocp.io.tables.cells import number
from hdg_ocp.io.tables.stamps import Stamps, parse_stamps
from hdg_ocp.io.tables.table import bare_name
from hdg_ocp.problem.time_dependence import ROUNDING
from hdg_ocp.runtime.arrays import Array

TIME_WORDS = re.compile(
    r"\b(\w*time(s|stamp)?|elapsed|zeit\w*|temps|tiempo|tempo|tijd|tid)\b|^time|"
    r"^(sec(ond)?s?|minutes|hours|days|t (s|sec|ms|min|h)|时间|時間|время)$"
)
# The titles of columns that name the sensors, the likeliest first.
LABELS = ("name", "sensor", "sensor name", "sensor id", "label", "channel", "probe", "id")
# Units of a column of times that are seldom those of the problem, and their seconds.
SECONDS = {"ms": 1e-3, "min": 60, "minutes": 60, "h": 3600, "hr": 3600, "hours": 3600, "d": 86400}
SECONDS |= {"days": 86400}
# A jump takes this share of the log's length.
JUMP = 1e-10
# The most entries of a table of samples by time and sensor.
MAX_ENTRIES = 2**24


class Readings(NamedTuple):
    """Some quantities, with a row for each of some times. NaN is a gap."""

    times: Array
    values: Array


def time_names(table: Table) -> list[str]:
    """The columns that hold dates or clock times, or else those whose names say that they do."""
    named = [name for name in table.names if TIME_WORDS.search(bare_name(name))]
    named = named or [name for name in table.names if re.fullmatch(r"t ?([(\[/].*)?", name)]
    return table.timed_names() or [name for name in named if table.kind(name) == "number"]


def side_by_side(series: list[Readings]) -> Readings:
    """Some sensors' samples in one table. A time that a sensor repeats gets a further row."""
    keys = []
    for times, _ in series:
        order, repeat = np.argsort(times, kind="stable"), np.empty(len(times))
        repeat[order] = np.arange(len(times)) - np.searchsorted(times[order], times[order])
        keys.append(times + 1j * repeat)
    rows, places = np.unique(np.concatenate(keys), return_inverse=True)
    if len(rows) * len(series) > MAX_ENTRIES:
        raise InputError(
            f"{len(series)} sensors with {len(rows)} different times make over {MAX_ENTRIES:,} "
            "entries. Round the times, or split the sensors among several targets."
        )
    values = np.full((len(rows), len(series)), np.nan)
    sensors = np.repeat(np.arange(len(series)), [len(key) for key in keys])
    values[places, sensors] = np.concatenate([own.values for own in series])
    return Readings(rows.real, values)


class Logs:
    """The tables of one case, each of which is read once. Only one rank uses it.

    Args:
        duration: That of the problem.
        start: The time in the logs at which the problem starts, if the case gives it.
    """

    def __init__(self, duration: float | None, start: float | str | None) -> None:
        self.duration, self._start = duration, start
        self._tables: dict[Path, Table] = {}
        self._times: dict[tuple[Path, str], Array] = {}
        self._first_stamp: tuple[Path, Stamps] | None = None

    def table(self, path: Path) -> Table:
        """The table in a file."""
        if path not in self._tables:
            self._tables[path] = Table(path)
        return self._tables[path]

    def time_name(self, table: Table, stated: ColumnInFile) -> str:
        """The column of times."""
        if stated.time is not None:
            return table.find(stated.time)
        if len(names := time_names(table)) != 1:
            raise InputError(
                "it is not plain which column holds the times. Name it in the case, as "
                f'time = "...". '
                f"Choose from {some(names or table.names, 20)}."
            )
        return table.find(names[0])

    def times(self, table: Table, stated: ColumnInFile) -> Array:
        """The time of each row, as the problem counts it. It is NaN where a row has none."""
        name = self.time_name(table, stated)
        if (key := (table.path, name)) not in self._times:
            self._times[key] = times = self._since_start(table, name)
            if (lost := np.flatnonzero(np.isnan(times))).size:
                lines = some(table.lines[row] for row in lost)
                table.remarks.append(f"these lines have no time, and were left out: {lines}.")
        unit = table.units[name].lower() if table.kind(name) == "number" else ""
        if stated.time_scale is None and unit in SECONDS:
            table.remarks.append(
                f"the times in the column {name!r} were taken as they are. If the case is in "
                f"seconds, give time_scale = {SECONDS[unit]:g}; if not, give time_scale = 1."
            )
        return (stated.time_scale or 1) * self._times[key]

    def _since_start(self, table: Table, name: str) -> Array:
        start = self._start
        if table.kind(name) == "word":
            raise InputError(
                f"the column {name!r} holds no times that can be read. Write numbers, or dates and "
                "times such as 2024-12-31 23:59:59."
            )
        if table.kind(name) == "number":
            return table.numbers(name) - (start if isinstance(start, float) else 0)
        stamps = table.stamps(name)
        if isinstance(start, str):
            return stamps.since(parse_stamps([start], "for time.start (hh:mm)", []))
        self._first_stamp = path, first = self._first_stamp or (table.path, stamps.earliest())
        if abs(lag := stamps.earliest().since(first)[0]) > ROUNDING * (self.duration or 0):
            raise InputError(
                f"its clock begins {abs(lag):g} s {'after' if lag > 0 else 'before'} that of "
                f'{path.name}. Say when the problem starts, as in [time] start = "14:30:00".'
            )
        return stamps.since(first) - (start or 0)

    def _rows(
        self, table: Table, stated: ColumnInFile, column: str | None, *labels: str
    ) -> tuple[Array, Array, np.ndarray]:
        """The times, a column's values, and which rows have both and are picked by the case."""
        others = {self.time_name(table, stated), *labels, *map(table.find, stated.rows)}
        name = _only_numbers(table, others) if column is None else table.find(column)
        if table.kind(name) != "number":
            raise InputError(f"the column {name!r} holds no numbers, but words or times.")
        times, values = self.times(table, stated), table.numbers(name)
        return times, values, _picked(table, stated.rows) & ~np.isnan(times + values)

    def quantity(self, table: Table, stated: ColumnInFile, column: str | None) -> Readings:
        """The values in a column, in the rows that the case picks, without gaps and unscaled."""
        times, values, is_kept = self._rows(table, stated, column)
        _remark_on_times(table, f"the column {column or 'of values'!r}", times[is_kept])
        return Readings(times[is_kept], values[is_kept])

    def curve(self, table: Table, stated: ColumnInFile) -> Readings:
        """A column as a function that is linear between increasing times, and bridges gaps."""
        times, values = self.quantity(table, stated, stated.columns[0] if stated.columns else None)
        if len(np.unique(times)) < 2:
            raise InputError("the column has values at fewer than two times. Check the export.")
        order = np.argsort(times, kind="stable")
        times, values = times[order], values[order]
        if stated.schedule == "constant":  # The last value holds for good.
            times = np.append(np.repeat(times, 2)[1:], max(times[-1], self.duration or 0))
            values = np.repeat(values, 2)
        # At a time that repeats, the first value jumps to the last.
        instants, first, counts = np.unique(times, return_index=True, return_counts=True)
        width = np.minimum(JUMP * np.ptp(times), np.diff(instants, prepend=-np.inf) / 2)
        times, places = np.unique([instants, instants - width * (counts > 1)], return_index=True)
        return Readings(times, np.concatenate([values[first + counts - 1], values[first]])[places])

    def by_sensor(self, table: Table, stated: ColumnInFile, names: list[str]) -> list[Readings]:
        """The samples of named sensors: each has a column, or its name stands in its rows."""
        if len(wanted := set(names)) < len(names):
            raise InputError("two sensors have one name. Give each its own, or list the columns.")
        labels = [n for n in table.names if table.kind(n) == "word" or bare_name(n) in LABELS]
        labels = [name for name in labels if not wanted.isdisjoint(table.cells(name))]
        if labels:
            column = stated.columns[0] if stated.columns else None
            times, values, is_kept = self._rows(table, stated, column, labels[0])
            cells, rows = table.cells(labels[0]), defaultdict(list)
            for row in np.flatnonzero(is_kept).tolist():
                rows[cells[row]].append(row)
            unused = [name for name in rows if name not in wanted]
            found = [Readings(times[rows[name]], values[rows[name]]) for name in names]
            for name, own in zip(names, found, strict=True):
                _remark_on_times(table, f"the sensor {name!r}", own.times)
        elif stated.columns:
            raise InputError(
                f"no column holds the sensors' names, {some(names)}. If each sensor has a column "
                "of its own, list them all, or leave `column` out."
            )
        else:
            found = [self.quantity(table, stated, name) for name in names]
            used = {*map(table.find, names), self.time_name(table, stated)}
            unused = [n for n in table.names if n not in used and table.kind(n) == "number"]
        if unused:
            table.remarks.append(f"no sensor is called {some(unused)}, so these are not used.")
        return found

    def within(self, table: Table, series: list[Readings]) -> list[Readings]:
        """Some sensors' samples that lie in the problem's duration, with a remark on the others."""
        times, end = np.concatenate([own.times for own in series]), self.duration or 0
        inside = [abs(own.times / end - 0.5) <= 0.5 + ROUNDING for own in series]
        if (count := sum(own.sum() for own in inside)) == 0 < len(times):
            raise InputError(
                f"its samples go from the time {times.min():g} to {times.max():g}, and the problem "
                f"from 0 to {end:g}. Give [time] start, or a time_scale."
            )
        if count < len(times):
            table.remarks.append(
                f"{len(times) - count} of {len(times)} samples lie outside the problem's times, 0 "
                f"to {end:g}, and were left out."
            )
        pairs = zip(series, inside, strict=True)
        return [Readings(own.times[rows], own.values[rows]) for own, rows in pairs]


def _remark_on_times(table: Table, subject: str, times: Array) -> None:
    if not len(times):
        table.remarks.append(f"{subject} has no values.")
    if len(np.unique(times)) < len(times):
        table.remarks.append(
            f"{subject} has several values at one time, and all are used. If they belong to "
            'several sensors, pick one, as in rows = { sensor = "A" }.'
        )


def _only_numbers(table: Table, others: set[str]) -> str:
    names = [name for name in table.names if name not in others and table.kind(name) == "number"]
    if len(names) != 1:
        raise InputError(
            "it is not plain which column holds the values. Name it in the case, as "
            f'column = "...". Choose from {some(names or table.names, 20)}.'
        )
    return names[0]


def _picked(table: Table, rows: Mapping[str, str | float]) -> np.ndarray:
    """Which rows have the wanted word or number in each of some columns."""
    is_picked = np.ones(len(table.lines), dtype=bool)
    for column, wanted in rows.items():
        cells = table.cells(table.find(column))
        if isinstance(wanted, str):
            is_picked &= np.array(cells, dtype=object) == wanted.strip()
        else:
            is_picked &= np.array([number(cell) for cell in cells]) == wanted
        if not is_picked.any():
            choice = suggestion(str(wanted), [*dict.fromkeys(cells)][:50])
            raise InputError(f"no row has {wanted!r} in the column {column!r}. {choice}")
    return is_picked

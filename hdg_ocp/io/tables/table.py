"""A table's columns by name, as numbers, seconds or text; and ``read_table``."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.paths import check_file, errors_naming
from hdg_ocp.io.messages import excerpt, some, suggestion
from hdg_ocp.io.tables.cells import AMBIGUOUS, decimal_mark, is_gap, is_number, number, without_unit
from hdg_ocp.io.tables.layout import find_layout
from hdg_ocp.io.tables.rows import SAMPLE_ROWS, is_value, split_rows
from hdg_ocp.io.tables.stamps import Stamps, parse_stamps, stamp_kind
from hdg_ocp.io.text_files import as_text
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log
from hdg_ocp.runtime.paths import PathLike, as_path

MAX_BYTES, MAX_CELLS = 2**25, 2**24
# Instruments write 9.9E37 for an overload, and 9.91E37 for NaN.
OVERLOADS = (9.9e37, 9.91e37)
# Numbers that often stand for a gap, but may be meant.
SUSPECT = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -7999)
DATE_NAMES = ("date", "datum", "day")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")


def read_table(path: PathLike) -> dict[str, np.ndarray]:
    """Read a logger's or a spreadsheet's table of text, as a dict of arrays by the columns' names.

    The encoding, the delimiter, the decimal mark and the header are detected. A gap, such as an
    empty cell or "OVER", is NaN. Dates and clock times become seconds since the earliest of them,
    and a column of words stays text. Whatever is left out or guessed is logged as a warning.

    The keys are the names as the header spells them. A name also finds its column without the unit
    in brackets, and in either case. The call is not collective: each rank that makes it reads.
    """
    path = as_path(path, "read_table")
    with errors_naming(path):
        table = Table(path)
        columns = Columns({name: table.column(name) for name in table.names})
    table.log(MPI.COMM_WORLD)
    return columns


def bare_name(name: str) -> str:
    """A column's name in lower case, without punctuation and without a unit in brackets."""
    name = re.sub(r"[(\[].*", "", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def names_like(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that a user may mean: those spelt so, else with a unit, else in another case."""
    wanted = " ".join(unicodedata.normalize("NFC", wanted).split())
    short = {name: _BRACKETED.sub("", name).strip() for name in names}
    letters = _letters(wanted)
    return (
        [name for name in short if name == wanted]
        or [name for name in short if short[name] == wanted]
        or [name for name in short if letters in (_letters(name), _letters(short[name]))]
    )


def _letters(name: str) -> str:
    """A name in lower case, without spaces, brackets and underscores."""
    return re.sub(r"[\s_()\[\]]", "", unicodedata.normalize("NFKC", name).lower())


class Columns(dict[str, np.ndarray]):
    """The result of ``read_table``, in which a name also finds the one column that is like it."""

    def __missing__(self, name: Any) -> np.ndarray:
        found = names_like(str(name), self)
        if len(found) != 1:
            raise KeyError(f"No single column is called {name!r}. {suggestion(str(name), self)}")
        return self[found[0]]


class Table:
    """A file's table. A column is parsed only when it is asked for. Errors do not name the file.

    Attributes:
        names: The columns' names, each once. One that repeats gets " #2" and so on.
        has_header: Whether the file gives any. If not, they are "column 1" and so on.
        units: By name, the unit in its brackets or in the row under it, or nothing.
        lines: The line of each row in the file.
        remarks: Sentences on what was left out or guessed so far.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.remarks = path, list[str]()
        self._delimiter, rows = split_rows(_text(path))
        layout = find_layout(rows, self._delimiter, self.remarks)
        self._rows, self._title_lines = layout.rows, layout.title_lines
        self.lines, self.has_header = [row.line for row in layout.rows], bool(layout.names)
        width = max(len(layout.names), *(len(row.cells) for row in layout.rows))
        if width * len(self.lines) > MAX_CELLS:
            raise InputError(f"it has over {MAX_CELLS:,} cells. Thin it out, or split it.")
        self._places, self._twins = dict[str, int](), dict[str, list[str]]()
        self.units: dict[str, str] = {}
        for place in range(width):
            name, unit = ("".join(own[place : place + 1]) for own in (layout.names, layout.units))
            if name or any(row.cell(place) for row in layout.rows):
                self._add(
                    " ".join(name.split()) or f"column {place + 1}", unit, place, layout.names
                )
        self.names = list(self._places)
        for name, twins in self._twins.items():
            if len(twins) > 1:
                self.remarks.append(
                    f"several columns are called {name!r}. They are now {some(twins)}."
                )
        self._kinds: dict[str, str] = {}

    def _add(self, stated: str, unit: str, place: int, taken: list[str]) -> None:
        twins = self._twins.setdefault(stated, [])
        name, count = stated, len(twins)
        while name in self._places or (name != stated and name in taken):
            name = f"{stated} #{(count := count + 1)}"
        twins.append(name)
        bracketed = _BRACKETED.search(stated)
        self._places[name] = place
        self.units[name] = unit.strip("()[] ") or (bracketed[1].strip() if bracketed else "")

    def log(self, comm: MPI.Comm) -> None:
        """Log the remarks so far as warnings, and forget them."""
        if self._title_lines:
            log(comm, f"{self.path}: the title in the lines {some(self._title_lines)} is skipped")
        for remark in dict.fromkeys(self.remarks):
            log(comm, f"{self.path}: {remark}", logging.WARNING)
        self.remarks.clear()
        self._title_lines = []

    def find(self, wanted: str) -> str:
        """The name of the one column that a user means."""
        found = [wanted] if wanted in self._places else names_like(wanted, self.names)
        if not found:
            raise InputError(f"it has no column {wanted!r}. {suggestion(wanted, self.names)}")
        if len(found) > 1 or self.is_repeated(found[0]):
            raise InputError(f"several columns are called {wanted!r}. Give each a name of its own.")
        return found[0]

    def is_repeated(self, name: str) -> bool:
        """Whether the header gives a name to several columns."""
        return len(self._twins.get(name, ())) > 1

    def cells(self, name: str) -> list[str]:
        """A column as text."""
        place = self._places[name]
        return [row.cell(place) for row in self._rows]

    def kind(self, name: str) -> str:
        """What most of a column's cells hold: "number", "word", or a ``stamp_kind``."""
        if name not in self._kinds:
            cells = [cell for cell in self.cells(name) if cell]
            cells = [cell for cell in cells[:: 1 + len(cells) // SAMPLE_ROWS] if not is_gap(cell)]
            kinds = Counter(stamp_kind(cell) or "number" for cell in cells if is_value(cell))
            kind = max(kinds, key=kinds.__getitem__, default="number")
            self._kinds[name] = kind if 2 * kinds.total() >= len(cells) else "word"
        return self._kinds[name]

    def column(self, name: str) -> np.ndarray:
        """A column as ``read_table`` gives it."""
        if self.kind(name) == "number":
            return self.numbers(name)
        if self.kind(name) == "word" or name in self._dates_of_clocks.values():
            return np.array(self.cells(name), dtype=object)
        stamps = self.stamps(name)
        return stamps.since(stamps.earliest())

    @cached_property
    def _dates_of_clocks(self) -> dict[str, str]:
        """For each column of clock times, the column of dates beside it, if there is one."""
        pairs = [*zip(self.names[1:], self.names, strict=False)][::-1]
        pairs = [pair[::-1] for pair in pairs] + pairs
        return {a: b for a, b in pairs if (self.kind(a), self.kind(b)) == ("clock", "date")}

    def timed_names(self) -> list[str]:
        """The columns of dates or clock times. One of each, side by side, count as the latter."""
        timed = [name for name in self.names if self.kind(name) not in ("number", "word")]
        return [name for name in timed if name not in self._dates_of_clocks.values()]

    def stamps(self, name: str) -> Stamps:
        """The instants in a column of dates or clock times, or in one of each side by side."""
        name = next((a for a, b in self._dates_of_clocks.items() if b == name), name)
        cells, unit = self.cells(name), self.units[name]
        self._check_others(name, cells, [not stamp_kind(cell) for cell in cells], "time")
        if name in self._dates_of_clocks:
            day, dates = "", self.cells(self._dates_of_clocks[name])
            dates = [day := cell or day for cell in dates]  # Some loggers write each date once.
            cells = [
                f"{day} {cell}" if cell else "" for day, cell in zip(dates, cells, strict=True)
            ]
            self._check_others(name, cells, [not stamp_kind(cell) for cell in cells], "time")
        elif self.kind(name) == "clock":
            for other in (n for n in self.names if n != name and bare_name(n) in DATE_NAMES):
                self.remarks.append(
                    f"the column {other!r} was not added to the times in {name!r}. For that, put "
                    "it beside them, and write dates as 2024-12-31."
                )
        title = repr(name if unit in name else f"{name} ({unit})")
        stamps = parse_stamps(cells, title, self.remarks)
        changes = np.diff(stamps.since(stamps.earliest()))
        if (changes < 0).any() and (changes > 0).any():
            line = self.lines[1 + (changes < 0).argmax()]
            self.remarks.append(f"the times in the column {name!r} go back in line {line}.")
        return stamps

    def numbers(self, name: str) -> Array:
        """A column's numbers, with NaN in the gaps."""
        cells = self.cells(name)
        values = np.array([number(cell) for cell in cells])
        if np.isnan(values).any():
            cells = self._without_units(name, cells, values)
            self._check_others(name, cells, np.isnan(values), "number")
            cells = np.where(np.isnan(values), "", np.array(cells, dtype=object)).tolist()
        thousands = self._thousands(name, cells)
        values[thousands] = np.round(1000 * values[thousands])
        values[np.isinf(values) | np.isin(np.abs(values), OVERLOADS)] = np.nan
        if (suspect := np.flatnonzero(np.isin(values, SUSPECT))).size:
            self.remarks.append(
                f"{cells[suspect[0]]} in line {self.lines[suspect[0]]} of the column {name!r} was "
                "read as a number. If it marks a gap, write NaN in its place."
            )
        return values

    def _without_units(self, name: str, cells: list[str], values: Array) -> list[str]:
        """Some cells without the unit that follows their numbers, which go into ``values``."""
        cells, units, has_plain = cells.copy(), dict[str, int](), not np.isnan(values).all()
        for row in np.flatnonzero(np.isnan(values)).tolist():
            cells[row], unit = without_unit(cells[row])
            if unit:
                values[row] = number(cells[row])
                units.setdefault(unit, self.lines[row])
        if len(units) > 1:
            places = " and ".join(f"{unit} in line {line}" for unit, line in [*units.items()][:2])
            raise InputError(f"the column {name!r} has the units {places}. Convert it to one.")
        for unit, line in units.items():
            self.units[name] = unit
            if has_plain:
                self.remarks.append(
                    f"in the column {name!r}, only some numbers have the unit {unit}, as in line "
                    f"{line}. None was converted."
                )
        return cells

    def _check_others(self, name: str, cells: list[str], is_other: Any, wanted: str) -> None:
        """Refuse cells that look like a garbled value. Other words become gaps, with a remark."""
        rows = [row for row in np.flatnonzero(is_other).tolist() if not is_gap(cells[row])]
        for row in rows:
            if re.match(r"[-+(]?[.,]?\d", cells[row]):
                raise InputError(
                    f"in line {self.lines[row]}, {name} is {excerpt(cells[row])}, which is no "
                    f"{wanted}. Correct it, or leave the cell empty."
                )
        if rows:
            words = some(f"{excerpt(cells[row])} in line {self.lines[row]}" for row in rows)
            self.remarks.append(f"in the column {name!r}, these were read as gaps: {words}.")

    def _thousands(self, name: str, cells: list[str]) -> list[int]:
        """The rows in which the mark of 1,234 or 1.234 separates thousands, as in a 1,234.5 there.

        Others are refused unless other numbers, or else all of the column, show it to be decimal.
        """
        rows = [row for row, cell in enumerate(cells) if AMBIGUOUS.fullmatch(cell)]
        if not (doubtful := {cells[row][-4]: row for row in rows}):
            return []
        marks = set(map(decimal_mark, cells)) - {""}
        has_other_mark = len(marks) == len(doubtful) == 1 and marks != doubtful.keys()
        if has_other_mark and any("," in cell and "." in cell for cell in cells):
            return rows
        marks = marks or self._marks
        if not marks and self._delimiter != ";" and "," not in doubtful:
            return []
        is_uniform = len(doubtful) == 1 and all(AMBIGUOUS.fullmatch(c) for c in cells if c)
        for mark, row in doubtful.items():
            value, place = number(cells[row]), f"in line {self.lines[row]}, {name} is {cells[row]}"
            if not marks and is_uniform and self._delimiter != ",":
                self.remarks.append(
                    f"{place}, and was read as {value:.4f}, not {value * 1000:.0f}."
                )
            elif marks != {mark}:
                raise InputError(
                    f"{place}, which may mean {value:.4f} or {value * 1000:.0f}. Write one "
                    "of these."
                )
        return []

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the numbers of all columns show beyond doubt."""
        cells = (cell for row in self._rows for cell in row.cells)
        return {mark for cell in cells if (mark := decimal_mark(cell)) and is_number(cell)}


def _text(path: Path) -> str:
    check_file(path)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it has over {MAX_BYTES // 2**20} MB. Thin it out, or split it.")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook. Save the sheet as CSV.")
    if (first := (text := as_text(raw, path)).find("\x00")) >= 0:
        line = 1 + text.count("\n", 0, first)
        raise InputError(
            f"line {line} holds null bytes, so this is no text file, or a damaged one. Export the "
            "table as CSV, or mend the line."
        )
    return text

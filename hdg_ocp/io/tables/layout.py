"""Telling a table's header, units and data from the title above them and the summary below.

The data are the longest run of rows that hold values. The header is in the rows of words above it.
"""

import re
from collections import Counter, defaultdict
from itertools import groupby
from typing import NamedTuple

from hdg_ocp.errors import InputError
from hdg_ocp.io.messages import excerpt, some
from hdg_ocp.io.tables.cells import UNIT, is_gap
from hdg_ocp.io.tables.rows import SAMPLE_ROWS, Row, is_value, is_word

# A row that begins with one of the first words is no datum. One of the others may name a sensor.
SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|summ?e?|somme|gesamt|mean|average|mittelwert):?")
STATISTIC = re.compile(r"(?i)(min|max)(imum)?\.?:?|avg\.?:?|median:?|std.{0,9}|count:?")
# Under the names, some loggers say how each column was reduced.
UNDER_NAMES = re.compile(r"-|[(\[].*[)\]]|(?i:units?|einheit|ts|rn|smp|avg|tot|std|min|max):?")
RULE = re.compile(r":?[-=_]{2,}:?|")


class Layout(NamedTuple):
    """The parts of a table.

    Attributes:
        names, units: Those of the columns; none without a header.
        rows: The rows of data.
        title_lines: The lines above the header that are no comments.
    """

    names: list[str]
    units: list[str]
    rows: list[Row]
    title_lines: list[int]


def find_layout(rows: list[Row], delimiter: str, remarks: list[str]) -> Layout:
    """The parts of a table. ``remarks`` takes a sentence for the rows that are left out."""
    plain = [row for row in rows if not row.is_comment]
    valued = {row.line for row in plain if any(map(is_value, row.cells))}
    if not valued:
        raise InputError("it has no row of numbers. Check that the export is complete.")
    run = _longest_run(plain, valued)
    numeric = numeric_columns(run)
    leading = numeric[0] if numeric else None
    first = next((row for row in run if leading is None or not is_word(row.cell(leading))), run[0])
    width = _width(run)

    above = [row for row in rows if row.line < first.line]
    header, units = _header(above, valued, width, delimiter)
    if header is not None:  # Its first appearance counts.
        header = next(row for row in above if row.cells == header.cells)
    title = [row for row in plain if row.line < (header or first).line]
    _refuse_second_table(title, header or first, width)
    body = [row for row in plain if row.line >= first.line or row.line > (header or first).line]
    while body[0].line not in valued and _is_under_names(body[0], units):
        del body[0]
    data = _without_summaries(body, valued, leading, remarks)

    names = _joined(header.cells, width) if header and delimiter == " " else header and header.cells
    _check_widths(data, header and names, header.width if header else 0, delimiter, remarks)
    return Layout(names or [], units.cells if units else [], data, [row.line for row in title])


def numeric_columns(rows: list[Row]) -> list[int]:
    """The columns in which some rows have values, and no fewer of them than words."""
    values: Counter[int] = Counter()
    words: Counter[int] = Counter()
    for row in rows[:: 1 + len(rows) // SAMPLE_ROWS]:
        values.update(place for place, cell in enumerate(row.cells) if is_value(cell))
        words.update(place for place, cell in enumerate(row.cells) if is_word(cell))
    return sorted(place for place in values if values[place] >= words[place])


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _evidence(row: Row) -> float:
    """How much a row looks like data. A setting, such as "Interval, 10", hardly does."""
    return sum(map(is_value, row.cells)) ** 2 * (0.05 if is_word(row.cells[0]) else 1)


def _width(rows: list[Row]) -> int:
    """The usual number of cells in the rows of data, which are among the last of some rows."""
    widths: defaultdict[int, float] = defaultdict(float)
    for row in rows[-SAMPLE_ROWS:]:
        widths[len(row.cells)] += _evidence(row)
    return max(widths, key=widths.__getitem__)


def _longest_run(rows: list[Row], valued: set[int]) -> list[Row]:
    """The rows with values between two that may be headers, which look most like the data."""
    width = _width([row for row in rows if row.line in valued])

    def may_be_header(row: Row) -> bool:
        return row.line not in valued and sum(map(is_word, row.cells)) >= max(width - 1, 2)

    def size(run: list[Row]) -> float:
        sample = run[:: 1 + len(run) // SAMPLE_ROWS]
        return len(run) * sum(map(_evidence, sample)) / max(len(sample), 1)

    runs = [[row for row in run if row.line in valued] for _, run in groupby(rows, may_be_header)]
    return max(runs, key=size)


def _header(
    above: list[Row], valued: set[int], width: int, delimiter: str
) -> tuple[Row | None, Row | None]:
    """The rows of the names and of the units, among the rows above data of some width."""
    plain = [row for row in above if not row.is_comment and not all(map(RULE.fullmatch, row.cells))]
    plain = [
        row for row in plain if len(_filled(row)) >= min(width, 2) or len(row.cells) == width > 1
    ]
    # Names may be numbers, such as depths. But rows of numbers may also lie under a full header.
    words = [row for row in plain if row.line not in valued]
    numbered = [row for row in plain if not words or row.line > words[-1].line]
    is_full = bool(words) and len(_filled(words[-1])) >= width - 1 and len(numbered) <= 3
    if numbered and not (is_full and len(words[-1].cells) >= width):
        is_header = len(numbered[-1].cells) >= width and (delimiter != " " or width > 2)
        if is_header:
            return numbered[-1], None
    comments = [row for row in above if row.is_comment and not any(map(is_value, row.cells))]
    comments = [row for row in comments if len(_joined(row.cells, width)) == width]
    if not words or (comments and len(words[-1].cells) < width):
        words = comments
    units = None
    while len(words) > 1 and _are_units(words[-1], words[-2], width):
        units = words.pop()
    return (words[-1] if words else None), units


def _are_units(row: Row, upper: Row, width: int) -> bool:
    """Whether a row of words holds the units of the names in the row above it."""
    cells = _filled(row)
    if len(_filled(upper)) < min(len(cells), width) or len(upper.cells) < len(row.cells):
        return False
    known = sum(bool(UNIT.fullmatch(cell) or UNDER_NAMES.fullmatch(cell)) for cell in cells)
    repeats = len(set(cells)) < len(cells) and len(set(_filled(upper))) == len(_filled(upper))
    return 2 * known > len(cells) or (repeats and len(_filled(upper)) >= width)


def _is_under_names(row: Row, units: Row | None) -> bool:
    """Whether a row between the header and the data holds only units and the like, or a rule."""
    patterns = UNIT, UNDER_NAMES, RULE
    is_known = all(any(pattern.fullmatch(cell) for pattern in patterns) for cell in row.cells)
    return is_known or (units is not None and row.cells == units.cells)


def _refuse_second_table(title: list[Row], header: Row, width: int) -> None:
    like_data = [row for row in title if len(row.cells) == width and is_value(row.cells[0])]
    if like_data := [row for row in like_data if not any(map(is_word, row.cells))]:
        raise InputError(
            f"line {like_data[0].line} holds data, but line {header.line} below it looks like the "
            "header. Keep one table in the file, or put # before the lines that are not part of it."
        )


def _without_summaries(
    body: list[Row], valued: set[int], leading: int | None, remarks: list[str]
) -> list[Row]:
    """The rows of data, without messages, repeated headers and summaries."""

    def is_summary(row: Row) -> bool:
        label = _filled(row)[0]
        if SUMMARY.fullmatch(label) and label != _filled(body[0])[0]:
            return True
        return bool(STATISTIC.fullmatch(label)) and not is_value(row.cell(leading or 0))

    def is_datum(row: Row) -> bool:
        return not is_summary(row) if row.line in valued else all(map(is_gap, row.cells))

    def is_footer(row: Row) -> bool:
        if not is_datum(row) or row.line not in valued:
            return True
        return (
            leading is not None
            and is_word(row.cell(leading))
            and not row.cell(leading)[0].isdigit()
        )

    end = len(body)
    while end > 1 and is_footer(body[end - 1]):
        end -= 1
    data = [row for row in body[:end] if is_datum(row)]
    if not data:
        raise InputError("it has no row of numbers, but for a summary. Check the export.")
    kept = {row.line for row in data}
    if others := [row for row in body if row.line not in kept]:
        lines = some(f"{row.line} ({excerpt(_filled(row)[0])})" for row in others)
        remarks.append(f"these lines are no rows of data, and were left out: {lines}.")
    return data


def _joined(names: list[str], width: int) -> list[str]:
    """The names between spaces. If they are too many, a unit in brackets joins the one before."""
    if len(names) <= width:
        return names
    joined = names[:1]
    for name in names[1:]:
        if name.startswith(("(", "[")):
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    return joined


def _check_widths(
    rows: list[Row], names: list[str] | None, header_width: int, delimiter: str, remarks: list[str]
) -> None:
    """Refuse rows whose cells may lie under the wrong names, and remark on short ones."""
    usual = Counter(row.width for row in rows).most_common(1)[0][0]
    for row in rows:
        if delimiter == " " and row.width != (wanted := len(names) if names else usual):
            raise InputError(
                f"line {row.line} has {row.width} entries between spaces, where {wanted} are "
                "expected. Separate the columns by commas or tabs, or write NaN in each gap and "
                "no space in a name."
            )
        if names and len(row.cells) > max(header_width, len(names)):
            raise InputError(
                f"line {row.line} has {len(row.cells)} entries, and the header has {len(names)}. "
                "Give each column a title. With decimal commas, separate them by semicolons."
            )
    full = max(len(row.cells) for row in rows)
    if short := [row.line for row in rows if row.width < full]:
        remarks.append(
            f"these lines have fewer than {full} entries, so their last columns are gaps: "
            f"{some(short)}. If a line was cut off, remove it."
        )

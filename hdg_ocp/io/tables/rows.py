"""Splitting a table's text into rows of cells, by the delimiter that its data show."""

import csv
import io
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

from hdg_ocp.errors import InputError
from hdg_ocp.io.tables.cells import is_gap, is_number, without_unit
from hdg_ocp.io.tables.stamps import stamp_kind

# Of several that split the rows equally well, the first counts.
DELIMITERS = ";\t|, "
# The delimiter and the kinds of the columns are judged from this many rows.
SAMPLE_ROWS = 200
# Neither a name such as #1, nor a spreadsheet's error such as #N/A, nor a column that is called #
# begins a comment.
COMMENT = re.compile(
    r'[ \t]*"?(#(?!\s*\d+\s*("?[,;\t|]|$)|\d+ |[A-Z][A-Z/0]+[!?]?("?[,;\t|]|$)|"?[,;]|#{2,}[,;\t])|'
    r"%(?= )|//|sep=|```)#*"
)


class Row(NamedTuple):
    """A line of the file that is not blank.

    Attributes:
        line: Its number.
        cells: Its cells, without the empty ones at its end.
        width: The number of its cells, with these.
        is_comment: Whether it begins with a comment's mark, which is not among the cells.
    """

    line: int
    cells: list[str]
    width: int
    is_comment: bool

    def cell(self, column: int) -> str:
        """A cell, which is empty past the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, perhaps with its unit, or a date or a clock time."""
    if is_number(cell) or stamp_kind(cell):
        return True
    return bool(without_unit(cell)[1]) and not re.fullmatch(r"\d+[A-Za-z]", cell)  # 2A is a name.


def is_word(cell: str) -> bool:
    """Whether a cell holds neither a value nor a gap."""
    return not (is_value(cell) or is_gap(cell))


def split_rows(text: str) -> tuple[str, list[Row]]:
    """The delimiter of a table's text, and its rows."""
    text = re.sub("[\u200b-\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", text))
    wide = "[\uff01-\uff5e\u00a0\u2000-\u200a\u202f\u3000]"
    text = re.sub(wide, lambda sign: unicodedata.normalize("NFKC", sign[0]), text)
    lines = re.sub(r"\u2212|\u2013(?=[.,]?\d)", "-", text).split("\n")
    # Among rows that begin with numbers, "# 15" is one that was struck out, and is no name.
    are_numbered = any(line[:1].isdigit() for line in lines[-SAMPLE_ROWS:])
    comments = {}
    for index, line in enumerate(lines):
        if mark := COMMENT.match(line) or (are_numbered and re.match(r"#(?= ?\d)", line)):
            comments[index + 1], lines[index] = line[mark.end() :].replace('"', ""), ""
    delimiter = _delimiter([line for line in lines if re.search(r"\d", line)][-SAMPLE_ROWS:])
    for number, comment in comments.items():
        lines[number - 1] = comment
    return delimiter, _rows(lines, delimiter, comments)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the most digits in values, by the vote of some lines."""
    votes: Counter[str] = Counter()
    for line in (line[:2000] for line in lines):
        if is_value(line.strip(' "')) and "," not in line and not line.replace(" ", "").isdigit():
            votes[DELIMITERS[0]] += 1  # A table of one column.
            continue
        splits = {mark: next(_reader(line, mark)) for mark in DELIMITERS if mark in line}
        values = {
            mark: [cell for cell in map(str.strip, cells) if is_value(cell)]
            for mark, cells in splits.items()
        }
        digits = {mark: sum(map(str.isdigit, "".join(own))) for mark, own in values.items()}
        if any(digits.values()):
            best = max(digits, key=digits.__getitem__)
            # A title with a number in it counts far less than a row of data.
            is_title = best == " " and len(splits) > 1
            votes[best] += max(10 * (2 * len(values[best]) - len(splits[best])), int(not is_title))
    return max(DELIMITERS, key=votes.__getitem__)


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = text.replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _rows(lines: list[str], delimiter: str, comments: dict[int, str]) -> list[Row]:
    reader, rows, line = _reader("\n".join(lines), delimiter), [], 1
    try:
        for cells in reader:
            # A quoted name may have several lines, but none of them looks like a row of data.
            if reader.line_num > line and any(re.search(r"\n.*\d.*\d", cell) for cell in cells):
                raise csv.Error
            cells, width = [cell.strip() for cell in cells], len(cells)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                width = len(cells) if delimiter == " " else width
                rows.append(Row(line, cells, width, line in comments))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"in line {line}, a quote is not closed, or a cell is far too long. Mend the line."
        ) from None
    return rows

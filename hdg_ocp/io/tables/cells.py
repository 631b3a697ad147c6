"""What a table's cell holds: a number in any country's spelling, a gap, or a word."""

import math
import re

# 1,234 or 1.234, whose mark may be the decimal one or may separate thousands.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(
    r"([-+]?[1-9]\d{0,2}(?P<mark>[ '\u2019.,])\d{3}(?:(?P=mark)\d{3})*)([.,]\d*)?"
)
# Fortran writes 1.5D+02.
_NUMBER = re.compile(r"[-+]? ?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][-+]?\d+|[dD][-+]\d+)?")
# What loggers and spreadsheets write in place of a number.
_GAP = re.compile(
    r"[-+*?._/\u2013\u2014 ]*(nan|inf(inity)?|n\.?[/.]?[ad]\.?|null|none|missing|no ?data|ol|"
    r"(over|under)[ -]?(range|load|flow)?|open|burn ?out|err(or)?|1\.#[a-z]+0*|"
    r"#[a-z][a-z/0]+[!?]?|#+|)[-+* ]*",
    re.IGNORECASE,
)
_UNIT_NAMES = (
    r"[kMGcmunµμ]?(s|m|g|W|V|A|J|Pa|bar|Hz|[lL]|mol|Wh|Ohm|Ω|S|N)|K|C|F|h|d|hPa|psi|rpm|pp[mb]|ft|"
    r"[º°˚] ?[CFK]?|[℃℉%‰]|%RH|(?i:deg\.? ?[CFK]?|sec(ond)?s?|min(ute)?s?|hours?|hrs?|days?|"
    r"celsius|kelvin|fahrenheit|met(er|re)s?|volts?|watts?|percent|"
    r"[ymdhs]{2,4}([-/.: ]+[ymdhs0]+)+)"
)
_UNIT = rf"({_UNIT_NAMES})(\^?-?[1-4²³])?"
UNIT = re.compile(rf"(1/)?{_UNIT}([/*· ]\(?{_UNIT}\)?){{0,3}}")
_WITH_UNIT = re.compile(r"(.{0,40}\d) ?(\D.{0,15})")


def number(cell: str) -> float:
    """A cell's number, or NaN. The ambiguous mark in 1,234 or 1.234 counts as decimal."""
    cell = cell.removeprefix("'")
    if not _NUMBER.fullmatch(cell):
        grouped = _GROUPED.fullmatch(cell)
        if not grouped or (grouped[3] or "").startswith(grouped["mark"]):
            return math.nan
        cell = grouped[1].replace(grouped["mark"], "") + (grouped[3] or "")
    return float(cell.replace(",", ".").replace(" ", "").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    """Whether a cell holds a number and nothing else."""
    return not math.isnan(number(cell))


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or says that there is no number."""
    return not cell or (len(cell) < 30 and bool(_GAP.fullmatch(cell)))


def without_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as ``21.5 °C``. Any other cell has no unit."""
    found = _WITH_UNIT.fullmatch(cell)
    if found and is_number(found[1]) and UNIT.fullmatch(found[2]):
        return found[1], found[2]
    return cell, ""


def decimal_mark(cell: str) -> str:
    """The decimal mark that a number shows beyond doubt, or nothing."""
    marks = "" if AMBIGUOUS.fullmatch(cell) else re.sub("[^.,]", "", cell)
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else ""

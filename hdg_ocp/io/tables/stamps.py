"""Dates and clock times in a table's cells, as seconds."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.runtime.arrays import Array

HOUR, DAY = 3600, 86400
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    r"\d{4}(?P<mark>[-/.]) ?\d\d?(?P=mark) ?\d\d?|\d\d?(?P<sep>[-/.])\d\d?(?P=sep)(?:\d{4}|\d\d)|"
    rf"\d\d?\.?[- /]?{_MONTH}[- /]?(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}|\d{{4}}-{_MONTH}-\d\d?"
)
# Some loggers put a third colon before the milliseconds.
_CLOCK = (
    r"(?P<first>\d{1,4}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d|60))?"
    r"(?:[.,](?P<fraction>\d{1,12})|:(?P<milli>\d{3}))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(
    rf"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})?"
    rf"(?:(?(date)(?:[t_]|,? +))(?P<clock>{_CLOCK}))?",
    re.IGNORECASE,
)
# The places of the year, the month and the day in a date.
YEAR_FIRST, DAY_FIRST, MONTH_FIRST = (0, 1, 2), (2, 1, 0), (2, 0, 1)


class Stamps(NamedTuple):
    """Some instants: whole days since the year 1, or None without dates, and further seconds."""

    days: Array | None
    seconds: Array

    def since(self, start: "Stamps") -> Array:
        """The seconds since one instant. If either lacks the date, the nearest day counts."""
        if self.days is not None and start.days is not None:
            return DAY * (self.days - start.days) + (self.seconds - start.seconds)
        days = 0 if self.days is None else self.days - np.nanmin(self.days)
        seconds = DAY * days + self.seconds - start.seconds
        return seconds - DAY * np.round(np.nanmin(seconds) / DAY)

    def earliest(self) -> "Stamps":
        """The first of them in time."""
        days = 0 if self.days is None else self.days
        first = [np.nanargmin(DAY * days + self.seconds)]
        return Stamps(None if self.days is None else self.days[first], self.seconds[first])


def stamp_kind(cell: str) -> str:
    """What a cell holds: ``"date"``, ``"clock"``, ``"date clock"``, or else nothing."""
    found = _STAMP.fullmatch(cell)
    return " ".join(part for part in ("date", "clock") if found and found[part])


def parse_stamps(cells: list[str], title: str, remarks: list[str]) -> Stamps:
    """The instants in some cells, with NaN for those that hold none.

    Args:
        cells: The cells, in the order of the rows.
        title: The column's name and unit, for messages, and for a hint such as "mm:ss".
        remarks: Takes a sentence for each guess.
    """
    found = [_STAMP.fullmatch(cell) for cell in cells]
    rows = [row for row, match in enumerate(found) if match and (match["date"] or match["clock"])]
    matches = [match for row in rows if (match := found[row])]
    has_dates = any(match["date"] for match in matches)
    is_minutes = not has_dates and _are_minutes(matches, title, remarks)
    seconds = np.full(len(cells), np.nan)
    seconds[rows] = [_seconds(match, is_minutes) for match in matches]
    if not has_dates:
        seconds[rows] = _past_midnight(seconds[rows], HOUR if is_minutes else DAY)
        return Stamps(None, seconds)
    dates, days = [match["date"] for match in matches], np.full(len(cells), np.nan)
    if not all(dates):
        raise InputError(f"only some times in the column {title} have a date. Give it to all.")
    days[rows] = _days(dates, title, remarks)
    return Stamps(days, seconds)


def _are_minutes(matches: list[re.Match[str]], title: str, remarks: list[str]) -> bool:
    """Whether clock times such as 12:30 are minutes and seconds, and not hours and minutes."""
    if any(match["third"] or match["half"] for match in matches) or re.search("(?i)h+:m", title):
        return False
    if any(match["fraction"] for match in matches) or re.search("(?i)m(in)?:s", title):
        return True
    remarks.append(
        f"times such as {matches[-1][0]} in the column {title} were read as hours and minutes. If "
        "they are minutes and seconds, add (mm:ss) to its name."
    )
    return False


def _seconds(match: re.Match[str], is_minutes: bool) -> float:
    if not match["clock"]:
        return 0
    first, second = int(match["first"]), int(match["second"])
    fraction = float(f"0.{match['fraction'] or match['milli'] or 0}")
    if is_minutes:
        return 60 * first + second + fraction
    if match["half"]:
        first = first % 12 + (12 if match["half"] in "pP" else 0)
    zone = (match["zone"] or "+00").replace(":", "")
    ahead = HOUR * int(zone[:3]) + 60 * int(zone[0] + (zone[3:] or "0"))
    return HOUR * first + 60 * second + int(match["third"] or 0) + fraction - ahead


def _past_midnight(seconds: Array, period: float) -> Array:
    """Clock times that go on counting where the clock starts again.

    A fall by half the period or more is a new day. A rise by that much goes back a day only in a
    log that runs backward, or that has passed midnight and starts again for another sensor.
    """
    changes = np.diff(seconds)
    if seconds.max() > period:
        return seconds
    falls, rises = changes <= -period / 2, changes > period / 2
    small = changes[~(falls | rises)]
    days = np.append(0, np.cumsum(falls.astype(int) - rises))
    if np.sign(small).sum() >= 0:
        days -= np.minimum.accumulate(days)
    return seconds + period * days


def _days(dates: list[str], title: str, remarks: list[str]) -> Array:
    """The days since the year 1. Of the orders that fit all dates, the shortest log is taken."""
    readings = {}
    for order in _orders(dates[0]):
        if (days := np.array([_day(text, order) for text in dates], dtype=float)).all():
            readings[order] = days
    if not readings:
        wrong = next(text for text in dates if not _day(text, _orders(dates[0])[0]))
        raise InputError(
            f"{wrong} in the column {title} is no date, or is in another order than the rest. "
            "Write dates as 2024-12-31."
        )
    days = min(readings.values(), key=lambda days: np.abs(np.diff(days)).sum())
    if any(np.ptp(other - days) for other in readings.values()):
        last = date.fromordinal(int(days[-1]))
        remarks.append(
            f"the dates in the column {title} can be read in several orders. {dates[-1]} was taken "
            f"as {last}, which gives the shortest log. If that is wrong, write them in this form."
        )
    return days


def _orders(text: str) -> list[tuple[int, int, int]]:
    """The orders that a date's spelling allows, the likeliest first."""
    if re.match(r"\d{4}", text):
        return [YEAR_FIRST]
    if text[0].isalpha():
        return [MONTH_FIRST]
    if re.search("[.A-Za-z]", text):
        return [DAY_FIRST]
    return [MONTH_FIRST, DAY_FIRST] + ([] if re.search(r"\d{4}", text) else [YEAR_FIRST])


@lru_cache(maxsize=64)
def _day(text: str, order: tuple[int, int, int]) -> int:
    """A date's days since the year 1, or 0 if there is no such date."""
    words = re.findall(r"\d+|[a-z]+", text.lower())
    fields = [int(word) if word.isdigit() else MONTHS.index(word[:3]) + 1 for word in words]
    year, month, day = (fields[place] for place in order)
    try:
        return date(year + 2000 if year < 100 else year, month, day).toordinal()
    except ValueError:
        return 0

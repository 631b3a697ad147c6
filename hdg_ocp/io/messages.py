"""Pieces of the messages about what a user's file holds."""

import difflib
from collections.abc import Iterable


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence for an error that suggests the closest known word, or lists all of them."""
    by_lower = {name.lower(): name for name in known}
    for close in difflib.get_close_matches(word.strip().lower(), by_lower, n=1):
        return f"Did you mean {by_lower[close]!r}?"
    return f"Choose from {', '.join(by_lower.values())}."


def excerpt(value: object) -> str:
    """The ``repr`` of a value, shortened for an error message."""
    text = repr(value)
    return text if len(text) <= 70 else text[:67] + "..."


def some(things: Iterable[object], most: int = 5) -> str:
    """The first few of some things, and how many more there are."""
    words = [str(thing) for thing in things]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest

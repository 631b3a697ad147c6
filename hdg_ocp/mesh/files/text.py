"""Encodings, and numbers in text."""

import codecs
import re
import unicodedata
import warnings

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.mesh.files.contents import damaged

# The mark of UTF-32 begins like that of UTF-16, so it comes first.
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
NUMBER = rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?(?:nan|inf)"


def narrowed(raw: bytes) -> bytes:
    """The bytes without a byte-order mark, and in UTF-8 if they were in UTF-16 or UTF-32."""
    for encoding in WIDE_ENCODINGS:
        if raw.startswith(tuple(first.encode(encoding) for first in "\ufeff$< \t\r\n")):
            raw = raw.decode(encoding, errors="replace").encode()
            break
    while raw.startswith(codecs.BOM_UTF8):
        raw = raw.removeprefix(codecs.BOM_UTF8)
    return raw


def decoded(raw: bytes, remarks: list[str], declared: str = "utf-8") -> str:
    """Text in UTF-8 or its declared encoding, or else, with a remark, in Western European."""
    for encoding in ("utf-8", declared):
        try:
            return raw.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    remarks.append(
        "the file is not in UTF-8, so its names were read as Windows-1252 (Latin-1). "
        "If they look wrong, save it as UTF-8."
    )
    return raw.decode("cp1252", errors="replace")


def as_typed(name: str) -> str:
    """A name with its accents composed, as keyboards give them."""
    return unicodedata.normalize("NFC", name.strip())


def parse_numbers(text: bytes, place: str) -> NDArray[np.float64]:
    """The numbers in a text that holds nothing else. ``place`` names it in errors."""
    if not text.strip():
        return np.empty(0)
    try:
        with warnings.catch_warnings():
            # Older NumPy only warns, and returns the numbers before the fault.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        faults = (word for word in text.split() if not re.fullmatch(NUMBER, word, re.IGNORECASE))
        word = next(faults, b"")[:30].decode(errors="replace")
        hint = " (use decimal points, and spaces between numbers)" if "," in word else ""
        raise damaged(f"{word!r} in {place} is not a number{hint}") from None


def tidy_lines(text: bytes) -> bytes:
    """Text with Unix line ends, and without no-break spaces, indentation and blank lines."""
    text = text.replace(b"\r", b"\n").replace("\xa0".encode(), b" ")
    return re.sub(rb"\n\s+", b"\n", text)


def parse_lines(table: bytes, place: str) -> tuple[NDArray, NDArray[np.int64], NDArray[np.int64]]:
    """The numbers in whole lines, where each line starts in them, and how many it has."""
    values, characters = parse_numbers(table, place), np.frombuffer(b"\n" + table, dtype=np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    if len(values) != len(words):
        raise damaged(f"numbers in {place} run into each other")
    bounds = np.searchsorted(words, np.flatnonzero(characters == ord("\n")))
    return values, bounds[:-1], np.diff(bounds)

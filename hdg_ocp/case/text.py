"""Decoding a case file and parsing its TOML, tolerantly of how it was saved or typed.

Slips with one possible meaning, such as ``.5`` or typographic quotes, are repaired. For other
syntax errors the message gives a hint.
"""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from hdg_ocp.case.formulas import DECIMAL_COMMA
from hdg_ocp.errors import InputError
from hdg_ocp.io.messages import excerpt
from hdg_ocp.io.text_files import as_text

MAX_BYTES = 2**18
MAX_REPAIRS = 500

_STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*'|#.*)""")
# Patterns that TOML forbids outside strings but that have one meaning, and their replacements.
_REPAIRS = {
    "[\u200b\u2060\ufeff]": "",
    r"[^\S\t]": " ",
    "[\u2212\u2013]": "-",
    r"(?<![\w.])\.(?=\d)": "0.",
    r"(?<=\d)\.(?![\d_a-df-zA-DF-Z])": ".0",
    r"\b(True|TRUE)\b": "true",
    r"\b(False|FALSE)\b": "false",
}
_HINTS = {
    r"^\s*(;|//|%)": "A comment starts with #.",
    r'"[^"]*\\': "Write a path with / in place of \\.",
    r"^\s*[\w.]+\s*:": "Write key = value, with no colon.",
    r"=\s*(#|$)": "Give a value, or leave the line out.",
    r"=\s*[-+]?[\d.]*\d,\d": DECIMAL_COMMA,
    r"=\s*[-+]?\d+([ '.]\d{3})+\b": "Write numbers with no separator of thousands.",
    r"=\s*[-+]?0\d": "Write numbers without leading zeros.",
    r";": "Separate the entries of a list with commas, and end a line with nothing.",
    r"=\s*\(.*,": "Write a list in square brackets.",
    r"\d,\d+,\d|\d,\d+e": DECIMAL_COMMA,
    r"=\s*[^\s\"'\[{]|=\s*\[[^\"']*[a-z]": 'Put a formula or a name in quotes, as in "2*x".',
}


def read_text(path: Path) -> str:
    """The text of a case file."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            "there is no such file. Check the path, or write a case with `hdg-ocp init`."
        ) from None
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}). Give a readable file.") from None
    if raw.startswith((b"$MeshFormat", b"<?xml", b"<Xdmf")):
        raise InputError("this is a mesh, not a case. Name it in a case, as domain.file.")
    if raw.startswith((b"{\\rtf", b"PK\x03\x04")):
        raise InputError("this is a word processor's document. Save it as plain text.")
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"it has over {MAX_BYTES // 1024} kB, too much for a case. Check the path."
        )
    if "\x00" in (text := as_text(raw, path)):
        raise InputError("this is no text file. Give a case, such as `hdg-ocp init` writes.")
    return text


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML. A line is repaired only if ``tomllib`` refuses it."""
    lines = text.split("\n")
    for _ in range(MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            cause = str(error)
        except (RecursionError, ValueError):
            raise InputError("a list is nested too deep, or a number is too long.") from None
        place = re.search(r"at line (\d+)", cause)
        index = int(place[1]) - 1 if place else "\n".join(lines).rstrip().count("\n")
        line, lines[index] = lines[index], _repaired(lines[index])
        if line == lines[index]:
            break
    raise InputError(f"line {index + 1}, {excerpt(line.strip())}: {_explained(line, cause)}")


def _repaired(line: str) -> str:
    parts = _STRING_OR_COMMENT.split(line)
    if any(re.search("[\u2018-\u201e]", part) for part in parts[::2]):
        return re.sub("[\u2018-\u201a]", "'", re.sub("[\u201c-\u201e]", '"', line))
    for index in range(0, len(parts), 2):
        parts[index] = re.sub(
            "[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), parts[index]
        )
        for pattern, meant in _REPAIRS.items():
            parts[index] = re.sub(pattern, meant, parts[index])
    return "".join(parts)


def _explained(line: str, cause: str) -> str:
    """A message with a hint, for a line that ``tomllib`` refused with the message ``cause``."""
    if re.search("overwrite|twice|redefine|immutable|Duplicate", cause):
        return "this is given twice. Keep one; only [[boundary]] and the like may repeat."
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
    hint = next(hints, "Check the quotes and brackets up to here; a comment starts with #.")
    return f"this is not valid TOML ({cause.split(' (at ')[0]}). {hint}"

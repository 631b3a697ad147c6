"""Decoding the text files that users type or save: cases and tables."""

import json
import re
from pathlib import Path

from hdg_ocp.runtime.parallel import logger


def as_text(raw: bytes, path: Path) -> str:
    """Decode a file's bytes as UTF-8, UTF-16 or UTF-32, or else as Windows-1252 with a warning."""
    try:
        text = raw.decode(json.detect_encoding(raw)).encode().decode()
    except UnicodeError:
        logger.warning("%s is not in UTF-8, so it was read as Windows-1252 (Latin-1).", path)
        text = raw.decode("cp1252", errors="replace")
    return re.sub("\r*\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x00\x1a")

"""The paths that users pass to the package."""

import os
from pathlib import Path
from typing import TypeAlias

from hdg_ocp.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(given: object, caller: str) -> Path:
    """A path that a user passed to a function."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{caller} takes the path of a file, not a {type(given).__name__}.")
    return Path(os.path.expanduser(given))

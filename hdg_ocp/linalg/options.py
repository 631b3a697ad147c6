"""PETSc options that hold for one solver, and leave the global database as it was."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from hdg_ocp.errors import InputError
from hdg_ocp.runtime.stack import SOLVER_OPTIONS, split_petsc_arguments

Options = dict[str, Any]


def chosen_options(petsc_options: Mapping[str, Any] | None) -> Options:
    """The user's options. As everywhere in PETSc, the command line has the last word."""
    given = {} if petsc_options is None else petsc_options
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and name.lstrip("-")[:1].isalpha() for name in given
    ):
        raise InputError(f'petsc_options must be a dict like {{"ksp_max_it": 50}}, not {given!r}.')
    command_line = split_petsc_arguments(sys.argv[1:])[1]
    return {
        **{name.lstrip("-"): value for name, value in given.items()},
        **{n: value for n, value in command_line.items() if f"-{n}".startswith(SOLVER_OPTIONS)},
    }


@contextmanager
def applied(options: Options, prefix: str = "") -> Iterator[None]:
    """Put options into the database for a while, wherever it has no value of its own.

    Nested solvers read theirs only when they are first used, so this must span the whole solve.
    """
    database = PETSc.Options()
    added = {prefix + name: v for name, v in options.items() if prefix + name not in database}
    try:
        for name, value in added.items():
            database[name] = value
        yield
    finally:
        for name in added:
            del database[name]

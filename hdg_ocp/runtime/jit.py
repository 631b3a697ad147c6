"""Compiling forms and expressions, through the cache."""

import logging
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import cffi
import dolfinx.jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from hdg_ocp.errors import HDGError, InputError, InstallationError
from hdg_ocp.runtime import cache, quadrature_scopes
from hdg_ocp.runtime.parallel import anywhere, collective, log

# By default FFCx rounds tabulated basis functions to 0 or 1 from as far as 1e-6.
FFCX_OPTIONS = {"scalar_type": np.float64, "table_rtol": 1e-13, "table_atol": 1e-13}


def form(comm: MPI.Comm, ufl_form: ufl.Form, entity_maps: Any = None) -> fem.Form:
    """A form that DOLFINx can assemble."""
    folder = _compiled(comm, ufl_form)
    with quadrature_scopes.separate_rules():  # DOLFINx's own option files may make it compile anew.
        return fem.form(ufl_form, entity_maps=entity_maps, **_options(folder))


def expression(comm: MPI.Comm, value: ufl.core.expr.Expr, points: NDArray) -> fem.Expression:
    """An expression that DOLFINx can evaluate at reference points."""
    folder = _compiled(comm, (value, points))
    return fem.Expression(value, points, comm=comm, dtype=np.float64, **_options(folder))


def _options(folder: Path) -> dict[str, Any]:
    return {
        "form_compiler_options": dict(FFCX_OPTIONS),
        "jit_options": {"cache_dir": folder, "cffi_extra_compile_args": list(cache.flags())},
    }


def key(*parts: object) -> str:
    """The cache key of compiled code: some parts, with the versions, options and flags in use."""
    return cache.digest(
        parts,
        sorted(ffcx.get_options(FFCX_OPTIONS).items()),
        (basix.__version__, ufl.__version__, ffcx.__version__),
        sysconfig.get_config_var("CFLAGS"),
        cache.flags(),
        cache.source(quadrature_scopes.__file__),
    )


@contextmanager
def explained() -> Iterator[None]:
    """Around a call of FFCx: turn its failures into errors that name a cure."""
    try:
        yield
    except (cffi.VerificationError, ImportError) as error:
        raise InstallationError(
            f"The C compiler failed on a form ({error}). It needs Python's headers "
            "(`apt install python3-dev`) and room in the cache folder, HDG_OCP_CACHE."
        ) from error
    except (HDGError, OSError, MemoryError):
        raise
    # UFL derives its complaint about a form's arguments from BaseException.
    except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
        raise InputError(
            f"FFCx cannot compile a form: {type(error).__name__}: {error} "
            "Check the UFL in the data and in any changed forms."
        ) from error


def _build(item: Any, draft: Path) -> None:
    cache.compiler()
    handlers = list(logging.root.handlers)
    try:
        with explained(), quadrature_scopes.separate_rules():
            dolfinx.jit.ffcx_jit(MPI.COMM_SELF, item, **_options(draft))
    finally:  # FFCx takes them away, and does not put them back if the compiler fails.
        logging.root.handlers = handlers


def _compiled(comm: MPI.Comm, item: Any) -> Path:
    """The folder of FFCx's own module for a form, or for an expression with its points."""
    with collective(comm):
        points = item[1].tobytes() if isinstance(item, tuple) else None
        name = key(ffcx.naming.compute_signature([item], ""), points)
    return prepare(comm, [name], [partial(_build, item)])[0]


def prepare(
    comm: MPI.Comm, keys: Sequence[str], builders: Sequence[Callable[[Path], None]]
) -> list[Path]:
    """The cache folders of some keys. The ranks share the builds, then redo any they cannot see."""
    with collective(comm):
        folders = [folder for name in keys if (folder := cache.find(name))]
    if anywhere(comm, len(folders) < len(keys)):
        # Single integrals and expressions are many, and quick.
        log(comm, "compiling the forms", logging.INFO if len(keys) > 2 else logging.DEBUG)
        for turn in (slice(comm.rank, None, comm.size), slice(None)):
            with collective(comm):
                folders = list(map(cache.entry, keys[turn], builders[turn]))
    return folders

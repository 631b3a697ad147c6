"""Compiling forms and expressions, through the cache."""

import logging
import sysconfig
from collections.abc import Callable, Sequence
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
from hdg_ocp.runtime import cache
from hdg_ocp.runtime.parallel import anywhere, collective, log

# By default FFCx rounds tabulated basis functions to 0 or 1 from as far as 1e-6.
FFCX_OPTIONS = {"scalar_type": np.float64, "table_rtol": 1e-13, "table_atol": 1e-13}


def kernels(comm: MPI.Comm, forms: Sequence[ufl.Form]) -> list[tuple[Any, Any]]:
    """The ``ufcx_form`` of each form, with the module that holds it."""
    folders = _prepare(comm, forms)
    with collective(comm):
        return [_ffcx(form, folder)[:2] for form, folder in zip(forms, folders, strict=True)]


def form(comm: MPI.Comm, ufl_form: ufl.Form, entity_maps: Any = None) -> fem.Form:
    """A form that DOLFINx can assemble."""
    (folder,) = _prepare(comm, [ufl_form])
    return fem.form(ufl_form, entity_maps=entity_maps, **_options(folder))


def expression(comm: MPI.Comm, value: ufl.core.expr.Expr, points: NDArray) -> fem.Expression:
    """An expression that DOLFINx can evaluate at reference points."""
    (folder,) = _prepare(comm, [(value, points)])
    return fem.Expression(value, points, comm=comm, dtype=np.float64, **_options(folder))


def _options(folder: Path) -> dict[str, Any]:
    return {
        "form_compiler_options": dict(FFCX_OPTIONS),
        "jit_options": {"cache_dir": folder, "cffi_extra_compile_args": list(cache.flags())},
    }


def _ffcx(item: Any, folder: Path) -> tuple[Any, ...]:
    return dolfinx.jit.ffcx_jit(MPI.COMM_SELF, item, **_options(folder))


def _key(item: Any) -> str:
    """All that FFCx's own name for the module depends on."""
    return cache.digest(
        ffcx.naming.compute_signature([item], ""),
        item[1].tobytes() if isinstance(item, tuple) else None,
        sorted(ffcx.get_options(FFCX_OPTIONS).items()),
        (basix.__version__, ufl.__version__, sysconfig.get_config_var("CFLAGS")),
        cache.flags(),
    )


def _build(item: Any, draft: Path) -> None:
    cache.compiler()
    try:
        _ffcx(item, draft)
    except (cffi.VerificationError, ImportError) as error:
        raise InstallationError(
            f"The C compiler failed on a form ({error}). It needs Python's headers "
            "(`apt install python3-dev`) and room in the cache folder."
        ) from error
    except (HDGError, OSError, MemoryError):
        raise
    # UFL derives its complaint about a form's arguments from BaseException.
    except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
        raise InputError(
            f"FFCx cannot compile a form: {type(error).__name__}: {error} "
            "Check the UFL in the data and in any changed forms."
        ) from error


def _prepare(comm: MPI.Comm, items: Sequence[Any]) -> list[Path]:
    """Fill the cache. The ranks share the work, then make up for what they cannot see."""
    with collective(comm):
        keys = [_key(item) for item in items]
    builders: list[Callable[[Path], None]] = [partial(_build, item) for item in items]
    if anywhere(comm, not all((cache.folder() / key).is_dir() for key in keys)):
        # Single integrals and expressions are many, and quick.
        log(comm, "compiling the forms", logging.INFO if len(items) > 2 else logging.DEBUG)
        for turn in (slice(comm.rank, None, comm.size), slice(None)):
            with collective(comm):
                for key, build in zip(keys[turn], builders[turn], strict=True):
                    cache.entry(key, build)
    return [cache.folder() / key for key in keys]

"""Checks of the options that steady problems and those in time share."""

from numbers import Real
from typing import Any

import numpy as np

from hdg_ocp.errors import InputError, refusal
from hdg_ocp.linalg.traces import METHODS


def check_options(method: Any, condense: Any, rtol: Any) -> None:
    """Refuse a method or a tolerance that has no meaning."""
    if method not in METHODS:
        raise refusal("method", f"must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    if not isinstance(condense, bool):
        raise refusal("condense", f"must be True or False, not {condense!r}.")
    if method == "multigrid" and not condense:
        message = 'multigrid works on the traces. Without condense, use the method "direct".'
        raise InputError(message, argument="method")
    if not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise refusal("rtol", f"must be a number between 0 and 1, not {rtol!r}.")


def check_sweep_options(where: str, tau_2: Any, condense: bool, memory: Any) -> None:
    """Refuse what sweeps cannot take. ``where`` says for which problems they are used."""
    reason = f"{where}, where the adjoint is always the transpose of the condensed state operator"
    if tau_2 is not None:
        raise refusal("tau_2", f"cannot be given {reason}. Leave it out.")
    if not condense:
        raise refusal("condense", f"cannot be switched off {reason}. Leave it out.")
    if memory is not None and not (isinstance(memory, Real) and 0 <= float(memory) < np.inf):
        raise refusal("memory", f"must be a number of GiB, 0 or more, not {memory!r}.")

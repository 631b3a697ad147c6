"""The time, and data that depend on it.

No shared object holds the present time. ``time(domain)`` is only a symbol, in whose place each
resolved problem puts a constant of its own. A Constant or Function that changes with time has the
attribute ``varies``, and takes its values for a time t when it is told to ``follow(t)``.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import refusal
from hdg_ocp.mesh.domain import as_domain
from hdg_ocp.runtime.arrays import Array

NEEDS_TIME = (
    "depends on time, and a ControlProblem has none. State a TransientProblem; in a case file, "
    "add a [time] table."
)

# Times from a file may be off by this share of the duration.
ROUNDING = 1e-5

_SYMBOLS: "WeakKeyDictionary[Grid, Time]" = WeakKeyDictionary()


class Time(fem.Constant):
    """The time t in a UFL expression."""

    value: Any
    varies = True

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid.mesh, np.float64(0))

    def follow(self, t: float) -> None:
        """Take the value t."""
        self.value = t

    def __repr__(self) -> str:
        return "Time()"  # UFL sorts terms by this text.


def time(domain: Any) -> fem.Constant:
    """The time t, for UFL expressions on a ``Domain`` or a mesh.

    The solver neither reads nor changes its value. Set that to evaluate an expression yourself.
    """
    grid = as_domain(domain).grid
    if grid not in _SYMBOLS:
        _SYMBOLS[grid] = Time(grid)
    return _SYMBOLS[grid]


class Series(fem.Function):
    """A function that is known at some times, and is linear in time between them.

    Args:
        pattern: A function of its space.
        times: Increasing times.
        rows: The values of its vector at each of the times, or one value for all its entries.
    """

    varies = True

    def __init__(self, pattern: fem.Function, times: Any, rows: Any) -> None:
        # A copy of a vector shares its communicators, and a new one would take more.
        super().__init__(pattern.function_space, pattern.copy().x, pattern.name)
        self.times, self.rows = np.array(times), rows
        self.follow(0)

    def follow(self, t: float) -> None:
        """Take the values at the time t."""
        self.x.array[:] = between(self.times, self.rows, t)

    def check(self, name: str, duration: float) -> list[str]:
        """Refuse a series that does not last for the duration. Returns any remark on its start."""
        return check_times(self.times, name, duration)


def check_times(times: Array, name: str, duration: float) -> list[str]:
    """Refuse times that do not reach the duration, or begin after it. Returns any remark."""
    first, last = times[[0, -1]]
    known = f"is known from the time {first:g} to {last:g}, and is needed from 0 to {duration:g}."
    if first >= duration or last <= 0:
        raise refusal(name, f"{known} Count its times from the start of the problem.")
    if last < (1 - ROUNDING) * duration:
        raise refusal(name, f"{known} Shorten the duration, or give a series that covers it.")
    if first <= ROUNDING * duration:
        return []
    return [f"{name} is known only from the time {first:g}, and keeps that value before."]


def interval_at(times: Array, t: float) -> tuple[int, float]:
    """The number of the interval between some times that holds t, and the share of it before t."""
    n = int(np.clip(np.searchsorted(times, t) - 1, 0, len(times) - 2))
    return n, float(np.clip((t - times[n]) / (times[n + 1] - times[n]), 0, 1))


def scheduled_shares(times: Array, t: float, schedule: str) -> tuple[int, float]:
    """The interval that holds t, and the factor that a schedule gives the row at its end."""
    n, share = interval_at(times, t)
    if schedule == "constant":  # The next row begins at its time, whatever the rounding.
        share = 1.0 if share > 1 - 1e-9 else 0.0
    return n, share


def between(times: Array, rows: Any, t: float, schedule: str = "linear") -> Array:
    """The value at t of arrays that have a row for each of two or more times."""
    n, share = scheduled_shares(times, t, schedule)
    return (1 - share) * rows[n] + share * rows[n + 1]


def varying(*items: Any) -> list[Any]:
    """The terminals that change with time in some expressions or forms.

    Their order is the same on all ranks, which sample callables together.
    Items that are neither, such as None, hold none.
    """
    expressions = [item for item in items if isinstance(item, Expr)]
    for form in (item for item in items if isinstance(item, ufl.Form)):
        expressions += [integral.integrand() for integral in form.integrals()]
    terminals = {t for value in expressions for t in traverse_unique_terminals(value)}
    found = [terminal for terminal in terminals if getattr(terminal, "varies", False)]
    return sorted(found, key=lambda terminal: (isinstance(terminal, Time), terminal.count()))


def follow(terminals: Iterable[Any], t: float) -> None:
    """Give some terminals from ``varying`` their values at the time t. Collective."""
    for terminal in terminals:
        terminal.follow(t)


def numbers_at(given: Any, t: float, name: str) -> Any:
    """The value at t of a ``lambda t``, or of a UFL expression of the time and other constants."""
    try:
        if not isinstance(given, Expr):
            return given(np.float64(t))
        values = {
            constant: ufl.as_tensor(constant.value.tolist())
            if constant.ufl_shape
            else float(t if isinstance(constant, Time) else constant.value)
            for constant in extract_type(given, fem.Constant)
        }
        plain = ufl.replace(given, values)
        return [float(part) for part in plain] if plain.ufl_shape else float(plain)
    except Exception as error:
        raise refusal(
            name,
            f"failed at the time {t:g} ({type(error).__name__}: {error}). It must give numbers "
            "that depend on the time alone, as `lambda t: [t, 1]` does.",
        ) from error


def takes_time(function: Callable[..., Any], in_time: bool) -> bool:
    """Whether a callable is a ``lambda x, t``. A second argument with a default must be named t."""
    try:
        parameters = [*inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return False
    if len(parameters) < 2 or parameters[1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    second = parameters[1]
    return second.default is second.empty or (in_time and second.name == "t")

"""The times, values and weights of a ``PointTarget`` with ``times``, as checked arrays."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from hdg_ocp.errors import refusal
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.parameters import Parameter, refuse_sought
from hdg_ocp.problem.time_dependence import ROUNDING, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import collective


class SampleTable(NamedTuple):
    """Some times, and values and weights by time and sensor. A missing value has the weight 0."""

    times: Array
    values: Array
    weights: Array

    def means(self, duration: float) -> tuple[Array, Array]:
        """For each sensor, the mean of all values, and its weight for each unit of time."""
        weights = self.weights.sum(axis=0) / duration
        return np.full(len(weights), np.nanmean(self.values)), weights


def checked_samples(equation: Equation, name: str, stated: Any, count: int) -> SampleTable:
    """The present samples of a target with ``count`` sensors. Collective."""
    comm = equation.grid.comm
    with collective(comm):
        times = _times(stated.times, f"{name}.times", equation.duration or 0)
        values = _rows(equation, stated.values, f"{name}.values", times, count)
        weights = _rows(equation, stated.weight, f"{name}.weight", times, count)
        if np.isinf(values).any():
            raise refusal(f"{name}.values", "holds infinity. Give NaN for a missing sample.")
        if (is_missing := np.isnan(values)).all():
            raise refusal(f"{name}.values", "holds only NaN. Give at least one sample.")
        weights[is_missing] = 0
        if not np.isfinite(weights).all() or weights.min() < 0:
            raise refusal(f"{name}.weight", "must be finite, and 0 or more, for each sample.")
    table = SampleTable(times, values, weights)
    pairs = zip(table, comm.bcast(table), strict=True)
    if not comm.allreduce(all(np.array_equal(*two, equal_nan=True) for two in pairs), op=MPI.LAND):
        raise refusal(name, "has samples that differ between the ranks. Give each of them all.")
    return table


def _array(given: Any, name: str) -> Array:
    """Some numbers, in which None is NaN. Text and dates are refused."""
    try:
        values = np.array(_plain(given))
        if values.dtype.kind in "iufO":
            return values.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise refusal(name, "must be an array of numbers, whose rows have one length.")


def _plain(given: Any) -> Any:
    if isinstance(given, tuple):
        return [part if type(part) is float else _plain(part) for part in given]
    return given.value if isinstance(given, fem.Constant) else given


def _times(given: Any, name: str, duration: float) -> Array:
    times = np.atleast_1d(_array(given, name))
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise refusal(name, "must be a list of finite times, with one for each row of values.")
    if times.min() < -ROUNDING * duration or times.max() > (1 + ROUNDING) * duration:
        raise refusal(
            name,
            f"go from {times.min():g} to {times.max():g}, and the problem from 0 to {duration:g}. "
            "Count them from its start and in its unit, and leave out the samples outside it.",
        )
    return times.clip(0, duration)


def _rows(equation: Equation, given: Any, name: str, times: Array, count: int) -> Array:
    """A row for each time, from such rows, or from what sensors without times may be given."""
    parts = given if isinstance(given, tuple) else [given]
    refuse_sought(name, *(equation.data.sought.get(p) for p in parts if isinstance(p, Parameter)))
    if any(callable(p) and (varying(p) or not isinstance(p, fem.Constant)) for p in parts):
        return np.array([equation.numbers(given, count, name, "sensors", t) for t in times])
    rows, shape = _array(given, name), (len(times), count)
    if count == 1 and rows.shape == shape[:1]:
        rows = rows[:, None]
    # One list of values for several sensors and times could run along either.
    is_one_row = rows.shape == shape[1:] and (name.endswith(".weight") or 1 in shape)
    if not (rows.shape in ((), shape) or is_one_row):
        raise refusal(
            name,
            f"has the shape {rows.shape}, and needs {shape}: a row for each of the times, with a "
            "number for each sensor." + (" Transpose it." if rows.shape == shape[::-1] else ""),
        )
    return np.broadcast_to(rows, shape).copy()

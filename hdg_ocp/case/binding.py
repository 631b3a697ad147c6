"""Turning a case's checked values into arguments of a problem, once there is a mesh.

Formulas become UFL expressions or NumPy predicates, names become groups of the mesh, and the files
of fields, sensors and logs are read.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import NDArray

from hdg_ocp.case.formulas import COORDINATES, DECIMAL_COMMA, NAMES, NORMAL, STATE, TIME
from hdg_ocp.case.logs import Logs, Readings, side_by_side
from hdg_ocp.case.operations import Evaluation, variables_of
from hdg_ocp.case.parts import IN_CELLS, Part
from hdg_ocp.case.sensors import read_sensors
from hdg_ocp.case.values import (
    IN_FILE,
    IN_TABLE,
    OTHER_CELLS,
    ColumnInFile,
    FieldInFile,
    Formula,
    InFile,
    TimeFormula,
    located,
)
from hdg_ocp.condensation.broken import broken_function
from hdg_ocp.errors import InputError
from hdg_ocp.io.files import errors_prefixed
from hdg_ocp.io.meshes import read_field
from hdg_ocp.io.meshes.paths import errors_naming
from hdg_ocp.io.meshes.text import normalised_name
from hdg_ocp.io.messages import suggestion
from hdg_ocp.io.series import read_series
from hdg_ocp.io.tables import Table
from hdg_ocp.mesh.domain import Domain, Predicate
from hdg_ocp.problem.conversion import Number
from hdg_ocp.problem.parameters import Parameter, ParameterField
from hdg_ocp.problem.parts import numbers
from hdg_ocp.problem.state_symbol import state
from hdg_ocp.problem.time_dependence import NEEDS_TIME, Series, check_times, time
from hdg_ocp.runtime.parallel import on_first_rank, warn

NORMAL_TOLERANCE = 1e-6
Found = TypeVar("Found")


def _are_columns(value: Any) -> bool:
    return isinstance(value, list) and isinstance(value[0], ColumnInFile)


class Binding:
    """Turns the values of a case into the objects that a Python script would pass. Collective.

    Args:
        domain: The mesh with its groups.
        folder: The folder that the case's paths are relative to.
        duration: That of a problem in time, whose formulas may use t.
        start: The time in the case's logs at which the problem starts, if it is given.
    """

    def __init__(
        self,
        domain: Domain,
        folder: Path = Path(),
        duration: float | None = None,
        start: float | str | None = None,
    ) -> None:
        self._in_time, self._duration = duration is not None, duration or 0
        self._logs = Logs(duration, start)
        self._domain, self._grid, self._folder = domain, domain.grid, folder
        self._coordinates = COORDINATES[: self._grid.tdim]
        self._parameters: dict[str, Parameter | ParameterField] = {}

    def parameter(self, part: Part) -> Parameter | ParameterField:
        """The unknown of a [[parameter]] table. From now on, formulas may use its name."""
        given = self._arguments(part, on_facets=False)
        name = given["name"] if part.kind is Parameter else given.pop("name")
        with errors_prefixed(f"{part.key}: "):
            self._parameters[name] = part.kind(self._domain, **given)
        return self._parameters[name]

    def datum(self, value: Any, key: str, on_facets: bool) -> Any:
        """The Python object for a value of the case: a coefficient, a ``Part``, or a list.

        ``key`` names the value in errors. Formulas ``on_facets`` may use the normal.
        """
        if isinstance(value, TimeFormula):
            return self._function_of_time(value)
        if isinstance(value, Formula):
            return self._expression(value, on_facets)
        if isinstance(value, FieldInFile):
            return self._scaled(self._field(value), value, on_facets)
        if isinstance(value, ColumnInFile):
            return self._scaled(self._series(value), value, on_facets)
        if isinstance(value, Part):
            return self._part(value)
        if isinstance(value, dict):
            return self._by_region(value, key, on_facets)
        if isinstance(value, list):
            return [self.datum(part, key, on_facets) for part in value]
        if not isinstance(value, tuple):
            return value
        if len(value) > (dim := self._grid.tdim):
            raise InputError(f"{key}: {len(value)} entries are too many in {dim}D. {DECIMAL_COMMA}")
        return tuple(self.datum(part, key, on_facets) for part in value)

    def _field(self, stored: FieldInFile) -> Any:
        path = located(stored.file, self._folder)
        with errors_prefixed(f"{stored.key}: "):
            if self._in_time and stored.step is None and "initial" not in stored.key.split(".")[:2]:
                return read_series(path, self._domain, stored.name)
            step = -1 if stored.step is None else stored.step
            return read_field(path, self._domain, stored.name, step=step)

    def _scaled(self, function: Any, stored: InFile, on_facets: bool) -> Any:
        """A function from a file, times its ``scale`` and plus its ``offset``."""
        scale, offset = (
            self._expression(own, on_facets)
            if isinstance(own, Formula)
            else Number(self._grid, own)
            for own in (stored.scale, stored.offset)
        )
        if stored.scale != 1:
            function = scale * function
        if stored.offset == 0:
            return function
        if function.ufl_shape:
            raise InputError(f"{stored.key}.offset: only a scalar takes one. Leave it out.")
        return function + offset

    def _from_table(self, stored: InFile, key: str, read: Callable[[Table], Found]) -> Found:
        """What the first rank reads in a table, with the remarks on it logged."""
        comm, path = self._grid.comm, located(stored.file, self._folder)

        def work() -> Found:
            with errors_naming(path):
                found = read(table := self._logs.table(path))
            table.log(comm)
            return found

        with errors_prefixed(f"{key}: "):
            return on_first_rank(comm, work)

    def _need_time(self, stored: ColumnInFile) -> None:
        if not self._in_time:
            raise InputError(f"{stored.key} is a column of a log, which {NEEDS_TIME}")

    def _curve(self, stored: ColumnInFile) -> Readings:
        self._need_time(stored)
        return self._from_table(stored, stored.key, lambda table: self._logs.curve(table, stored))

    def _series(self, stored: ColumnInFile) -> Series:
        """A column as a datum that is the same everywhere."""
        times, values = self._curve(stored)
        return Series(broken_function(self._grid.mesh, 0), times, values[:, None])

    def _numbers(self, value: Any, key: str) -> Any:
        """The Python object for what ``values.numbers`` read: a column becomes a ``lambda t``."""
        if isinstance(value, list):
            return [self._numbers(part, key) for part in value]
        if not isinstance(value, ColumnInFile):
            return self.datum(value, key, False)
        times, values = self._curve(value)
        warn(self._grid.comm, check_times(times, value.key, self._duration))
        values = value.scaled(values)
        return lambda t: np.interp(t, times, values)

    def _arguments(self, part: Part, on_facets: bool) -> dict[str, Any]:
        arguments: dict[str, Any] = {}
        for name, value in part.arguments.items():
            key = f"{part.key}.{name}"
            if name == "on":
                arguments[name] = [self._region(each, key, on_facets) for each in value]
            elif name in IN_FILE | IN_TABLE or (name == "values" and _are_columns(value)):
                arguments[name] = value
            elif name in part.numbers:
                arguments[name] = self._numbers(value, key)
            else:
                arguments[name] = self.datum(value, key, on_facets)
        return arguments

    def _part(self, part: Part) -> Any:
        arguments = self._arguments(part, on_facets=part.kind not in IN_CELLS)
        if "file" in arguments:
            arguments = self._with_sensors(part.key, arguments)
        names = arguments.pop("names", None)
        if _are_columns(arguments.get("values")):
            arguments |= self._samples(
                part.key, arguments["values"], len(arguments["points"]), names
            )
        return part.kind(**arguments)

    def _with_sensors(self, key: str, given: dict[str, Any]) -> dict[str, Any]:
        """A ``PointTarget``'s arguments, with those from its file. Two weights multiply."""
        of_file = {name: given.pop(name) for name in IN_FILE | IN_TABLE if name in given}
        stored, dim = ColumnInFile.of(key, **of_file), self._grid.tdim
        found = self._from_table(
            stored,
            f"{key}.file",
            lambda table: read_sensors(self._logs, table, stored, dim, "values" not in given),
        )
        if "weight" in found and "weight" in given:
            weights = numbers(given["weight"], len(found["points"]), f"{key}.weight", "sensors")
            given["weight"] = weights * found["weight"]
        return found | given

    def _samples(
        self, key: str, logs: list[ColumnInFile], count: int, names: list[str] | None
    ) -> dict[str, Any]:
        """The ``times`` and ``values`` of some sensors, by their order or else by their names."""
        is_named = len(logs) == 1 and len(logs[0].columns) < min(count, 2)

        def read(stored: ColumnInFile, table: Table) -> list[Readings]:
            if names and is_named:
                found = self._logs.by_sensor(table, stored, names)
            else:
                found = [self._logs.quantity(table, stored, c) for c in stored.columns or [None]]
            found = self._logs.within(table, found)
            return [Readings(times, stored.scaled(values)) for times, values in found]

        self._need_time(logs[0])
        series = [s for log in logs for s in self._from_table(log, log.key, partial(read, log))]
        if len(series) != count:
            raise InputError(
                f"{key}.values: there are {count} sensors and {len(series)} columns. Give one for "
                'each, as in column = ["T1", "T2"].'
            )
        with errors_prefixed(f"{key}.values: "):
            return side_by_side(series)._asdict()

    def _by_region(self, pieces: dict[str, Any], key: str, on_facets: bool) -> dict[Any, Any]:
        """A piecewise datum, as a dict from groups of cells to their values."""
        tags_of, bound = self._tags_by_name[self._grid.tdim], {}
        tags = {str(tag) for each in tags_of.values() for tag in each}
        for name, value in pieces.items():
            group = None if name == OTHER_CELLS else self._group(normalised_name(name), key, False)
            is_ambiguous = name in tags and any(str(tag) != name for tag in tags_of.get(name, ()))
            if group in bound or is_ambiguous:
                raise InputError(
                    f"{key}: {name!r} is given twice, or is one group's name and another's tag. "
                    "Name each group once, by something that only it has."
                )
            bound[group] = self.datum(value, f"{key}.{name}", on_facets)
        return bound

    def _region(self, on: int | str | Formula, key: str, on_facets: bool) -> int | str | Predicate:
        if isinstance(on, Formula):
            return self._predicate(on)
        if isinstance(on, int):
            return on
        if on not in self._domain.names and re.search("[<>=]", on):
            raise InputError(
                f'{key}: text is a group\'s name. For a condition, write {{ where = "{on}" }}.'
            )
        return self._group(on, key, on_facets)

    def _group(self, name: str, key: str, on_facets: bool) -> int | str:
        """The group that a text means: the one with this name, or else with this tag."""
        tags_of = self._tags_by_name[self._grid.tdim - 1 if on_facets else self._grid.tdim]
        if name not in tags_of and re.fullmatch(r"-?[0-9]{1,18}", name):
            return int(name)
        if name in self._domain.names:
            return name
        cure = 'Use a formula, or on = { where = "x < 1" }.'
        if tags := [str(tag) for each in tags_of.values() for tag in each]:
            cure = suggestion(name, [*filter(None, tags_of), *tags])
        kind = "facets" if on_facets else "cells"
        raise InputError(f"{key}: the mesh has no group of {kind} {name!r}. {cure}")

    @cached_property
    def _tags_by_name(self) -> dict[int, dict[str | None, list[int]]]:
        """For cells and for facets, the tags of the groups with each name, or with none."""
        found: dict[int, dict[str | None, list[int]]] = defaultdict(dict)
        for group in self._domain.groups:
            found[group.dim].setdefault(group.name, []).append(group.tag)
        return found

    def _expression(self, formula: Formula, on_facets: bool) -> Any:
        msh = self._domain.mesh
        variables = dict(zip(COORDINATES, ufl.SpatialCoordinate(msh), strict=False))
        tolerances = {}
        if on_facets:  # Only there can equality hold on more than a null set.
            variables |= dict(zip(NORMAL, ufl.FacetNormal(msh), strict=False))
            tolerances = self._tolerances | dict.fromkeys(NORMAL, NORMAL_TOLERANCE)
        if self._in_time:
            variables[TIME] = time(self._domain)
        variables[STATE] = state(self._domain)  # The problem refuses it where it may not stand.
        variables |= self._parameters
        self._check_variables(formula, list(variables))
        # As constants, numbers can change from run to run with no new compilation.
        evaluate = Evaluation("ufl", variables, lambda v: Number(self._grid, v), tolerances)
        return evaluate(formula.tree)

    def _function_of_time(self, formula: Formula) -> Callable[[float], Any]:
        self._check_variables(formula, [TIME] if self._in_time else [])

        def at(t: float) -> Any:
            with np.errstate(all="ignore"):
                return Evaluation("numpy", {TIME: t}, np.float64, {})(formula.tree)

        return at

    def _predicate(self, formula: Formula) -> Predicate:
        self._check_variables(formula, list(self._coordinates))
        tolerances = self._tolerances

        def holds(x: NDArray[np.float64]) -> Any:
            variables = dict(zip(COORDINATES, x, strict=True))
            with np.errstate(all="ignore"):
                return Evaluation("numpy", variables, np.float64, tolerances)(formula.tree)

        return holds

    def _check_variables(self, formula: Formula, known: list[str]) -> None:
        for name in sorted(variables_of(formula.tree).difference(known)):
            if name == STATE:
                raise InputError(
                    f"{formula.key}: a region cannot depend on the state. Use {', '.join(known)}."
                )
            if name not in NAMES:
                raise InputError(
                    f"{formula.key}: the parameter {name} may not stand here. Use numbers."
                )
            if name == TIME:
                cause = "a region cannot move" if self._in_time else "the case has no [time] table"
                raise InputError(f"{formula.key}: {cause}, so there is no t.")
            is_missing_axis = name[-1] not in self._coordinates
            cause = "the mesh is 2D" if is_missing_axis else "only boundary data have a normal"
            raise InputError(
                f"{formula.key}: {cause}, so there is no {name}. Use {', '.join(known)}."
            )

    @cached_property
    def _tolerances(self) -> dict[str, float]:
        """How far a coordinate may be off in a comparison such as ``x == 1``.

        It is enough for coordinates in single precision, yet far below the shortest edge.
        """
        grid = self._grid
        corners = grid.corners(grid.tdim, np.arange(grid.num_cells))
        shortest = min(
            np.linalg.norm(a - b, axis=1).min(initial=np.inf)
            for a, b in combinations(corners.swapaxes(0, 1), 2)
        )
        shortest = grid.comm.allreduce(shortest, op=MPI.MIN)
        reach = np.abs(grid.extent()).max()
        return dict.fromkeys(self._coordinates, float(min(1e-6 * reach, 1e-3 * shortest)))

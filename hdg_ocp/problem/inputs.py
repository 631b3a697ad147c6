"""The Constants and Functions in what a user states, which may change or move to another mesh."""

import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
from dolfinx import fem, mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdg_ocp.problem.parts import Immutable, frozen


def mapped(stated: Any, change: Callable[[Any], Any]) -> Any:
    """A problem, a part of one, or a container of data, with a change made to each single value."""
    if isinstance(stated, Immutable):
        twin = copy(stated)
        vars(twin).update(mapped(vars(stated), change))
        return twin
    if isinstance(stated, Mapping):
        return frozen({key: mapped(part, change) for key, part in stated.items()})
    if isinstance(stated, list | tuple):
        return tuple(mapped(part, change) for part in stated)
    return change(stated)


def inputs_of(stated: Any) -> set[Expr]:
    """The Constants and Functions in any of those."""
    values: list[Any] = []
    mapped(stated, values.append)
    return {
        terminal
        for value in values
        if isinstance(value, Expr)
        for terminal in traverse_unique_terminals(value)
        if isinstance(terminal, fem.Constant | fem.Function)
    }


class Record:
    """What some inputs and a mesh were at one time: the Constants' values, and checksums."""

    def __init__(self, inputs: Iterable[Expr], msh: mesh.Mesh) -> None:
        self._values = {c: c.value.copy() for c in inputs if isinstance(c, fem.Constant)}
        # A Function holds communicators. One that only this would keep cannot change either.
        self._sums = [
            (weakref.ref(f), _checksum(f.x.array)) for f in inputs if isinstance(f, fem.Function)
        ]
        self._mesh, self._shape = msh, _checksum(msh.geometry.x)

    @property
    def functions(self) -> list[fem.Function]:
        """Those that are still in use."""
        return [function for held, _ in self._sums if (function := held()) is not None]

    @property
    def is_outdated(self) -> bool:
        """Whether a Function or the mesh has changed on this rank."""
        return self._shape != _checksum(self._mesh.geometry.x) or any(
            (function := held()) is not None and _checksum(function.x.array) != then
            for held, then in self._sums
        )

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the Constants their recorded values for a while."""
        present = {constant: constant.value.copy() for constant in self._values}
        try:
            for constant, value in self._values.items():
                constant.value = value
            yield
        finally:
            for constant, value in present.items():
                constant.value = value


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).ravel().data)

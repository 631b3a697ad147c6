"""Many conditions or targets of one kind as a few, whose data have a value for each of them.

Each term of a form is compiled, and runs over the mesh. Thousands would take hours.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hdg_ocp.mesh.domain import Facets
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.parts import unchecked_copy
from hdg_ocp.problem.piecewise import Pieces
from hdg_ocp.runtime.arrays import Indices

# A part is tried in this many layers, before it starts a new one.
TRIED = 32


@dataclass
class _Layer:
    """Some named parts of one kind that do not overlap, and the place of each entity's part."""

    piece_of: Indices
    on_facets: bool
    parts: list[tuple[str, Any]] = field(default_factory=list)

    def merged(self, name: str) -> tuple[str, Any]:
        """One part with the data of all, and its name."""
        if len(self.parts) == 1:
            return self.parts[0]
        first = self.parts[0][1]
        data = {
            key: Pieces(
                [own if key == "value" else f"{own}.{key}" for own, _ in self.parts],
                [getattr(part, key) for _, part in self.parts],
                self.piece_of,
                self.on_facets,
            )
            for key in _data_of(first)
        }
        return name, unchecked_copy(first, **data, on=Facets(self.piece_of >= 0))


def merged(
    equation: Equation,
    name: str,
    parts: Iterable[tuple[str, Any]],
    region_of: Callable[[str, Any], Region],
) -> list[tuple[str, Any]]:
    """Some named parts, with those of one kind that do not overlap merged. Collective.

    Args:
        equation: The problem.
        name: The name of a merged part.
        parts: Dataclasses whose fields, but for ``on``, are all data.
        region_of: Gives the region of a part, for its name and itself.
    """
    kinds: dict[Hashable, list[_Layer]] = {}
    for own, part in parts:
        region, layers = region_of(own, part), kinds.setdefault((type(part), *_data_of(part)), [])
        entities = region.entities
        overlaps = np.array([(layer.piece_of[entities] >= 0).sum() for layer in layers[:TRIED]])
        free = np.flatnonzero(equation.grid.comm.allreduce(overlaps) == 0)
        if not free.size:
            layers.append(_Layer(np.full(len(region.mask), -1, np.int32), region.on_boundary))
        layer = layers[free[0]] if free.size else layers[-1]
        layer.piece_of[entities] = len(layer.parts)
        layer.parts.append((own, part))
    return [layer.merged(name) for layers in kinds.values() for layer in layers]


def _data_of(part: Any) -> list[str]:
    """The names of the data that a part has."""
    return [f.name for f in fields(part) if f.name != "on" and getattr(part, f.name) is not None]

"""Properties of an equation that help to choose its preconditioner."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.runtime.arrays import Array


@dataclass(frozen=True)
class Hints:
    """Properties of an equation that are known before its matrix is. They affect speed alone.

    Attributes:
        outflow: The normal velocity on each side of the cells where convection dominates, and
            zero on the others. None if diffusion dominates on all ranks.
        constrained: The facets whose block is a saddle point: its first equation prescribes the
            first component, and the second component belongs to that facet alone, without
            extending into the domain. None if there are none.
        is_anisotropic: Whether the diffusion is a tensor.
        is_rough: Whether a few iterations will do, so that a factorisation seldom pays.
        cuts: The interior facets across which the solution may jump. None if there are none.
    """

    outflow: Array | None = None
    constrained: NDArray[np.bool_] | None = None
    is_anisotropic: bool = False
    is_rough: bool = False
    cuts: NDArray[np.bool_] | None = None

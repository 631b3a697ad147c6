"""What the linear solver may be told."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.runtime.arrays import Array


@dataclass(frozen=True)
class Hints:
    """What is known of the equation before its matrix is. It affects speed alone.

    Attributes:
        outflow: The normal velocity on each side of the cells where convection dominates, and
            zero on the others. None if diffusion dominates on all ranks.
        multipliers: The facets on which the second unknown is no trace, but the Lagrange
            multiplier of a weak Dirichlet condition on the first. None if there are none.
        has_fibres: Whether the diffusion is a tensor.
        is_rough: Whether a few iterations will do, so that a factorisation seldom pays.
    """

    outflow: Array | None = None
    multipliers: NDArray[np.bool_] | None = None
    has_fibres: bool = False
    is_rough: bool = False

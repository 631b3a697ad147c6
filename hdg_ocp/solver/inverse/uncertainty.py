"""The standard errors of parameters, and a warning for those that the data do not determine.

If each weight is one over its measurement's variance, the cost is minus the logarithm of the
likelihood. The inverse of Gauss-Newton's Hessian then is the covariance of the linearised fit.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from hdg_ocp.errors import AccuracyWarning
from hdg_ocp.runtime.arrays import Array

# A combination is lost if its variance is this many times what its parameters have, each alone.
LOST = 1e8
# A parameter is in such a combination from this share on.
MEMBER = 1e-3
# Doubling a parameter has no effect if it changes what is observed by less than this share.
NO_EFFECT = 1e-11


def standard_errors(
    names: Sequence[str], values: Array, covariance: Array, curvatures: Array, magnitude: float
) -> Array:
    """The errors, which are infinite for parameters that get a warning.

    Args:
        names: Those of the parameters.
        values: Their values.
        covariance: Their block of the inverse Hessian.
        curvatures: Their entries on the Hessian's diagonal.
        magnitude: The misfit for targets of zero.
    """
    is_idle = (curvatures <= 0) | (
        (values != 0) & (curvatures * values**2 < NO_EFFECT**2 * magnitude)
    )
    roots = np.sqrt(np.where(is_idle, 0, curvatures))
    variances, combinations = np.linalg.eigh(covariance * np.outer(roots, roots))
    is_mixed = np.linalg.norm(combinations[:, variances > LOST], axis=1) > MEMBER
    complaints = {
        "The cost does not depend on {}. Measure where it matters, or leave it out.": is_idle,
        "The data cannot tell {} apart: other values fit as well. Fix one of them, give it a "
        "weight, or add measurements.": is_mixed,
    }
    for complaint, chosen in complaints.items():
        if chosen.any():
            *others, last = (
                name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen
            )
            listed = f"{', '.join(others)} and {last}" if others else last
            if chosen is is_mixed and not others:
                listed += " and the controls"
            warnings.warn(complaint.format(listed), AccuracyWarning, stacklevel=2)
    return np.where(is_idle | is_mixed, np.inf, np.sqrt(np.abs(covariance.diagonal())))

"""Why an optimiser stopped or fell short, in the user's terms."""

import warnings
from typing import cast

from hdg_ocp.errors import AccuracyWarning, ConvergenceError, HDGError, InputError
from hdg_ocp.optimisation.feasibility import ConstraintsNotMet
from hdg_ocp.optimisation.limits import LimitsNotMet
from hdg_ocp.scheme.constraints import PointwiseBounds
from hdg_ocp.scheme.limits_in_time import LimitInTime, PointwiseLimit
from hdg_ocp.scheme.optimality import OptimalitySystem

# An optimality above this, and above ten times rtol, is warned of.
WORST_SILENT = 1e-6
NONLINEAR_CURE = (
    "Check that the nonlinear data, forms or costs have a solution, and smooth their kinks. To "
    "approach a hard problem, change a Constant in stages with one Solver, or give a start."
)
LINEAR_CURE = (
    "With this gamma, the optimum may lie beyond double precision. Use a larger gamma, or check "
    "that any changed adjoint is the true one."
)
STATE_CURE = (
    "Loosen these bounds or the controls' own, or add a control near there. If the excess is as "
    "small as the mesh's error, refine there or allow it by atol."
)
NO_STATE = (
    "Newton's method stopped without a solution of the state equation. Check that it has one; "
    "smooth or weaken its nonlinear data or forms, or give a start that is closer."
)
TIME_CURE = "Use a larger gamma or rtol, or give it more memory= for its directions."


def warn_if_inexact(optimality: float, rtol: float) -> None:
    """Warn of a result whose cost may be noticeably above its least."""
    if not optimality <= max(10 * rtol, WORST_SILENT):
        warnings.warn(
            f"Rounding has stopped the solver at an optimality of {optimality:.1e}: the cost may "
            "be above its least by that share. Use a larger gamma, or take a large constant off "
            "the state and its data. A larger rtol accepts this answer.",
            AccuracyWarning,
            stacklevel=2,
        )


def explained(error: ConvergenceError, is_linear: bool, in_time: bool = False) -> ConvergenceError:
    """An optimiser's error, with the cure that applies to the problem."""
    linear_cure = TIME_CURE if in_time else LINEAR_CURE
    return ConvergenceError(f"{error} {linear_cure if is_linear else NONLINEAR_CURE}")


def unmet(error: ConstraintsNotMet, system: OptimalitySystem) -> HDGError:
    """The error for the constraints of a steady problem that are not met."""
    part = system.constraints[error.index]
    is_pointwise = isinstance(part, PointwiseBounds)
    where = f" near {part.strongest_place()}" if isinstance(part, PointwiseBounds) else ""
    excess = f"{error.excess:.3g}{where}"
    return _unmet(error, part.term.name, is_pointwise, excess, len(system.constraints))


def unmet_in_time(error: LimitsNotMet, count: int) -> HDGError:
    """The error for a problem in time, with some number of limits, of which one is not met."""
    limit = cast(LimitInTime, error.limit)
    excess = f"{limit.greatest:.3g} {limit.worst_place()}".strip()
    return _unmet(error, limit.name, isinstance(limit, PointwiseLimit), excess, count)


def _unmet(
    error: ConstraintsNotMet | LimitsNotMet, name: str, is_pointwise: bool, excess: str, count: int
) -> HDGError:
    """Only with a proof does the message say "cannot"."""
    what, cure = "its limit", "Loosen it or the controls' own bounds."
    if is_pointwise:
        what, cure = "the bounds on the state", STATE_CURE
    others = " together with the other constraints" if count > 1 else ""
    left = f"The best controls found leave an excess of {excess}. {cure}"
    if error.is_proven:
        return InputError(f"{name}: {what} cannot be met{others}. {left}", argument=name)
    least = f" Any that does costs over {error.least_cost:.1e}." if error.least_cost else ""
    return ConvergenceError(
        f"{name}: no control was found that meets {what}{others}, and no proof that there is "
        f"none.{least} {left}"
    )

"""Contact resistance, with no further unknown.

The trace y_hat of a facet with the resistance R is the mean of the values on its two sides. Each
side's value lies half of the resistance away, at y_side = y_hat + R/2 q_hat.n. Since the numerical
flux is q_hat.n = q.n + tau (y - y_side), that can be solved at each point:

    y_side = (y_hat + R/2 (q.n + tau y)) / (1 + R/2 tau).

The forms get this in place of the trace. The scheme then equals one with a trace for either side.
"""

import ufl
from ufl.core.expr import Expr

from hdg_ocp.problem.fields import Fields


def on_own_side(fields: Fields, resistance: Expr, n: Expr, tau: Expr, inflow: Expr = 0) -> Fields:
    """Some fields whose trace is the value on each cell's own side of a contact.

    Args:
        fields: The state or the adjoint.
        resistance: R, which is zero on all other facets.
        n: The outward normal.
        tau: The equation's stabilisation.
        inflow: beta.n for the adjoint, whose numerical flux also holds -beta.n z_hat.
    """
    half, outward = resistance / 2, ufl.dot(fields.flux, n) + tau * fields.value
    return fields._replace(trace=(fields.trace + half * outward) / (1 + half * (tau + inflow)))

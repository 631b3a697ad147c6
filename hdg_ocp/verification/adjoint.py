"""Checks for changed forms: is the adjoint form the adjoint of the state form?"""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from hdg_ocp.condensation.blocks import LOAD
from hdg_ocp.errors import InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.linalg.residual import Residual
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.statement import ControlProblem, TransientProblem, check_problem, is_inverse
from hdg_ocp.scheme.derivatives import split_rows
from hdg_ocp.scheme.discretisation import ADJOINT, Discretisation
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solver.interface import check_option_names, engine_for


def adjoint_defect(
    problem: ControlProblem,
    *,
    degree: int = 1,
    tau: Datum = None,
    tau_2: Datum = None,
    forms: type[HDGForms] = HDGForms,
    quadrature_degree: int | None = None,
) -> float:
    """How far the adjoint form is from the exact adjoint of the state form.

    Both are applied to random fields, and the result is the norm of the difference over that of
    the exact one: about 1e-16 if the forms are adjoint. The arguments are those of ``Solver``.
    """
    check_problem(problem, steady_for="adjoint_defect")
    system = OptimalitySystem(
        problem,
        degree=degree,
        tau=tau,
        tau_2=tau_2,
        forms=forms,
        quadrature_degree=quadrature_degree,
    )
    Discretisation.refresh(system)  # Without the checks of well-posedness, since nothing is solved.
    layout, fixed = system.layout, system.resolved.boundary.fixed
    random = np.random.default_rng(system.grid.comm.rank)
    cells, traces = (random.uniform(0.5, 1.5, values.shape) for values in layout.zeros())
    layout.view(traces, "trace", ADJOINT)[fixed] = 0
    system.iterate.set(cells, traces)

    symbols = layout.symbols()
    arguments = (system.adjoint, system.fields(*symbols, ADJOINT), system.state)
    exact = system.derived_adjoint_form(*arguments)

    def size(form: ufl.Form) -> float:
        rows = split_rows(exact_form(form), symbols)
        return Residual(layout, {(row, LOAD): part for row, part in rows.items()}, fixed).size()

    return size(system.adjoint_form(*arguments) - exact) / size(exact)


@dataclass(frozen=True)
class TaylorTest:
    """The remainders |J(u + t d) - J(u) - t J'(u) d| of the reduced cost J.

    Attributes:
        steps: The values of t.
        remainders: The remainder for each.
        orders: The order from each step to the next: 2 for a right gradient, 1 for a wrong one.
    """

    steps: tuple[float, ...]
    remainders: tuple[float, ...]
    orders: tuple[float, ...]


def taylor_test(
    problem: ControlProblem,
    control: Datum = 0,
    direction: Datum = None,
    *,
    steps: Any = None,
    **options: Any,
) -> TaylorTest:
    """Check the gradient gamma u - z, which the adjoint gives, against values of the cost.

    It covers the derivatives by parameters and parameter fields too.

    Bounds, on the control or the state, and sparsity play no part in it.

    Args:
        problem: The problem.
        control: The control u at which to test, as for ``solve_state``.
        direction: The direction d, given like ``control``. The default is smooth and asymmetric.
        steps: The values of t. By default the remainder falls from 1e-2 to 1e-8 of the cost.
            For a ``TransientProblem``, a number or times from 0 are its steps in time, as for
            ``solve``; there are 4 by default.
        options: The options of ``Solver``.
    """
    check_problem(problem)
    check_option_names(options)
    options = {"rtol": 1e-13, **options}
    if isinstance(problem, TransientProblem):
        are_times = steps is not None and (np.ndim(steps) == 0 or 0 in steps)
        options["steps"], steps = (steps, None) if are_times else (4, steps)
    if steps is not None and not (
        np.ndim(steps) == 1 and len(set(steps)) == len(steps) > 1 and min(steps) > 0
    ):
        raise InputError(f"steps must be two or more different positive numbers, not {steps!r}.")
    with closing(engine_for(problem, is_optimal=False, reused=True, **options)) as engine:
        cost, slope = engine.along(control, direction)
        start = cost(0)

        def remainder(t: float) -> float:
            return float(abs(cost(t) - start - t * slope))

        if steps is None:
            curvature = remainder(1)
            if curvature == 0:
                raise InputError("direction changes nothing. Give one that is not zero.")
            first = np.sqrt(abs(start) / curvature or 1)
            # A longer step could take a coefficient through zero.
            first = min(first, 10) if is_inverse(problem) else first
            steps = [first * 10.0**-i for i in range(1, 5)]
        remainders = [remainder(t) for t in steps]
    orders = np.diff(np.log(remainders)) / np.diff(np.log(steps))
    return TaylorTest(tuple(map(float, steps)), tuple(remainders), tuple(orders.tolist()))

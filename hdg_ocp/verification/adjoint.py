"""Checks for changed forms: is the adjoint form the adjoint of the state form?"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from hdg_ocp.condensation.kernels import LOAD
from hdg_ocp.errors import InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.problem.conversion import Number
from hdg_ocp.problem.fields import split
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.statement import ControlProblem, TransientProblem, check_problem
from hdg_ocp.scheme.derivatives import split_rows
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solver.engine import Engine
from hdg_ocp.solver.interface import check_option_names, engine_for
from hdg_ocp.solver.residual import Residual
from hdg_ocp.solver.transient.engine import TransientEngine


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
    system.resolved.refresh()
    random = np.random.default_rng(system.grid.comm.rank)
    cells, traces = (random.uniform(0.5, 1.5, values.shape) for values in system.iterate.get())
    traces[system.resolved.fixed, 1::2] = 0
    system.iterate.set(cells, traces)

    symbols = system.spaces.symbols()
    arguments = (system.adjoint, split(*symbols)[1], system.state)
    exact = system.operators.exact_adjoint(*arguments)

    def size(form: ufl.Form) -> float:
        rows = split_rows(exact_form(form), symbols)
        loads = {(row, LOAD): part for row, part in rows.items()}
        return Residual(system, loads, with_points=False).size()

    return size(system.operators.adjoint(*arguments) - exact) / size(exact)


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

    Bounds, on the control or the state, and sparsity play no part in it.

    Args:
        problem: The problem.
        control: The control u at which to test, as for ``solve_state``.
        direction: The direction d, likewise. The default is smooth and has no symmetry.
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
    step = Number(problem.domain.grid, 0)
    held = (control, direction, step)
    with closing(engine_for(problem, held=held, reused=True, **options)) as engine:
        if isinstance(engine, TransientEngine):
            cost, slope = engine.along(control, direction)
        else:
            cost, slope = _along(engine, step)
        start = cost(0)

        def remainder(t: float) -> float:
            return float(abs(cost(t) - start - t * slope))

        if steps is None:
            curvature = remainder(1)
            if curvature == 0:
                raise InputError("direction changes nothing. Give one that is not zero.")
            steps = [np.sqrt(start / curvature or 1) * 10.0**-i for i in range(1, 5)]
        remainders = [remainder(t) for t in steps]
    orders = np.diff(np.log(remainders)) / np.diff(np.log(steps))
    return TaylorTest(tuple(map(float, steps)), tuple(remainders), tuple(orders.tolist()))


def _along(engine: Engine, step: Number) -> tuple[Callable[[float], float], float]:
    """The smooth part of a steady cost as a function of the step, and its slope at 0."""
    system = engine.system

    def cost(t: float) -> float:
        step.value = t
        engine.solve()
        parts = system.cost_parts()
        return parts["misfit"] + parts["control"]

    cost(0)
    arrays = system.adjoint_values(*system.iterate.get())
    terms = system.resolved.controls
    return cost, sum(term.slope(system.adjoint, arrays, system.measures) for term in terms)

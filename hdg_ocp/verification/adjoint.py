"""Checks for changed forms: is the adjoint form the adjoint of the state form?"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from hdg_ocp.condensation.kernels import LOAD
from hdg_ocp.errors import InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.problem.conditions import Datum
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.fields import split
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.statement import ControlProblem
from hdg_ocp.scheme.derivatives import derive_adjoint, split_rows
from hdg_ocp.scheme.optimality import OptimalitySystem, acting, check_problem
from hdg_ocp.solver.engine import Engine
from hdg_ocp.solver.interface import check_option_names
from hdg_ocp.solver.line_search import ResidualSize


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
    system = OptimalitySystem(
        problem,
        degree=degree,
        tau=tau,
        tau_2=tau_2,
        forms=forms,
        quadrature_degree=quadrature_degree,
    )
    system.coefficients.refresh()
    random = np.random.default_rng(system.grid.comm.rank)
    cells, traces = (random.uniform(0.5, 1.5, values.shape) for values in system.iterate.get())
    traces[system.coefficients.fixed, 1::2] = 0
    system.iterate.set(cells, traces)

    symbols = system.spaces.symbols()
    arguments = (system.adjoint, split(*symbols)[1], system.state)
    exact = derive_adjoint(system.spaces, system.state_form, *arguments)

    def size(form: ufl.Form) -> float:
        rows = split_rows(form, symbols)
        return ResidualSize(system, {(row, LOAD): part for row, part in rows.items()})()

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
    steps: Sequence[float] | None = None,
    **options: Any,
) -> TaylorTest:
    """Check the gradient gamma u - z, which the adjoint gives, against values of the cost.

    Bounds and sparsity play no part in it.

    Args:
        problem: The problem.
        control: The control u at which to test.
        direction: The direction d. The default is smooth and has no symmetry.
        steps: The values of t. By default the remainder falls from 1e-2 to 1e-8 of the cost.
        options: The options of ``Solver``.
    """
    check_problem(problem)
    check_option_names(options)
    if steps is not None and not (len(set(steps)) == len(steps) > 1 and min(steps) > 0):
        raise InputError(f"steps must be two or more different positive numbers, not {steps!r}.")
    data = ResolvedProblem(problem.domain, problem, degree=3)
    region, step = data.control.region, data.number(0)
    u = data.data.convert(control, Role("control", region))
    d = data.data.convert(
        _wave(data) if direction is None else direction, Role("direction", region)
    )

    with closing(Engine(problem, control=u + step * d, **{"rtol": 1e-13, **options})) as engine:
        system = engine.system

        def cost(t: float) -> float:
            step.value = t
            engine.solve()
            parts = system.cost_parts()
            return parts["misfit"] + parts["control"]

        start = cost(0)
        gradient = system.gamma * u - acting(system.adjoint, region)
        controlled = system.measure(system.law.region, for_data=True)
        (slope,) = Integrals(system.grid, [[(gradient * d, controlled)]])()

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


def _wave(data: ResolvedProblem) -> Expr:
    grid = data.domain.grid
    wave_vector = data.number(np.array([3, 5, 7])[: grid.tdim] / data.length.value)
    return 1 + ufl.sin(ufl.dot(wave_vector, ufl.SpatialCoordinate(grid.mesh)))

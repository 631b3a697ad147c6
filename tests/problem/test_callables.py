"""A callable is as good as the same formula in UFL, for every datum."""

import numpy as np
import pytest
import ufl
from problem_samples import COMM, FIELDS, difference, largest, plain, shuffled, side, unit

import hdg_ocp as hdg


def rough(x, where, shift=0.0):
    """Between 1 and 4, with a jump that cuts through cells."""
    return where((x[0] - 0.4) ** 2 + (x[1] - 0.45 - shift) ** 2 < 0.1, 1 + x[0], 3 + x[1] ** 3)


def with_every_datum(msh, datum):
    dim = msh.topology.dim
    return hdg.ControlProblem(
        msh,
        gamma=0.05,
        diffusion=datum(lambda x, where: rough(x, where) ** -4),
        velocity=datum(lambda x, where: [rough(x, where, 0.1), x[0] * x[1], x[0]][:dim]),
        reaction=datum(rough),
        source=datum(rough),
        target=[
            hdg.Target(datum(lambda x, where: 3 * rough(x, where, 0.2))),
            hdg.BoundaryTarget(datum(rough), on=side(0, 1)),
        ],
        boundary=[
            hdg.Dirichlet(
                datum(lambda x, where: rough(x, where, -0.3) + where(x[1] < 0.4, 1, 0)),
                on=side(0, 0),
            ),
            hdg.Robin(*2 * [datum(lambda x, where: rough(x, where, -0.3))], on=side(1, 0)),
        ],
        control=hdg.DistributedControl(upper=datum(rough), sparsity=datum(lambda x, w: x[0] / 50)),
    )


def as_lambda(formula):
    return lambda x: formula(x, np.where)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_every_datum_with_a_jump_inside_cells(cell):
    msh = shuffled(cell, 3)

    def in_ufl(formula):
        value = formula(ufl.SpatialCoordinate(msh), ufl.conditional)
        return ufl.as_vector(value) if isinstance(value, list) else value

    called, written = (hdg.solve(with_every_datum(msh, datum)) for datum in (as_lambda, in_ufl))
    assert difference(called, written, FIELDS) < 1e-8
    assert called.cost_parts == pytest.approx(written.cost_parts, rel=1e-9)
    assert called.boundary_flux(convective=True) == pytest.approx(
        written.boundary_flux(convective=True), rel=1e-8
    )
    if cell == "triangle":
        assert difference(hdg.postprocess(called), hdg.postprocess(written), ["state"]) < 1e-8
        whole = hdg.solve(with_every_datum(msh, as_lambda), condense=False)
        assert difference(whole, written, FIELDS) < 1e-8


def test_the_axisymmetric_weight_stays_exact():
    msh = unit(2, 4)
    r = ufl.SpatialCoordinate(msh)[0]
    data = {"diffusion": lambda x: x[0], "source": lambda x: 4 * x[0]}
    wall = hdg.Dirichlet(0, on=side(0, 1))
    problem = hdg.ControlProblem(msh, target=0, gamma=1, boundary=[wall], **data)
    assert hdg.l2_norm(hdg.solve_state(problem, degree=2).state - (1 - r**2)) < 1e-11


def test_a_table_with_jumps_along_facets_is_never_read_outside():
    msh, table = unit(2, 4), np.array([1.0, 50.0])
    by_table = lambda x: table[(2 * x[0]).astype(int)]  # noqa: E731
    by_cells = {lambda x: x[0] <= 0.5: 1, None: 50}
    first, second = (
        hdg.solve(plain(msh, diffusion=value, velocity=velocity))
        for value, velocity in (
            (by_table, lambda x: (by_table(x), 0)),
            (by_cells, {key: (value, 0) for key, value in by_cells.items()}),
        )
    )
    assert difference(first, second) < 1e-10


def test_a_stepped_bound_is_kept_between_the_nodes():
    control = hdg.DistributedControl(upper=lambda x: np.where(x[0] < 0.4, 1.0, 5.0))
    data = {"target": 100, "gamma": 1e-3, "reaction": 1, "boundary": [], "control": control}
    solution = hdg.solve(hdg.ControlProblem(unit(2, 8), **data))
    values, u = solution.control.x.array, solution.control_expression
    assert largest(np.minimum(abs(values - 1), abs(values - 5))) == 0
    assert hdg.l2_norm(ufl.max_value(u - 5, 0) + ufl.max_value(1 - u, 0)) < 1e-12
    assert solution.cost_parts["control"] == pytest.approx(1e-3 / 2 * (0.4 + 0.6 * 25), rel=0.02)


def test_a_solver_calls_again_and_old_solutions_stay():
    msh, level = unit(2, 4), [1.0]
    problem = plain(msh, diffusion=lambda x: level[0] + x[0], velocity=lambda x: (level[0], x[0]))
    with hdg.Solver(problem) as solver:
        first = solver.solve()
        flux = first.boundary_flux(convective=True)
        level[0] = 3.0
        assert difference(solver.solve(), hdg.solve(problem)) < 1e-10
    assert first.boundary_flux(convective=True) == flux


@pytest.mark.parametrize("kind", [hdg.Dirichlet, hdg.Neumann, hdg.Target])
def test_a_predicate_in_place_of_a_value_gets_a_warning(kind, caplog):
    key = "target" if kind is hdg.Target else "boundary"
    for quiet in (lambda x: x[0] < 0.5, kind(lambda x: 1.0 * (x[0] < 0.5))):
        plain(unit(2, 2), **{key: quiet})
    assert not caplog.text
    plain(unit(2, 2), **{key: [kind(lambda x: x[0] < 0.5)]})
    assert ("write on=" in caplog.text) == (COMM.rank == 0)

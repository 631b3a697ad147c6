"""Contact resistance, and the fluxes and measures on interior facets."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problem_samples import COMM, Cubic, constant, shuffled, side, unit

import hdg_ocp as hdg
from hdg_ocp.mesh.interfaces import interior_facets

MIDDLE, ENDS = side(0, 0.5), [side(0, 0), side(0, 1)]


def left(x):
    return x[0] < 0.5


def right(x):
    return x[0] > 0.5


def layers(msh):
    """The two halves as the cell groups 1 and 2, and the facets between them as "joint"."""
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    halves = np.where(mesh.compute_midpoints(msh, dim, cells)[:, 0] < 0.5, 1, 2).astype(np.int32)
    joint = mesh.meshtags(msh, dim - 1, mesh.locate_entities(msh, dim - 1, MIDDLE), 7)
    return hdg.Domain(msh, mesh.meshtags(msh, dim, cells, halves), joint, {"joint": (dim - 1, 7)})


def two_layers(msh, resistance=0.8):
    target = hdg.Target(ufl.cos(ufl.pi * ufl.SpatialCoordinate(msh)[1]), on=2)
    return hdg.ControlProblem(
        layers(msh),
        diffusion={1: 2, 2: 0.5},
        boundary=[hdg.Dirichlet(0, on=ENDS), hdg.Contact(resistance, on="joint")],
        control=hdg.DistributedControl(on=1),
        target=target,
        gamma=1e-3,
    )


# It comes from continuous Gauss-Lobatto elements, in code that shares nothing with this.
COST = 0.120930468


def test_the_optimal_cost_of_two_layers():
    problem = two_layers(unit("quadrilateral", 12))
    solution = hdg.solve(problem, degree=3)
    assert solution.cost == pytest.approx(COST, rel=1e-6)
    assert solution.report.trace_unknowns == 2 * 4 * 2 * 12 * 13


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("resistance", [0, 0.8, 1e6])
def test_resistances_in_series(dim, resistance):
    boundary = [
        hdg.Dirichlet(3, ENDS[0]),
        hdg.Dirichlet(1, ENDS[1]),
        hdg.Contact(resistance, MIDDLE),
    ]
    problem = hdg.ControlProblem(layers(unit(dim, 2)), diffusion={1: 2, 2: 0.5}, boundary=boundary)
    solution, flux = hdg.solve_state(problem), 2 / (0.25 + resistance + 1)
    assert solution.interface_flux("joint", out_of=1) == pytest.approx(flux, rel=1e-7)
    assert solution.interface_flux(MIDDLE, out_of=right) == pytest.approx(-flux, rel=1e-7)
    first, second = solution.statistics(1), solution.statistics(right)
    assert first.minimum - second.maximum == pytest.approx(resistance * flux, abs=1e-9)
    assert (first.maximum, first.mean) == pytest.approx((3, 3 - flux / 8))
    assert second.integral == pytest.approx((1 + flux / 2) / 2)
    assert solution.statistics("joint").mean == pytest.approx((first.minimum + second.maximum) / 2)


def test_flow_through_a_contact_and_a_sensor_beside_it_keep_the_drop():
    msh, resistance = unit(2, 16), 0.5
    boundary = [
        hdg.Dirichlet(1, ENDS[0]),
        hdg.Dirichlet(0, ENDS[1]),
        hdg.Contact(resistance, MIDDLE),
    ]
    sensors = hdg.PointTarget([[0.49, 0.3], [0.51, 0.3], [0.499, 0.37]], 0)
    problem = hdg.ControlProblem(msh, velocity=(1, 0), boundary=boundary, target=sensors)
    # The flux is c exp(x) on both sides.
    flux = np.exp(0.5) / (np.e - 1 + resistance * np.exp(0.5))
    solution = hdg.solve_state(problem)
    assert solution.interface_flux(MIDDLE, left) == pytest.approx(flux, rel=1e-3)
    drop = solution.readings[0] - solution.readings[1]
    assert drop == pytest.approx((resistance + 0.02) * flux, rel=5e-3)


@pytest.mark.parametrize(("dim", "sizes"), [(2, (16, 64)), (3, (4, 12))])
def test_multigrid_keeps_its_iterations_for_any_resistance(dim, sizes):
    for n in sizes:
        msh = unit(dim, n)
        resistance = constant(msh, 0)
        problem = replace(two_layers(msh, resistance), control=hdg.DistributedControl(), target=1)
        without = replace(problem, boundary=problem.boundary[:1])
        plain = hdg.solve(without, method="multigrid").report.iterations
        for resistance.value in (0, 1e-3, 1, 1e6, 1e14):
            assert hdg.solve(problem, method="multigrid").report.iterations <= plain + 3


def test_adapt_keeps_the_contact_and_meets_its_tolerance():
    problem = two_layers(unit(2, 2))
    problem = replace(problem, boundary=[problem.boundary[0], hdg.Contact(0.8, MIDDLE)])
    solution = hdg.adapt(problem, tolerance=1e-3)
    assert len(solution.history) > 1
    assert solution.cost == pytest.approx(COST, rel=1e-3)


def test_two_lumps_in_time_share_their_heat_through_the_contact():
    problem = hdg.TransientProblem(
        layers(unit(2, 2)),
        duration=1,
        diffusion=1e5,
        initial={1: 1, 2: 0},
        boundary=[hdg.Contact(4, "joint")],
    )
    run = hdg.solve_state(problem, steps=8)
    assert run.statistics(1).mean == pytest.approx((1 + np.exp(-run.times)) / 2, abs=2e-5)
    assert run.statistics().integral == pytest.approx(np.full(9, 0.5), abs=1e-9)
    assert run.at(1).interface_flux("joint", 1) == pytest.approx(np.exp(-1) / 4, rel=1e-3)


def test_changed_forms_get_the_contact_and_measures_inside():
    class HeatedJoint(Cubic):
        def state(self, fields, tests):
            once = 3 * tests.trace * self.ds_on("joint", out_of=1)
            twice = tests.trace * self.ds_on(MIDDLE) + tests.trace * self.ds(7)
            return hdg.HDGForms.state(self, fields, tests) - once - twice

    problem = replace(two_layers(unit(2, 2)), diffusion=1)
    solution = hdg.solve_state(problem, forms=HeatedJoint)
    assert solution.interface_flux("joint", 1) == pytest.approx(-3.5)
    assert solution.statistics().maximum == pytest.approx(3.5 / 2)


def test_a_predicate_takes_no_shortcut_across_a_corner():
    def outline(x):
        return np.isclose(np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)), 0.25)

    domain = hdg.Domain(shuffled("triangle", 8, distortion=0))
    picked = interior_facets(domain, outline, "on")[: domain.grid.facet_map.size_local]
    assert COMM.allreduce(picked.sum()) == 16


def test_refusals(folder):
    problem = two_layers(unit(2, 2))
    for conditions, words in [
        (
            [hdg.Contact(-1, MIDDLE)],
            r"boundary\[0\].resistance must not be negative, but it is -1 ",
        ),
        ([hdg.Contact(1, side(0, 0.3))], "holds on no interior facets"),
        ([hdg.Contact(1, None)], "say which interior facets"),
        ([hdg.Contact(1, MIDDLE), hdg.Contact(1, "joint")], "overlap"),
    ]:
        with pytest.raises(hdg.InputError, match=words):
            replace(problem, boundary=conditions)
    solution = hdg.solve(problem)
    with pytest.raises(hdg.InputError, match="on just one side"):
        solution.interface_flux("joint", out_of=None)
    with pytest.raises(hdg.InputError, match="a loaded solution"):
        hdg.load(hdg.save(solution, folder / "s.h5")).interface_flux("joint", 1)

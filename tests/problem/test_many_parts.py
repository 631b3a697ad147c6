"""Thousands of materials, targets and conditions."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problem_samples import constant, unit

import hdg_ocp as hdg
from hdg_ocp.problem import piecewise
from hdg_ocp.problem.resolved import ResolvedProblem


def patchwork(n, dim=2):
    """A group of cells for each of n^dim squares or cubes, and the function of their tags."""
    msh = unit(dim, n)
    tags = fem.Function(fem.functionspace(msh, ("DG", 0)))
    tags.interpolate(lambda x: 1 + n ** np.arange(3) @ np.floor(n * x))
    cells = np.arange(len(tags.x.array), dtype=np.int32)
    values = tags.x.array[tags.function_space.dofmap.list[:, 0]].astype(np.int32)
    return hdg.Domain(msh, mesh.meshtags(msh, dim, cells, values)), tags


@pytest.mark.parametrize(("dim", "n"), [(2, 32), (3, 3)])
def test_many_materials_and_targets_equal_one_formula(dim, n):
    (domain, tag), tags = patchwork(n, dim), range(1, n**dim + 1)
    x, step = ufl.SpatialCoordinate(domain.mesh), n**-dim
    strengths = {i: constant(domain.mesh, 1) for i in tags}
    many = hdg.ControlProblem(
        domain,
        gamma=1e-3,
        diffusion={i: lambda x, i=i: 1 + i * step * x[0] for i in tags},
        source={i: strengths[i] * (i * step + x[1] ** 2) for i in tags},
        target=[hdg.Target(i * step, on=i, weight=1 + i * step) for i in tags],
    )
    share = tag * constant(domain.mesh, step)
    one = replace(
        many,
        diffusion=1 + share * x[0],
        source=2 * (share + x[1] ** 2),
        target=hdg.Target(share, weight=1 + share),
    )
    with hdg.Solver(many) as solver:
        for strength in strengths.values():
            strength.value = 2
        assert solver.solve().cost == pytest.approx(hdg.solve(one).cost, rel=1e-9)


def test_the_forms_do_not_grow_with_the_parts():
    def sizes(n):
        (domain, _), tags = patchwork(n), range(1, n * n + 1)
        y = hdg.state(domain)

        def wall(i):
            return lambda x: (x[1] == 0) & (np.floor(n * n * x[0]) // n == i)

        problem = hdg.ControlProblem(
            domain,
            gamma=1,
            diffusion={i: 1.5 + i + y / (i + 0.5) for i in tags},
            target=[hdg.Target(i, on=i) for i in tags] + [hdg.Target(0)],
            boundary=[hdg.Robin(1 + i, ambient=i, on=wall(i)) for i in range(n)],
        )
        resolved = ResolvedProblem(problem, 0)
        nodes = len([*ufl.corealg.traversal.unique_pre_traversal(resolved.diffusion)])
        return nodes, len(resolved.targets), len(resolved.boundary.robin)

    assert sizes(10) == sizes(20)


def test_many_conditions_keep_their_own_values():
    msh, count = unit(2, 12), 12

    def wall(i):
        return lambda x: (x[1] == 0) & (i <= count * x[0] + 1e-9) & (count * x[0] - 1e-9 <= i + 1)

    boundary = [hdg.Neumann(lambda x, i=i: i + 0 * x[0], on=wall(i)) for i in range(count)]
    boundary.append(hdg.Dirichlet(0, on=lambda x: x[1] == 1))
    solution = hdg.solve_state(hdg.ControlProblem(msh, boundary=boundary))
    assert [solution.boundary_flux(wall(i)) for i in (0, 7)] == pytest.approx([0, -7 / 12])
    with pytest.raises(hdg.InputError, match=r"boundary\[3\] and boundary\[13\] overlap"):
        hdg.ControlProblem(msh, boundary=[*boundary, hdg.Dirichlet(1, on=wall(3))])


def test_too_many_different_formulas_are_refused(monkeypatch):
    domain, _ = patchwork(4)
    x = ufl.SpatialCoordinate(domain.mesh)
    monkeypatch.setattr(piecewise, "MAX_FORMULAS", 10)
    with pytest.raises(
        hdg.InputError, match="source has 16 different formulas, and the limit is 10"
    ):
        hdg.ControlProblem(domain, source={i: x[0] ** (i + 1) for i in range(1, 17)})

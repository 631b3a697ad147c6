"""Published problems, against costs converged with continuous elements of high degree.

Those on graded meshes are from Negri, Rozza, Manzoni and Quarteroni (SIAM J. Sci. Comput. 35,
2013), with the parameters of the multiphenicsx tutorials.
"""

import itertools
from dataclasses import replace

import accuracy_samples as samples
import numpy as np
import pytest
from dolfinx import mesh
from problem_samples import COMM

import hdg_ocp as hdg


def graded(x_breaks, y_breaks, n):
    """n intervals between each pair of breaks, clustered towards the breaks."""
    t = np.linspace(0, 1, n + 1)[1:]
    t = t**2.5 / (t**2.5 + (1 - t) ** 2.5)
    axes = [
        np.concatenate([breaks[:1], *(a + (b - a) * t for a, b in itertools.pairwise(breaks))])
        for breaks in (x_breaks, y_breaks)
    ]
    msh = mesh.create_unit_square(COMM, len(axes[0]) - 1, len(axes[1]) - 1)
    for column, axis in zip(msh.geometry.x.T, axes, strict=False):
        column[:] = axis[np.rint(column * (len(axis) - 1)).astype(int)]
    return msh


@pytest.mark.parametrize(
    ("name", "breaks", "n", "degree", "tolerance"),
    [
        ("piecewise target", ([0, 1, 4], [0, 1]), 16, 3, 1e-5),
        ("Graetz, distributed", ([0, 0.2, 0.8, 1, 1.2, 2.5], [0, 0.3, 0.7, 1]), 8, 2, 1e-3),
        ("Graetz, flux control", ([0, 1, 3], [0, 0.3, 0.7, 1]), 20, 2, 2e-3),
    ],
)
def test_on_graded_meshes(name, breaks, n, degree, tolerance):
    make, cost = samples.REFERENCES[name]
    solution = hdg.solve(make(n, graded(*breaks, n)), degree=degree)
    assert solution.cost == pytest.approx(cost, rel=tolerance)


def test_stadlers_sparse_control():
    make, cost = samples.REFERENCES["sparse"]
    assert hdg.solve(make(32), degree=2).cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize("gamma", [1, 1e-3, 1e-6])
def test_the_mother_problem_of_dolfin_adjoint(gamma):
    solution = hdg.solve(replace(samples.mother(16), gamma=gamma), degree=3)
    assert solution.cost == pytest.approx(gamma / (8 * (1 + 4 * gamma * np.pi**4)), rel=1e-5)

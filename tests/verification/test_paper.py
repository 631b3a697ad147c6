"""The paper's examples, against an independent implementation."""

from functools import cache

import pytest
from problem_samples import independent_errors, orders

import hdg_ocp as hdg

REFERENCE = independent_errors()
SMALL = [(e, k, n) for e, k, n in REFERENCE if n <= (8 if e == 3 else 32)]


@cache
def errors(number, degree, n):
    example = hdg.paper_example(number, n)
    solution = hdg.solve(example.problem, degree=degree, tau=1)
    post = example.errors(hdg.postprocess(solution))
    return example.errors(solution) | {f"{name}_post": error for name, error in post.items()}


@pytest.mark.parametrize("row", SMALL, ids=str)
def test_errors_match(row):
    for name, expected in REFERENCE[row].items():
        tolerance = 5e-3 if row[2] <= 4 or name.endswith("post") else 1e-3
        assert errors(*row)[name] == pytest.approx(expected, rel=tolerance), name


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("number", [1, 2, 3])
def test_orders(number, degree):
    found = orders([errors(number, degree, n) for n in ((4, 8) if number == 3 else (8, 16))])
    for name, order in found.items():
        expected = degree + 1 + (name.endswith("post") and degree >= 1)
        assert order == pytest.approx(expected, abs=0.2), name

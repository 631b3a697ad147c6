"""Formulas: their values in UFL and NumPy, and what is refused."""

import math
import operator
import time

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import hdg_ocp as hdg
from hdg_ocp.case.formulas import parse
from hdg_ocp.case.operations import FUNCTIONS, Evaluation

SQUARE = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
POINT = (0.3, 0.7)


def in_numpy(text):
    with np.errstate(all="ignore"):
        return float(Evaluation("numpy", dict(zip("xy", POINT, strict=True)))(parse(text)))


def in_ufl(text):
    constants = {}

    def number(value):
        constant = fem.Constant(SQUARE, value)
        constants[constant] = value
        return constant

    variables = dict(zip("xy", ufl.SpatialCoordinate(SQUARE), strict=True))
    return float(Evaluation("ufl", variables, number)(parse(text))(POINT, constants))


# A random formula is its text, its value at POINT, and the precedence of its outermost operation.
CHOICE, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)
BINARY = {
    "+": (operator.add, SUM, SUM, PRODUCT),
    " - ": (operator.sub, SUM, SUM, PRODUCT),
    "*": (operator.mul, PRODUCT, PRODUCT, SIGN),
    " / ": (operator.truediv, PRODUCT, PRODUCT, SIGN),
    "^": (math.pow, POWER, ATOM, SIGN),
    "**": (math.pow, POWER, ATOM, SIGN),
}
IN_PYTHON = {**vars(math), "abs": abs, "min": min, "max": max, "ln": math.log}
COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARE |= {"==": operator.eq, "!=": operator.ne}


def bracketed(formula, needed):
    return formula[0] if formula[2] >= needed else f"({formula[0]})"


def value_of(function, *formulas):
    """NaN wherever rounding would be amplified, or the value is not real."""
    values = [formula[1] for formula in formulas]
    try:
        value = function(*values)
        nearby = function(values[0] * (1 + 1e-9), *values[1:])
    except (ValueError, ArithmeticError):
        return math.nan
    is_tame = abs(value) < 1e3 and abs(nearby - value) <= 1e-7 * abs(value)
    return value if is_tame and not math.isnan(sum(values)) else math.nan


def binary(symbol, a, b):
    function, precedence, left, right = BINARY[symbol]
    return bracketed(a, left) + symbol + bracketed(b, right), value_of(function, a, b), precedence


def call(name, a, b):
    parts = (a, b)[: FUNCTIONS[name].arity]
    return f"{name}({', '.join(p[0] for p in parts)})", value_of(IN_PYTHON[name], *parts), ATOM


def choice(symbol, left, right, a, b):
    test = f"{bracketed(left, SUM)} {symbol} {bracketed(right, SUM)}"
    value = (a if COMPARE[symbol](left[1], right[1]) else b)[1]
    is_clear = left[0] == right[0] or abs(left[1] - right[1]) > 1e-6
    if not is_clear or math.isnan(left[1] + right[1] + a[1] + b[1]):
        value = math.nan
    return f"{bracketed(a, SUM)} if {test} else {b[0]}", value, CHOICE


LEAVES = st.sampled_from([("x", POINT[0], ATOM), ("y", POINT[1], ATOM), ("pi", math.pi, ATOM)]) | (
    st.integers(0, 4) | st.floats(0.01, 5)
).map(lambda number: (repr(number), number, ATOM))
FORMULAS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.builds(binary, st.sampled_from(list(BINARY)), inner, inner),
        st.builds(call, st.sampled_from(sorted(set(FUNCTIONS) - {"conditional"})), inner, inner),
        st.builds(choice, st.sampled_from(list(COMPARE)), inner, inner, inner, inner),
        inner.map(lambda a: ("-" + bracketed(a, SIGN), 0 - a[1] if a[1] else math.nan, SIGN)),
    ),
    max_leaves=12,
)


@settings(max_examples=400)
@given(FORMULAS)
def test_random_formulas_have_their_numeric_value(formula):
    text, value, _ = formula
    assume(not math.isnan(value))
    assert in_numpy(text) == pytest.approx(value, rel=1e-7, abs=1e-9)
    assert in_ufl(text) == pytest.approx(value, rel=1e-7, abs=1e-9)


WORDS = [*"xy()[],.+-*/^<>=!&|:'_09e ", "sin", "max", " if ", " else ", " not ", "inf", "lambda"]


@settings(max_examples=400)
@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=12).map("".join))
def test_any_text_is_read_or_refused(text):
    try:
        parse(text)
    except hdg.InputError as error:
        assert str(error).startswith("in ")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("2*y^2 + 1", 1.98),
        ("2^-1", 0.5),
        ("(x - 1)^3", -0.343),
        ("x[0] + 2*x[1]", 1.7),
        ("3 * (0 < x < y <= 0.7)", 3),
        ("x < 1 & y > 1 | not x > 1", 1),
        ("conditional(x > y, 1, 2)", 2),
        ("\u2212x\u00b2 \u00d7 \u03c0\u00a0+\n 10\u207b\u00b9", 0.1 - 0.09 * math.pi),
    ],
)
def test_notation(text, value):
    assert in_numpy(text) == pytest.approx(value)
    assert in_ufl(text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9^9^9", "too large"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        ("x+" * 5000 + "x", "limit is 2000"),
        ("-" * 1900 + "x", "nested"),
        ("(" * 900 + "x" + ")" * 900, "nested"),
        ("sin(" * 150 + "x" + ")" * 150, "nested"),
        ("x<" * 900 + "x", "nested"),
        ("sqrt(-1)", "not a real number"),
        ("x / (1 - 1)", "divides by zero"),
        ("0,5 * x", "decimal comma"),
        ("sin(0,5 * x)", "decimal comma"),
        ("max(0,5, x)", "decimal comma"),
        ("2x", r"Write \* between"),
        ("x = 0", "=="),
        ("sinn(x)", "Did you mean 'sin'"),
        ("Pi", "Did you mean 'pi'"),
        ("sin(x", "parentheses"),
        ("1 if x else 0", "no condition"),
        ("x # + 1", "not allowed"),
        ("x.real", "not allowed"),
        ("__import__('os')", "unknown"),
        ("(lambda: 1)()", "not allowed"),
        ("1j", "not allowed"),
        (" ", "nothing"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_are_quick_and_name_the_cause(text, cause):
    start = time.process_time()
    with pytest.raises(hdg.InputError, match=cause):
        parse(text)
    assert time.process_time() - start < 1


def test_nested_comparisons_take_no_exponential_time():
    tree = parse("0 < (" * 30 + "x" + ") < 2" * 30)
    assert Evaluation("numpy", {"x": 1.0}, tolerances={"x": 1e-6})(tree) == 1


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_equality_holds_within_the_tolerance_in_any_unit(unit):
    x = unit * np.array([1 - 1e-4, 1 - 1e-8, 1 + 1e-8, 1 + 1e-4])
    evaluate = Evaluation("numpy", {"x": x}, tolerances={"x": 1e-6 * unit})
    for symbol, holds in {"==": [0, 1, 1, 0], "<": [1, 0, 0, 0], ">=": [0, 1, 1, 1]}.items():
        assert evaluate(parse(f"x^3 {symbol} {unit}^3")).tolist() == holds

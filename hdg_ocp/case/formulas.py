"""Parsing a case's formula, such as ``sin(pi*x)^2``, into a tree of allowed operations.

Python's ``ast`` parses the text, and nothing in it is executed. operations.py evaluates the tree.
"""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Collection
from functools import reduce
from itertools import pairwise

import numpy as np

from hdg_ocp.case.operations import FUNCTIONS, OPERATIONS, Node, Tree, is_condition, variables_of
from hdg_ocp.errors import InputError
from hdg_ocp.io.files import errors_prefixed
from hdg_ocp.io.messages import excerpt, suggestion

MAX_LENGTH = 2000
MAX_DEPTH = 100

COORDINATES = ("x", "y", "z")
NORMAL = ("nx", "ny", "nz")
TIME, STATE = "t", "state"
CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
NAMES = (*COORDINATES, *NORMAL, TIME, STATE, *CONSTANTS)
DECIMAL_COMMA = "Is that a decimal comma? Write 0.5 for 0,5, and no separator of thousands."

_BINARY = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
# Replaced before parsing, so that ^, & and | get the precedence of what they stand for.
_SPELLINGS = {
    "^": "**",
    **dict.fromkeys(["&&", "&"], " and "),
    **dict.fromkeys(["||", "|"], " or "),
    **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}", "-"),
    **dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}", "*"),
    **dict.fromkeys("\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}", ""),
    "π": "pi",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
}
_SYNTAX_HINTS = {
    r"\d,\d": DECIMAL_COMMA,
    r"(?<![<>=!])=(?!=)": "Write == for equality, and give a formula no left-hand side.",
    r"\?": "Write a conditional as `a if condition else b`.",
    r"\d[ ']\d{3}\b": "Write numbers with no separator of thousands.",
    r"\b0\d": "Write numbers without leading zeros.",
    r"[\d)] ?[A-Za-z(]|\w \w": "Write * between factors, as in 2*x, and numbers without a unit.",
}


def parse(text: str, *, condition: bool = False, parameters: Collection[str] = ()) -> Tree:
    """The tree of a formula, which is a float if the formula is constant.

    Args:
        text: The formula.
        condition: Whether it must be true or false, and not a number.
        parameters: The names of the case's parameters.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the formula has {len(text)} characters, and the limit is {MAX_LENGTH}. "
            "Shorten it, or state the problem in Python."
        )
    with errors_prefixed(f"in {excerpt(text)}, "):
        node = _syntax(_respelt(text))
        tree = _condition(node, 0) if condition else _number(node, 0)
        for name in sorted(variables_of(tree).difference(NAMES, parameters)):
            cure = suggestion(name, (*NAMES, *parameters))
            raise InputError(f"the name {name!r} is unknown. {cure}")
        return tree


def _respelt(text: str) -> str:
    """A formula in Python's syntax, with ^, superscripts and typographic signs replaced."""
    text = re.sub("[⁺⁻]?[⁰¹²³⁴-⁹]+", r"^(\g<0>)", text)
    if fraction := re.search("[¼-¾⅐-⅞]", text):
        raise InputError(f"{fraction[0]} is not allowed. Write a fraction as 1/2.")
    text = unicodedata.normalize("NFKC", text)
    for typed, meant in _SPELLINGS.items():
        text = text.replace(typed, meant)
    return " ".join(text.split())


def _syntax(text: str) -> ast.expr:
    if not text:
        raise InputError("there is nothing. Give a number or a formula.")
    if stray := re.search(r"[^\w .,+\-*/()\[\]<>=!?:']", text):
        raise InputError(f"the character {stray[0]!r} is not allowed. Use + - * / ^ and functions.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise _too_deep() from None
        if text.count("(") != text.count(")"):
            raise InputError("the parentheses do not match. Close each one.") from None
        hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, text))
        hint = next(hints, "A formula looks like sin(pi*x) * exp(-y^2).")
        raise InputError(f"the syntax is wrong. {hint}") from None


def _too_deep() -> InputError:
    return InputError(f"operations are nested more than {MAX_DEPTH} deep. Simplify the formula.")


def _number(node: ast.expr, depth: int) -> Tree:
    """The tree of an expression that is used as a number. A condition counts as 1 or 0."""
    tree = _tree(node, depth + 1)
    return Node("conditional", (tree, 1.0, 0.0)) if is_condition(tree) else tree


def _condition(node: ast.expr, depth: int) -> Tree:
    tree = _tree(node, depth + 1)
    if not is_condition(tree):
        raise InputError(f"{_shown(node)} is no condition. Compare it, as in x == 0 or x < 1.")
    return tree


def _tree(node: ast.expr, depth: int) -> Tree:
    if depth > MAX_DEPTH:
        raise _too_deep()
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if value > 1e308:
                raise InputError("a number is too large. The limit is 1e308.")
            return float(value)
        case ast.Name(id=name):
            return _named(name)
        case ast.Subscript(ast.Name(id="x" | "n" as name), ast.Constant(value=0 | 1 | 2 as axis)):
            return (COORDINATES if name == "x" else NORMAL)[(0, 1, 2).index(axis)]
        case ast.UnaryOp(ast.UAdd(), operand):
            return _number(operand, depth)
        case ast.UnaryOp(ast.USub(), operand):
            return _folded(node, "negate", _number(operand, depth))
        case ast.UnaryOp(ast.Not(), operand):
            return Node("not", (_condition(operand, depth),))
        case ast.BinOp(left, op, right) if type(op) in _BINARY:
            return _folded(node, _BINARY[type(op)], _number(left, depth), _number(right, depth))
        case ast.BoolOp(op, values):
            parts = [_condition(value, depth + len(values)) for value in values]
            return _joined("and" if isinstance(op, ast.And) else "or", parts)
        case ast.Compare(left, ops, others):
            sides = [_number(side, depth + len(ops)) for side in (left, *others)]
            pairs = zip(ops, pairwise(sides), strict=True)
            return _joined("and", [_compared(op, *pair) for op, pair in pairs])
        case ast.IfExp(test, a, b) | ast.Call(ast.Name(id="conditional"), [test, a, b], []):
            return Node(
                "conditional", (_condition(test, depth), _number(a, depth), _number(b, depth))
            )
        case ast.Call(ast.Name(id=name), arguments, []):
            _check_call(name, len(arguments))
            return _folded(node, name, *[_number(argument, depth) for argument in arguments])
        case ast.Tuple():
            raise InputError(f'a comma is out of place. {DECIMAL_COMMA} A vector is ["y", "-x"].')
    raise InputError(
        f"{_shown(node)} is not allowed. Use numbers, x, y, z, + - * / ^, comparisons, "
        "`a if condition else b`, and functions such as sin(x)."
    )


def _named(name: str) -> Tree:
    if name in FUNCTIONS:
        raise InputError(f"{name} is a function. Write {name}(...).")
    return CONSTANTS.get(name, name)


def _check_call(name: str, count: int) -> None:
    if name in NAMES:
        raise InputError(f"{name} is no function. Write {name}*(...) for a product.")
    if name not in FUNCTIONS:
        raise InputError(f"the function {name!r} is unknown. {suggestion(name, FUNCTIONS)}")
    arity = FUNCTIONS[name].arity
    if count != arity:
        hint = DECIMAL_COMMA if count > arity else "Add what is missing."
        noun = "arguments" if arity > 1 else "argument"
        raise InputError(f"{name} takes {arity} {noun}, not {count}. {hint}")


def _folded(source: ast.expr, operation: str, *arguments: Tree) -> Tree:
    """The node for an operation, or its value if all arguments are constant.

    The arithmetic is in floats, so that 9^9^9 overflows at once; in integers it would hang.
    """
    if operation == "/" and arguments[1] == 0:
        raise InputError(f"{_shown(source)} divides by zero. Correct it.")
    numbers = [argument for argument in arguments if isinstance(argument, float)]
    if len(numbers) < len(arguments):
        return Node(operation, arguments)
    with np.errstate(all="ignore"):
        value = float(OPERATIONS[operation].numpy(*numbers))
    if math.isnan(value):
        raise InputError(f"{_shown(source)} is not a real number. Correct it.")
    if math.isinf(value) and all(map(math.isfinite, numbers)):
        raise InputError(f"{_shown(source)} is too large. The limit is 1e308.")
    return value


def _compared(op: ast.cmpop, left: Tree, right: Tree) -> Tree:
    match op:
        case ast.Lt() | ast.LtE():
            return Node("<" if isinstance(op, ast.Lt) else "<=", (left, right))
        case ast.Gt() | ast.GtE():
            return Node("<" if isinstance(op, ast.Gt) else "<=", (right, left))
        case ast.Eq():
            return Node("==", (left, right))
        case ast.NotEq():
            return Node("not", (Node("==", (left, right)),))
    raise InputError("`is` and `in` are not allowed. Compare with < <= == != >= >.")


def _joined(operation: str, conditions: list[Tree]) -> Tree:
    return reduce(lambda left, right: Node(operation, (left, right)), conditions)


def _shown(node: ast.expr) -> str:
    if sum(1 for _ in ast.walk(node)) > MAX_DEPTH:
        return "a part"
    return excerpt(ast.unparse(node).replace(" ** ", "^"))

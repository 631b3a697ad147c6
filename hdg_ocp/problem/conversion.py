"""Every kind of datum as a UFL expression, checked on the way."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.algorithms.replace import Replacer
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError, concerning, refusal
from hdg_ocp.mesh.domain import Domain
from hdg_ocp.mesh.point_values import domains_of
from hdg_ocp.mesh.region import Region
from hdg_ocp.mesh.transfer import Transfer
from hdg_ocp.problem.callables import Callback, PiecewiseCallback, Sampled, Shape
from hdg_ocp.problem.inputs import inputs_of
from hdg_ocp.problem.parameters import Parameter, ParameterField, is_zero, refuse_sought
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.piecewise import FEW, NumberByPiece, Pieces, joined
from hdg_ocp.problem.state_symbol import State, holds_state, state
from hdg_ocp.problem.time_dependence import NEEDS_TIME, Series, Time, follow, takes_time
from hdg_ocp.runtime.parallel import anywhere, collective, sum_shared, warn

OTHER_CELLS = 'for all other cells the key None, or in a case file "*"'


class Number(fem.Constant):
    """A number that stays out of the compiled code, so that a new value compiles nothing."""

    def __init__(self, grid: Grid, value: Any) -> None:
        super().__init__(grid.mesh, np.array(value, dtype=np.float64))

    def __repr__(self) -> str:
        # UFL sorts terms by this text. Unpadded, 10 sorts before 9, and the form looks new.
        return f"Number({self.count():012d})"


@dataclass(frozen=True)
class Role:
    """The use that a datum is put to.

    Attributes:
        name: Its name in errors.
        region: Where it needs a value.
        shapes: The shapes that it may have.
        infinity: The one infinite number that it may be.
        may_hold_state: Whether it may depend on the state.
        may_be_sought: Whether it may hold the parameters that the problem seeks.
    """

    name: str
    region: Region
    shapes: tuple[Shape, ...] = ((),)
    infinity: float | None = None
    may_hold_state: bool = False
    may_be_sought: bool = False


class Converter:
    """Converts data, and remembers them for later checks.

    Args:
        domain: The mesh and its groups.
        degree: The degree of the polynomials that interpolate callables.
        duration: That of the problem; None if it is steady.

    Attributes:
        state: The symbol for the state.
        converted: Each datum so far, with its role.
        callbacks: Each callable so far.
        warnings: Messages for the user, which ``warn`` has yet to log.
        own: This problem's copy of ``time(domain)`` and of each series in its data.
        sought: Its copy of each ``Parameter`` and ``ParameterField`` that it lists.
        used: Those of these copies that have been put into any datum or form.
        inputs: The Constants and Functions in the data, each with the role of its datum.
        adopted_inputs: Those that the methods of a user's forms, controls or targets have used.
    """

    def __init__(self, domain: Domain, degree: int, duration: float | None = None) -> None:
        self.duration, self.state = duration, state(domain)
        self._domain, self._grid, self._degree = domain, domain.grid, degree
        self._followed: list[Sampled | Transfer | NumberByPiece] = []
        self.warnings: list[str] = []
        self.callbacks: list[Callback] = []
        self.inputs: list[tuple[Role, fem.Constant | fem.Function]] = []
        self.converted: list[tuple[Role, Expr]] = []
        self.adopted_inputs: set[Expr] = set()
        self.own: dict[Expr, Time | Series] = {}
        self.sought: dict[Expr, Any] = {}
        self.used: set[Expr] = set()

    def convert(self, value: Datum, role: Role) -> Expr:
        """The datum as UFL."""
        with concerning(role.name):
            expression = self._convert(value, role)
            if not role.may_be_sought:
                refuse_sought(role.name, expression)
        self.converted.append((role, expression))
        return expression

    def adopt(self, value: Expr, role: Role, symbols: Collection[Expr]) -> Expr:
        """Check and take over an expression of some placeholders, which a user's class wrote."""
        value = self._domain.adopted(value)
        with concerning(role.name), collective(self._grid.comm):
            self._check_expression(value, role, symbols)
        self.adopted_inputs |= inputs_of(value)
        value = self.with_own_copies(value)
        if not role.may_be_sought:
            refuse_sought(role.name, value)
        return value

    def with_own_copies(self, value: Expr) -> Expr:
        """An expression in which the parameters, the time and the series are this problem's own."""
        if listed := self.sought.keys() & extract_type(value, (Parameter, ParameterField)):
            self.used.update(self.sought[symbol] for symbol in listed)
            value = substituted(value, self.sought)
        if self.duration is None:
            return value
        shared = extract_type(value, (Time, Series)) - {*self.own, *self.own.values()}
        for terminal in sorted(shared, key=lambda terminal: terminal.count()):
            if isinstance(terminal, Time):
                self.own[terminal] = Time(self._grid)
            else:
                self.own[terminal] = Series(terminal, terminal.times, terminal.rows)
        return substituted(value, self.own)

    def warn(self) -> None:
        """Log the warnings that have come up since the last call."""
        warn(self._grid.comm, self.warnings)
        self.warnings.clear()

    def callback(self, function: Any, role: Role) -> Callback:
        """A ``lambda x`` or a ``lambda x, t``, which goes on record."""
        self.callbacks.append(self._callback(function, role))
        return self.callbacks[-1]

    def _callback(self, function: Any, role: Role) -> Callback:
        has_time = takes_time(function, self.duration is not None)
        if has_time and self.duration is None:
            raise refusal(role.name, f"takes a second argument, so it {NEEDS_TIME}")
        return Callback(self._grid, function, role.name, role.region, role.shapes, has_time)

    def refresh(self) -> None:
        """Call the callables and interpolate from other meshes again, all at the time 0."""
        follow(self.own.values(), 0)
        for source in self._followed:
            source.refresh()

    def check_inputs(self) -> None:
        """Check the present values of the Constants and Functions in the data."""
        for _, source in self.inputs:
            if isinstance(source, fem.Function):
                source.x.scatter_forward()
        with collective(self._grid.comm):
            for role, source in self.inputs:
                is_function = isinstance(source, fem.Function)
                _check_finite(source.x.array if is_function else source.value, role)

    def _convert(self, value: Datum, role: Role) -> Expr:
        if isinstance(value, Mapping):
            value = self._by_group(value, role)
        if isinstance(value, Pieces):
            return self._piecewise(value, role)
        if is_callable(value):
            self._followed.append(sampled := Sampled(self.callback(value, role), self._degree))
            return sampled
        value = self._brought_over(value, role)
        with collective(self._grid.comm):
            expression = self._plain(value, role)
            if isinstance(expression, Number) and _is_number(value) and value == 0:
                return Number(self._grid, np.zeros(role.shapes[0]))
            if expression.ufl_shape not in role.shapes:
                wanted = " or ".join(map(_describe_shape, role.shapes))
                raise InputError(
                    f"{role.name} must be {wanted} on this {self._grid.tdim}D mesh, "
                    f"but it is {_describe_shape(expression.ufl_shape)}."
                )
        return self.with_own_copies(expression)

    def _brought_over(self, value: Datum, role: Role) -> Datum:
        """A datum with its functions of other meshes interpolated onto ours."""
        if isinstance(value, list | tuple):
            return [self._brought_over(part, role) for part in value]
        if not isinstance(value, Expr) or value.ufl_free_indices:
            return value
        grid, functions = self._grid, extract_coefficients(value)
        ours = (grid.mesh._cpp_object, grid.facet_mesh._cpp_object)
        foreign = [
            f
            for f in functions
            if isinstance(f, fem.Function)
            and not any(f.function_space.mesh._cpp_object is m for m in ours)
        ]
        for function in foreign:
            if isinstance(function, Series):
                raise InputError(f"{role.name} is a series on another mesh. Read it on this one.")
            self._check_values(function, role)
        # A gradient is better taken before the interpolation, where that is possible.
        is_whole = len(foreign) == len(functions) > 0 and len(domains_of(value)) == 1
        is_whole &= not extract_type(value, (ufl.classes.GeometricQuantity, ufl.Argument))
        transfers = {
            part: Transfer(part, grid, role.name, role.region.cells(grid))
            for part in ([value] if is_whole else foreign)
        }
        self._followed += transfers.values()
        if is_whole:
            return transfers[value].function
        return substituted(value, {part: t.function for part, t in transfers.items()})

    def _plain(self, value: Datum, role: Role) -> Expr:
        if isinstance(value, ufl.classes.Zero):
            return Number(self._grid, np.zeros(value.ufl_shape))
        if isinstance(value, Expr):
            self._check_expression(value, role, [self.state] if role.may_hold_state else [])
            return value
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, list | tuple) and value:
            parts = [self._plain(part, role) for part in value]
            if len({part.ufl_shape for part in parts}) > 1:
                raise InputError(f"{role.name} has rows of different lengths. Make them equal.")
            if all(_is_new_number(part, given) for part, given in zip(parts, value, strict=True)):
                return Number(self._grid, [part.value for part in parts])
            return ufl.as_tensor(parts)
        if not _is_number(value):
            hint = " A group's name goes under on=." if isinstance(value, str) else ""
            raise InputError(
                f"{role.name} cannot be {value!r}. Give a real number, a tuple, a UFL expression, "
                "a Constant or Function, a `lambda x: ...`, or a dict of these by cell group."
                + hint
            )
        _check_finite(float(value), role)
        return Number(self._grid, float(value))

    def _check_expression(self, value: Expr, role: Role, symbols: Collection[Expr] = ()) -> None:
        name, grid = role.name, self._grid
        if value.ufl_free_indices:
            raise InputError(f"{name} has free UFL indices. Sum over them, or use as_tensor.")
        for node in unique_pre_traversal(value):
            if isinstance(node, ufl.classes.Argument | ufl.classes.Restricted):
                raise InputError(f"{name} holds a test or trial function, or a restriction.")
            if isinstance(node, ufl.classes.Derivative) and (
                grid.facet_mesh.ufl_domain() in domains_of(node)
            ):
                raise InputError(f"{name} differentiates a trace, which FFCx gets wrong.")
            if (
                role.may_hold_state
                and isinstance(node, ufl.classes.Derivative)
                and holds_state(node)
            ):
                raise InputError(
                    f"{name} holds a derivative of the state. Subclass HDGForms, whose forms get "
                    "the flux."
                )
        for terminal in traverse_unique_terminals(value):
            if terminal not in symbols:
                self._check_terminal(terminal, role)
        for symbol in self.sought.keys() & extract_type(value, ParameterField):
            self._check_field(symbol, value, role)

    def _check_field(self, symbol: ParameterField, value: Expr, role: Role) -> None:
        """Refuse a parameter field where it has no values, or no price that would tame it."""
        own, grid = self.sought[symbol], self._grid
        if own.function_space.mesh is grid.facet_mesh:
            derivatives = extract_type(value, ufl.classes.Derivative)
            if not role.region.on_boundary or any(
                symbol in extract_coefficients(d) for d in derivatives
            ):
                raise InputError(
                    f"{role.name} needs {own.name} or its gradient in cells, but that field lives "
                    "on facets. Let its on= pick cells."
                )
        elif role.region.on_boundary and is_zero(symbol.smoothing):
            raise InputError(
                f"{role.name} takes {own.name} on facets, but that field is priced in cells. Let "
                "its on= pick these facets, or give it some smoothing."
            )

    def _check_terminal(self, terminal: Expr, role: Role) -> None:
        name, grid = role.name, self._grid
        meshes = {grid.mesh.ufl_domain()}
        if role.region.on_boundary and isinstance(terminal, fem.Function):
            meshes.add(grid.facet_mesh.ufl_domain())
        if not domains_of(terminal) <= meshes:
            raise InputError(
                f"{name} is defined on another mesh than the problem's. Build it from the "
                "problem's mesh, or give it as a Function, which is interpolated."
            )
        if isinstance(terminal, ufl.classes.GeometricFacetQuantity) and not role.region.on_boundary:
            raise InputError(f"{name} uses {type(terminal).__name__}, which only facets have.")
        if isinstance(terminal, ufl.classes.ComplexValue):
            raise InputError(f"{name} is complex. It must be real.")
        if isinstance(terminal, ufl.classes.RealValue):
            _check_finite(float(terminal), Role(name, role.region))
        if isinstance(terminal, ufl.Coefficient | ufl.Constant):
            self._check_values(terminal, role)

    def _check_values(self, terminal: Expr, role: Role) -> None:
        name = role.name
        if isinstance(terminal, State):
            raise InputError(
                f"{name} holds the state, which it may not. Only the coefficients, the source, the "
                "boundary's fluxes, a resistance and the integrands of costs and bounds may."
            )
        if terminal in self.sought:
            return
        if isinstance(terminal, ParameterField):
            raise InputError(f"{name} holds a ParameterField that control= does not list. Add it.")
        if not isinstance(terminal, fem.Function | fem.Constant):
            raise InputError(f"{name} holds a symbol without values. Use DOLFINx's own types.")
        if terminal.dtype != np.float64:
            raise InputError(f"{name} has values of type {terminal.dtype}. Use float64.")
        if isinstance(terminal, fem.Function) and terminal.ufl_element().is_quadrature:
            raise InputError(f"{name} has a quadrature element. Project it onto a DG space.")
        if isinstance(terminal, Time | Series) and self.duration is None:
            raise InputError(f"{name} {NEEDS_TIME}")
        if isinstance(terminal, Series):
            self.warnings += terminal.check(name, self.duration or 0)
        self.inputs.append((role, terminal))

    def _by_group(self, given: Mapping[Any, Datum], role: Role) -> Pieces:
        """The pieces of a dict whose keys are groups of cells."""
        grid = self._grid
        needed, piece_of = role.region.cells(grid), np.full(grid.num_cells, -1, dtype=np.int32)
        keys = sorted(given, key=lambda key: key is None)
        for index, key in enumerate(keys):
            if role.region.on_boundary and self._domain.has_facet_group(key):
                self._doubt_facet_key(key, role)
            mask = piece_of < 0 if key is None else self._domain.cells(key, role.name)
            cells = np.flatnonzero(mask)
            if anywhere(grid.comm, needed[cells] & (piece_of[cells] >= 0)):
                raise InputError(
                    f"{role.name}: the cells of {key!r} already have a value under another key. "
                    f"Use groups that do not overlap, and {OTHER_CELLS}."
                )
            piece_of[cells] = index
        if anywhere(grid.comm, needed & (piece_of < 0)):
            raise InputError(
                f"{role.name} has no value on the cells outside {list(given)}. Add their groups, "
                f"or {OTHER_CELLS}."
            )
        return Pieces([f"{role.name}[{key!r}]" for key in keys], [given[k] for k in keys], piece_of)

    def _piecewise(self, pieces: Pieces, role: Role) -> Expr:
        lambdas = self._merged_callables(pieces, role)
        values = [
            lambdas[index]
            if index in lambdas
            else self._convert(value, _within(self._grid, role, pieces, index))
            for index, value in enumerate(pieces.values)
        ]
        are_plain = [_is_new_number(*pair) for pair in zip(values, pieces.values, strict=True)]
        expression, functions = joined(self._grid, pieces, values, are_plain, role.name)
        self._followed += functions
        return expression

    def _merged_callables(self, pieces: Pieces, role: Role) -> dict[int, Sampled]:
        """If the pieces have many callables, the one function for all, by the place of each."""
        places = [index for index, value in enumerate(pieces.values) if is_callable(value)]
        if len(places) <= FEW or pieces.on_facets != role.region.on_boundary:
            return {}
        parts = {
            i: self._callback(pieces.values[i], replace(role, name=pieces.names[i])) for i in places
        }
        region = Region(role.region.mask & np.isin(pieces.piece_of, places), pieces.on_facets)
        self.callbacks.append(
            callback := PiecewiseCallback(role.name, region, parts, pieces.piece_of)
        )
        self._followed.append(sampled := Sampled(callback, self._degree))
        return dict.fromkeys(places, sampled)

    def _doubt_facet_key(self, key: Any, role: Role) -> None:
        cure = (
            "For values by group of facets, give a condition for each, as in "
            f"boundary=[Dirichlet(value, on={key!r}), ...]."
        )
        try:
            self._domain.cells(key)
        except InputError:
            raise InputError(
                f"{role.name}: the keys of a dict are groups of cells, and the mesh has no group "
                f"of cells {key!r}, only one of facets. {cure}"
            ) from None
        self.warnings.append(
            f"{role.name}: the key {key!r} is taken as a group of cells, but there is a group of "
            f"facets {key!r} too. {cure}"
        )


def is_callable(value: Datum) -> bool:
    """Whether a datum is a NumPy-style callable. UFL's expressions can be called too."""
    return callable(value) and not isinstance(value, Expr)


def substituted(value: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
    """``ufl.replace``, without its slow expansion of derivatives."""
    return map_expr_dag(Replacer(mapping), value) if mapping else value


def _within(grid: Grid, role: Role, pieces: Pieces, index: int) -> Role:
    """The role of one piece of a datum. Only a callable or a function needs its own region."""
    role, value = replace(role, name=pieces.names[index]), pieces.values[index]
    if not (
        is_callable(value)
        or isinstance(value, Mapping)
        or any(isinstance(part, fem.Function) for part in inputs_of(value))
    ):
        return role
    mask = pieces.piece_of == index
    if role.region.on_boundary and not pieces.on_facets:
        cells, mask = mask, np.zeros(grid.num_facets, dtype=bool)
        mask[grid.cell_facets[cells]] = True
        mask = sum_shared(grid.facet_map, mask) > 0
    return replace(role, region=Region(mask & role.region.mask, role.region.on_boundary))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_new_number(converted: Expr, given: Datum) -> bool:
    """Whether a datum was plain numbers, which no one can change later."""
    return isinstance(converted, Number) and converted is not given


def _check_finite(values: Any, role: Role) -> None:
    if not np.all(np.isfinite(values) | np.equal(values, role.infinity or np.nan)):
        raise refusal(role.name, "holds NaN or infinity. Give it finite values.")


def _describe_shape(shape: Shape) -> str:
    if len(shape) < 2:
        return f"a vector of length {shape[0]}" if shape else "a scalar"
    return f"a {' x '.join(map(str, shape))} tensor"

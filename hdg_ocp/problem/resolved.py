"""A problem as the scheme needs it: its state equation, and lists of terms."""

from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.bodies import joined_to
from hdg_ocp.mesh.point_values import sample
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks
from hdg_ocp.problem.conversion import is_callable
from hdg_ocp.problem.equation import Equation, flow_and_diffusion
from hdg_ocp.problem.parts import Piece, labelled
from hdg_ocp.problem.terms.any_control import AnyControl
from hdg_ocp.problem.terms.base import AnyTarget, TargetTerm, Term
from hdg_ocp.problem.terms.control import ControlTerm
from hdg_ocp.problem.terms.field_target import FieldMisfit, Target
from hdg_ocp.problem.terms.state_bounds import Penalty, StateBounds
from hdg_ocp.runtime.arrays import Mask
from hdg_ocp.runtime.parallel import anywhere, lowest

# Through a wall, a computed flow leaks less than this share of its speed.
LEAKAGE = 0.1
HARMLESS_PECLET = 5


class ResolvedProblem(Equation):
    """The state equation with its controls and targets.

    Args:
        problem: Anything with the attributes of a ``ControlProblem``.
        degree: The degree of the fields.
        callable_degree: That of the polynomials that stand in for callables; k + 2 by default.

    Attributes:
        controls, targets, constraints: The terms, in the order in which they were stated.
    """

    def __init__(self, problem: Any, degree: int, callable_degree: int | None = None) -> None:
        problem.domain.grid.follow_geometry()
        super().__init__(
            problem, degree, degree + 2 if callable_degree is None else callable_degree
        )
        self.controls = self._controls(problem.control)
        self.targets = self._targets(problem.target)
        wanted = "must be a StateBounds(...), or a list of these"
        given = () if problem.constraints is None else problem.constraints
        self.constraints: list[Penalty] = [
            part.resolve(self, name)
            for name, part in labelled(given, "constraints", StateBounds, None, wanted)
        ]

    @property
    def terms(self) -> list[Term]:
        """All terms."""
        return [*self.controls, *self.targets, *self.constraints]

    @property
    def misfits(self) -> list[TargetTerm]:
        """All terms that depend on the state."""
        return [*self.targets, *self.constraints]

    def _controls(self, given: Any) -> list[ControlTerm]:
        wanted = "must be a DistributedControl(...) or the like, or a list of these"
        parts = labelled(given, "control", AnyControl, None, wanted)
        if not parts:
            raise InputError("control is an empty list. Give at least one, or use solve_state.")
        in_turn = sorted(parts, key=lambda pair: pair[1].precedence)
        terms = {name: part.resolve(self, name) for name, part in in_turn}
        return [terms[name] for name, _ in parts]

    def _targets(self, given: Any) -> list[TargetTerm]:
        if is_callable(given):  # A bare callable is no Target whose `on=` was forgotten.
            return [FieldMisfit(self, "target", self.piece(given, "target", self.everywhere), 1)]
        wanted = (
            "takes one scalar datum, or a list of Target(...), BoundaryTarget(...) and the like"
        )
        parts = labelled(given, "target", AnyTarget, Target, wanted)
        if not parts:
            raise InputError("target is an empty list. Give at least one.")
        return [part.resolve(self, name) for name, part in parts]

    def hold_controls(self, values: Any, directions: Any = None, step: Expr | None = None) -> None:
        """Hold the controls at ``values + step * directions``, in place of their laws."""
        each = (
            self.for_each_control(values, "control"),
            self.for_each_control(directions, "direction"),
        )
        self.controls = [
            term.given(value, direction, step)
            for term, value, direction in zip(self.controls, *each, strict=True)
        ]

    def for_each_control(self, given: Any, name: str) -> list[Any]:
        """An entry for each control, from one for all, a list, or an array of all amplitudes."""
        sizes = [len(t.amplitudes.values) if t.amplitudes else 0 for t in self.controls]
        is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
        if not is_list:
            if len(sizes) == 1 or given is None or isinstance(given, Real):
                return [given] * len(sizes)
        elif all(sizes) and len(given) == sum(sizes) and all(isinstance(a, Real) for a in given):
            return np.split(np.array(given), np.cumsum(sizes)[:-1])
        elif len(given) == len(sizes):
            return list(given)
        wanted = ", ".join(f"{size} amplitudes" if size else "a datum" for size in sizes)
        raise InputError(f"{name} must be a list with an entry for each control: [{wanted}].")

    def check(self) -> None:
        """Refuse present values of the data for which the problem has no meaning."""
        checks.check_equation(self)
        for term in self.terms:
            term.check()

    def refresh(self) -> None:
        """Take in and check the present values of the data."""
        super().refresh()
        self.check()
        for control in self.controls:
            control.channel.refresh()
        for term in self.terms:
            term.refresh()

    def response(self) -> float:
        """Roughly the size of the state for a source of 1, and rather less than more."""
        d, length = self.grid.tdim, float(self.length.value)
        diffusion, speed, reaction = map(
            self._greatest, (self.diffusion, self.velocity, self.reaction)
        )
        return 1 / (d * np.pi**2 * diffusion / length**2 + speed / length + reaction)

    def _greatest(self, value: Expr) -> float:
        """The size of a datum's greatest component."""
        values = sample(self.grid, value, self.everywhere)[0]
        return self.grid.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)

    def check_anchored(self) -> None:
        """Refuse a body of the mesh in which nothing fixes the level of the state."""
        grid = self.grid
        if not anywhere(grid.comm, grid.on_boundary & ~self.has_value):
            return
        anchors = self.has_value[grid.cell_facets].any(axis=1)
        for sink in [Piece(self.everywhere, self.reaction), *self.robin]:
            anchors |= _where_not_zero(self, sink)
        floats = ~joined_to(grid, anchors)
        if not anywhere(grid.comm, floats):
            return
        is_whole = not anywhere(grid.comm, anchors)
        # There a free control can make up any net source, and a target then picks the level.
        free = [term for term in self.controls if term.follows_law and not term.has_kinks]
        steered = np.ones(grid.num_cells, dtype=bool)
        for terms in (free, self.targets):
            cells = [term.region.cells(grid) for term in terms if term.weight > 0]
            steered &= joined_to(grid, np.any([*cells, np.zeros_like(floats)], axis=0))
        places = grid.midpoints(grid.tdim, np.flatnonzero(floats & ~steered))
        if place := lowest(grid.comm, places[:, 0], places)[1]:
            where = "" if is_whole else f" in the separate part of the mesh that holds {place}"
            raise InputError(
                f"With no Dirichlet or Robin condition and no reaction{where}, the state equation "
                "fixes the state only up to a constant, and has no solution for most controls. "
                "Add one of the three"
                + ", or join the parts"
                * (not is_whole)
                + ". Only an optimal control field without bounds and sparsity needs none, if "
                "it acts and is observed there."
            )

    def open_inlets(self) -> list[str]:
        """A remark if the flow enters where nothing gives the state a value.

        The state can then grow like exp(Peclet number), unless a reaction or a capacity holds it.
        """
        grid, length = self.grid, float(self.length.value)
        is_open = grid.on_boundary & ~self.has_value
        for region in [piece.region for piece in self.robin] + [c.region for c in self.controls]:
            if region.on_boundary:
                is_open &= ~region.mask
        if self.duration is not None or not anywhere(grid.comm, is_open):
            return []
        if isinstance(self.velocity, fem.Constant) and not self.velocity.value.any():
            return []
        if anywhere(grid.comm, _where_not_zero(self, Piece(self.everywhere, self.reaction))):
            return []
        sides = grid.all_sides()
        sides = sides[Region(is_open, on_boundary=True).cells(grid)[sides[:, 0]]]
        flow, diffusion = flow_and_diffusion(grid, self.velocity, self.diffusion, sides)
        facets = grid.cell_facets[sides[:, 0], sides[:, 1]]
        enters = is_open[facets] & (flow < -LEAKAGE * self._greatest(self.velocity))
        places = grid.midpoints(grid.tdim - 1, facets[enters])
        least, place = lowest(grid.comm, (flow * length / diffusion)[enters], places)
        remark = (
            f"The flow enters at {place}, where no Dirichlet or Robin condition holds. So the "
            "state equation is nearly singular, and its solution may be huge. Give each inlet "
            "such a condition, or check the velocity's sign."
        )
        return [remark] if least < -HARMLESS_PECLET else []


def _where_not_zero(equation: Equation, piece: Piece) -> Mask:
    """The cells in which, or on whose facets, a datum does not vanish."""
    grid, region = equation.grid, piece.region
    values = sample(grid, piece.value, region)[0]
    return region.subset((values != 0).any(axis=1)).cells(grid)

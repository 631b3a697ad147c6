"""Which condition holds on each facet, and where each wall control acts."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.errors import InputError, refusal
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.checks import value_range
from hdg_ocp.problem.conditions import Condition, Contact, Dirichlet, Neumann, Robin
from hdg_ocp.problem.controls import AnyControl
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.merging import merged
from hdg_ocp.problem.parameters import is_zero, sought_in
from hdg_ocp.problem.parts import Datum, Immutable, Piece, labelled
from hdg_ocp.problem.piecewise import FEW, Pieces
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.runtime.arrays import Mask
from hdg_ocp.runtime.parallel import anywhere, lowest


class Boundary:
    """The boundary conditions and the regions of the wall controls, settled in one pass.

    Args:
        equation: Converts the data.
        conditions: The problem's ``boundary``.
        controls: The problem's controls, by name.

    Attributes:
        dirichlet: The values of the state.
        fluxes: The right-hand sides of the Neumann and Robin conditions.
        robin: The coefficients of the Robin conditions.
        ambients: The ambient state of each Robin condition that has one, by its region.
        contact: The resistance, which is zero outside its region. None if there is no contact.
        checked_data: The data whose values ``check`` looks at.
        control_regions: The facets of each wall control, by its name.
        controlled: The facets on which a control, or a parameter, sets the state.
        fixed: The other facets with a Dirichlet condition. Their traces are no unknowns.
        has_value: The facets of either kind.
    """

    def __init__(
        self, equation: Equation, conditions: Any, controls: Mapping[str, AnyControl]
    ) -> None:
        self._equation = equation
        self.dirichlet: list[Piece] = []
        self.fluxes: list[Piece] = []
        self.robin: list[Piece] = []
        self.ambients: dict[Region, Expr] = {}
        self.contact: Piece | None = None
        self.checked_data: list[Expr] = []
        self._read(conditions)
        has_flux = self._union([piece.region for piece in self.fluxes])
        on_walls = {name: control for name, control in controls.items() if control.on_boundary}
        cure = "A wall has a given value or a given flux, not both: leave that condition out there."
        self.control_regions = {
            name: self._region_of(name, control, has_flux, "a Neumann or Robin condition", cure)
            for name, control in on_walls.items()
            if control.sets_state
        }
        sought = [piece.region for piece in self.dirichlet if sought_in(piece.value)]
        self.controlled = self._union([*self.control_regions.values(), *sought])
        self.has_value = self.controlled | self._union([piece.region for piece in self.dirichlet])
        self.fixed = self.has_value & ~self.controlled
        cure = (
            "A flux has no effect there: give boundary a list of conditions that leaves those "
            "facets out. By default the state is 0 on the whole boundary."
        )
        self.control_regions |= {
            name: self._region_of(name, control, self.has_value, "a Dirichlet condition", cure)
            for name, control in on_walls.items()
            if not control.sets_state
        }

    def _read(self, conditions: Any) -> None:
        equation, stated = self._equation, conditions_in(conditions)
        is_bare = not isinstance(conditions, list | tuple | Immutable)
        stated = [pair for pair in stated if not self._only_insulates_axis(*pair)]
        if len(stated) > FEW:
            stated = merged(equation, "boundary", stated, self._taking(stated))
        take, contacts = self._taking(stated), []
        for name, condition in stated:
            region, is_whole = take(name, condition), condition.on is None
            if isinstance(condition, Contact):
                contacts.append((name, condition, region))
            elif isinstance(condition, Robin):
                self._read_robin(name, condition, region)
            elif isinstance(condition, Dirichlet):
                may_be_region = is_whole and not is_bare
                self.dirichlet.append(equation.piece(condition.value, name, region, may_be_region))
            else:
                self.fluxes.append(equation.piece(condition.value, name, region, is_whole, True))
        if contacts:
            self._read_contacts(contacts)

    def _only_insulates_axis(self, name: str, condition: Condition) -> bool:
        """Whether a condition says of the axis alone what holds there anyway."""
        equation = self._equation
        if not (equation.axisymmetric and isinstance(condition, Neumann)):
            return False
        facets = equation.domain.boundary_facets(condition.on, name, warnings=[])
        return _is_zero(condition.value) and not anywhere(
            equation.grid.comm, facets & ~equation.axis
        )

    def _taking(self, stated: list[Any]) -> Callable[[str, Any], Region]:
        """A function that gives each condition's region in turn, and refuses any overlap."""
        equation, places = self._equation, {name: place for place, (name, _) in enumerate(stated)}
        owner = np.full(equation.grid.num_facets, -1)
        cure = "Give each boundary facet one condition; one with no `on` covers the whole boundary."

        def take(name: str, condition: Any) -> Region:
            if isinstance(condition, Contact):
                region = equation.interface(condition.on, name)
            else:
                region = equation.region(condition.on, name, on_boundary=True)
            facets = region.entities
            other = equation.grid.comm.allreduce(owner[facets].max(initial=-1), op=MPI.MAX)
            if other >= 0:
                first = stated[other][0]
                self._refuse_overlap(
                    region.mask & (owner == other), first, f"{first} and {name}", cure
                )
            owner[facets] = places[name]
            return region

        return take

    def _read_robin(self, name: str, condition: Robin, region: Region) -> None:
        def piece(value: Datum, label: str) -> Piece:
            return self._equation.piece(value, label, region, condition.on is None, True)

        given = piece(condition.value, name)
        self.robin.append(coefficient := piece(condition.coefficient, f"{name}.coefficient"))
        if condition.ambient is not None:
            if not _is_zero(condition.value):
                raise refusal(
                    name,
                    "has both a value and an ambient state. Give one: the value is the "
                    "coefficient times the ambient state, plus any further flux.",
                )
            self.ambients[region] = piece(condition.ambient, f"{name}.ambient").value
            given = Piece(region, coefficient.value * self.ambients[region])
        self.fluxes.append(given)

    def _read_contacts(self, contacts: list[tuple[str, Contact, Region]]) -> None:
        names, piece_of = list[str](), np.full(self._equation.grid.num_facets, -1)
        for name, _, region in contacts:
            piece_of[region.mask] = len(names)
            names.append(f"{name}.resistance")
        pieces = Pieces(names, [part.resistance for _, part, _ in contacts], piece_of, True)
        self._contact_name = names[0] if len(names) == 1 else "boundary: a Contact's resistance"
        region = Region(piece_of >= 0, on_boundary=True)
        self.contact = self._equation.piece(pieces, self._contact_name, region, may_hold_state=True)
        self.checked_data.append(self.contact.value)

    def check(self) -> None:
        """Refuse a negative resistance, unless it holds the state."""
        if self.contact is not None and not holds_state(self.contact.value):
            value_range(self._equation, self.contact.value, self.contact.region, self._contact_name)

    def _region_of(
        self, name: str, control: AnyControl, barred: Mask, condition: str, cure: str
    ) -> Region:
        """The facets of a wall control. With ``on=None``, all that no ``condition`` has barred."""
        mask = self._equation.region(control.on, name, on_boundary=True).mask
        if control.on is None and anywhere(self._equation.grid.comm, mask & ~barred):
            mask = mask & ~barred
        parties = f"The {type(control).__name__} and {condition}"
        self._refuse_overlap(mask & barred, name, parties, cure)
        return Region(mask, on_boundary=True)

    def _union(self, regions: list[Region]) -> Mask:
        mask = np.zeros(self._equation.grid.num_facets, dtype=bool)
        for region in regions:
            mask |= region.mask
        return mask

    def _refuse_overlap(self, facets: Mask, argument: str, parties: str, cure: str) -> None:
        grid = self._equation.grid
        places = Region(facets, on_boundary=True).midpoints(grid)
        if place := lowest(grid.comm, places[:, 0], places)[1]:
            message = f"{parties} overlap, as on the facet at {place}. {cure}"
            raise InputError(message, argument=argument)


def _is_zero(value: Datum) -> bool:
    parts = value.values if isinstance(value, Pieces) else [value]
    return all(map(is_zero, parts))


def conditions_in(boundary: Any) -> list[Any]:
    """The pairs of a name and a condition in a problem's ``boundary``."""
    wanted = (
        "takes one scalar datum, or a list of Dirichlet(...), Neumann(...), Robin(...) and the like"
    )
    return labelled(boundary, "boundary", Condition, Dirichlet, wanted)

"""A problem as the scheme needs it: its equation, its boundary, and a list of terms."""

from typing import Any

from hdg_ocp.errors import concerning, refusal
from hdg_ocp.problem import checks
from hdg_ocp.problem.boundary import Boundary
from hdg_ocp.problem.constraint_terms import BudgetConstraint, IntegralConstraint, StateConstraint
from hdg_ocp.problem.constraints import Budget, Constraint, StateBounds
from hdg_ocp.problem.control_terms import FreeField, Shapes
from hdg_ocp.problem.controls import SCHEDULES, AnyControl
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.merging import merged
from hdg_ocp.problem.parts import Immutable, labelled
from hdg_ocp.problem.piecewise import FEW
from hdg_ocp.problem.targets import (
    BoundaryTarget,
    FieldMisfit,
    FieldTarget,
    FinalTarget,
    PointTarget,
    Sensors,
    Target,
)
from hdg_ocp.problem.terms import Term
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array

MERGED_TARGETS = (Target, BoundaryTarget, FinalTarget)


class ResolvedProblem(Equation):
    """The state equation with its boundary conditions, controls, targets and constraints.

    Args:
        problem, callable_degree: As for ``Equation``.

    Attributes:
        boundary: The conditions on the walls.
        controls, targets, constraints: The terms, in the order in which they were stated.
    """

    def __init__(self, problem: Any, callable_degree: int) -> None:
        super().__init__(problem, callable_degree)
        wanted = "must be a DistributedControl(...) or the like, or a list of these"
        controls = dict(labelled(problem.control, "control", AnyControl, None, wanted))
        self.boundary = Boundary(self, problem.boundary, controls)
        self.controls = [self._control(name, stated) for name, stated in controls.items()]
        self.targets = [] if problem.target is None else self._targets(problem.target)
        for name, terms in (("control", self.controls), ("target", self.targets)):
            if not terms and getattr(problem, name) is not None:
                raise refusal(name, "is an empty list. Give at least one.")
        wanted = "must be a StateBounds(...), Budget(...) or IntegralBounds(...), or a list"
        given = () if problem.constraints is None else problem.constraints
        self.constraints = [
            self._constraint(name, stated)
            for name, stated in labelled(given, "constraints", Constraint, None, wanted)
        ]
        self.terms: list[Term] = [*self.controls, *self.targets, *self.constraints]

    def _control(self, name: str, stated: AnyControl) -> FreeField | Shapes:
        if not (isinstance(stated.schedule, str) and stated.schedule in SCHEDULES):
            raise refusal(
                f"{name}.schedule", f'must be "linear" or "constant", not {stated.schedule!r}.'
            )
        if stated.rate is not None and (stated.shapes is None or stated.schedule != "linear"):
            raise refusal(
                f"{name}.rate",
                'needs shapes and schedule="linear", since it bounds the slopes of amplitudes. '
                "Give these, as in shapes=[1], or leave it out.",
            )
        if stated.normalise not in (True, False) or (stated.normalise and stated.shapes is None):
            raise refusal(
                f"{name}.normalise",
                "must be True or False, and needs shapes. For a uniform heater whose amplitude is "
                "its power, give shapes=[1].",
            )
        region = self.boundary.control_regions.get(name) or self.region(stated.on, name, False)
        return (FreeField if stated.shapes is None else Shapes)(self, name, stated, region)

    def _constraint(self, name: str, stated: Constraint) -> Term:
        if isinstance(stated, StateBounds):
            return StateConstraint(self, name, stated)
        if isinstance(stated, Budget):
            return BudgetConstraint(self, name, stated, self.controls)
        return IntegralConstraint(self, name, stated)

    def _targets(self, given: Any) -> list[FieldMisfit | Sensors]:
        wanted = (
            "takes one scalar datum, or a list of Target(...), BoundaryTarget(...) and the like"
        )
        is_bare = not isinstance(given, list | tuple | Immutable)
        terms: list[FieldMisfit | Sensors] = []
        for name, stated in self._merged(
            labelled(given, "target", FieldTarget | PointTarget, Target, wanted)
        ):
            with concerning(name):
                if isinstance(stated, PointTarget):
                    terms.append(Sensors(self, name, stated))
                else:
                    terms.append(FieldMisfit(self, name, stated, is_bare))
        return terms

    def _merged(self, targets: list[Any]) -> list[Any]:
        """Some named targets, with the built-in integrals among them merged if they are many."""
        built_in = [pair for pair in targets if type(pair[1]) in MERGED_TARGETS]
        if len(built_in) > FEW:
            targets = [pair for pair in targets if type(pair[1]) not in MERGED_TARGETS]
            targets += merged(
                self,
                "target",
                built_in,
                lambda name, part: self.region(part.on, name, part.on_boundary),
            )
        return targets

    def refresh(self) -> None:
        """Take in and check the present values of the data, at the time 0."""
        super().refresh()
        self.check()

    def check(self) -> None:
        """Refuse values of the data at the time 0 for which the problem has no meaning."""
        self.data.check_inputs()
        self._check_values(0)
        for term in self.terms:
            with concerning(term.name):
                term.locate()

    def check_later(self, times: Array) -> None:
        """Make the same checks at later times, if any datum that they look at changes."""
        data = [datum for term in self.terms for datum in term.checked_data]
        changing = varying(self.diffusion, self.capacity, *self.boundary.checked_data, *data)
        for t in times if changing else ():
            follow(changing, t)
            with checks.at_time(t):
                self._check_values(t)

    def _check_values(self, t: float) -> None:
        checks.check_equation(self)
        self.boundary.check()
        for term in self.terms:
            term.check(t)

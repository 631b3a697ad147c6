"""A problem as the scheme needs it: its equation, its boundary, and a list of terms."""

from typing import Any

from hdg_ocp.errors import concerning, refusal
from hdg_ocp.mesh.point_values import domains_of
from hdg_ocp.problem import checks
from hdg_ocp.problem.boundary import Boundary
from hdg_ocp.problem.constraint_terms import BudgetConstraint, IntegralConstraint, StateConstraint
from hdg_ocp.problem.constraints import Budget, Constraint, StateBounds
from hdg_ocp.problem.control_terms import FreeField, Shapes
from hdg_ocp.problem.controls import SCHEDULES, AnyControl
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.merging import merged
from hdg_ocp.problem.parameter_terms import FieldTerm, NumberTerm, ParameterTerm
from hdg_ocp.problem.parameters import Parameter, ParameterField, is_zero, sought_in
from hdg_ocp.problem.parts import Immutable, labelled
from hdg_ocp.problem.piecewise import FEW
from hdg_ocp.problem.targets import (
    BoundaryTarget,
    Cost,
    CostIntegral,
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
from hdg_ocp.runtime.parallel import warn

MERGED_TARGETS = (Target, BoundaryTarget, FinalTarget)


def listed_controls(problem: Any) -> dict[str, Any]:
    """The controls and the parameters in a problem's ``control``, by their names for errors."""
    wanted = "must be a DistributedControl(...), a Parameter(...) or the like, or a list of these"
    kinds = AnyControl | Parameter | ParameterField
    return dict(labelled(problem.control, "control", kinds, None, wanted))


def has_smoothing(control: AnyControl, duration: float | None) -> bool:
    """Whether a control's derivatives have a price. Steady amplitudes have no derivatives."""
    return not is_zero(control.smoothing) and (control.shapes is None or duration is not None)


class ResolvedProblem(Equation):
    """The state equation with its boundary conditions, controls, targets and constraints.

    Args:
        problem, callable_degree: As for ``Equation``.
        degree: That of the solution, and so of the parameter fields.

    Attributes:
        boundary: The conditions on the walls.
        controls, targets, constraints: The terms, in the order in which they were stated.
        parameters: The terms of the parameters and parameter fields, which are not ``controls``.
        unknowns: The ``controls`` and the ``parameters``, in the order of ``control=``.
    """

    def __init__(self, problem: Any, callable_degree: int, degree: int = 0) -> None:
        self._listed, self._degree = listed_controls(problem), degree
        super().__init__(problem, callable_degree)
        controls = {
            name: part for name, part in self._listed.items() if isinstance(part, AnyControl)
        }
        self.boundary = Boundary(self, problem.boundary, controls)
        self.controls = [self._control(name, stated) for name, stated in controls.items()]
        self.targets = [] if problem.target is None else self._targets(problem.target)
        by_name = {term.name: term for term in (*self.controls, *self.parameters)}
        self.unknowns = [by_name[name] for name in self._listed]
        for name, terms in (("control", self.unknowns), ("target", self.targets)):
            if not terms and getattr(problem, name) is not None:
                raise refusal(name, "is an empty list. Give at least one.")
        wanted = "must be a StateBounds(...), Budget(...) or IntegralBounds(...), or a list"
        given = () if problem.constraints is None else problem.constraints
        self.constraints = [
            self._constraint(name, stated)
            for name, stated in labelled(given, "constraints", Constraint, None, wanted)
        ]
        self.terms: list[Term] = [*self.unknowns, *self.targets, *self.constraints]

    def _declare_parameters(self, problem: Any) -> None:
        self.parameters: list[ParameterTerm] = []
        # The numbers come first, so that a field's own data are refused if they hold one.
        for name, stated in sorted(
            self._listed.items(), key=lambda p: isinstance(p[1], ParameterField)
        ):
            if isinstance(stated, AnyControl):
                continue
            if stated in self.data.sought:
                raise refusal(name, "is listed twice. List each unknown once.")
            if domains_of(stated) != {self.grid.mesh.ufl_domain()}:
                raise refusal(name, "was made for another mesh. Make it with the problem's domain.")
            if isinstance(stated, Parameter):
                self.parameters.append(NumberTerm(self, name, stated))
            else:
                self.parameters.append(FieldTerm(self, name, stated, self._degree))
            self.data.sought[stated] = self.parameters[-1].own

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
        if has_smoothing(stated, self.duration) and stated.shapes and stated.schedule != "linear":
            raise refusal(
                f"{name}.smoothing",
                'prices the slopes of amplitudes, so it needs schedule="linear".',
            )
        region = self.boundary.control_regions.get(name) or self.region(stated.on, name, False)
        return (FreeField if stated.shapes is None else Shapes)(self, name, stated, region)

    def _constraint(self, name: str, stated: Constraint) -> Term:
        if isinstance(stated, StateBounds):
            return StateConstraint(self, name, stated)
        if isinstance(stated, Budget):
            if not self.controls:
                raise refusal(name, "is a Budget, and counts no parameter. Give it its own bounds.")
            return BudgetConstraint(self, name, stated, self.controls)
        return IntegralConstraint(self, name, stated)

    def _targets(self, given: Any) -> list[FieldMisfit | CostIntegral | Sensors]:
        wanted = (
            "takes one scalar datum, or a list of Target(...), BoundaryTarget(...) and the like"
        )
        is_bare = not isinstance(given, list | tuple | Immutable)
        terms: list[FieldMisfit | CostIntegral | Sensors] = []
        for name, stated in self._merged(
            labelled(given, "target", FieldTarget | PointTarget | Cost, Target, wanted)
        ):
            with concerning(name):
                if isinstance(stated, PointTarget):
                    terms.append(Sensors(self, name, stated))
                elif isinstance(stated, Cost):
                    terms.append(CostIntegral(self, name, stated))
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
        for parameter in self.parameters:
            parameter.refresh()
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

    def check_listed(self) -> None:
        """Refuse an unknown that no datum or form holds, once the forms are written."""
        for term in self.parameters:
            if term.own not in self.data.used:
                raise refusal(
                    term.name,
                    "is an unknown that no datum or form holds. Write it into one in UFL, as in "
                    "diffusion=p. A lambda cannot hold it, since it cannot be differentiated.",
                )

    def warn_of_unlisted(self) -> None:
        """Warn of a ``Parameter`` in the data that ``control=`` does not list."""
        held = {*(source for _, source in self.data.inputs), *self.data.adopted_inputs}
        left = [p for p in held - {*self.data.sought, *self.data.used} if isinstance(p, Parameter)]
        messages = [
            f"The Parameter {p.name or ''} is not listed in control=, so it stays {p.value:g}."
            for p in sorted(left, key=Parameter.count)
        ]
        warn(self.grid.comm, [message.replace("  ", " ") for message in messages])

    def check_parameters(self, times: Array) -> None:
        """Refuse values of the parameters for which the data have no meaning, at some times."""
        weights = [term for term in self.targets if sought_in(*term.checked_data)]
        data = [self.diffusion, self.capacity, *self.boundary.checked_data]
        data = [datum for datum in data if sought_in(datum)]
        changing = varying(*data, *(datum for term in weights for datum in term.checked_data))
        for t in times[: None if changing else 1] if data or weights else ():
            follow(changing, t)
            checks.check_equation(self)
            self.boundary.check()
            for term in weights:
                term.check(t)

    def _check_values(self, t: float) -> None:
        checks.check_equation(self)
        self.boundary.check()
        for term in self.terms:
            term.check(t)

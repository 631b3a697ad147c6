"""Problems with a known solution."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from ufl import div, dot, grad
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Facets
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.pointwise import Pointwise
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.boundary import conditions_in
from hdg_ocp.problem.conditions import Dirichlet, Neumann, Robin
from hdg_ocp.problem.control_terms import FreeField
from hdg_ocp.problem.controls import DistributedControl, FluxControl
from hdg_ocp.problem.conversion import Role, substituted
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.problem.statement import ControlProblem, is_inverse
from hdg_ocp.problem.targets import BoundaryTarget, Target
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.solution.controls import optimal_control
from hdg_ocp.solution.postprocessing import Postprocessed
from hdg_ocp.solution.results import Solution

# Data given as callables are interpolated to this degree, so that UFL can differentiate.
CALLABLE_DEGREE = 4
# The adjoint's size on the Dirichlet facets, relative to inside, that passes as zero. It leaves
# room for a polygon in place of a curved boundary.
VANISHING = 0.05


@dataclass(frozen=True, eq=False)
class Manufactured:
    """A problem and its exact solution.

    Attributes:
        problem: The problem.
        state, adjoint, control, flux, adjoint_flux: The exact fields, in UFL.
    """

    problem: ControlProblem
    state: Expr
    adjoint: Expr
    control: Expr
    flux: Expr
    adjoint_flux: Expr

    def errors(self, solution: Solution | Postprocessed) -> dict[str, float]:
        """The L2 errors ``q``, ``p``, ``y``, ``z`` and ``u``; the last three if postprocessed."""
        if solution.state.function_space.mesh is not self.problem.mesh:
            raise InputError("The solution is on another mesh. Solve this example's .problem.")
        grid = self.problem.domain.grid
        measures = Measures(grid, 2 * solution.degree + (8 if grid.tdim == 2 else 6))
        errors = {}
        if isinstance(solution, Solution):
            errors = {
                "q": solution.flux - self.flux,
                "p": solution.adjoint_flux - self.adjoint_flux,
            }
        errors |= {"y": solution.state - self.state, "z": solution.adjoint - self.adjoint}
        terms = [[(ufl.inner(error, error), measures.dx)] for error in errors.values()]
        controlled = measures.over(solution.snapshot.controls[0].region)
        terms.append([((solution.control_expression - self.control) ** 2, controlled)])
        return dict(zip([*errors, "u"], np.sqrt(Integrals(grid, terms)()).tolist(), strict=True))


def manufacture(
    domain: Any, *, state: Expr, adjoint: Expr, gamma: Datum, **coefficients: Any
) -> Manufactured:
    """Derive the source, the target and the boundary data from an exact solution.

    Args:
        domain: As for ``ControlProblem``.
        state: The state, in UFL.
        adjoint: The adjoint, in UFL. It must vanish on the Dirichlet facets.
        gamma: As for ``ControlProblem``.
        coefficients: ``diffusion``, ``velocity``, ``reaction``, ``control`` and ``boundary``, as
            for ``ControlProblem``. The values of the boundary conditions are replaced.
    """
    allowed = ("diffusion", "velocity", "reaction", "control", "boundary")
    for name in coefficients.keys() - allowed:
        raise InputError(
            f"manufacture takes {', '.join(allowed)}, and derives the rest: no {name}."
        )
    outline = ControlProblem(domain, target=0, gamma=gamma, **coefficients)
    if is_inverse(outline):
        raise InputError("manufacture takes no parameters and no smoothing. Derive those by hand.")
    data = ResolvedProblem(outline, CALLABLE_DEGREE)
    control, *others = data.controls
    is_plain = type(control.stated).forcing in (DistributedControl.forcing, FluxControl.forcing)
    if others or not (isinstance(control, FreeField) and is_plain):
        raise InputError(
            "manufacture takes one DistributedControl or FluxControl, without shapes. For other "
            "controls, derive the data by hand."
        )
    laws = [value for _, value in data.data.converted]
    if data.boundary.contact is not None or holds_state(*laws):
        raise InputError(
            "manufacture takes no Contact, and no data that hold the state. Derive those by hand."
        )
    y, z = (_exact(data, value, name) for name, value in (("state", state), ("adjoint", adjoint)))
    _check_adjoint_vanishes(data, z)

    cost = control.cost.mapped(_polynomial)
    kappa, beta, sigma = map(_polynomial, (data.diffusion, data.velocity, data.reaction))
    q, p, n = -kappa * grad(y), -kappa * grad(z), ufl.FacetNormal(outline.mesh)
    u = optimal_control(data.grid, control.region, cost, z)
    in_cells, on_facets = (0, u) if control.region.on_boundary else (u, 0)

    # A target on the facets where z is free makes up for z's missing the natural condition.
    boundary: list[Any] = []
    targets: list[Any] = [Target(y + div(p - beta * z) + sigma * z)]
    conditions = [part for _, part in conditions_in(outline.boundary)]
    for condition in conditions + _left_out(data):
        if isinstance(condition, Dirichlet):
            boundary.append(Dirichlet(y, condition.on))
            continue
        alpha = 0
        if isinstance(condition, Robin):
            wall = data.region(condition.on, "boundary", on_boundary=True)
            alpha = _polynomial(data.piece(condition.coefficient, "boundary", wall).value)
            condition = replace(condition, coefficient=alpha, ambient=None)
        boundary.append(replace(condition, value=-dot(q, n) + alpha * y - on_facets))
        targets.append(BoundaryTarget(y - dot(p - beta * z, n) + alpha * z, condition.on))

    problem = replace(
        outline,
        target=targets,
        diffusion=kappa,
        velocity=beta,
        reaction=sigma,
        source=div(q) + dot(beta, grad(y)) + sigma * y - in_cells,
        boundary=boundary,
        control=replace(
            control.stated,
            lower=cost.lower,
            upper=cost.upper,
            sparsity=cost.sparsity,
            weight=cost.weight,
        ),
    )
    return Manufactured(problem, y, z, u, q, p)


def _polynomial(value: Expr) -> Expr:
    """A datum with each callable replaced by its interpolant, so values and derivatives agree."""
    callables = [f for f in extract_coefficients(value) if isinstance(f, Pointwise)]
    return substituted(value, {function: function.copy() for function in callables})


def _exact(data: ResolvedProblem, value: Any, name: str) -> Expr:
    if callable(value) and not isinstance(value, Expr):
        raise InputError(f"The exact {name} must be a UFL expression, to be differentiated.")
    return data.data.convert(value, Role(name, data.everywhere))


def _left_out(data: ResolvedProblem) -> list[Neumann]:
    """A condition for the facets that the list of conditions leaves out, if there are any."""
    grid = data.domain.grid
    rest = grid.on_boundary.copy()
    for piece in data.boundary.dirichlet + data.boundary.fluxes:
        rest &= ~piece.region.mask
    return [Neumann(on=Facets(rest))] if anywhere(grid.comm, rest) else []


def _check_adjoint_vanishes(data: ResolvedProblem, z: Expr) -> None:
    grid = data.domain.grid
    measures, one = Measures(grid, 4), data.number(1)
    fixed = measures.over(Region(data.boundary.fixed, on_boundary=True))
    terms = [[(value, measure)] for measure in (fixed, measures.dx) for value in (z**2, one)]
    on_facets, area, inside, volume = Integrals(grid, terms)()
    if on_facets * volume > VANISHING**2 * inside * area:
        raise InputError(
            "The exact adjoint must vanish on the Dirichlet facets, but its root mean square "
            f"there is {np.sqrt(on_facets / area):.2g}. Multiply it by a factor that does."
        )


def paper_example(number: int, n: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Manufactured:
    """The paper's example 1, 2 or 3 on n^d squares or cubes. Solve it with ``tau=1``."""
    if number not in (1, 2, 3):
        raise InputError(f"The paper has the examples 1, 2 and 3, not {number!r}.")
    if not isinstance(n, Integral) or n < 1:
        raise InputError(f"n, the number of cells along an edge, must be at least 1, not {n!r}.")
    if number == 3:
        msh = mesh.create_unit_cube(comm, n, n, n, ghost_mode=mesh.GhostMode.none)
    else:
        msh = mesh.create_unit_square(comm, n, n, ghost_mode=mesh.GhostMode.none)
    x = ufl.SpatialCoordinate(msh)
    sines = [ufl.sin(ufl.pi * coordinate) for coordinate in x]
    velocity = {1: (1, 1), 2: (x[1], x[0]), 3: (1, 1, 1)}[number]
    return manufacture(msh, state=sines[0], adjoint=ufl.product(sines), gamma=1, velocity=velocity)

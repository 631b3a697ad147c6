"""Whether the steady state equation has one solution."""

import numpy as np
from dolfinx import fem

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.bodies import joined_to
from hdg_ocp.mesh.point_values import sample
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation, flow_and_diffusion
from hdg_ocp.problem.parts import Piece
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.scales import greatest
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.runtime.arrays import Mask
from hdg_ocp.runtime.parallel import anywhere, lowest

# Through a wall, a computed flow leaks less than this share of its speed.
LEAKAGE = 0.1
HARMLESS_PECLET = 5


def check_anchored(problem: ResolvedProblem, free: list[Region], observed: list[Region]) -> None:
    """Refuse a connected part of the mesh in which nothing fixes the level of the state.

    Args:
        problem: The problem.
        free: The regions of the controls that can make up any net source.
        observed: The regions of the targets that see the level. With such a control, they fix it.
    """
    grid, boundary = problem.grid, problem.boundary
    if not anywhere(grid.comm, grid.on_boundary & ~boundary.has_value):
        return
    anchors = boundary.has_value[grid.cell_facets].any(axis=1)
    for sink in [Piece(problem.everywhere, problem.reaction), *boundary.robin]:
        anchors |= _where_not_zero(problem, sink)
    for load in [Piece(problem.everywhere, problem.source), *boundary.fluxes]:
        if holds_state(load.value):
            anchors |= load.region.cells(grid)
    floats = ~joined_to(grid, anchors)
    if not anywhere(grid.comm, floats):
        return
    steered = np.ones(grid.num_cells, dtype=bool)
    for regions in (free, observed):
        cells = [region.cells(grid) for region in regions]
        steered &= joined_to(grid, np.any([*cells, np.zeros_like(floats)], axis=0))
    places = grid.midpoints(grid.tdim, np.flatnonzero(floats & ~steered))
    if place := lowest(grid.comm, places[:, 0], places)[1]:
        where, cure = "", "Add one of the three"
        if anywhere(grid.comm, anchors):
            where = f" in the separate part of the mesh that holds {place}"
            cure += ", or join the parts"
        raise InputError(
            f"With no Dirichlet or Robin condition and no reaction{where}, the state equation "
            "fixes the state only up to a constant, and has no solution for most controls. "
            f"{cure}. Only an optimal control field without bounds and sparsity needs none, if "
            "it acts and is observed there.",
            argument="boundary",
        )


def open_inlets(problem: ResolvedProblem) -> list[str]:
    """A warning if the flow enters where nothing gives the state a value.

    The state can then grow like exp(Peclet number), unless a reaction holds it.
    """
    grid, length, velocity = problem.grid, float(problem.length.value), problem.velocity
    is_open = grid.on_boundary & ~problem.boundary.has_value & ~problem.axis
    laws = [piece for piece in problem.boundary.fluxes if holds_state(piece.value)]
    for piece in [*problem.boundary.robin, *laws]:
        is_open &= ~piece.region.mask
    for region in problem.boundary.control_regions.values():
        is_open &= ~region.mask
    is_still = isinstance(velocity, fem.Constant) and not velocity.value.any()
    if is_still or not anywhere(grid.comm, is_open):
        return []
    if anywhere(grid.comm, _where_not_zero(problem, Piece(problem.everywhere, problem.reaction))):
        return []
    sides = grid.all_sides()
    sides = sides[Region(is_open, on_boundary=True).cells(grid)[sides[:, 0]]]
    flow, diffusion = flow_and_diffusion(problem, sides)
    facets = grid.cell_facets[sides[:, 0], sides[:, 1]]
    enters = is_open[facets] & (flow < -LEAKAGE * greatest(problem, velocity))
    places = grid.midpoints(grid.tdim - 1, facets[enters])
    with np.errstate(divide="ignore"):  # A diffusion may vanish on a wall.
        least, place = lowest(grid.comm, flow[enters] * length / diffusion[enters], places)
    warning = (
        f"The flow enters at {place}, where no Dirichlet or Robin condition holds. So the "
        "state equation is nearly singular, and its solution may be huge. Give each inlet "
        "such a condition, or check the velocity's sign."
    )
    return [warning] if least < -HARMLESS_PECLET else []


def _where_not_zero(equation: Equation, piece: Piece) -> Mask:
    """The cells in which, or on whose facets, a datum does not vanish for all states."""
    grid, region = equation.grid, piece.region
    if holds_state(piece.value):
        return region.cells(grid)
    values = sample(grid, piece.value, region)[0]
    return region.subset((values != 0).any(axis=1)).cells(grid)

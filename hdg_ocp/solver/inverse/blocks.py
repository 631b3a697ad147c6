"""The unknowns of each control and parameter, with their price and their bounds.

A block has *local values*: a parameter's number, or a control's values by time and point. A
parameter field and a smooth control have Bernstein coefficients by entity, so that their bounds
hold everywhere. Where they are continuous, those of neighbouring entities are one unknown.
"""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
from scipy import sparse

from hdg_ocp.condensation.bernstein import bernstein_at_nodes
from hdg_ocp.condensation.broken import shared_space
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.linalg.shared_unknowns import compact_numbers
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.parameter_terms import FieldTerm, NumberTerm, nodal_bounds
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.histories import HistoryStore
from hdg_ocp.scheme.controls import Control, FieldControl, ShapeControl
from hdg_ocp.scheme.in_time import SteadyStep, Steps
from hdg_ocp.scheme.prices import FieldPrice
from hdg_ocp.scheme.schedules import ScheduledControl


@dataclass
class Block:
    """One block. Its price is (v - centre).mass (v - centre) / 2 + v.stiffness v / 2.

    The matrices and the sparsity are this rank's share of a sum.

    Attributes:
        owner: The control, or the parameter's term.
        numbers: The unknown of each local value, by time, entity and node or point.
        owned: How many unknowns this rank owns.
        mass, stiffness: Sparse matrices on the flat values. The second ignores a constant.
        lower, upper, centre, sparsity: They broadcast to the shape of the values.
        to_nodes: For a polynomial, the matrix that gives its nodal values.
        to_points: For a smooth control, its nodal basis at the points.
    """

    owner: Any
    numbers: Indices
    owned: int
    mass: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    stiffness: Any = None
    centre: Any = 0.0
    sparsity: Any = 0.0
    to_nodes: Array | None = None
    to_points: Array | None = None

    def flat(self, datum: Any) -> Array:
        """A datum with an entry for each local value."""
        return np.broadcast_to(datum, self.numbers.shape).astype(np.float64).ravel()

    def hessian(self) -> Any:
        """That of the price."""
        return self.mass if self.stiffness is None else self.mass + self.stiffness

    def price(self, values: Array, centre: Any) -> tuple[float, Array]:
        """The price of some flat values about a centre, and its gradient."""
        deviation = values - self.flat(centre)
        gradient = self.mass @ deviation
        price = deviation @ gradient / 2
        if self.stiffness is not None and values.size:
            variation = values - values.mean()  # A large constant would only add rounding.
            bending = self.stiffness @ variation
            price, gradient = price + variation @ bending / 2, gradient + bending
        return float(price), gradient

    def coefficients(self, nodal: Any) -> Any:
        """The local values for some nodal values. A constant, or infinity, stays as it is."""
        if self.to_nodes is None or np.ndim(nodal) == 0:
            return nodal
        with np.errstate(invalid="ignore"):
            found = nodal[..., :1] + (nodal - nodal[..., :1]) @ np.linalg.inv(self.to_nodes).T
        return np.where(np.isfinite(found), found, nodal)

    def inputs(self, values: Array) -> Array:
        """What the equation takes, by time and entity: values at the nodes or at the points."""
        values = values.reshape(self.numbers.shape)
        if self.to_nodes is None:
            return values
        # The clipping only takes back rounding.
        ends = values.min(axis=2, keepdims=True), values.max(axis=2, keepdims=True)
        nodal = np.clip(values @ self.to_nodes.T, *ends)
        return nodal if self.to_points is None else nodal @ self.to_points.T

    def from_inputs(self, gradient: Array) -> Array:
        """The transpose of ``inputs``."""
        for matrix in (self.to_points, self.to_nodes):
            gradient = gradient if matrix is None else gradient @ matrix
        return gradient.ravel()


def parameter_block(term: NumberTerm | FieldTerm, measures: Measures) -> Block:
    """The block of a parameter or of a parameter field."""
    lower, upper = term.bounds()
    if isinstance(term, FieldTerm):
        price, is_smooth = FieldPrice.of(term, measures), term.smoothing is not None
        block = _polynomial_block(term, price, term.degree, is_smooth, sparse.eye_array(1))
        block.lower, block.upper, block.centre = map(
            block.coefficients, (lower, upper, term.centre)
        )
        block.numbers = block.numbers[None]
        return block
    is_first = measures.grid.comm.rank == 0
    mass = sparse.csr_array([[is_first * term.equation.gamma.value * term.stated.weight]])
    return Block(
        term, np.zeros((1, 1, 1), int), int(is_first), mass, lower, upper, centre=term.centre
    )


def _polynomial_block(
    owner: Any, price: FieldPrice, degree: int, is_smooth: bool, in_time: Any
) -> Block:
    """A block of Bernstein coefficients, without bounds and with the numbers of one time."""
    grid, region = getattr(owner, "term", owner).equation.grid, owner.region
    to_nodes = bernstein_at_nodes(region.reference_cell(grid), degree)
    mass, stiffness = (
        sparse.kron(in_time, _by_entity(to_nodes.T @ each @ to_nodes), "csr")
        for each in (price.mass, price.stiffness)
    )
    if is_smooth:
        return Block(
            owner,
            *_continuous_numbers(grid, region, degree),
            mass,
            stiffness=stiffness,
            to_nodes=to_nodes,
        )
    return Block(owner, *_broken_numbers(grid, region, len(to_nodes)), mass, to_nodes=to_nodes)


def control_block(control: Control, steps: Steps, store: HistoryStore) -> Block:
    """The block of a control, with a row of values for each time, or one if it is steady."""
    schedule = None if isinstance(steps, SteadyStep) else ScheduledControl(control, steps, store)
    rows = 1 if schedule is None else len(steps.times)
    if isinstance(control, FieldControl) and control.price is not None:
        block = _smooth_block(control, control.price, schedule, steps.times[:rows])
    else:
        block = _pointwise_block(control, schedule)
    if isinstance(control, ShapeControl) and schedule is not None:
        changes = sparse.kron(_differences(rows), sparse.eye_array(control.rule.size))
        prices = control.share * control.rate_prices(steps.times).ravel()
        block.stiffness = changes.T @ sparse.diags_array(prices) @ changes
    block.numbers = block.numbers * rows + np.arange(rows)[:, None, None]
    block.owned *= rows
    return block


def _differences(rows: int) -> Any:
    return sparse.eye_array(rows - 1, rows, k=1) - sparse.eye_array(rows - 1, rows)


def _pointwise_block(control: Control, schedule: ScheduledControl | None) -> Block:
    """The block of amplitudes, or of a field's point values, with the numbers of one time."""
    grid, shape = control.term.equation.grid, control.rule.weights.shape
    numbers: Indices
    if isinstance(control, ShapeControl):
        numbers, owned = np.arange(shape[0])[:, None], int(control.share) * shape[0]
    else:
        numbers, owned = _broken_numbers(grid, control.region, shape[1])
    weights = control.share * control.rule.weights
    if schedule is None:
        tikhonov, lower, upper, sparsity = control.prox(0).completed()
        mass = sparse.diags_array((weights * tikhonov).ravel())
    else:
        chains = schedule.chains(slice(0, weights.size))
        rows, sparsity = chains.shape[0], 0 if chains.sparsity is None else chains.sparsity
        diagonal, lower, upper, sparsity = (
            np.broadcast_to(datum, chains.shape).reshape(rows, *shape)
            for datum in (chains.diagonal, chains.lower, chains.upper, sparsity)
        )
        mass = _in_time(diagonal * weights, chains.coupling * weights.ravel())
    return Block(control, numbers, owned, mass, lower, upper, sparsity=weights * sparsity)


def _smooth_block(
    control: FieldControl, price: FieldPrice, schedule: ScheduledControl | None, times: Array
) -> Block:
    """The block of a continuous control, with the numbers of one time."""
    term, degree, in_time = control.term, max(control.degree, 1), sparse.eye_array(1)
    if schedule is not None:
        chains = schedule.unit_chains(1)
        in_time = _in_time(chains.diagonal, chains.coupling)
    block = _polynomial_block(control, price, degree, True, in_time)
    stated, bounds = {"lower": term.cost.lower, "upper": term.cost.upper}, []
    for t in times[: None if (changing := varying(*stated.values())) else 1]:
        follow(changing, t)
        each = map(block.coefficients, nodal_bounds(term, stated, degree))
        bounds.append([np.broadcast_to(bound, block.numbers.shape) for bound in each])
    acts = True if schedule is None else schedule.durations[:, None, None] > 0
    block.lower, block.upper = (np.where(acts, own, 0) for own in np.swapaxes(bounds, 0, 1))
    block.to_points = price.rule.basis
    return block


def _in_time(diagonal: Array, coupling: Array) -> Any:
    """The matrix that couples each value with the same one at the times before and after."""
    if not (width := diagonal[0].size):
        return sparse.csr_array((0, 0))
    beside = np.broadcast_to(coupling, (len(diagonal) - 1, width)).ravel()
    return sparse.diags_array(
        [beside, diagonal.ravel(), beside], offsets=[-width, 0, width], format="csr"
    )


def _by_entity(matrices: Array) -> Any:
    """The block diagonal matrix of a small one for each entity."""
    count, size = matrices.shape[:2]
    blocks = matrices, np.arange(count), np.arange(count + 1)
    return sparse.bsr_array(blocks, shape=(count * size, count * size)).tocsr()


def _broken_numbers(grid: Grid, region: Region, width: int) -> tuple[Indices, int]:
    """The numbers of some values of each entity of a region, and how many this rank owns."""
    entities, owned = compact_numbers(
        grid.mesh.topology.index_map(region.dim(grid)), region.entities
    )
    return entities[:, None] * width + np.arange(width), owned * width


def _continuous_numbers(grid: Grid, region: Region, degree: int) -> tuple[Indices, int]:
    """The same for the nodes of a continuous Lagrange function on the region."""
    element = basix.ufl.element("Lagrange", region.reference_cell(grid), degree)
    dofmap = shared_space(region.mesh(grid), element).dofmap
    return compact_numbers(dofmap.index_map, dofmap.list[region.rows(grid)])

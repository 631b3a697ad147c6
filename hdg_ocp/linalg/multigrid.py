"""The two-level method: block ILU on the facets, around a correction in continuous P1.

State and adjoint stay coupled on both levels, so the method does not mind how small gamma is.
"""

import basix.ufl
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.condensation.spaces import Spaces
from hdg_ocp.linalg.layout import BlockLayout
from hdg_ocp.linalg.methods import GAMG, KRYLOV, MUMPS, SMOOTHER, Method, prefixed
from hdg_ocp.linalg.options import Options
from hdg_ocp.linalg.smoother import Smoother
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import sum_shared

# The coarse problem is factorised up to this many unknowns. Where convection dominates, GAMG needs
# an upwinded operator, which costs iterations; so the limit is higher then, by dimension.
COARSE_DIRECT_LIMIT = 3000
CONVECTIVE_DIRECT_LIMIT = {2: 1_000_000, 3: 80_000}

# Without a `pc_type`, so that a level keeps the one that `attach` gives it.
SWEEP: Options = {name: value for name, value in SMOOTHER.items() if name != "pc_type"}
# On closed streamlines a plain sweep amplifies some errors, and GMRES prevents that.
CONVECTIVE_SWEEPS: Options = {**SWEEP, "ksp_type": "gmres", "ksp_max_it": 3, "ksp_pc_side": "right"}


class Multigrid(Method):
    """The coarse space, and its Galerkin operator, which is summed cell by cell.

    Args:
        spaces: The spaces of the unknowns.
        layout: The rows of the trace system.
        is_convective: Whether convection dominates in any cell.
    """

    name = "multigrid"

    def __init__(self, spaces: Spaces, layout: BlockLayout, is_convective: bool) -> None:
        super().__init__()
        self._grid = grid = spaces.grid
        self._equations = spaces.equations
        self._cell_vertices = grid.connectivity(grid.tdim, 0)[: grid.num_cells]
        self._facet_vertices = grid.connectivity(grid.tdim - 1, 0)
        # The P1 basis of a facet at the nodes of its traces.
        linear = basix.ufl.element("Lagrange", grid.facet_type, 1)
        self._basis = linear.tabulate(0, nodes(grid.facet_type, spaces.degree))[0].round(14)

        # At degree 0, the traces of a quadrilateral or hexahedron miss the hourglass modes of Q1.
        self._hourglass = None
        if spaces.degree == 0 and self._cell_vertices.shape[1] > grid.tdim + 1:
            facets = basix.topology(grid.cell_type)[grid.tdim - 1]
            identity = np.eye(self._cell_vertices.shape[1])
            means = identity[facets].mean(axis=1)
            self._hourglass = identity - np.linalg.pinv(means) @ means

        vertex_map = grid.mesh.topology.index_map(0)
        fixed = np.zeros(vertex_map.size_local + vertex_map.num_ghosts)
        fixed[self._facet_vertices[layout.fixed]] = 1
        fixed = sum_shared(vertex_map, fixed) > 0
        self._layout = BlockLayout(grid.comm, vertex_map, spaces.equations, fixed)
        self._matrix = self._layout.create_matrix(self._cell_vertices)
        self._prolongation = self._create_prolongation(layout)
        self._smoother = Smoother(grid, layout)
        limit = CONVECTIVE_DIRECT_LIMIT[grid.tdim] if is_convective else COARSE_DIRECT_LIMIT
        self._is_convective, self._is_small = is_convective, self._layout.sizes[1] <= limit

    def _create_prolongation(self, fine: BlockLayout) -> PETSc.Mat:
        count = self._equations
        vertices = self._layout.rows[self._facet_vertices[fine.order]]
        # Axes: facet, node, equation, and the facet's vertices on which the node depends.
        width = np.count_nonzero(self._basis, axis=1).max()
        support = np.argsort(self._basis == 0, axis=1, kind="stable")[:, :width]
        weights = np.take_along_axis(self._basis, support, axis=1)[:, None, :]
        columns = vertices[:, support][:, :, None, :] * count
        columns = columns + np.arange(count, dtype=PETSc.IntType)[:, None]
        present = (columns >= 0) & (weights != 0)
        starts = np.zeros(fine.sizes[0] + 1, dtype=PETSc.IntType)
        np.cumsum(present.sum(axis=-1, dtype=PETSc.IntType), out=starts[1:])
        csr = (starts, columns[present], np.broadcast_to(weights, present.shape)[present])
        return PETSc.Mat().createAIJ((fine.sizes, self._layout.sizes), csr=csr, comm=fine.comm)

    def options(self) -> Options:
        """The defaults for the present matrix."""
        return {
            **KRYLOV,
            "pc_type": "mg",
            "pc_mg_levels": 2,
            "pc_mg_galerkin": "none",
            **prefixed("mg_levels_", CONVECTIVE_SWEEPS if self._is_convective else SWEEP),
            **prefixed("mg_coarse_", MUMPS if self._is_small else GAMG),
        }

    def begin(self) -> None:
        """A new matrix is about to be assembled."""
        if self._matrix.assembled:
            self._matrix.zeroEntries()
        self._smoother.begin()

    def add(self, cells: NDArray[np.int32], matrices: Array) -> None:
        """Add the cells' parts of P^T A P."""
        self._smoother.add(cells, matrices)
        vertices, count = self._cell_vertices[cells], self._equations
        facet_vertices = self._facet_vertices[self._grid.cell_facets[cells]]
        matches = facet_vertices[..., None] == vertices[:, None, None, :]
        scalar = (self._basis @ matches).reshape(len(cells), -1, vertices.shape[1])
        prolongation = np.zeros((len(cells), matrices.shape[1], vertices.shape[1] * count))
        for equation in range(count):
            prolongation[:, equation::count, equation::count] = scalar
        coarse = prolongation.swapaxes(1, 2) @ matrices @ prolongation
        for equation in range(count):
            own = coarse[:, equation::count, equation::count]
            if self._hourglass is not None:
                own += np.einsum("cii,jk->cjk", np.abs(own), self._hourglass) / own.shape[1]
            if self._is_convective and not self._is_small:
                _upwind(own)
        self._layout.add(self._matrix, vertices, coarse)

    def finish(self) -> None:
        """The matrix is assembled."""
        self._layout.finish(self._matrix)
        self._is_factorised = self._smoother.factorise()

    def attach(self, ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
        """Give a ``KSP``, whose options are read, its operators."""
        pc = ksp.getPC()
        if pc.getType() != "mg" or pc.getMGLevels() != 2:
            super().attach(ksp, matrix)
            return
        ksp.setOperators(matrix)
        self.owned.append(self._matrix.convert("aij", PETSc.Mat()))
        pc.setMGInterpolation(1, self._prolongation)
        pc.getMGCoarseSolve().setOperators(self.owned[-1])
        sweep = pc.getMGSmoother(1)
        if "mg_levels_pc_type" in PETSc.Options():
            super().attach(sweep, matrix)
        elif self._is_factorised:
            sweep.getPC().setType("python")
            sweep.getPC().setPythonContext(self._smoother)
        else:  # After a singular block, PETSc's own ILU takes over, and reports it.
            sweep.getPC().setType("bjacobi")

    def destroy(self) -> None:
        """Destroy everything."""
        super().destroy()
        self._matrix.destroy()
        self._prolongation.destroy()
        self._smoother.close()


def _upwind(matrices: Array) -> None:
    """Add as much diffusion between each two vertices as there is convection between them."""
    added = np.abs(matrices - matrices.swapaxes(1, 2)) / 2
    diagonal = np.arange(matrices.shape[1])
    matrices -= added
    matrices[:, diagonal, diagonal] += added.sum(axis=2)

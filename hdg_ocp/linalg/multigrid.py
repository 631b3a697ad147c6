"""Two-level multigrid for the traces: a coarse correction in continuous P1, then smoothing.

    x = P inv(P^T A P) P^T b,    then a few sweeps of    x <- x + S (b - A x)

P is the prolongation (``coarse.py``), and S is restricted additive Schwarz with incomplete LU
(``smoother.py``). The cycle preconditions a flexible Krylov method. For P1 as the coarse space of
HDG, see Cockburn, Dubois, Gopalakrishnan and Tan, IMA J. Numer. Anal. 34 (2014).

The equations stay coupled on both levels, so the method does not mind how strong that coupling is.
It starts with the cheapest cycle, and takes a stronger one when that converges slowly.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from hdg_ocp.condensation.layout import Layout
from hdg_ocp.linalg.algebraic import set_up_gamg
from hdg_ocp.linalg.coarse import CoarseSpace
from hdg_ocp.linalg.gathered import GatheredLU
from hdg_ocp.linalg.hints import Hints
from hdg_ocp.linalg.methods import GAMG, KRYLOV, MUMPS, SMOOTHER, Method, StagnationTest, prefixed
from hdg_ocp.linalg.native import library_for
from hdg_ocp.linalg.numbering import BlockNumbering
from hdg_ocp.linalg.options import Options, add_defaults
from hdg_ocp.linalg.ordering import front_order
from hdg_ocp.linalg.smoother import Smoother
from hdg_ocp.linalg.subdomain import Product, Subdomain, widened
from hdg_ocp.runtime.arrays import Array

# The coarse problem is factorised up to this many unknowns, by dimension.
SMALL = {2: 3000, 3: 3000}
AFFORDABLE = {2: 1_000_000, 3: 80_000}

# From this many unknowns on, the cheap cycle restarts often, which it hardly minds. Its Krylov
# vectors would otherwise take as much memory as the matrix. GCR is FGMRES with fewer spare ones.
LARGE = 1_000_000
SHORT: Options = {"ksp_type": "gcr", "ksp_gcr_restart": 4}
# The short restarts are left out if the user has chosen any of these options.
STEERING = ("ksp_type", "ksp_gmres", "pc_type", "mg_levels_pc_type")

NOTHING: Options = {"ksp_type": "preonly", "pc_type": "none"}
TWO_SWEEPS: Options = {**SMOOTHER, "ksp_max_it": 2}
# A plain sweep can amplify some errors, and GMRES prevents that.
SAFE_SWEEPS: Options = {**SMOOTHER, "ksp_type": "fgmres", "ksp_max_it": 3}
ROUGH_GAMG: Options = {**GAMG, "ksp_type": "fgmres", "ksp_max_it": 10, "ksp_rtol": 0.1}
ACCURATE_GAMG: Options = {**ROUGH_GAMG, "ksp_rtol": 0.01}


@dataclass(frozen=True)
class Strength:
    """The parameters of a two-level cycle.

    Attributes:
        fill: About how many blocks ILU may add for each of the matrix's; 0 gives ILU(0).
        overlap: The layers of facets by which the ranks' smoothers overlap, by dimension.
        sweeps: The options of the smoothing.
        is_robust: Whether the coarse space is split at jumps, and the smoother reorders the rows.
        factorised: Up to which size the coarse problem is factorised.
        coarse: The options of the coarse solver above that size.
        stagnation_test: When to give this cycle up for a stronger one.
    """

    fill: float
    overlap: dict[int, int]
    sweeps: Options
    is_robust: bool
    factorised: dict[int, int]
    coarse: Options
    stagnation_test: StagnationTest


CHEAP = Strength(0, {2: 1, 3: 1}, TWO_SWEEPS, False, SMALL, ROUGH_GAMG, ((5, 80), (8, 10)))
CONVECTIVE = replace(CHEAP, fill=1, coarse=ACCURATE_GAMG, stagnation_test=((5, 80), (8, 12)))
STRONG = Strength(2, {2: 12, 3: 4}, SAFE_SWEEPS, True, AFFORDABLE, ACCURATE_GAMG, ((8, 16),))
STRONGEST = replace(
    STRONG,
    fill=9,
    overlap={2: 24, 3: 9},
    sweeps={**SAFE_SWEEPS, "ksp_max_it": 6},
    stagnation_test=(),
)
# An anisotropic diffusion couples facets that are far apart.
ANISOTROPIC = replace(
    STRONGEST, fill=4, overlap={2: 24, 3: 6}, stagnation_test=STRONG.stagnation_test
)


class Multigrid(Method):
    """The two-level preconditioner, which builds a ``Cycle`` for each matrix.

    Args:
        layout: The unknowns.
        numbering: The rows of the trace system.
        hints: The properties of the equation, which choose the cycles.
        cell_sizes: The trace of each cell's matrix, which the caller keeps up to date.
        chosen: The user's PETSc options.
    """

    name = "multigrid"

    def __init__(
        self,
        layout: Layout,
        numbering: BlockNumbering,
        hints: Hints,
        cell_sizes: Array,
        chosen: Options,
    ) -> None:
        super().__init__()
        self._layout, self._numbering, self._hints = layout, numbering, hints
        self._cell_sizes = cell_sizes
        self._is_steered = any(name.startswith(STEERING) for name in chosen)
        self._coarse_type = chosen.get("mg_coarse_pc_type")
        self._is_convective, self._has_own_cycle = hints.outflow is not None, False
        first = CONVECTIVE if self._is_convective else CHEAP
        self._cycles = [first, ANISOTROPIC if hints.is_anisotropic else STRONG, STRONGEST]

    @property
    def stagnation_test(self) -> StagnationTest:
        """The test for when to ``strengthen``; empty if the user chose the ``PC`` or smoother."""
        return self._cycles[0].stagnation_test if self._has_own_cycle else ()

    def strengthen(self) -> None:
        """Take the next cycle, for this matrix and those that follow."""
        del self._cycles[0]

    def options(self) -> Options:
        """The default PETSc options of the outer Krylov method, for the present cycle."""
        strength = self._cycles[0]
        # Jumps make the Krylov vectors nearly parallel, so that they lose their orthogonality.
        refinement = "refine_ifneeded" if strength.is_robust else "refine_never"
        options = {**KRYLOV, "pc_type": "mg", "ksp_gmres_cgs_refinement_type": refinement}
        is_short = strength is CHEAP and self._numbering.sizes[1] >= LARGE and not self._is_steered
        return options | SHORT if is_short else options

    def attach(self, ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
        """Give a ``KSP``, which has read its options, the matrix and a ``Cycle`` for it."""
        pc, strength = ksp.getPC(), self._cycles[0]
        self._has_own_cycle = pc.getType() == "mg" and "mg_levels_pc_type" not in PETSc.Options()
        if pc.getType() != "mg":
            super().attach(ksp, matrix)
            return
        subdomain, constrained = Subdomain(matrix), self._hints.constrained
        cuts = self._hints.cuts
        sizes = self._cell_sizes if strength.is_robust or cuts is not None else None
        space = CoarseSpace(self._layout, self._numbering, subdomain, constrained, sizes, cuts)
        product = Product(library_for(self._layout), subdomain)
        operator = PETSc.Mat().createPython(matrix.getSizes(), product, comm=matrix.getComm())
        self.owned += [space, operator]
        coarse = self._coarse_solver(space.matrix, strength)
        ksp.setOperators(operator, matrix)
        pc.setType("python")
        pc.setPythonContext(Cycle(space, coarse, self._sweeps(operator, subdomain, strength)))

    def _inner(self, prefix: str, defaults: Options) -> PETSc.KSP:
        self.owned.append(ksp := PETSc.KSP().create(self._numbering.comm))
        add_defaults(prefixed(prefix, defaults))
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()
        return ksp

    def _sweeps(self, operator: PETSc.Mat, subdomain: Subdomain, strength: Strength) -> PETSc.KSP:
        ksp = self._inner("mg_levels_", {**strength.sweeps, "ksp_convergence_test": "skip"})
        ksp.setInitialGuessNonzero(True)
        if not self._has_own_cycle:
            super().attach(ksp, subdomain.matrix)
            return ksp
        equations = self._layout.trace_components
        if (layers := strength.overlap[self._layout.grid.tdim]) > 1:
            subdomain = widened(subdomain, equations, layers)
        order = self._order(subdomain) if strength.is_robust else None
        smoother = Smoother(library_for(self._layout), subdomain, strength.fill, order)
        ksp.setOperators(operator, subdomain.matrix)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(smoother)
        return ksp

    def _order(self, subdomain: Subdomain) -> NDArray[np.intp]:
        order = np.arange(len(subdomain.numbers))  # With convection, the rows follow the flow.
        if not self._is_convective:
            order = front_order(
                subdomain, self._layout.trace_components, self._hints.is_anisotropic
            )
        if self._hints.constrained is None:
            return order
        # A constrained facet's pivot has a huge inverse, which would amplify earlier rows' errors.
        is_later = subdomain.extend(~self._hints.constrained[self._numbering.order, None])[:, 0]
        return order[np.argsort(is_later[order], kind="stable")]

    def _coarse_solver(self, matrix: PETSc.Mat, strength: Strength) -> PETSc.KSP:
        is_small = matrix.getSize()[0] <= strength.factorised[self._layout.grid.tdim]
        options = MUMPS if is_small or self._coarse_type == "lu" else strength.coarse
        # MUMPS refuses an empty matrix, which a mesh without inner vertices gives.
        ksp = self._inner("mg_coarse_", options if matrix.getSize()[0] else NOTHING)
        if ksp.getPC().getType() == "gamg":
            set_up_gamg(ksp, matrix, self._layout.trace_components, self._is_convective)
            return ksp
        ksp.setOperators(matrix)
        pc = ksp.getPC()
        if pc.getType() == "lu" and self._coarse_type is None and self._numbering.comm.size > 1:
            pc.setType("python")
            pc.setPythonContext(GatheredLU(matrix, ksp.getOptionsPrefix()))
        ksp.setUp()
        return ksp


class Cycle:
    """Solve in the coarse space, and smooth the result; the context of a ``PC``.

    PETSc's ``PCMG`` would do, but crashes when it is destroyed after an interrupted cycle.
    """

    def __init__(self, space: CoarseSpace, coarse: PETSc.KSP, sweeps: PETSc.KSP) -> None:
        self._space, self.coarse, self._sweeps = space, coarse, sweeps

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Apply one cycle to a load, from a zero guess."""
        self._space.correct(self.coarse, load, solution)
        self._sweeps.solve(load, solution)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the coarse solver and the smoother, for -ksp_view."""
        self.coarse.view(viewer)
        self._sweeps.view(viewer)

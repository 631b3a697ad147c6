"""Optimal control of convection-diffusion equations by HDG, on FEniCSx."""

# First, because it loads MPI before DOLFINx and says what is missing.
from hdg_ocp import stack  # noqa: F401

# isort: split
from hdg_ocp.conditions import (
    BoundaryTarget,
    Dirichlet,
    DistributedControl,
    FluxControl,
    Neumann,
    Robin,
    Target,
)
from hdg_ocp.diagnostics import TaylorTest, adjoint_defect, taylor_test
from hdg_ocp.domain import Domain, Group
from hdg_ocp.errors import (
    ConvergenceError,
    HDGError,
    InputError,
    InstallationError,
    StabilisationWarning,
)
from hdg_ocp.evaluation import l2_norm
from hdg_ocp.forms import HDGForms
from hdg_ocp.manufactured import Manufactured, manufacture, paper_example
from hdg_ocp.mesh_files import read_mesh
from hdg_ocp.output import plot, plot_convergence, plot_trade_off, write
from hdg_ocp.postprocessing import Postprocessed, postprocess
from hdg_ocp.problem import ControlProblem
from hdg_ocp.solution import Report, Solution, StateSolution
from hdg_ocp.solver import Solver, solve, solve_state, sweep
from hdg_ocp.spaces import Fields
from hdg_ocp.version import __version__

__all__ = [
    "BoundaryTarget",
    "ControlProblem",
    "ConvergenceError",
    "Dirichlet",
    "DistributedControl",
    "Domain",
    "Fields",
    "FluxControl",
    "Group",
    "HDGError",
    "HDGForms",
    "InputError",
    "InstallationError",
    "Manufactured",
    "Neumann",
    "Postprocessed",
    "Report",
    "Robin",
    "Solution",
    "Solver",
    "StabilisationWarning",
    "StateSolution",
    "Target",
    "TaylorTest",
    "__version__",
    "adjoint_defect",
    "l2_norm",
    "manufacture",
    "paper_example",
    "plot",
    "plot_convergence",
    "plot_trade_off",
    "postprocess",
    "read_mesh",
    "solve",
    "solve_state",
    "sweep",
    "taylor_test",
    "write",
]

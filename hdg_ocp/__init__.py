"""Optimal control of convection-diffusion equations by HDG, on FEniCSx."""

# First, because it loads MPI before DOLFINx and says what is missing.
from hdg_ocp.runtime import stack  # noqa: F401

# isort: split
from hdg_ocp import output  # noqa: F401
from hdg_ocp.accuracy.adaptation import adapt
from hdg_ocp.accuracy.estimation import Estimate, estimate
from hdg_ocp.errors import (
    AccuracyWarning,
    ConvergenceError,
    HDGError,
    InputError,
    InstallationError,
    StabilisationWarning,
)
from hdg_ocp.forms import HDGForms
from hdg_ocp.io.meshes import read_field, read_mesh
from hdg_ocp.io.paraview.writing import write
from hdg_ocp.io.saved.saving import load, save
from hdg_ocp.io.series import read_series
from hdg_ocp.io.tables import read_table
from hdg_ocp.mesh.domain import Domain, Group
from hdg_ocp.mesh.integrals import l2_norm
from hdg_ocp.plotting import plot, plot_convergence, plot_history, plot_trade_off
from hdg_ocp.problem.conditions import Contact, Dirichlet, Neumann, Robin
from hdg_ocp.problem.constraints import Budget, IntegralBounds, StateBounds
from hdg_ocp.problem.controls import AnyControl, DirichletControl, DistributedControl, FluxControl
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.parameters import Parameter, ParameterField
from hdg_ocp.problem.state_symbol import state
from hdg_ocp.problem.statement import ControlProblem, TransientProblem
from hdg_ocp.problem.targets import (
    AnyTarget,
    BoundaryCost,
    BoundaryTarget,
    Cost,
    FieldTarget,
    FinalTarget,
    PointTarget,
    Target,
)
from hdg_ocp.problem.terms import Context
from hdg_ocp.problem.time_dependence import time
from hdg_ocp.runtime.parallel import end_all_ranks_on_exceptions as _end_all_ranks_on_exceptions
from hdg_ocp.solution.postprocessing import Postprocessed, postprocess
from hdg_ocp.solution.results import Level, Report, Solution, StateSolution
from hdg_ocp.solution.statistics import Statistics
from hdg_ocp.solution.trajectory import Samples, Trajectory
from hdg_ocp.solver.discrepancy import choose_gamma
from hdg_ocp.solver.interface import Solver, solve, solve_state, sweep
from hdg_ocp.solver.reduced_cost import ReducedCost
from hdg_ocp.verification.adjoint import TaylorTest, adjoint_defect, taylor_test
from hdg_ocp.verification.manufactured import Manufactured, manufacture, paper_example
from hdg_ocp.version import __version__

__all__ = [
    "AccuracyWarning",
    "AnyControl",
    "AnyTarget",
    "BoundaryCost",
    "BoundaryTarget",
    "Budget",
    "Contact",
    "Context",
    "ControlProblem",
    "ConvergenceError",
    "Cost",
    "Dirichlet",
    "DirichletControl",
    "DistributedControl",
    "Domain",
    "Estimate",
    "FieldTarget",
    "Fields",
    "FinalTarget",
    "FluxControl",
    "Group",
    "HDGError",
    "HDGForms",
    "InputError",
    "InstallationError",
    "IntegralBounds",
    "Level",
    "Manufactured",
    "Neumann",
    "Parameter",
    "ParameterField",
    "PointTarget",
    "Postprocessed",
    "ReducedCost",
    "Report",
    "Robin",
    "Samples",
    "Solution",
    "Solver",
    "StabilisationWarning",
    "StateBounds",
    "StateSolution",
    "Statistics",
    "Target",
    "TaylorTest",
    "Trajectory",
    "TransientProblem",
    "__version__",
    "adapt",
    "adjoint_defect",
    "choose_gamma",
    "estimate",
    "l2_norm",
    "load",
    "manufacture",
    "paper_example",
    "plot",
    "plot_convergence",
    "plot_history",
    "plot_trade_off",
    "postprocess",
    "read_field",
    "read_mesh",
    "read_series",
    "read_table",
    "save",
    "solve",
    "solve_state",
    "state",
    "sweep",
    "taylor_test",
    "time",
    "write",
]

_end_all_ranks_on_exceptions()

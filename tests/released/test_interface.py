"""The Python interface of the first release, e0c7b9d. Later ones may only add to it."""

import importlib
from inspect import Parameter, signature
from operator import attrgetter
from unittest.mock import ANY

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import hdg_ocp as hdg

# Solutions and forms are made by the solver alone, so their constructors are not public.
SIGNATURES = {
    "BoundaryTarget": lambda value, on=None: 0,
    "ControlProblem": lambda domain, *, target, gamma, diffusion=1, velocity=None, reaction=0,
        source=0, boundary=0, control=ANY: 0,
    "Dirichlet": lambda value=0, on=None: 0,
    "DistributedControl": lambda on=None, lower=None, upper=None, sparsity=0: 0,
    "Domain": lambda mesh, cell_tags=None, facet_tags=None, names=None: 0,
    "Domain.from_groups": lambda msh, groups: 0,
    "Domain.cells": lambda self, on, purpose="on": 0,
    "Domain.boundary_facets": lambda self, on, purpose="on": 0,
    "Fields": lambda flux, value, trace: 0,
    "FluxControl": lambda on=None, lower=None, upper=None, sparsity=0: 0,
    "Group": lambda dim, tag, name, entities: 0,
    "HDGForms.dx_on": lambda self, on: 0,
    "HDGForms.ds_on": lambda self, on: 0,
    "HDGForms.tau_1": lambda self: 0,
    "HDGForms.tau_2": lambda self: 0,
    "HDGForms.state": lambda self, fields, tests: 0,
    "HDGForms.adjoint": lambda self, fields, tests, state: 0,
    "Manufactured": lambda problem, state, adjoint, control, flux, adjoint_flux: 0,
    "Manufactured.errors": lambda self, solution: 0,
    "Neumann": lambda value=0, on=None: 0,
    "Report": lambda method, iterations, newton_steps, iterations_per_step, residual, cell_unknowns,
        trace_unknowns, seconds: 0,
    "Robin": lambda coefficient, value=0, on=None: 0,
    "Solver": lambda problem, *, degree=1, tau=None, tau_2=None, forms=hdg.HDGForms, method="auto",
        condense=True, rtol=1e-10, petsc_options=None, quadrature_degree=None: 0,
    "Solver.solve": lambda self: 0,
    "Solver.close": lambda self: 0,
    "Target": lambda value, on=None: 0,
    "TaylorTest": lambda steps, remainders, orders: 0,
    "adjoint_defect": lambda problem, *, degree=1, tau=None, tau_2=None, forms=hdg.HDGForms,
        quadrature_degree=None: 0,
    "l2_norm": lambda expression, *, quadrature_degree=None: 0,
    "manufacture": lambda domain, *, state, adjoint, gamma, **coefficients: 0,
    "paper_example": lambda number, n, comm=MPI.COMM_WORLD: 0,
    "plot": lambda solution, path=None, *, normal=None, origin=None: 0,
    "plot_convergence": lambda sizes, errors, path=None, *, comm=MPI.COMM_WORLD: 0,
    "plot_trade_off": lambda solutions, path=None: 0,
    "postprocess": lambda solution: 0,
    "read_mesh": lambda path, comm=MPI.COMM_WORLD: 0,
    "solve": lambda problem, **options: 0,
    "solve_state": lambda problem, control=0, **options: 0,
    "sweep": lambda problem, gammas, **options: 0,
    "taylor_test": lambda problem, control=0, direction=None, *, steps=None, **options: 0,
    "write": lambda solution, path: 0,
}  # fmt: skip
STATE = "problem degree gamma state flux state_trace cost cost_parts report"
ATTRIBUTES = {
    "BoundaryTarget": "value on",
    "ControlProblem": "domain mesh target gamma diffusion velocity reaction source "
    "boundary control",
    "Dirichlet": "value on",
    "DistributedControl": "on lower upper sparsity",
    "Domain": "mesh cell_tags facet_tags groups names grid",
    "Fields": "flux value trace",
    "FluxControl": "on lower upper sparsity",
    "Group": "dim tag name entities",
    "HDGForms": "mesh degree kappa beta sigma robin n length dx ds",
    "Manufactured": "problem state adjoint control flux adjoint_flux",
    "Neumann": "value on",
    "Postprocessed": "degree state adjoint control control_expression",
    "Report": "method iterations newton_steps iterations_per_step residual cell_unknowns "
    "trace_unknowns seconds",
    "Robin": "coefficient value on",
    "Solution": f"{STATE} adjoint adjoint_flux adjoint_trace control control_expression",
    "Solver": "problem __enter__ __exit__",
    "StateSolution": STATE,
    "Target": "value on",
    "TaylorTest": "steps remainders orders",
}
BASES = {
    "HDGError": [Exception],
    "InputError": [hdg.HDGError, ValueError],
    "ConvergenceError": [hdg.HDGError, RuntimeError],
    "InstallationError": [hdg.HDGError, ImportError],
    "StabilisationWarning": [UserWarning],
    "Solution": [hdg.StateSolution],
    "Fields": [tuple],
}
MODULES = {
    "errors": "HDGError InputError ConvergenceError InstallationError StabilisationWarning",
    "forms": "HDGForms",
    "problem": "ControlProblem",
    "solution": "Report Solution StateSolution",
    "solver": "Solver solve solve_state sweep",
}
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def test_every_name_is_exported():
    names = {name.split(".")[0] for name in [*SIGNATURES, *ATTRIBUTES, *BASES, "__version__"]}
    assert len(names) == 39
    assert names <= set(hdg.__all__) & set(dir(hdg))


@pytest.mark.parametrize("module", MODULES)
def test_the_modules_import_with_their_names(module):
    imported = importlib.import_module(f"hdg_ocp.{module}")
    for name in MODULES[module].split():
        assert getattr(imported, name) is getattr(hdg, name)


@pytest.mark.parametrize("name", BASES)
def test_classes_keep_their_bases(name):
    assert set(BASES[name]) <= set(getattr(hdg, name).__mro__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_calls_keep_their_order_keywords_and_defaults(name):
    released = signature(SIGNATURES[name]).parameters
    present = signature(attrgetter(name)(hdg)).parameters
    for position, old in enumerate(released.values()):
        if old.kind in VARIADIC:
            assert old.kind in [new.kind for new in present.values()]
            continue
        new = present[old.name]
        assert new.kind in (old.kind, Parameter.POSITIONAL_OR_KEYWORD), old.name
        if old.kind is Parameter.POSITIONAL_OR_KEYWORD:
            assert list(present).index(old.name) == position, old.name
        if old.default is not Parameter.empty:
            assert old.default == new.default, old.name
    for new in present.values():
        if new.name not in released and new.kind not in VARIADIC:
            assert new.default is not Parameter.empty, f"{new.name} is new, and must be optional"


@pytest.fixture(scope="module")
def instances():
    """An object of each public class, as a program gets it."""
    found = {}

    class Watched(hdg.HDGForms):
        def state(self, fields, tests):
            found.update(HDGForms=self, Fields=fields)
            return super().state(fields, tests)

    example = hdg.paper_example(1, 4)
    problem, msh = example.problem, example.problem.mesh
    with hdg.Solver(problem, tau=1, forms=Watched) as solver:
        solution = solver.solve()
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    domain = hdg.Domain(msh, mesh.meshtags(msh, 2, cells, np.ones_like(cells)))
    others = [example, problem, domain, *domain.groups, solver, solution, solution.report]
    others += [hdg.postprocess(solution), hdg.solve_state(problem, tau=1)]
    others += [hdg.taylor_test(problem, tau=1), hdg.DistributedControl(), hdg.FluxControl()]
    others += [hdg.Target(1), hdg.BoundaryTarget(1), hdg.Dirichlet(), hdg.Neumann(), hdg.Robin(1)]
    return found | {type(other).__name__: other for other in others}


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_objects_keep_their_attributes(name, instances):
    assert isinstance(instances[name], getattr(hdg, name))
    assert [a for a in ATTRIBUTES[name].split() if not hasattr(instances[name], a)] == []


def test_the_default_control_is_free_and_everywhere(instances):
    control = hdg.ControlProblem(instances["Domain"], target=1, gamma=1).control
    assert type(control) is hdg.DistributedControl
    assert (control.on, control.lower, control.upper, control.sparsity) == (None, None, None, 0)


def test_results_keep_their_keys(instances):
    solution = instances["Solution"]
    assert {"misfit", "control", "sparsity"} <= set(solution.cost_parts)
    assert set("qpyzu") <= set(instances["Manufactured"].errors(solution))

"""Loading MPI, PETSc and DOLFINx in the right order, and checking that they suit."""

import importlib
import os
import sys

from hdg_ocp.errors import InstallationError
from hdg_ocp.runtime import threads

SUPPORTED_DOLFINX = ("0.9", "0.10", "0.11")

# Options that PETSc reads only as it starts, and those that it reads for each solver.
GLOBAL_OPTIONS = ("-log_view", "-info", "-options_", "-memory_view", "-malloc_")
SOLVER_OPTIONS = ("-ksp_", "-pc_", "-mg_", "-fieldsplit_", "-sub_", "-mat_")

_INSTALL = (
    "Use the conda environment in environment.yml, the Docker image, Debian's "
    "python3-dolfinx-real, or, on Linux x86-64 with Python >= 3.12, the package's `wheels` extra."
)


def split_petsc_arguments(arguments: list[str]) -> tuple[list[str], dict[str, str | None]]:
    """Separate a command line into a program's own arguments and PETSc's options."""
    own: list[str] = []
    options: dict[str, str | None] = {}
    waiting = None
    for word in arguments:
        is_flag = word.startswith("-") and not word[1:2].isdigit() and word[1:2] != "."
        if word.startswith(GLOBAL_OPTIONS + SOLVER_OPTIONS):
            waiting = word[1:]
            options[waiting] = None
            continue
        if waiting is not None and not is_flag:
            options[waiting] = word
        else:
            own.append(word)
        waiting = None
    return own, options


def load() -> None:
    """Import the stack, or raise an error that says what is missing."""
    is_rank = any(name in os.environ for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))
    is_chosen = bool({"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & {*os.environ})
    try:
        mpi = importlib.import_module("mpi4py.MPI")
        # Not every launcher sets one of those variables.
        is_rank |= mpi.Is_initialized() and mpi.COMM_WORLD.size > 1
        # One rank per core leaves none for the threads of BLAS and MUMPS, which then wait for one.
        if one_thread := is_rank and not is_chosen:
            os.environ["OMP_NUM_THREADS"] = "1"
        if "petsc4py.PETSc" not in sys.modules:
            options = split_petsc_arguments(sys.argv[1:])[1]
            words = [word for name, value in options.items() for word in (f"-{name}", value)]
            # Not sys.argv[0], which PETSc takes for an option if it is `-c` or `-m`.
            importlib.import_module("petsc4py").init([sys.executable, *filter(None, words)])
        petsc = importlib.import_module("petsc4py.PETSc")
        dolfinx = importlib.import_module("dolfinx")
    except (ImportError, RuntimeError) as error:
        raise InstallationError(
            f"hdg_ocp needs DOLFINx with PETSc and MPI, which did not load: {error}. {_INSTALL}"
        ) from error
    # The variable comes too late if the script has loaded these libraries already.
    if one_thread:
        threads.limit_to_one(threads.OPENMP + threads.BLAS)
    if ".".join(dolfinx.__version__.split(".")[:2]) not in SUPPORTED_DOLFINX:
        raise InstallationError(
            f"DOLFINx {dolfinx.__version__} is not supported; versions "
            f"{', '.join(SUPPORTED_DOLFINX)} are. {_INSTALL}"
        )
    if petsc.ScalarType.__name__ != "float64":
        raise InstallationError(
            f"PETSc is built for {petsc.ScalarType.__name__}, and hdg_ocp needs real double "
            "precision. In DOLFINx's Docker image run `source dolfinx-real-mode`; with conda "
            "install `petsc=*=real*`; on Debian unset PETSC_DIR."
        )


def versions() -> dict[str, str]:
    """The versions of the libraries in use."""
    names = ("dolfinx", "basix", "ffcx", "ufl", "numpy", "mpi4py")
    found = {name: importlib.import_module(name).__version__ for name in names}
    petsc = importlib.import_module("petsc4py.PETSc")
    vendor, number = importlib.import_module("mpi4py.MPI").get_vendor()
    return {
        "python": sys.version.split()[0],
        **found,
        "petsc": ".".join(map(str, petsc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, number))}",
    }


load()

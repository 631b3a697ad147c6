"""Case files: a control problem and its solver's options in TOML."""

from hdg_ocp.case.building import build_problem, naming_keys, solver_options
from hdg_ocp.case.reading import Case, read_case

__all__ = ["Case", "build_problem", "naming_keys", "read_case", "solver_options"]

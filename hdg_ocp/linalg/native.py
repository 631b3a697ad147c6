"""This stage's C code."""

from pathlib import Path

from hdg_ocp.runtime.native import Library

LIBRARY = Library(Path(__file__).parent / "c")

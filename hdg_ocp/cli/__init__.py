"""The command ``hdg-ocp``."""

from hdg_ocp.cli.running import main

__all__ = ["main"]

"""What the demos share: printing once for all ranks, progress, and the command line."""

import argparse
import logging
from pathlib import Path

from mpi4py import MPI


def say(text: str = "") -> None:
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


class Parser(argparse.ArgumentParser):
    """A command line with --output, on which PETSc's options, such as -ksp_view, may stand too."""

    def __init__(self, description: str | None) -> None:
        super().__init__(description=description)
        self.add_argument("--output", type=Path, default="results", help="the folder for results")

    def start(self) -> argparse.Namespace:
        """Turn the solver's progress on, and return the arguments."""
        arguments, others = self.parse_known_args()
        if others and (others[0][0] != "-" or any(word.startswith("--") for word in others)):
            self.error(f"unknown arguments: {' '.join(others)}")
        logging.basicConfig(format="  %(message)s")
        logging.getLogger("hdg_ocp").setLevel(logging.INFO)
        return arguments

    def _print_message(self, message: str, file: object = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super()._print_message(message, file)

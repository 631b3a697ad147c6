"""``python -m hdg_ocp`` is the command ``hdg-ocp``."""

import sys

from petsc4py import PETSc

from hdg_ocp.cli import main

if __name__ == "__main__":
    # While the package loads, the program's name is "-m". PETSc would warn of an unused option.
    PETSc.Options().delValue("-m")
    sys.exit(main())

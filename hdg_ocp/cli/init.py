"""``hdg-ocp init``: a first case."""

import shlex
from pathlib import Path

from mpi4py import MPI

from hdg_ocp.cli.console import say
from hdg_ocp.errors import InputError
from hdg_ocp.runtime.parallel import collective

TEMPLATE = """\
# Find the control u that minimises   1/2 |y - target|^2 + gamma/2 |u|^2,
# where the state y solves   -div(diffusion grad y) + velocity . grad y + reaction y = source + u.
#
# Data are numbers, or formulas in quotes. In a formula x, y and z are the coordinates.
format = 1

target = "sin(pi*x) * sin(pi*y)"
gamma = 1e-4                    # The price of the control.
diffusion = 1                   # Or by group of cells: { steel = 50, "*" = 1 }
velocity = [1, 1]
reaction = 0
source = 0

[domain]
rectangle = [[0, 0], [1, 1]]    # Or box = [[0, 0, 0], [1, 1, 1]], with a velocity in 3D.
n = 32                          # Cells along each axis.
# file = "mesh.msh"             # In place of both. `hdg-ocp mesh mesh.msh` lists its groups.

# Repeat this table for each part of the boundary. Parts left out have no diffusive flux.
[[boundary]]
type = "Dirichlet"              # Or "Neumann", or "Robin" with a coefficient.
value = 0
# on = { where = "x == 0" }     # Or a group's name or tag, or a list. By default everywhere.

[control]
type = "DistributedControl"     # Or "FluxControl", where there is no Dirichlet condition.
# on = { where = "0.25 < x < 0.75" }
# lower = 0
# upper = 15
# sparsity = 1e-3               # The weight of the control's L1 norm in the cost.

[solver]
degree = 1
method = "auto"                 # Or "multigrid", "fieldsplit" or "direct".

[output]
# folder = "results/first"      # By default results/ and the name of this file, beside it.
picture = true
"""


def init(path: Path) -> None:
    """Write the template to a file that does not exist yet."""
    with collective(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            _create(path)
    say(f"Wrote {path}. Solve it with: hdg-ocp solve {shlex.quote(str(path))}")


def _create(path: Path) -> None:
    try:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path}: this exists already, and is kept. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(TEMPLATE)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({error.strerror}). Choose a folder that can be written."
        ) from error

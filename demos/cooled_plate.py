"""Six heaters keep a water-cooled plate at 60 degrees, while a chip on it must stay below 45."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from common import Parser, say
from dolfinx import mesh

import hdg_ocp as hdg

parser = Parser(__doc__)
parser.add_argument("--refine", type=int, default=2, help="cells per centimetre")
arguments = parser.start()

# A steel plate, in metres. Each heater and the chip cover whole cells.
size, cells = (0.12, 0.08, 0.01), arguments.refine * np.array([12, 8, 1])
msh = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), size], cells, mesh.CellType.hexahedron)


def square(a: float, b: float) -> Callable:
    """Whether a point lies over the square of 2 cm by 2 cm around (a, b)."""
    return lambda x: np.maximum(abs(x[0] - a), abs(x[1] - b)) < 0.01 + 1e-9


def foil(a: float, b: float) -> Callable:
    """The heat flux of a square foil that gives one watt."""
    return lambda x: square(a, b)(x) / 0.02**2


def face(height: float) -> Callable:
    """The bottom or the top of the plate."""
    return lambda x: np.isclose(x[2], height)


thermocouples = [(a, b, size[2]) for a in (0.01, 0.04, 0.07, 0.11) for b in (0.01, 0.07)]
foils = [foil(a, b) for b in (0.02, 0.06) for a in (0.02, 0.06, 0.10)]
problem = hdg.ControlProblem(
    msh,
    target=hdg.PointTarget(thermocouples, 60),
    gamma=1e-3,
    diffusion=50,  # W / (m K)
    boundary=[hdg.Robin(500, 500 * 20, on=face(size[2]))],  # Water at 20 degrees, in W / (m^2 K).
    control=hdg.FluxControl(on=face(0), shapes=foils, lower=0, upper=45),
)
chip = hdg.StateBounds(upper=45, on=square(0.10, 0.04))

# A large stabilisation keeps the sensors from leaving streaks in the adjoint on hexahedra.
tau = 10 * 50 / (0.01 / arguments.refine)

for name, constraints in (("without the limit", None), ("with the limit", chip)):
    solution = hdg.solve(replace(problem, constraints=constraints), tau=tau)
    say(f"cost {name}: {solution.cost:.6e}")
    say(f"  heaters, in watts: {solution.amplitudes.round(1)}")
    say(f"  thermocouples: {solution.readings.round(1)}")
    say(f"  the middle of the chip: {solution.probe([(0.10, 0.04, 0.005)])[0]:.1f}")
say(f"  greatest excess over the limit: {solution.report.violation:.1e}")
say(f"  heat taken by the water, in watts: {solution.boundary_flux(face(size[2])):.1f}")

hdg.write(solution, arguments.output / "cooled_plate.pvd")
hdg.plot(solution, arguments.output / "cooled_plate.png", units={"state": "°C", "control": "W/m²"})

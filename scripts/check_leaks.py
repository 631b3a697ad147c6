"""Thousands of small solves must keep memory flat, and use up no communicators (MPICH has 2048).

python3 scripts/environment.py mpirun -n 2 python scripts/check_leaks.py [SOLVES]
"""

import resource
import sys

from mpi4py import MPI

from dolfinx import fem, mesh

import hdg_ocp as hdg

COMM = MPI.COMM_WORLD
METHODS = ("multigrid", "fieldsplit", "direct")
ALLOWED_MIB = 10

# On several ranks, DOLFINx 0.11 itself keeps a communicator for each mesh that it has created.
solves = int(sys.argv[1]) if len(sys.argv) > 1 else 1400
kept = mesh.create_unit_square(COMM, 4, 4)
gamma = fem.Constant(kept, 1.0)
peaks = []
with hdg.Solver(hdg.ControlProblem(kept, target=1, gamma=gamma), method="multigrid") as solver:
    for i in range(solves):
        # One solver that lives on, and a new mesh and solver each time.
        gamma.value = 1 / (i + 1)
        solver.solve()
        problem = hdg.ControlProblem(mesh.create_unit_square(COMM, 4, 4), target=1, gamma=1)
        hdg.solve(problem, method=METHODS[i % 3])
        if (i + 1) % (solves // 5) == 0:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            peaks.append(COMM.allreduce(peak, op=MPI.MAX))
            if COMM.rank == 0:
                print(f"{2 * (i + 1)} solves: {peaks[-1]:.1f} MiB", flush=True)
if peaks[-1] - peaks[0] > ALLOWED_MIB:
    sys.exit("Memory grows.")

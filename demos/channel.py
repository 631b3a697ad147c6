"""A heater warms a flow, so that it has the right temperature behind a cold obstacle."""

from pathlib import Path

from common import Parser, say

import hdg_ocp as hdg

output = Parser(__doc__).start().output
domain = hdg.read_mesh(Path(__file__).parent / "channel.msh")

# A potential flow is the flux of a diffusion problem. Any DOLFINx Function would serve as well.
potential = hdg.ControlProblem(
    domain,
    target=0,
    gamma=1,
    boundary=[hdg.Neumann(1, on="inlet"), hdg.Dirichlet(0, on="outlet")],
)
flow = hdg.solve_state(potential, degree=3).flux

problem = hdg.ControlProblem(
    domain,
    target=hdg.Target(1, on="sensor"),
    gamma=1e-3,
    diffusion=5e-3,
    velocity=flow,
    boundary=[hdg.Dirichlet(0, on="inlet"), hdg.Robin(0.2, 0, on="obstacle")],
    control=hdg.DistributedControl(on="heater", lower=0, upper=3),
)
solution = hdg.solve(problem, degree=3)

say(f"cost without control: {hdg.solve_state(problem, degree=3).cost:.6e}")
say(f"optimal cost: {solution.cost:.6e}, in {solution.report.newton_steps} Newton steps")
hdg.write(solution, output / "channel.pvd")
hdg.plot(solution, output / "channel.png")

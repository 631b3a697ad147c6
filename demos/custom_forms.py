"""Add y^3 to the state equation. The adjoint, Newton's method and the solvers follow."""

from dataclasses import replace

import numpy as np
import ufl
from common import Parser, say

import hdg_ocp as hdg


class Cubic(hdg.HDGForms):
    """-div grad y + beta . grad y + y^3 = f + u."""

    def state(self, fields: hdg.Fields, tests: hdg.Fields) -> ufl.Form:
        """The paper's B1, and the new term."""
        y, w = fields.value, tests.value
        return super().state(fields, tests) + y**3 * w * self.dx


parser = Parser(__doc__)
parser.add_argument("--degree", type=int, default=1)
arguments = parser.start()

say("   n  error of u  order  Newton steps")
sizes, errors = (8, 16, 32, 64), []
for n in sizes:
    # The exact solution of the paper's first example, with data that make up for the new term.
    example = hdg.paper_example(1, n)
    y, z, linear = example.state, example.adjoint, example.problem
    (target,) = linear.target
    problem = replace(linear, source=linear.source + y**3, target=target.value + 3 * y**2 * z)

    solution = hdg.solve(problem, degree=arguments.degree, forms=Cubic)
    errors.append(example.errors(solution))
    order = f"{np.log2(errors[-2]['u'] / errors[-1]['u']):.2f}" if len(errors) > 1 else ""
    say(f"{n:4}  {errors[-1]['u']:10.3e}  {order:>5}  {solution.report.newton_steps:12}")

hdg.plot_convergence(sizes, errors, arguments.output / "custom_forms.png")

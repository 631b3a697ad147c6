"""This package: EXAMPLE N K ROUTE. Prints JSON.

ROUTE is `multigrid`; `post`, which also postprocesses; or `whole`, for the uncondensed system with
MUMPS.
"""

import sys

from measuring import now, peak_memory, report

import hdg_ocp as hdg

(number, n, degree), route = map(int, sys.argv[1:4]), sys.argv[4]
options = {"condense": False} if route == "whole" else {"method": "multigrid"}

start = now()
example = hdg.paper_example(number, n)
phases = {"mesh and problem": now() - start}
solution = hdg.solve(example.problem, degree=degree, tau=1, **options)
solved = now()
post = hdg.postprocess(solution) if route == "post" else solution
end, memory = now(), peak_memory()

report(
    seconds=end - start,
    **memory,
    q=hdg.l2_norm(solution.flux - example.flux, quadrature_degree=2 * degree + 4),
    y=hdg.l2_norm(post.state - example.state, quadrature_degree=2 * degree + 4),
    iterations=solution.report.iterations,
    unknowns=solution.report.trace_unknowns,
    phases={**phases, **solution.report.seconds, "postprocess": end - solved},
)

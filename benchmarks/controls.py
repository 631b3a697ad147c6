"""Each kind of control, target and bound beside the plain problem. Run it under mpirun."""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[1] / "tests"))
sys.path.append(str(Path(__file__).parents[1] / "demos"))

import numpy as np
from common import say
from control_samples import bell, exact_dirichlet
from problem_samples import orders, plain, side, unit

import hdg_ocp as hdg


def kinds(dim: int) -> dict[str, dict[str, Any]]:
    """What each changes in the plain problem, whose target is 1 and whose gamma is 1e-4."""
    places = np.random.default_rng(0).uniform(0.05, 0.95, (2000, dim))
    shapes = [bell(centre, 200 / dim) for centre in places[:100]]
    halves = [lambda x: x[0] < 0.5, lambda x: x[0] > 0.5]
    return {
        "one distributed control": {},
        "two, with bounds": {"control": [hdg.DistributedControl(on, upper=20) for on in halves]},
        "Dirichlet control": {"control": hdg.DirichletControl(on=side(0, 0))},
        "4 shapes": {"control": hdg.DistributedControl(shapes=shapes[:4])},
        "100 shapes": {"control": hdg.DistributedControl(shapes=shapes)},
        "100 shapes, bounded and sparse": {
            "control": hdg.DistributedControl(shapes=shapes, lower=0, upper=10, sparsity=1e-4)
        },
        "3 sensors": {"target": hdg.PointTarget(places[:3], 1)},
        "2,000 sensors": {"target": hdg.PointTarget(places, 1, 1 / 2000)},
        "a bound on the state": {"constraints": hdg.StateBounds(upper=0.5)},
    }


def timed(dim: int, n: int, changes: dict[str, Any], gamma: float) -> tuple[float, hdg.Report]:
    """The seconds to state the problem and solve it."""
    msh = unit(dim, n)
    start = time.perf_counter()
    report = hdg.solve(plain(msh, gamma=gamma, **changes), method="multigrid").report
    return time.perf_counter() - start, report


def speeds(dim: int, n: int, gamma: float, chosen: str) -> None:
    """Print a row for each kind."""
    say(f"| {dim}D, n = {n} | Seconds | Times the first | Linear solves | Most iterations |")
    first = 0.0
    for name, changes in kinds(dim).items():
        if first and chosen not in name:
            continue
        timed(dim, 4, changes, 1)  # Compiles.
        seconds, report = timed(dim, n, changes, gamma)
        first, solves = first or seconds, report.iterations_per_step
        say(f"| {name} | {seconds:.2g} | {seconds / first:.2g} | {len(solves)} | {max(solves)} |")


def dirichlet_orders() -> None:
    """Those of a smooth solution, and of one where the controlled wall ends in corners."""
    for k in range(4):
        errors, costs = [], []
        for n in (8, 16, 32):
            problem, state, adjoint = exact_dirichlet(msh := unit(2, n))
            found = hdg.solve(problem, degree=k, method="direct")
            differences = {"y": found.state - state, "z": found.adjoint - adjoint}
            errors.append({name: hdg.l2_norm(value) for name, value in differences.items()})
            wall = np.linspace(0, 1, 2001)[1::2, None] * [1, 0]
            miss = found.probe(wall, "control") - np.pi * np.sin(np.pi * wall[:, 0])
            errors[-1]["u"] = np.linalg.norm(miss)
            errors[-1]["cost"] = abs(found.cost - np.pi**2 / 10 - np.pi**4 / 200)
            corners = plain(msh, gamma=0.01, control=hdg.DirichletControl(on=side(0, 0)))
            costs.append(hdg.solve(corners, degree=k, method="direct").cost)
        found_orders = orders(errors)
        found_orders["cost with corners"] = -np.diff(np.log2(np.abs(np.diff(costs))))[0]
        say(f"k = {k}: " + ", ".join(f"{name} {value:.2f}" for name, value in found_orders.items()))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=int, nargs=2, default=(128, 16), help="n in 2D and 3D; 0 skips")
parser.add_argument("--gamma", type=float, default=1e-4)
parser.add_argument("--kind", default="", help="only the kinds whose names hold this")
parser.add_argument("--orders", action="store_true", help="the orders of Dirichlet control instead")
given = parser.parse_args()
if given.orders:
    dirichlet_orders()
for dim, n in enumerate(() if given.orders else given.sizes, start=2):
    if n:
        speeds(dim, n, given.gamma, given.kind)

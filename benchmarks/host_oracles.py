"""How many calls does a gradient from outside JAX get, beside SciPy's L-BFGS-B, and what does each cost on top?"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

import badag_jax as bj
from benchmarks.problems.conductivity import Conductivity
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times


def calls(side: int) -> Iterator[Row]:
    """Counted inside the function. First each solver with its defaults, and then each to the other's accuracy."""
    problem, seen = Conductivity(side), []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = problem.evaluate(x)
        seen.append(float(np.linalg.norm(np.clip(x - gradient, *problem.bounds) - x)))
        return value, gradient

    def ours(**tolerance: Any) -> tuple[int, float]:
        seen.clear()
        oracle = bj.GradientOracle(lambda x, rng: evaluate(x)[1], host=True)
        sol = bj.solve(oracle, problem.x0, method="auto", bounds=problem.bounds, **tolerance)
        return len(seen), float(sol.optimality)

    def theirs(**settings: Any) -> list[float]:
        seen.clear()
        optimize.minimize(evaluate, problem.x0, jac=True, bounds=optimize.Bounds(*problem.bounds), options=settings)
        return list(seen)

    default, (settled, goal), longest = theirs(), ours(), theirs(ftol=0, gtol=0)
    reached = next((count for count, found in enumerate(longest, 1) if found <= goal), f"not in {len(longest)}")
    yield {
        "cells": side**2,
        "to the accuracy of": "L-BFGS-B's defaults",
        "optimality": default[-1],
        '`"auto"`': ours(tol=default[-1])[0],
        "L-BFGS-B": len(default),
    }
    yield {
        "cells": side**2,
        "to the accuracy of": '`"auto"`',
        "optimality": goal,
        '`"auto"`': settled,
        "L-BFGS-B": reached,
    }


def own_cost() -> Row:
    curvatures = np.geomspace(1e-6, 1, 1000)
    oracle = bj.GradientOracle(lambda x, rng: curvatures * (x - 1), host=True)
    methods = bj.BAdag(), bj.AutoBAdag(), bj.Accelerated(), bj.LBFGS(), bj.Stochastic()
    run = functools.partial(bj.solve, oracle, np.zeros(1000), tol=1e-30, max_steps=1000)
    row = {}
    for method in methods:
        call = functools.partial(run, method=method)
        row[f"`{type(method).__name__}`"] = f"{1e3 * best_times([call], 2)[0] / int(call().steps):.2f} ms"
    return row


def main() -> None:
    chosen = options(__doc__, "host_oracles")
    publish(chosen, "calls", [row for side in ((8,) if chosen.quick else (16, 32)) for row in calls(side)], ["scipy"])
    publish(chosen, "cost", [own_cost()])


if __name__ == "__main__":
    main()

"""Host oracles: the calls that an inverse problem takes beside SciPy's, our own cost per call, and memory."""

import gc
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

import badag_jax as bj
from benchmarks.problems.conductivity import Conductivity
from benchmarks.tools.options import options
from benchmarks.tools.processes import megabytes
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import timed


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
        "to": "SciPy's default",
        "optimality": default[-1],
        "ours": ours(tol=default[-1])[0],
        "SciPy": len(default),
    }
    yield {"cells": side**2, "to": "our default", "optimality": goal, "ours": settled, "SciPy": reached}


def own_cost() -> Iterator[Row]:
    curvatures = np.geomspace(1e-6, 1, 1000)
    oracle = bj.GradientOracle(lambda x, rng: curvatures * (x - 1), host=True)
    for method in (bj.LBFGS(), bj.Stochastic(), bj.Accelerated(), bj.AutoBAdag(), bj.BAdag()):

        def run(steps: int, method: Any = method) -> Any:
            return bj.solve(oracle, np.zeros(1000), method=method, tol=1e-30, max_steps=steps).x

        seconds = min(timed(lambda: run(1000))[0] for _ in range(3))
        for _ in range(20):
            run(5)
        gc.collect()
        before = megabytes("VmRSS")
        for _ in range(100):
            run(5)
        gc.collect()
        yield {
            "method": type(method).__name__,
            "ms per call": seconds,
            "MB after 100 solves": megabytes("VmRSS") - before,
        }


def main() -> None:
    chosen = options(__doc__, "outside")
    report(chosen.out, "calls", [row for side in ((8,) if chosen.quick else (16, 32)) for row in calls(side)])
    report(chosen.out, "cost", list(own_cost()))


if __name__ == "__main__":
    main()

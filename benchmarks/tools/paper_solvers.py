"""The paper's six solvers, each run for every noise level and seed within a budget of cost."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import badag_jax as bj
from badag_jax import experiments as ex

RULES = {"GS": "gauss_southwell", "UR": "uniform", "C": "cyclic"}
SOLVERS = [f"{method} {rule}" for method in ("bAdag", "BCG-LS") for rule in RULES]


def runs(
    solver: str, problem: Any, size: int, noise: Sequence[float], seeds: int, budget: int, tol: float, first_step: Any
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """A row and the final x for each run. Every solver gets the same unit-norm start for a seed."""
    method, rule = solver.split()
    shared: dict[str, Any] = {"rule": RULES[rule], "tol": tol}
    if method == "bAdag":
        # Every step has the same cost, so the budget is a number of steps.
        price = 2 if rule == "GS" else 1 + np.ceil(size / 10) / size
        steps = int(budget / price)
        sweep = bj.sweep(
            problem, lambda key: ex.unit_start(key, size), seeds=seeds, noise=noise, max_steps=steps, **shared
        )
        sweep = jax.device_get(sweep)
    for (index, level), seed in itertools.product(enumerate(noise), range(seeds)):
        if method == "bAdag":
            sol = jax.tree.map(lambda leaf, run=(index, seed): leaf[run], sweep)
        else:
            search = bj.LineSearch(first_step)
            sol = ex.solve_within(
                budget, problem, ex.unit_start(seed, size), method=search, noise=level, key=seed, **shared
            )
        row = {"solver": solver, "noise": level, "seed": seed, "status": bj.Status(int(sol.status)).name}
        row |= {"steps": int(sol.steps), "cost": float(ex.cost(sol)), "optimality": float(sol.optimality)}
        yield row | {"objective": float(problem.value(sol.x))}, np.asarray(sol.x)

"""How near the minimum does each solver end, under noise that does not vanish?

distance: the objective above its minimum after 10,000 calls, beside tuned Adam, Prodigy and the statistical limit.
safety: how often a run ends above its start, on the CUTEst problems of up to 100 variables with added noise.
"""

import argparse
import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from sklearn.datasets import load_digits

import badag_jax as bj
from benchmarks.problems import cutest
from benchmarks.problems.sampled import PROBLEMS, Noisy, softmax, unkeyed
from benchmarks.tools.cases import collect
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row, matching

CALLS, SEEDS = 10_000, 3
RATES = np.logspace(-4, 1, 11)
RECIPE: dict[str, Any] = {"method": bj.AutoBAdag(), "blocks": 1, "average": True}


def descend(tx: Any, gradient: Callable[..., Any], x0: Any, bounds: Any, key: jax.Array) -> tuple[Any, Any]:
    """The last iterate of an optax optimiser, and the average of the later ones."""

    def step(call: jax.Array, carry: Any) -> Any:
        x, state, mean = carry
        updates, state = tx.update(gradient(x, jax.random.fold_in(key, call)), state, x)
        x = x + updates if bounds is None else jnp.clip(x + updates, *bounds)
        return x, state, mean + 4 / (call + 4) * (x - mean)

    return lax.fori_loop(0, CALLS, step, (x0, tx.init(x0), x0))[::2]


def decaying(rate: Any, share: Any) -> Callable[[Any], Any]:
    """Constant for a `share` of 0, and a cosine decay for 1."""
    return lambda call: rate * (1 - share * (1 - jnp.cos(np.pi * call / CALLS)) / 2)


def distances(problem: Noisy) -> Row:
    value = jax.jit(problem.value)
    oracle = bj.GradientOracle(problem.gradient)
    seeds = list(map(jax.random.key, range(SEEDS)))
    shared = problem.gradient, problem.x0, problem.bounds
    adam = jax.jit(lambda rate, share, key: descend(optax.adam(decaying(rate, share)), *shared, key))

    def median(points: Any) -> float:
        return float(np.median(np.nan_to_num([value(x) for x in points], nan=1e300)))

    # One seed narrows 22 settings down to four, and all seeds choose among those. Each has a last and an average.
    tried = {(rate, share): adam(rate, share, seeds[0]) for rate in RATES for share in (0.0, 1.0)}
    finalists = sorted(tried, key=lambda setting: min(median([x]) for x in tried[setting]))[:4]
    runs = [[tried[setting]] + [adam(*setting, key) for key in seeds[1:]] for setting in finalists]
    tuned = min(median(points) for run in runs for points in zip(*run, strict=True))

    def ends(**method: Any) -> Any:
        return bj.sweep(oracle, problem.x0, bounds=problem.bounds, seeds=SEEDS, tol=0, max_steps=CALLS, **method).x[0]

    ours = ends(method=bj.Stochastic())
    least = problem.minimum_near(ours[0])
    return {
        "variables": problem.x0.size,
        "limit": problem.limit(least.x, CALLS),
        "`Stochastic`": median(ours) - least.fun,
        "tuned Adam": tuned - least.fun,
        "Prodigy": median(ends(method=optax.contrib.prodigy(decaying(1.0, 1.0)))) - least.fun,
        "`AutoBAdag`": median(ends(**RECIPE)) - least.fun,
    }


def of_size(features: int) -> Noisy:
    """The digits, seen through this many random ReLU features."""
    X, y = load_digits(return_X_y=True)
    return softmax(np.maximum(X / 16 @ np.random.default_rng(0).normal(0, 1 / 8, (64, features)), 0), y)


def above_start(tasks: list[cutest.Task]) -> list[Row]:
    """The tasks are of one size, and share a program."""

    def noisy(x: Any, key: Any, task: Any, sd: Any, keyed: Any) -> Any:
        def draw(x: Any, key: Any) -> Any:
            return sd * jax.random.normal(key, x.shape)

        error = jnp.where(keyed, draw(x, key), unkeyed(draw)(x, key))
        return lax.switch(task, [each.gradient for each in tasks], x) + error

    @jax.jit
    def both(x0: Any, bounds: Any, *args: Any) -> tuple[Any, Any]:
        oracle = bj.GradientOracle(noisy)
        methods = bj.Stochastic(), optax.adam(decaying(0.01, 1))
        ours, adam = (bj.solve(oracle, x0, args=args, method=method, bounds=bounds, tol=0) for method in methods)
        return ours.x, adam.x

    rows = []
    for index, task in enumerate(tasks):
        for keyed in (True, False):
            ends = both(task.x0, (task.lo, task.hi), index, 1e-3 * np.linalg.norm(task.gradient(task.x0)), keyed)
            for solver, x in zip(("`Stochastic`", "Adam"), ends, strict=True):
                rows.append({"solver": solver, "keyed": keyed, "above": not task.value(x) <= task.value(task.x0)})
    return rows


def distance_rows(chosen: argparse.Namespace) -> Iterator[Row]:
    problems = PROBLEMS | {f"softmax_{10 * count}": functools.partial(of_size, count - 1) for count in (10, 25, 100)}
    names = ["raw_diabetes"] if chosen.quick else problems
    for row in collect(chosen.out, zip(names), lambda name: [{"problem": name} | distances(problems[name]())]):
        yield row | {column: f"{found:.1e}" for column, found in row.items() if isinstance(found, float) and found > 0}


def safety_rows(chosen: argparse.Namespace) -> Iterator[Row]:
    by_size = collections.defaultdict(list)
    for name in ["BEALE"] if chosen.quick else cutest.NAMES:
        task = cutest.load(chosen.out.parent / "cutest", name)
        by_size[task.x0.size].append(task)
    cases = [("cutest", size) for size in by_size if size <= 100]
    rows = collect(chosen.out, cases, lambda _, size: above_start(by_size[size]))
    for solver in dict.fromkeys(row["solver"] for row in rows):
        found: Row = {"solver": solver}
        for keyed, title in ((True, "the key decides the noise"), (False, "the noise is new at every point")):
            runs = matching(rows, solver=solver, keyed=keyed)
            found[title] = f"{sum(run['above'] for run in runs)} of {len(runs)}"
        yield found


def main() -> None:
    chosen = options(__doc__, "sampled_gradients", ["distance", "safety"])
    if "distance" in chosen.only:
        publish(chosen, "distance", distance_rows(chosen), ["optax"])
    if "safety" in chosen.only:
        publish(chosen, "safety", safety_rows(chosen), ["optax", "sif2jax"])


if __name__ == "__main__":
    main()

"""`Stochastic` under noise that does not vanish, beside tuned Adam, Prodigy, the averaged `AutoBAdag` and the limit.

distance: the objective above its minimum after 10,000 calls, and the time to Adam's final objective.
sizes: that time for softmax regression of growing size.
cutest: how often a run ends above its start, on the CUTEst problems of up to 100 variables with added noise.
"""

import collections
import functools
from collections.abc import Callable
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
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import timed

CALLS, SEEDS = 10_000, 3
RATES = np.logspace(-4, 1, 11)
BUDGETS = (100, 200, 400, 700, 1000, 1500, 2200, 3300, 5000, 7000, 10_000, 15_000, 22_000, 33_000)
RECIPE: dict[str, Any] = {"method": bj.AutoBAdag(), "blocks": 1, "average": True}


def descend(tx: Any, gradient: Callable[..., Any], x0: Any, bounds: Any, key: jax.Array) -> tuple[Any, Any]:
    """The bare loop that `Stochastic` races. It returns the last iterate, and the average of the later ones."""

    def step(call: jax.Array, carry: Any) -> Any:
        x, state, mean = carry
        updates, state = tx.update(gradient(x, jax.random.fold_in(key, call)), state, x)
        x = x + updates if bounds is None else jnp.clip(x + updates, *bounds)
        return x, state, mean + 4 / (call + 4) * (x - mean)

    return lax.fori_loop(0, CALLS, step, (x0, tx.init(x0), x0))[::2]


def decaying(rate: Any, share: Any) -> Callable[[Any], Any]:
    """Constant for a `share` of 0, and a cosine decay for 1."""
    return lambda call: rate * (1 - share * (1 - jnp.cos(np.pi * call / CALLS)) / 2)


def best_of(work: Callable[[], Any]) -> float:
    return min(timed(work)[0] for _ in range(3))


def compare(problem: Noisy, peers: bool) -> Row:
    value, oracle, keys = jax.jit(problem.value), bj.GradientOracle(problem.gradient), map(jax.random.key, range(SEEDS))
    seeds, shared = list(keys), (problem.gradient, problem.x0, problem.bounds)
    adam = jax.jit(lambda rate, share, key: descend(optax.adam(decaying(rate, share)), *shared, key))

    def median(points: Any) -> float:
        return float(np.median(np.nan_to_num([value(x) for x in points], nan=1e300)))

    # One seed narrows 22 settings down to four, and all seeds choose among those. Each has a last and an average.
    tried = {(rate, share): adam(rate, share, seeds[0]) for rate in RATES for share in (0.0, 1.0)}
    finalists = sorted(tried, key=lambda setting: min(median([x]) for x in tried[setting]))[:4]
    runs = [[tried[setting]] + [adam(*setting, key) for key in seeds[1:]] for setting in finalists]
    tuned = min(median(points) for run in runs for points in zip(*run, strict=True))

    # Jitted like Adam, so that neither time includes tracing the problem.
    ours = jax.jit(
        lambda key, steps: (
            bj.solve(
                oracle, problem.x0, method=bj.Stochastic(), bounds=problem.bounds, key=key, tol=0, max_steps=steps
            ).x
        )
    )
    ends = [ours(key, CALLS) for key in seeds]
    least = problem.minimum_near(ends[0])
    budgets = BUDGETS if median(ends) <= tuned or problem.x0.size <= 250 else ()
    enough = next((steps for steps in budgets if median(ours(key, steps) for key in seeds) <= tuned), None)
    seconds = np.inf if enough is None else best_of(lambda: ours(seeds[0], enough))
    row = {"variables": problem.x0.size, "`Stochastic`": median(ends) - least.fun, "tuned Adam": tuned - least.fun}
    if peers:
        prodigy = optax.contrib.prodigy(decaying(1.0, 1.0))
        theirs = bj.sweep(
            oracle, problem.x0, method=prodigy, bounds=problem.bounds, seeds=SEEDS, tol=0, max_steps=CALLS
        )
        row |= {"Prodigy": median(theirs.x[0]) - least.fun, "limit": problem.limit(least.x, CALLS)}
    recipe = [bj.solve(oracle, problem.x0, bounds=problem.bounds, key=key, tol=0, **RECIPE).x for key in seeds]
    row["`AutoBAdag`"] = median(recipe) - least.fun
    return row | {
        "calls to Adam's": enough or np.inf,
        "time over Adam's": seconds / best_of(lambda: adam(*finalists[0], seeds[0])),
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
                above, infinite = not task.value(x) <= task.value(task.x0), not np.isfinite(task.value(x))
                rows.append({"solver": solver, "keyed": keyed, "above": above, "infinite": infinite})
    return rows


def sweep_against_single_runs() -> Row:
    problem = PROBLEMS["raw_cancer"]()
    oracle = bj.GradientOracle(problem.gradient)
    call: dict[str, Any] = {"method": bj.Stochastic(), "tol": 0, "max_steps": 3000}
    single = best_of(functools.partial(bj.solve, oracle, problem.x0, **call))
    swept = best_of(functools.partial(bj.sweep, oracle, problem.x0, seeds=40, **call))
    return {"one run, ms": 1e3 * single, "a run in a sweep of 40, ms": 1e3 * swept / 40}


def main() -> None:
    chosen = options(__doc__, "sampled", ("distance", "sizes", "sweep", "cutest"))
    if "distance" in chosen.only:
        names = ["raw_diabetes", "rosenbrock"] if chosen.quick else list(PROBLEMS)
        rows = collect(chosen.out, zip(names), lambda name: [{"problem": name} | compare(PROBLEMS[name](), True)])
        report(chosen.out, "distance", rows)
        ratios = [row["`Stochastic`"] / row["tuned Adam"] for row in rows]
        worst = max(row["`Stochastic`"] / np.fmax(row["tuned Adam"], row["limit"]) for row in rows)
        times = [row["time over Adam's"] for row in rows if row["variables"] <= 250]
        print(f"Over Adam's distance: {np.exp(np.mean(np.log(ratios))):.3g} as a geometric mean.")
        print(f"Over the larger of that and the limit: {worst:.3g} at worst. Median time: {np.median(times):.3g}.")
    if "sizes" in chosen.only:
        features = [9] if chosen.quick else [9, 24, 49, 99]
        report(chosen.out, "sizes", collect(chosen.out, zip(features), lambda count: [compare(of_size(count), False)]))
    if "sweep" in chosen.only:
        report(chosen.out, "sweep", [sweep_against_single_runs()])
    if "cutest" in chosen.only:
        by_size = collections.defaultdict(list)
        for name in ["BEALE"] if chosen.quick else cutest.NAMES:
            task = cutest.load(chosen.out.parent / "cutest", name)
            by_size[task.x0.size].append(task)
        cases = [("cutest", size) for size in by_size if size <= 100]
        groups = collections.defaultdict(list)
        for row in collect(chosen.out, cases, lambda _, size: above_start(by_size[size])):
            groups[row["solver"], row["keyed"]].append((1, row["above"], row["infinite"]))
        titles = ("solver", "keyed", "problems", "end above their start", "at infinity")
        totals = [(*group, *np.sum(ends, axis=0).tolist()) for group, ends in groups.items()]
        report(chosen.out, "cutest", [dict(zip(titles, total, strict=True)) for total in totals])


if __name__ == "__main__":
    main()

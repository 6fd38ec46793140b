"""How do memory and time grow with the size of a call? Each row is measured in a process of its own."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

import badag_jax as bj
from badag_jax.estimators import LogSumClassifier, RobustNMF
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.processes import alone, measure
from benchmarks.tools.tables import Row, cell

Work = Callable[..., Any]
"""It takes `max_steps`."""


def least_squares(width: int) -> Work:
    A, b = data.gaussian(2 * width, width)
    return lambda max_steps: bj.solve(bj.LeastSquares(A, b), np.zeros(width), noise=0.3, tol=0, max_steps=max_steps)


def sweep(runs: int, **settings: Any) -> Work:
    problem = bj.LeastSquares(*data.gaussian(1000, 500))
    return functools.partial(bj.sweep, problem, np.zeros(500), seeds=runs, noise=0.3, tol=0, **settings)


def grid(runs: int) -> Work:
    rates = np.geomspace(1e-4, 0.3, runs // 4)
    return functools.partial(sweep(4), method=optax.adam, grid={"learning_rate": rates}, blocks=10)


def history(tests: int) -> Work:
    problem = bj.LeastSquares(*data.gaussian(40, 20))
    run = functools.partial(bj.sweep, problem, np.zeros(20), seeds=20, noise=0.3, tol=0, check_every=1, history=True)
    return lambda max_steps: run(max_steps=tests * max_steps)


def springs(size: int) -> Work:
    pull = jnp.cos(np.arange(size))

    def energy(x: Any) -> Any:
        return jnp.sum(jnp.diff(x) ** 2 + (x[1:] - pull[1:]) ** 2 / 100)

    return functools.partial(bj.solve, energy, jnp.zeros(size), method=bj.LBFGS(), bounds=(0, 1), tol=0)


def estimator(model: Any, rows: int) -> Work:
    rng = np.random.default_rng(0)
    W = rng.random((rows, 5)) ** 3
    X = W @ rng.random((5, 784)) ** 3 + 0.1 * rng.random((rows, 784))
    return lambda max_steps: model.set_params(max_iter=max_steps).fit(X, W.argmax(axis=1))


def repeated(calls: int) -> Work:
    A, b = data.gaussian(200, 100)

    def run(max_steps: int) -> None:
        for call in range(calls if max_steps > 1 else 2):
            problem = bj.LeastSquares(A + call * 1e-6, b)
            bj.solve(problem, np.zeros(100), key=call, noise=0.1, max_steps=max_steps, history=True)

    return run


CASES: dict[str, tuple[Callable[[int], Work], int, int]] = {
    "`BAdag` on least squares of 2n × n": (least_squares, 2000, 500),
    "a sweep of n runs on least squares of 1,000 × 500": (sweep, 500, 400),
    "the same with `batch_size=200`": (functools.partial(sweep, batch_size=200), 500, 400),
    "the same with Adam over a grid": (grid, 500, 400),
    "a history of n tests for each of 20 runs": (history, 1, 20_000),
    "`LBFGS` with bounds on n variables": (springs, 40, 100_000),
    "`LogSumClassifier` on n × 784": (functools.partial(estimator, LogSumClassifier(tol=0)), 20, 6000),
    "`RobustNMF(5)` on n × 784": (functools.partial(estimator, RobustNMF(5, tol=0, random_state=0)), 20, 6000),
    "n calls of `solve`, each with new data": (repeated, 200, 100),
}
"""Each has its work for a size n, its steps, and the smaller of its two sizes."""


def measured(name: str, size: int) -> Row:
    make, steps, _ = CASES[name]
    work = make(size)
    work(max_steps=1)  # This compiles.
    return measure(lambda: work(max_steps=steps))


def main() -> None:
    chosen = options(__doc__, "memory_growth")
    # With this, the C library gives large freed arrays back at once, so the figures show live memory.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "131072"
    rows = []
    for name, (_, _, size) in CASES.items():
        sizes = [size // 10] if chosen.quick else [size, 10 * size]
        found = [{"n": size} | alone(measured, name, size) for size in sizes]
        rows.append({"work": name} | {column: " → ".join(cell(row[column]) for row in found) for column in found[0]})
    publish(chosen, "growth", rows)


if __name__ == "__main__":
    main()

"""How do memory and time grow with the size of a call? Each row is measured in a process of its own."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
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

Work = Callable[[], Any]


def least_squares(width: int) -> Work:
    A, b = data.gaussian(2 * width, width)
    return lambda: bj.solve(bj.LeastSquares(A, b), np.zeros(width), noise=0.3, tol=0, max_steps=2000)


def sweep(runs: int, **settings: Any) -> Work:
    problem = bj.LeastSquares(*data.gaussian(1000, 500))
    return lambda: bj.sweep(problem, np.zeros(500), seeds=runs, noise=0.3, tol=0, max_steps=500, **settings)


def grid(runs: int) -> Work:
    return sweep(4, method=optax.adam, grid={"learning_rate": np.geomspace(1e-4, 0.3, runs // 4)}, blocks=10)


def history(tests: int) -> Work:
    problem = bj.LeastSquares(*data.gaussian(40, 20))
    call: dict[str, Any] = {"seeds": 20, "noise": 0.3, "tol": 0, "max_steps": tests}
    return lambda: bj.sweep(problem, np.zeros(20), check_every=1, history=True, **call)


def springs(size: int) -> Work:
    pull, x0 = jnp.cos(np.arange(size)), jnp.zeros(size)

    def energy(x: Any) -> Any:
        return jnp.sum(jnp.diff(x) ** 2 + (x[1:] - pull[1:]) ** 2 / 100)

    return lambda: bj.solve(energy, x0, method=bj.LBFGS(), bounds=(0, 1), tol=0, max_steps=40)


def estimator(model: Any, rows: int) -> Work:
    rng = np.random.default_rng(0)
    W = rng.random((rows, 5)) ** 3
    X = W @ rng.random((5, 784)) ** 3 + 0.1 * rng.random((rows, 784))
    return lambda: model.fit(X, W.argmax(axis=1))


def repeated(calls: int) -> Work:
    A, b = data.gaussian(200, 100)

    def run() -> None:
        for call in range(calls):
            problem = bj.LeastSquares(A + call * 1e-6, b)
            bj.solve(problem, np.zeros(100), key=call, noise=0.1, max_steps=200, history=True)

    return run


CASES: dict[str, tuple[Callable[[int], Work], int]] = {
    "`BAdag` on least squares of 2n × n": (least_squares, 500),
    "a sweep of n runs on least squares of 1,000 × 500": (sweep, 400),
    "the same with `batch_size=200`": (functools.partial(sweep, batch_size=200), 400),
    "the same with Adam over a grid": (grid, 400),
    "a history of n tests for each of 20 runs": (history, 20_000),
    "`LBFGS` with bounds on n variables": (springs, 100_000),
    "`LogSumClassifier` on n × 784": (functools.partial(estimator, LogSumClassifier(tol=0, max_iter=20)), 6000),
    "`RobustNMF(5)` on n × 784": (functools.partial(estimator, RobustNMF(5, tol=0, max_iter=20, random_state=0)), 6000),
    "n calls of `solve`, each with new data": (repeated, 100),
}
"""Each has its work for a size n, and the smaller of its two sizes."""


def measured(name: str, size: int) -> Row:
    work = CASES[name][0](size)
    jax.block_until_ready(work())  # This compiles.
    return measure(work)


def main() -> None:
    chosen = options(__doc__, "memory_growth")
    # With this, the C library gives large freed arrays back at once, so the figures show live memory.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "131072"
    rows = []
    for name, (_, size) in CASES.items():
        sizes = [size // 10] if chosen.quick else [size, 10 * size]
        found = [{"n": size} | alone(measured, name, size) for size in sizes]
        rows.append({"work": name} | {column: " → ".join(cell(row[column]) for row in found) for column in found[0]})
    publish(chosen, "growth", rows)


if __name__ == "__main__":
    main()

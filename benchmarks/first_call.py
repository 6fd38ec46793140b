"""The time of a first call in float32, compilation included, beside a jitted loop of `optax.lbfgs`.

Each call has a new process, in which the libraries are imported and JAX has started. The contenders take turns.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

import badag_jax as bj
from badag_jax.estimators import LogSumClassifier, RobustNMF
from benchmarks.problems.losses import logistic_loss, rosenbrock, squared_loss
from benchmarks.tools.hand_written import optax_lbfgs
from benchmarks.tools.options import options
from benchmarks.tools.processes import alone
from benchmarks.tools.tables import report
from benchmarks.tools.timing import timed

PEER, AUTO = "`optax.lbfgs`", '`"auto"`'


def cancer(copies: int = 1) -> tuple[np.ndarray, np.ndarray]:
    X, y = load_breast_cancer(return_X_y=True)
    return np.tile(X / X.max(axis=0), (copies, 1)), np.tile(2.0 * y - 1, copies)


PROBLEMS: dict[str, tuple[Callable[..., Any], int, Callable[[], Any]]] = {
    "logistic 569 × 30": (logistic_loss, 30, cancer),
    "least squares 442 × 10": (squared_loss, 10, functools.partial(load_diabetes, return_X_y=True)),
    "Rosenbrock, 10": (rosenbrock, 10, tuple),
    "logistic 5,690 × 30": (logistic_loss, 30, functools.partial(cancer, 10)),
    "logistic 11,380 × 30": (logistic_loss, 30, functools.partial(cancer, 20)),
}


def with_method(method: Any, loss: Callable[..., Any], x0: Any, args: Any) -> Any:
    return bj.solve(loss, x0, args=args, method=method, max_steps=10_000 if method == "auto" else 200).x


CONTENDERS: dict[str, Callable[..., Any]] = {
    PEER: lambda loss, x0, args: optax_lbfgs(loss, x0, args, 1e-4),
    AUTO: functools.partial(with_method, "auto"),
    '`"auto"` with `rtol`, so without its check': lambda loss, x0, args: (
        bj.solve(loss, x0, args=args, method="auto", rtol=1e-6).x
    ),
    **{
        f"`{method.__name__}`": functools.partial(with_method, method())
        for method in (bj.BAdag, bj.LineSearch, bj.AutoBAdag, bj.Accelerated, bj.Stochastic)
    },
    "`LogSumClassifier`": lambda loss, x0, args: LogSumClassifier().fit(*args).coef_,
    "`RobustNMF(3)`": lambda loss, x0, args: RobustNMF(3, random_state=0).fit(args[0]).components_,
}


def first_call(problem: str, contender: str) -> float:
    jax.config.update("jax_enable_x64", False)
    jax.block_until_ready(jax.jit(jnp.negative)(1.0))
    loss, size, data = PROBLEMS[problem]
    args = tuple(np.float32(array) for array in data())
    return timed(lambda: CONTENDERS[contender](loss, np.zeros(size, np.float32), args))[0]


def main() -> None:
    chosen, rows = options(__doc__, "first_call"), []
    for number, problem in enumerate(list(PROBLEMS)[: 1 if chosen.quick else None]):
        names = list(CONTENDERS)[: 3 if number or chosen.quick else None]
        turns = [[alone(first_call, problem, name) for name in names] for _ in range(1 if chosen.quick else 5)]
        seconds = np.median(turns, axis=0)
        for name, time in zip(names, seconds, strict=True):
            rows.append({"problem": problem, "call": name, "seconds": time, "over optax": time / seconds[0]})
    report(chosen.out, "first_call", rows)


if __name__ == "__main__":
    main()

"""How long does a first call take, with its compilation, beside a jitted loop of `optax.lbfgs`? In float32.

Each call has a new process, in which the libraries are imported and JAX has started. The contenders take turns.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

import badag_jax as bj
from badag_jax.estimators import LogSumClassifier, RobustNMF
from benchmarks.problems.losses import logistic_loss, oscillator_loss, squared_loss
from benchmarks.tools.hand_written import optax_lbfgs
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.processes import alone
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import timed


def cancer(copies: int = 1) -> tuple[np.ndarray, np.ndarray]:
    X, y = load_breast_cancer(return_X_y=True)
    return np.tile(X / X.max(axis=0), (copies, 1)), np.tile(2.0 * y - 1, copies)


LOGISTIC = "logistic regression, 569 × 30"
PROBLEMS: dict[str, tuple[Callable[..., Any], Any, Callable[[], Any]]] = {
    LOGISTIC: (logistic_loss, np.zeros(30), cancer),
    "logistic regression, 11,380 × 30": (logistic_loss, np.zeros(30), functools.partial(cancer, 20)),
    "least squares, 442 × 10": (squared_loss, np.zeros(10), functools.partial(load_diabetes, return_X_y=True)),
    "two parameters through `odeint`": (oscillator_loss, [1.5, 0.5], tuple),
}


def with_options(**settings: Any) -> Callable[..., Any]:
    return lambda loss, x0, args: bj.solve(loss, x0, args=args, **settings).x


PEER: dict[str, Callable[..., Any]] = {"`optax.lbfgs`": lambda loss, x0, args: optax_lbfgs(loss, x0, args, 1e-4)}
AUTO = {'`"auto"`': with_options(method="auto"), '`"auto"` with an `rtol`': with_options(method="auto", rtol=1e-6)}
METHODS = {
    f"`{method.__name__}`": with_options(method=method(), max_steps=200)
    for method in (bj.BAdag, bj.LineSearch, bj.AutoBAdag, bj.Accelerated, bj.Stochastic)
} | {
    "`LogSumClassifier`": lambda loss, x0, args: LogSumClassifier().fit(*args).coef_,
    "`RobustNMF(3)`": lambda loss, x0, args: RobustNMF(3, random_state=0).fit(args[0]).components_,
}


def first_call(problem: str, contender: str) -> float:
    jax.config.update("jax_enable_x64", False)
    jax.block_until_ready(jax.jit(jnp.negative)(1.0))
    loss, x0, data = PROBLEMS[problem]
    args = tuple(np.float32(array) for array in data())
    return timed(lambda: (PEER | AUTO | METHODS)[contender](loss, np.float32(x0), args))[0]


def rows_of(problem: str, quick: bool) -> Iterator[Row]:
    names = [*AUTO, *METHODS] if problem == LOGISTIC and not quick else list(AUTO)
    turns = [[alone(first_call, problem, name) for name in (*PEER, *names)] for _ in range(1 if quick else 3)]
    peer, *ours = np.median(turns, axis=0)
    for name, seconds in zip(names, ours, strict=True):
        yield {"problem": problem, "call": name, "seconds": seconds, "÷ `optax.lbfgs`": seconds / peer}


def main() -> None:
    chosen = options(__doc__, "first_call")
    problems = [LOGISTIC] if chosen.quick else PROBLEMS
    publish(chosen, "seconds", [row for problem in problems for row in rows_of(problem, chosen.quick)], ["optax"])


if __name__ == "__main__":
    main()

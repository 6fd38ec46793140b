"""How long does a first call take, with its compilation, beside a loop of one's own? In float32.

Each call has a new process, in which the libraries are imported and JAX has started. The contenders take turns.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer, load_diabetes

import badag_jax as bj
from badag_jax.estimators import LogSumClassifier, RobustNMF
from benchmarks.problems.losses import logistic_loss, oscillator_loss, squared_loss
from benchmarks.tools.hand_written import masked_gradient, optax_lbfgs
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.processes import alone
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import timed


def cancer(copies: int = 1) -> tuple[np.ndarray, np.ndarray]:
    X, y = load_breast_cancer(return_X_y=True)
    return np.tile(X / X.max(axis=0), (copies, 1)), np.tile(2.0 * y - 1, copies)


def deep_loss(layers: list[dict[str, jax.Array]], X: jax.Array, y: jax.Array) -> jax.Array:
    hidden = X[:64, :8]
    for layer in layers:
        hidden += jnp.tanh(hidden @ layer["w"] + layer["b"]) / len(layers)
    return jnp.mean((hidden[:, 0] - y[:64]) ** 2)


LOGISTIC, DEEP = "logistic regression, 569 × 30", "a network of 150 layers"
STEPS = 200
PROBLEMS: dict[str, tuple[Callable[..., Any], Any, Callable[[], Any]]] = {
    LOGISTIC: (logistic_loss, np.zeros(30), cancer),
    "logistic regression, 11,380 × 30": (logistic_loss, np.zeros(30), functools.partial(cancer, 20)),
    "least squares, 442 × 10": (squared_loss, np.zeros(10), functools.partial(load_diabetes, return_X_y=True)),
    "two parameters through `odeint`": (oscillator_loss, np.array([1.5, 0.5]), tuple),
    DEEP: (deep_loss, [{"w": np.eye(8), "b": np.zeros(8)}] * 150, cancer),
}


def with_options(**settings: Any) -> Callable[..., Any]:
    return lambda loss, x0, args: bj.solve(loss, x0, args=args, **settings).x


def adam_sweep(loss: Callable[..., Any], x0: Any, args: Any) -> Any:
    return bj.sweep(
        loss, x0, args=args, method=optax.adam, grid={"learning_rate": [1e-3, 1e-2, 0.1]}, max_steps=STEPS
    ).x


LBFGS, BARE = "`optax.lbfgs`", "a bare `while_loop`"
PEERS: dict[str, Callable[..., Any]] = {
    LBFGS: lambda loss, x0, args: optax_lbfgs(loss, x0, args, 1e-4),
    BARE: lambda loss, x0, args: masked_gradient(loss, x0, args, STEPS),
}
AUTO = {'`"auto"`': with_options(method="auto"), '`"auto"` with an `rtol`': with_options(method="auto", rtol=1e-6)}
BADAG = {"`BAdag`": with_options(max_steps=STEPS), "`BAdag` with an `rtol`": with_options(max_steps=STEPS, rtol=1e-6)}
METHODS = {
    f"`{method.__name__}`": with_options(method=method(), max_steps=STEPS)
    for method in (bj.LineSearch, bj.AutoBAdag, bj.Accelerated, bj.Stochastic)
} | {"a sweep of Adam over a grid": adam_sweep}
ESTIMATORS: dict[str, Callable[..., Any]] = {
    "`LogSumClassifier`": lambda loss, x0, args: LogSumClassifier().fit(*args).coef_,
    "`RobustNMF(3)`": lambda loss, x0, args: RobustNMF(3, random_state=0).fit(args[0]).components_,
}


def first_call(problem: str, contender: str) -> float:
    jax.config.update("jax_enable_x64", False)
    jax.block_until_ready(jax.jit(jnp.negative)(1.0))
    loss, x0, data = PROBLEMS[problem]
    x0, args = jax.tree.map(np.float32, (x0, tuple(data())))
    return timed(lambda: (PEERS | AUTO | BADAG | METHODS | ESTIMATORS)[contender](loss, x0, args))[0]


def rows_of(problem: str, quick: bool) -> Iterator[Row]:
    groups: dict[str, list[str]] = {"": [*BADAG]} if problem == DEEP else {LBFGS: [*AUTO]}
    if problem == LOGISTIC:
        groups = {BARE: [BARE, *BADAG]} if quick else {BARE: [BARE, *BADAG, *METHODS], LBFGS: [*AUTO, *ESTIMATORS]}
    for peer, names in groups.items():
        timed_here = list(dict.fromkeys(filter(None, [peer, *names])))
        seconds = {name: alone(first_call, problem, name) for name in timed_here}
        for name in names:
            ratio = {"÷ peer": seconds[name] / seconds[peer]} if peer else {}
            yield {"problem": problem, "call": name, "seconds": seconds[name]} | ratio


def main() -> None:
    chosen = options(__doc__, "first_call")
    problems = [LOGISTIC] if chosen.quick else PROBLEMS
    publish(chosen, "seconds", [row for problem in problems for row in rows_of(problem, chosen.quick)], ["optax"])


if __name__ == "__main__":
    main()

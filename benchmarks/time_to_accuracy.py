"""Which solver is the first to reach a gradient norm of 1e-6 times the first, with and without noise?"""

import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from sklearn.linear_model import LogisticRegression, Ridge

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import data, losses
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, tuned_threads

RATES = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0)
FULL_STEPS = 3000
RIDGE = 1e-3
Run = Callable[[], tuple[Any, Any]]
"""Returns x and the number of steps."""


ridge_logistic = functools.partial(losses.ridge_logistic, ridge=RIDGE)
"""The limit of the log-sum model for a small α, which scikit-learn can fit too."""


@functools.partial(jax.jit, static_argnames=("make", "loss", "noise"))
def optax_run(make: Any, rate: float, loss: Any, x: jax.Array, arrays: Any, noise: float, tol: float) -> Any:
    """Full gradients, with the paper's noise on gradients and values. The exact gradient is tested at every step."""
    tx = optax.with_extra_args_support(make(rate))

    def noisy(k: jax.Array, x: jax.Array) -> Any:
        value, grad = jax.value_and_grad(loss)(x, *arrays)
        if not noise:
            return value, grad, grad
        # Keyed by the point too, so that each trial of a line search has its own draw.
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), k), jnp.float32(x.sum()).view(jnp.uint32))
        factors = 1 + noise * jax.random.normal(key, (x.size + 1,), jnp.float32)
        return value * factors[0], grad * factors[1:], grad

    def step(carry: Any) -> Any:
        k, x, state, value, grad, _ = carry
        value_fn = jax.custom_vjp(lambda x: noisy(k, x)[0])
        value_fn.defvjp(lambda x: noisy(k, x)[:2], lambda grad, scale: (scale * grad,))
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        if make is lbfgs and not noise:
            value, grad = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
            return k + 1, x + updates, state, value, grad, grad
        return k + 1, x + updates, state, *noisy(k + 1, x + updates)

    most = FULL_STEPS // 10 if make is lbfgs and noise else FULL_STEPS
    start: Any = (0, x, tx.init(x), *noisy(jnp.array(0), x))
    steps, x, *_ = lax.while_loop(lambda carry: (carry[0] < most) & (jnp.linalg.norm(carry[-1]) > tol), step, start)
    return x, steps


def lbfgs(rate: float) -> Any:
    return optax.lbfgs()


def contenders(
    A: np.ndarray, b: np.ndarray, logistic: bool, x0: jax.Array, noise: float, tol: float
) -> Iterator[tuple[str, dict[Any, Run]]]:
    """Each solver, with a run for each of its settings."""
    import jaxopt
    import optimistix

    loss, arrays = ridge_logistic if logistic else losses.squared_loss, (jnp.asarray(A), jnp.asarray(b))

    def ours(method: Any) -> tuple[Any, Any]:
        problem = bj.LogisticLSP(*arrays, RIDGE / 1e-12, 1e-12) if logistic else bj.LeastSquares(*arrays)
        sol = bj.solve(problem, x0, method=method, noise=noise, tol=tol, max_steps=10 * FULL_STEPS)
        return sol.x, sol.steps

    def with_optax(make: Any, rates: tuple[float, ...]) -> dict[Any, Run]:
        return {rate: functools.partial(optax_run, make, rate, loss, x0, arrays, noise, tol) for rate in rates}

    if not noise:
        yield "`LBFGS`", {None: lambda: ours(bj.LBFGS())}
    yield "`Accelerated`", {None: lambda: ours(bj.Accelerated())}
    yield "`AutoBAdag`", {None: lambda: ours(bj.AutoBAdag())}
    yield "`BAdag`", {None: lambda: ours(bj.BAdag())}
    yield "`optax.adagrad`, best rate", with_optax(optax.adagrad, RATES)
    yield "`optax.adam`, best rate", with_optax(optax.adam, RATES)
    yield "`optax.lbfgs`", with_optax(lbfgs, (1.0,))
    if noise:
        return

    # These stop by tests of their own, so each gets the loosest tolerance that reaches the goal.
    @jax.jit
    def with_optimistix(tol: float, arrays: Any) -> tuple[Any, Any]:
        solver: Any = optimistix.LBFGS(tol, tol)
        sol: Any = optimistix.minimise(lambda x, a: loss(x, *a), solver, x0, arrays, max_steps=FULL_STEPS, throw=False)
        return sol.value, sol.stats["num_steps"]

    @jax.jit
    def with_jaxopt(tol: float, arrays: Any) -> tuple[Any, Any]:
        # Its losses are means, but its Lipschitz constants are those of sums. Uncorrected, it does not get there.
        objective = copy.copy(jaxopt.objective.binary_logreg if logistic else jaxopt.objective.least_squares)
        of_sums = objective.columnwise_lipschitz_const
        objective.columnwise_lipschitz_const = lambda data: of_sums(data) / len(b)
        solver = jaxopt.BlockCoordinateDescent(objective, jaxopt.prox.prox_ridge, FULL_STEPS, tol, implicit_diff=False)
        x, state = solver.run(
            x0, 2 * RIDGE * logistic, data=(arrays[0], (arrays[1] + 1) / 2 if logistic else arrays[1])
        )
        return x, state.iter_num

    def with_sklearn(tol: float) -> tuple[Any, Any]:
        model, weights = Ridge(0, solver="lsqr", tol=tol, fit_intercept=False), None
        if logistic:
            model = LogisticRegression(tol=tol, max_iter=FULL_STEPS, fit_intercept=False)
            # Weights set the strength of the penalty in every release of scikit-learn.
            weights = np.full(len(b), 1 / (2 * RIDGE * len(b)))
        return model.fit(A, b, sample_weight=weights).coef_.ravel(), model.n_iter_[0]

    tolerances = np.logspace(-1, -10, 10)
    yield (
        "optimistix L-BFGS",
        {None: loosest([functools.partial(with_optimistix, t, arrays) for t in tolerances], loss, arrays, tol)},
    )
    yield (
        "`jaxopt.BlockCoordinateDescent`",
        {None: loosest([functools.partial(with_jaxopt, t, arrays) for t in tolerances], loss, arrays, tol)},
    )
    fit = loosest([functools.partial(with_sklearn, t) for t in tolerances], loss, arrays, tol)
    yield "scikit-learn", {None: tuned_threads(fit)}


def reaches(x: Any, loss: Any, arrays: Any, tol: float) -> bool:
    return bool(jnp.linalg.norm(jax.grad(loss)(jnp.asarray(x), *arrays)) <= 1.001 * tol)


def loosest(runs: list[Run], loss: Any, arrays: Any, tol: float) -> Run:
    for run in runs:
        x, steps = run()
        if reaches(x, loss, arrays, tol) or steps >= FULL_STEPS:
            break
    return run


def column(A: np.ndarray, b: np.ndarray, logistic: bool, noise: float) -> Iterator[tuple[str, str]]:
    loss, x0 = ridge_logistic if logistic else losses.squared_loss, ex.unit_start(0, A.shape[1])
    tol = 1e-6 * float(jnp.linalg.norm(jax.grad(loss)(x0, A, b)))
    for name, runs in contenders(A, b, logistic, x0, noise, tol):
        results = {setting: run() for setting, run in runs.items()}
        steps = {setting: int(count) for setting, (x, count) in results.items() if reaches(x, loss, (A, b), tol)}
        if not steps:
            yield name, "never"
            continue
        best = min(steps, key=steps.__getitem__)
        yield name, f"{best_times([runs[best]], 1)[0] * 1e3:,.0f} ({steps[best]:,})"


def main() -> None:
    chosen = options(__doc__, "time_to_accuracy")
    warnings.simplefilter("ignore")
    A, b = data.gaussian(*((200, 100) if chosen.quick else (1000, 500)))
    name = "digits" if chosen.quick else "mushrooms"
    X, y, _, _ = data.classification(name)
    problems = {"least squares": (A, b, False), "large solution": (A, 1e3 * b, False), name: (X, y.astype(float), True)}
    rows: dict[str, Row] = {}
    for title, (matrix, target, logistic) in problems.items():
        for noise in (0.0, 0.3):
            for solver, cell in column(matrix, target, logistic, noise):
                rows.setdefault(solver, {"solver": solver})[f"{title}, δ = {noise:g}" if noise else title] = cell
    publish(chosen, "milliseconds", rows.values(), ["optax", "optimistix", "jaxopt", "scikit-learn"])


if __name__ == "__main__":
    main()

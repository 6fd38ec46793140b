"""How long does a call take once it is compiled? In float32.

peers: `LBFGS` and `Stochastic` beside optax and SciPy, on the same work.
overhead: calls that are too short for their steps to matter.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from scipy import optimize

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import data
from benchmarks.problems.losses import oscillator_loss, ridge_logistic, rosenbrock, total_variation
from benchmarks.tools.hand_written import optax_lbfgs
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, tuned_threads

MEMORY = 10
CALLS = 10_000


def noisy_disc(height: int, width: int) -> jax.Array:
    rows, columns = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    return jnp.asarray((rows**2 + columns**2 < 0.5) + np.random.default_rng(0).normal(0, 0.2, (height, width)))


def race(work: str, peer: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> Row:
    """Each of the two returns its number of gradients."""
    own, other = best_times([ours, theirs], 3)
    gradients = f"{int(np.max(ours())):,} : {int(np.max(theirs())):,}"
    return {"work": work, "peer": peer, "ms": 1e3 * own, "÷ the peer": own / other, "gradients": gradients}


def against_optax(
    work: str, loss: Callable[..., Any], x0: Any, args: tuple[Any, ...], share: float, jitted: bool = False
) -> Row:
    tol = share * float(jnp.linalg.norm(jax.grad(loss)(x0, *args)))

    def solve(x0: Any) -> Any:
        sol = bj.solve(loss, x0, args=args, method=bj.LBFGS(MEMORY), tol=tol)
        return sol.steps, sol.status

    ours = jax.jit(solve) if jitted else solve
    assert ours(x0)[1] == bj.Status.CONVERGED
    return race(work, "`optax.lbfgs`", lambda: ours(x0)[0], lambda: optax_lbfgs(loss, x0, args, tol)[1])


def many_fits(count: int) -> Row:
    rng, x0 = np.random.default_rng(0), jnp.zeros(8)
    Xs = jnp.asarray(rng.standard_normal((count, 100, 8)))
    ys = jnp.sign(Xs.sum(axis=2) + 3 * rng.standard_normal((count, 100)))
    ours = jax.jit(jax.vmap(lambda *fit: bj.solve(ridge_logistic, x0, args=fit, method=bj.LBFGS(), tol=1e-4).steps))
    peer = jax.jit(jax.vmap(lambda *fit: optax_lbfgs(ridge_logistic, x0, fit, 1e-4)[1]))
    return race(
        f"{count:,} logistic fits of 100 × 8 under `vmap`", "`optax.lbfgs`", lambda: ours(Xs, ys), lambda: peer(Xs, ys)
    )


def optax_rows(quick: bool) -> Iterator[Row]:
    name, (X, y) = ("digits", data.classification("digits")[:2]) if quick else ("a9a", ex.load_classification("a9a"))
    arrays = jnp.asarray(X, float), jnp.asarray(y, float)
    yield against_optax(f"logistic regression, {name}", ridge_logistic, jnp.zeros(X.shape[1]), arrays, 1e-4)
    yield many_fits(50 if quick else 1000)
    for shape in [(40, 50)] if quick else [(400, 500), (1000, 1000)]:
        noisy = noisy_disc(*shape)
        yield against_optax(f"total variation, {noisy.size:,} variables", total_variation, noisy, (noisy,), 1e-3)
    yield against_optax("Rosenbrock, 10 variables", rosenbrock, jnp.zeros(10), (), 1e-4)
    yield against_optax("the same, with a jitted loss", jax.jit(rosenbrock), jnp.zeros(10), (), 1e-4)
    yield against_optax("the same, with `solve` under `jit`", rosenbrock, jnp.zeros(10), (), 1e-4, jitted=True)


def against_scipy(work: str, problem: Any, both: Callable[..., Any], x0: Any, tol: float, bounds: Any = None) -> Row:
    """`both` gives SciPy the value and the gradient. Its test is the looser one, since it is of the largest entry."""
    box = bounds and optimize.Bounds(*bounds)

    def ours() -> Any:
        return bj.solve(problem, x0, method=bj.LBFGS(), bounds=bounds, tol=tol).steps

    def theirs() -> Any:
        return optimize.minimize(
            both, x0, jac=True, method="L-BFGS-B", bounds=box, options={"gtol": tol, "ftol": 0}
        ).nfev

    return race(work, "SciPy's L-BFGS-B", ours, tuned_threads(theirs))


def scipy_rows() -> Iterator[Row]:
    A, b = data.gaussian(1000, 500)

    def squares(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = A @ x - b
        return residual @ residual / 2, residual @ A

    x0 = np.zeros(500)
    tol = 1e-4 * float(np.linalg.norm(np.minimum(squares(x0)[1], 0)))
    yield against_scipy("non-negative least squares, 1,000 × 500", bj.LeastSquares(A, b), squares, x0, tol, (0, np.inf))

    both = jax.jit(jax.value_and_grad(oscillator_loss))

    def oscillator(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(np.float32(x))
        return float(value), np.asarray(gradient, float)

    work = "two parameters through `odeint`, with a jitted loss"
    yield against_scipy(work, jax.jit(oscillator_loss), oscillator, np.array([1.5, 0.5]), 1e-5)


def against_adam(size: int) -> Row:
    rng, x0 = np.random.default_rng(0), jnp.zeros(size)
    X = jnp.asarray(rng.standard_normal((5000, size)))
    y, tx = jnp.sign(X.sum(axis=1) + size**0.5 * rng.standard_normal(len(X))), optax.adam(1e-2)

    def gradient(x: Any, key: Any) -> Any:
        rows = jax.random.randint(key, (32,), 0, len(X))
        return jax.grad(ridge_logistic)(x, X[rows], y[rows])

    def adam_step(carry: Any, key: Any) -> Any:
        updates, state = tx.update(gradient(carry[0], key), carry[1])
        return (carry[0] + updates, state), None

    adam = jax.jit(lambda x0: lax.scan(adam_step, (x0, tx.init(x0)), jax.random.split(jax.random.key(0), CALLS))[0])
    ours = functools.partial(bj.solve, bj.GradientOracle(gradient), x0, method=bj.Stochastic(), tol=0, max_steps=CALLS)
    return race(
        f"`Stochastic`, minibatches with {size} variables",
        "Adam in a `scan`",
        lambda: ours().steps,
        lambda: optax.tree.get(adam(x0)[1], "count"),
    )


def overhead_rows(leaves: int) -> Iterator[Row]:
    def bowl(x: Any) -> Any:
        return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))

    calls = {
        "a function of one small array": (bowl, np.zeros(20)),
        f"a function of {leaves} leaves": (bowl, [np.zeros(5 + leaf % 7) for leaf in range(leaves)]),
        "least squares, 1,000 × 1,000": (bj.LeastSquares(*data.gaussian(1000, 1000)), np.zeros(1000)),
    }
    for name, call in calls.items():
        (seconds,) = best_times([functools.partial(bj.solve, *call, max_steps=20)], 10)
        yield {"20 steps of `BAdag` on": name, "ms": 1e3 * seconds}


def main() -> None:
    chosen = options(__doc__, "warm_calls", ["peers", "overhead"])
    jax.config.update("jax_enable_x64", False)
    if "peers" in chosen.only:
        rows = [*optax_rows(chosen.quick), *scipy_rows(), *map(against_adam, [20] if chosen.quick else [20, 200])]
        publish(chosen, "peers", rows, ["optax", "scipy"])
    if "overhead" in chosen.only:
        publish(chosen, "overhead", overhead_rows(20 if chosen.quick else 200))


if __name__ == "__main__":
    main()

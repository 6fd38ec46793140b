"""What does a plain function gain from the product that is found in it? In float32, with ten blocks.

The peer is a `fori_loop` that takes the same steps of bAdag with `jax.grad`.
"""

import functools
import os
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from sklearn.datasets import load_digits

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, first_call_times

BLOCKS = 10
RATE = 0.01
VARSIGMA = 1e-4
NOISE = 0.3

Case = tuple[Callable[..., jax.Array], tuple[int, ...], tuple[np.ndarray, ...]]
"""A loss, the shape of x, and the data."""


def ridge(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -y * (X @ w))) + 1e-3 * w @ w


@jax.jit
def intercept(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -y * (X @ w[:-1] + w[-1])))


def softmax(W: jax.Array, X: jax.Array, digits: jax.Array) -> jax.Array:
    return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(jnp.einsum("nd,dk->nk", X, W), digits))


def huber(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum(optax.huber_loss(A @ (jnp.exp(x) - 2), b))


def quadratic(x: jax.Array, Q: jax.Array, c: jax.Array) -> jax.Array:
    return x @ Q @ x / 2 - c @ x


def poisson(w: jax.Array, X: jax.Array, counts: jax.Array) -> jax.Array:
    rates = X @ w
    return jnp.mean(jnp.exp(rates) - counts * rates)


def squared_hinge(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jnp.maximum(1 - y * (X @ w), 0) ** 2) + 1e-2 * w @ w


def log_cosh(W: jax.Array, X: jax.Array, Y: jax.Array) -> jax.Array:
    return jnp.mean(optax.log_cosh(X @ W, Y))


def squares(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((A @ x - b) ** 2) / 2


def large_cases(quick: bool) -> Iterator[tuple[str, Case]]:
    if quick:
        images, digits = load_digits(return_X_y=True)
        yield "digits, softmax by `einsum`", (softmax, (64, 10), (images / 16, digits))
    else:
        X, y = ex.load_classification("a9a")
        yield "a9a, logistic with a ridge", (ridge, X.shape[1:], (X, y))
        X, y = ex.load_classification("gisette")
        yield "gisette, jitted, with the intercept in `w[-1]`", (intercept, (X.shape[1] + 1,), (X / X.max(), y))
        with np.load(pathlib.Path(os.environ["BADAG_DATA_DIR"], "mnist_test.npz")) as file:
            yield "MNIST, softmax by `einsum`", (softmax, (784, 10), (file["X"] / 255, file["y"].astype(np.int32)))
        A, c = data.gaussian(1500, 1500)
        yield "1,500 × 1,500, `x @ Q @ x`", (quadratic, (1500,), (A @ A.T / 1500, c))
        A, b = data.gaussian(5000, 200)
        yield "5,000 × 200, Poisson*", (poisson, (200,), (A / A.std() / 20, np.round(np.abs(b / b.std()))))
        A, b = data.gaussian(800, 2000)
        yield "800 × 2,000, squared hinge*", (squared_hinge, (2000,), (A / A.std() / 10, np.sign(b)))
        A, _ = data.gaussian(2000, 300)
        yield "2,000 × 300, log-cosh of five outputs*", (log_cosh, (300, 5), (A / A.std(), A[:, :5] / A.std()))
    yield "1,000 × 500, Huber of `A @ (exp(x) - 2)`", (huber, (500,), data.gaussian(1000, 500))


@functools.partial(jax.jit, static_argnames=("loss", "steps", "seeds"))
def bare(loss: Callable[..., jax.Array], x0: jax.Array, args: Any, steps: int, seeds: int) -> jax.Array:
    labels = np.repeat(np.arange(BLOCKS), list(map(len, np.array_split(range(x0.size), BLOCKS)))).reshape(x0.shape)

    def run(key: jax.Array | None) -> jax.Array:
        def step(now: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x, total = carry
            grad = jnp.where(labels == now % BLOCKS, jax.grad(loss)(x, *args), 0)
            if key is not None:
                grad *= 1 + NOISE * jax.random.normal(jax.random.fold_in(key, now), x.shape)
            total += grad**2
            return x - RATE * grad * lax.rsqrt(total), total

        return lax.fori_loop(0, steps, step, (x0, jnp.full_like(x0, VARSIGMA)))[0]

    return run(None) if seeds == 1 else jax.vmap(run)(jax.vmap(jax.random.key)(jnp.arange(seeds)))


def ours(problem: Any, x0: jax.Array, args: Any, steps: int, seeds: int) -> jax.Array:
    call: dict[str, Any] = {"args": args, "method": bj.BAdag(RATE), "blocks": BLOCKS, "tol": 0, "max_steps": steps}
    return (bj.solve(problem, x0, **call) if seeds == 1 else bj.sweep(problem, x0, seeds=seeds, noise=NOISE, **call)).x


def beside_a_bare_loop(case: Case, steps: int, seeds: int = 1) -> Row:
    loss, shape, arrays = case
    given = loss, jnp.zeros(shape), jax.device_put(arrays), steps, seeds
    works = [functools.partial(run, *given) for run in (ours, bare)]
    one_step = [functools.partial(ours, each, *given[1:3], 1, seeds) for each in (loss, jax.checkpoint(loss))]
    first = first_call_times(one_step, 2)
    if seeds == 1:
        found, expected = (run(*given[:3], 50, 1) for run in (ours, bare))
        np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max(), err_msg="The steps differ.")
    warm = best_times(works, 2)
    ratios = {"warm, ratio": warm[0] / warm[1], "first call, ratio": first[0] / first[1]}
    return {"bare step, µs": 1e6 * warm[1] / steps} | ratios


def beside_least_squares(height: int, width: int, steps: int) -> Row:
    A, b = jax.device_put(data.gaussian(height, width))
    problems = (squares, (A, b)), (bj.LeastSquares(A, b), ())
    plain, built_in = best_times([functools.partial(ours, f, jnp.zeros(width), a, steps, 1) for f, a in problems], 3)
    return {"matrix": f"{height:,} × {width:,}", "µs per step": 1e6 * plain / steps, "ratio": plain / built_in}


def main() -> None:
    chosen = options(__doc__, "cheap_blocks")
    jax.config.update("jax_enable_x64", False)
    steps = 100 if chosen.quick else 2000
    cases = dict(large_cases(chosen.quick))
    rows: list[Row] = [{"loss": name} | beside_a_bare_loop(case, steps) for name, case in cases.items()]
    rows.append({"loss": "the Huber loss, 40 runs with noise"} | beside_a_bare_loop([*cases.values()][-1], steps, 40))
    publish(chosen, "bare", rows)
    shapes = [(1000, 500)] if chosen.quick else [(500, 1000), (3000, 3000), (1000, 500), (10_000, 500)]
    publish(chosen, "built_in", [beside_least_squares(*shape, steps) for shape in shapes])


if __name__ == "__main__":
    main()

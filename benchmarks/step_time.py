"""How long does a step of `BAdag` take on a built-in problem, beside two peers that take the same steps?"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import sparse

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import data, losses
from benchmarks.tools import hand_written
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, tuned_threads

Work = Callable[[int], Any]
"""Takes a number of steps."""


def compare(ours: Work, masked: Work | None, with_numpy: Work, steps: int) -> Row:
    trial = functools.partial(with_numpy, max(steps // 20, 2))
    works: list[Callable[[], Any]] = [
        functools.partial(ours, steps),
        tuned_threads(functools.partial(with_numpy, steps), trial),
    ]
    works += [] if masked is None else [functools.partial(masked, steps)]
    own, *peers = best_times(works, 2)
    return {
        "µs per step": own / steps * 1e6,
        "÷ masked": "" if masked is None else own / peers[1],
        "÷ NumPy": own / peers[0],
    }


def linear_times(kind: Callable[..., Any], A: Any, target: np.ndarray, rule: str, steps: int, dtype: Any) -> Row:
    """`kind` builds the problem. Any but `LeastSquares` is the paper's logistic model."""
    A, target, x0 = A.astype(dtype), target.astype(dtype), np.asarray(ex.unit_start(0, A.shape[1]), dtype)
    logistic = kind is not bj.LeastSquares

    def ours(steps: int) -> jax.Array:
        return bj.solve(kind(A, target), x0, rule=rule, tol=hand_written.TOL, max_steps=steps).x

    def masked(steps: int) -> jax.Array:
        loss = losses.logistic_loss if logistic else losses.squared_loss
        return hand_written.masked_gradient(loss, x0, (A, target), steps)

    def with_numpy(steps: int) -> np.ndarray:
        return hand_written.cached_residual(A, target, x0, rule, steps, logistic=logistic)

    can_mask = rule == "cyclic" and not sparse.issparse(A)
    if dtype == np.float64:
        for peer in [masked, with_numpy] if can_mask else [with_numpy]:
            np.testing.assert_allclose(np.asarray(peer(25)), ours(25), atol=1e-6, err_msg="A peer takes other steps.")
    return compare(ours, masked if can_mask else None, with_numpy, steps)


def nmf_times(X: np.ndarray, rank: int, steps: int, dtype: Any) -> Row:
    X = X.astype(dtype)
    start = bj.HuberNMF(X).random_start(0, rank)

    def ours(steps: int) -> Any:
        return bj.solve(bj.HuberNMF(X), start, tol=hand_written.TOL, max_steps=steps).x

    if dtype == np.float64:
        np.testing.assert_allclose(hand_written.numpy_nmf(X, start, 2)[1], ours(4)[1], atol=1e-6)
    return compare(ours, None, lambda steps: hand_written.numpy_nmf(X, start, steps // 2), steps)


def cases(quick: bool) -> Iterator[tuple[str, Callable[[Any], Row]]]:
    """Each with the function that times it in a dtype."""
    steps = 200 if quick else 2000

    def linear(kind: Callable[..., Any], A: Any, target: np.ndarray, rule: str = "cyclic") -> Callable[[Any], Row]:
        return functools.partial(linear_times, kind, A, target, rule, steps)

    logistic = functools.partial(bj.LogisticLSP, lam=0.01, alpha=1.0)
    yield "least squares, 1,000 × 500", linear(bj.LeastSquares, *data.gaussian(1000, 500))
    yield "the same with Gauss-Southwell", linear(bj.LeastSquares, *data.gaussian(1000, 500), "gauss_southwell")
    if not quick:
        yield "least squares, 3,000 × 3,000", linear(bj.LeastSquares, *data.gaussian(3000, 3000))
    for name in ["digits"] if quick else ["mushrooms", "gisette"]:
        yield f"logistic regression, {name}", linear(logistic, *data.classification(name)[:2])
    X, y = data.sparse_classification(*((500, 1000, 10_000) if quick else (20_000, 50_000, 1_000_000)))
    yield f"the same, sparse, {X.shape[0]:,} × {X.shape[1]:,}", linear(logistic, X, y)
    clean, rank = data.images(quick)
    name = f"Huber-NMF, {clean.shape[0]:,} × {clean.shape[1]:,}"
    yield name, functools.partial(nmf_times, ex.whiten_pixels(clean), rank, steps // 4)


def main() -> None:
    chosen = options(__doc__, "step_time")
    rows = [
        {"problem": name, "dtype": dtype} | times(np.dtype(dtype))
        for name, times in cases(chosen.quick)
        for dtype in ("float32", "float64")
    ]
    publish(chosen, "steps", rows, ["numpy", "scipy"])


if __name__ == "__main__":
    main()

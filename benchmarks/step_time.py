"""Time per step beside two peers that take the same steps, and the fixed costs of a call. About ten minutes."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import data, losses
from benchmarks.tools import hand_written
from benchmarks.tools.options import options
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times, compile_time, tuned_threads

NOISE = [0.0, 0.2, 0.3, 0.4]
Work = Callable[[], Any]


@functools.cache
def product_rate(dtype: np.dtype) -> float:
    """Floating-point operations a second in a large matrix product, by the faster of NumPy and JAX."""
    a = np.ones((2000, 2000), dtype)
    b, on_device = a.copy(), jnp.asarray(a)
    return 2 * 2000**3 / min(best_times([lambda: a @ b, lambda: on_device @ on_device], 2))


@functools.cache
def read_rate(size: int) -> float:
    """Bytes a second in repeated matrix-vector products over `size` bytes, which may fit in a cache."""
    matrix, vector, repeats = np.ones((max(size // 4000, 1), 500)), np.ones(500), max(3, 2**28 // size)
    (seconds,) = best_times([tuned_threads(lambda: [matrix @ vector for _ in range(repeats)][0])], 2)
    return repeats * matrix.nbytes / seconds


def least_time(A: Any, steps: int, runs: int, gram: bool) -> float:
    """The time that the products, or else the reads of the matrix, take at the machine's best rates."""
    height, width = A.shape
    if sparse.issparse(A):
        entries, size = A.nnz, A.nnz * (A.dtype.itemsize + 4)
    else:
        entries = width * width if gram else height * width
        size = entries * A.dtype.itemsize
    # In passes over the matrix. A step's second product finds its block in the cache.
    checks = 2 * steps / hand_written.REFRESH * (height / width if gram else 1) + (
        0 if gram else steps / hand_written.CHECK_EVERY
    )
    reads, products = checks + steps / hand_written.BLOCKS, checks + steps / hand_written.BLOCKS * (1 if gram else 2)
    rate = product_rate(A.dtype)
    return gram * 2 * height * width**2 / rate + max(
        reads * size / read_rate(size), 2 * products * entries * runs / rate
    )


def compare(
    ours: dict[str, Callable[[int], Any]],
    a: Callable[[int], Any] | None,
    b: Callable[[int], Any],
    steps: int,
    limit: float,
    runs: int = 1,
) -> list[Row]:
    """A row for each of `ours`. All functions take a number of steps."""
    compiling = [compile_time(functools.partial(work, 20)) for work in ours.values()]
    works: list[Work] = [functools.partial(work, steps) for work in ours.values()]
    works.append(tuned_threads(functools.partial(b, steps), trial=functools.partial(b, max(steps // 20, 2))))
    works += [] if a is None else [functools.partial(a, steps)]
    times = best_times(works, 1 if limit > 0.2 else 2 if runs > 1 else 4)
    return [
        {
            "work": name,
            "µs per step": seconds / steps / runs * 1e6,
            "× (a)": "" if a is None else times[-1] / seconds,
            "× (b)": times[len(ours)] / seconds,
            "time / limit": seconds / limit,
            "compile, s": first,
        }
        for name, seconds, first in zip(ours, times, compiling, strict=False)
    ]


def linear_row(name: str, A: Any, target: np.ndarray, rule: str, steps: int, logistic: bool = False) -> list[Row]:
    x0 = np.asarray(ex.unit_start(0, A.shape[1]), A.dtype)
    target = target.astype(A.dtype)

    def ours(steps: int) -> jax.Array:
        problem = bj.LogisticLSP(A, target, 0.01, 1.0) if logistic else bj.LeastSquares(A, target)
        return bj.solve(problem, x0, rule=rule, tol=hand_written.TOL, max_steps=steps).x

    def a(steps: int) -> jax.Array:
        loss = losses.logistic_loss if logistic else losses.squared_loss
        return hand_written.masked_gradient(loss, x0, (A, target), rule, steps)

    def b(steps: int) -> np.ndarray:
        return hand_written.cached_residual(A, target, x0, rule, steps, logistic=logistic)

    has_a = rule != "gauss_southwell" and not sparse.issparse(A)
    if rule != "uniform" and A.dtype == np.float64:
        for peer in [a, b] if has_a else [b]:
            np.testing.assert_allclose(np.asarray(peer(25)), ours(25), atol=1e-6, err_msg="A peer takes other steps.")
    limit = least_time(A, steps, 1, gram=not logistic and A.shape[1] < A.shape[0])
    return compare({f"{name}, {rule}": ours}, a if has_a else None, b, steps, limit)


def sweep_rows(name: str, A: np.ndarray, b: np.ndarray, rule: str, steps: int) -> list[Row]:
    x0, b = np.asarray(ex.unit_start(0, A.shape[1]), A.dtype), b.astype(A.dtype)
    cases = list(itertools.product(NOISE, range(10)))

    def sweep(steps: int) -> bj.Solution:
        return bj.sweep(
            bj.LeastSquares(A, b), x0, seeds=10, noise=NOISE, rule=rule, tol=hand_written.TOL, max_steps=steps
        )

    def own_vmap(steps: int) -> bj.Solution:
        solve = functools.partial(bj.solve, bj.LeastSquares(A, b), x0, rule=rule, tol=hand_written.TOL, max_steps=steps)
        return jax.vmap(lambda level, seed: solve(noise=level, key=seed))(*map(np.array, zip(*cases, strict=True)))

    def run_by_run(steps: int) -> list[np.ndarray]:
        return [hand_written.cached_residual(A, b, x0, rule, steps, logistic=False, noise=n, seed=s) for n, s in cases]

    ours: dict[str, Callable[[int], Any]] = {
        f"{name}, {rule}, 40 runs": sweep,
        "the same by `jax.vmap(solve)`": own_vmap,
    }
    return compare(ours, None, run_by_run, steps, least_time(A, steps, 40, gram=True), 40)


def nmf_row(X: np.ndarray, rank: int, cycles: int) -> list[Row]:
    start = bj.HuberNMF(X).random_start(0, rank)

    def ours(steps: int) -> Any:
        return bj.solve(bj.HuberNMF(X), start, tol=hand_written.TOL, max_steps=steps).x

    if X.dtype == np.float64:
        np.testing.assert_allclose(hand_written.numpy_nmf(X, start, 2)[1], ours(4)[1], atol=1e-6)
    limit = cycles * (4 + 3 * 2 / hand_written.CHECK_EVERY) * 2 * X.size * rank / product_rate(X.dtype)
    name = f"Huber-NMF {X.shape[0]} × {X.shape[1]}"
    return compare({name: ours}, None, lambda steps: hand_written.numpy_nmf(X, start, steps // 2), 2 * cycles, limit)


def step_rows(part: str, dtype: Any, quick: bool) -> Iterator[Row]:
    steps = 200 if quick else 2000
    if part in ("small", "sweeps", "large"):
        shape = (200, 100) if quick else (4000, 4000) if part == "large" else (1000, 500)
        (A, b), name = data.gaussian(*shape), f"least squares {shape[0]} × {shape[1]}"
        for rule in ["cyclic"] if quick or part == "large" else ["cyclic", "uniform", "gauss_southwell"]:
            if part == "sweeps":
                yield from sweep_rows(name, A.astype(dtype), b, rule, steps)
            else:
                yield from linear_row(name, A.astype(dtype), b, rule, steps)
    elif part == "logistic":
        for name in ["digits"] if quick else ["mushrooms", "gisette"]:
            X, y, _, _ = data.classification(name)
            yield from linear_row(f"logistic, {name}", X.astype(dtype), y, "cyclic", steps, logistic=True)
    elif part == "sparse":
        height, width, nonzeros = (500, 1000, 10_000) if quick else (20_000, 50_000, 1_000_000)
        for skewed in (False, True):
            S, y = data.sparse_classification(height, width, nonzeros, skewed)
            name = f"sparse logistic {height:,} × {width:,}{', skewed columns' * skewed}"
            yield from linear_row(name, S.astype(dtype), y, "cyclic", steps, logistic=True)
    elif part == "nmf":
        clean, rank = data.images(quick)
        yield from nmf_row(ex.whiten_pixels(clean).astype(dtype), rank, steps // 4)


def fixed_costs(quick: bool) -> Iterator[Row]:
    def bowl(x: Any) -> Any:
        return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))

    squares, leaves = bj.LeastSquares(*data.gaussian(1000, 1000)), 20 if quick else 200
    calls: dict[str, Callable[..., bj.Solution]] = {
        "a function of 20 variables, 10 blocks": functools.partial(bj.solve, bowl, np.zeros(20)),
        "least squares 1000 × 1000, 10 blocks": functools.partial(bj.solve, squares, np.zeros(1000)),
        "the same, 1,000 blocks": functools.partial(bj.solve, squares, np.zeros(1000), blocks=1000),
        "a function of 10 leaves": functools.partial(bj.solve, bowl, [np.zeros(5 + i) for i in range(10)]),
        f"a function of {leaves} leaves": functools.partial(
            bj.solve, bowl, [np.zeros(5 + i % 7) for i in range(leaves)]
        ),
    }
    for name, call in calls.items():
        short = functools.partial(call, max_steps=20)
        yield {
            "call": name,
            "compile, s": compile_time(short, 3),
            "warm call of 20 steps, ms": best_times([short], 15)[0] * 1e3,
        }


def main() -> None:
    parts = ["small", "large", "sweeps", "logistic", "nmf", "sparse"]
    chosen = options(__doc__, "speed", [*parts, "fixed", "float64", "float32"])
    dtypes = [name for name in ("float64", "float32") if name in chosen.only]
    parts = [part for part in parts if part in chosen.only] or (parts if dtypes else [])
    for name in (dtypes or ["float64"]) if parts else []:
        report(chosen.out, name, [row for part in parts for row in step_rows(part, np.dtype(name), chosen.quick)])
        print(f"Large matrix products run at {product_rate(np.dtype(name)) / 1e9:.0f} GFLOP/s.")
    if "fixed" in chosen.only:
        report(chosen.out, "fixed", list(fixed_costs(chosen.quick)))


if __name__ == "__main__":
    main()

"""AutoBAdag with no setting changed: scales of x and f, hard problems, and Huber-NMF of faces."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.decomposition import NMF

import badag_jax as bj
from badag_jax import experiments as ex
from badag_jax.estimators import RobustNMF
from benchmarks.logistic import SETS
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times, timed

AUTO, MOMENTUM = bj.AutoBAdag(), 0.9
X_SCALES, F_SCALES = (1e-4, 1e-2, 1, 1e2, 1e4), (1e-6, 1, 1e6)
FUNCTIONS: dict[str, tuple[Callable[[jax.Array], jax.Array], Any]] = {
    "Rosenbrock, 2": (lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), [-1.2, 1]),
    "Beale": (lambda x: sum((c - x[0] + x[0] * x[1] ** k) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1)), [1, 1]),  # type: ignore[dict-item,return-value]
    "Himmelblau": (lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, [0, 0]),
    "Rastrigin, 20": (lambda x: jnp.sum(x * x + 10 - 10 * jnp.cos(2 * np.pi * x)), np.linspace(-4.9, 5.1, 20)),
    "Σ cosh x from 30": (lambda x: jnp.sum(jnp.cosh(x) - 1), np.full(10, 30)),
    "a kink of width 1e-5": (lambda x: jnp.sum(jnp.hypot(1e-5, x - 0.3) - 1e-5), np.linspace(1, 5, 20)),
}
FUNCTIONS["Rosenbrock, 20"] = (FUNCTIONS["Rosenbrock, 2"][0], [-1.2, 1] * 10)


def relative(problem: Any, x0: Any, method: Any, steps: int, noise: list[float]) -> tuple[bj.Solution, float]:
    """Runs to a gradient norm of 1e-6 times the first, and that first norm."""
    first = float(np.linalg.norm(problem.gradient(x0)))
    return bj.sweep(problem, x0, method=method, seeds=[1], noise=noise, tol=1e-6 * first, max_steps=steps), first


def steps_needed(runs: bj.Solution) -> np.ndarray:
    return np.where(runs.status == bj.Status.CONVERGED, runs.steps, np.inf)[:, 0]


def scale_rows(quick: bool) -> Iterator[Row]:
    for name in ["gaussian_tall"] if quick else ["gaussian_tall", "gaussian_wide", "dct"]:
        # The constants were chosen on seed 0.
        A, b, _ = ex.least_squares_problem(name, seed=1)
        for start, x0 in (("random", np.asarray(ex.unit_start(1, A.shape[1]))), ("zero", np.zeros(A.shape[1]))):

            def needed(method: Any, x_scale: float, f_scale: float, problem: Any = (A, b, x0)) -> np.ndarray:
                A, b, x0 = problem
                scaled = bj.LeastSquares(f_scale**0.5 * A, f_scale**0.5 * x_scale * b)
                return steps_needed(relative(scaled, x0, method, 20_000, [0, 0.3])[0])

            base = needed(bj.BAdag(), 1, 1)
            ours = np.array([needed(AUTO, *scales) for scales in itertools.product(X_SCALES, F_SCALES)])
            for index, level in enumerate((0.0, 0.3)):
                row = {"matrix": name, "start": start, "δ": level, "BAdag at scale 1": base[index]}
                spread = f"{ours[:, index].min():,.0f} to {ours[:, index].max():,.0f}"
                yield row | {"AutoBAdag, 15 scalings": spread, "worst ratio": ours[:, index].max() / base[index]}


def hard_rows(quick: bool) -> Iterator[Row]:
    """The final objective as a share of the first, at δ = 0 and 0.3."""

    def row(name: str, problem: Any, value: Callable[[Any], Any], x0: Any, steps: int) -> Row:
        cells = {}
        for method in (bj.BAdag(), AUTO):
            runs = bj.sweep(problem, x0, method=method, seeds=[1], noise=[0, 0.3], tol=1e-9, max_steps=steps)
            for level, x, status in zip((0, 0.3), runs.x[:, 0], runs.status[:, 0], strict=True):
                share = np.inf if status == bj.Status.NOT_FINITE else float(value(x) / value(x0))
                cells[f"{type(method).__name__}, δ = {level}"] = f"{share:.1e}"
        return {"problem": name} | cells

    for name in ["sparco9"] if quick else ex.MATRICES:
        A, b, _ = ex.least_squares_problem(name, seed=1)
        squares = bj.LeastSquares(A, b)
        yield row(name, squares, squares.value, ex.unit_start(1, A.shape[1]), 10_000)
    for name in ["digits"] if quick else SETS:
        X, y, _, _ = data.classification(name, scale=False)
        logistic = bj.LogisticLSP(X, y, 0.01, 1.0)
        yield row(f"{name}, unscaled", logistic, logistic.value, ex.unit_start(1, X.shape[1]), 10_000)
    for name, (fun, x0) in list(FUNCTIONS.items())[: 1 if quick else None]:
        yield row(name, fun, fun, jnp.asarray(x0, float), 50_000)


def error(fit: Any, clean: np.ndarray, where: Any = True) -> str:
    return f"{np.linalg.norm((np.asarray(fit) - clean) * where) / np.linalg.norm(clean * where):.4f}"


def face_row(clean: np.ndarray, rank: int, white: int, cycles: int) -> Row:
    noisy = ex.whiten_pixels(clean, white=white)
    problem = bj.HuberNMF(noisy)
    start = problem.random_start(1, rank)

    def ours(steps: int, **extra: Any) -> bj.Solution:
        return bj.solve(problem, start, method=bj.AutoBAdag(MOMENTUM), tol=0, max_steps=steps, **extra)

    ex.multiplicative_updates(problem, start, 1)
    their_time, theirs = timed(lambda: ex.multiplicative_updates(problem, start, cycles))
    sol = ours(2 * cycles, history=True)
    assert sol.history is not None
    row: Row = {
        "X": f"{clean.shape[0]} × {clean.shape[1]}, 0 to {white}",
        "AutoBAdag": error(sol.x[0] @ sol.x[1], clean),
    }
    row["MU"] = error(theirs[0] @ theirs[1], clean)
    with warnings.catch_warnings(action="ignore"):
        model = NMF(rank, init="random", max_iter=cycles, tol=0, random_state=0)
        row["scikit-learn"] = error(model.fit_transform(noisy) @ model.components_, clean)
    reached = sol.history.step[sol.history.value <= problem.value(theirs)]
    if len(reached):
        share = best_times([lambda: ours(int(reached[0]))], 1)[0] / their_time
        row |= {"cycles to MU's objective": int(reached[0]) // 2, "share of MU's time": share}
    return row


def hidden_rows(clean: np.ndarray, rank: int, cycles: int) -> Iterator[Row]:
    hidden = np.random.default_rng(1).random(clean.shape) < 0.3
    holed = np.where(hidden, np.nan, ex.whiten_pixels(clean))
    filled = np.where(hidden, np.nanmean(holed, axis=0), holed)
    fits = {"each pixel's mean": filled}
    with warnings.catch_warnings(action="ignore"):
        for name, model, X in (
            ("scikit-learn's NMF, after filling with those means", NMF(rank, max_iter=cycles, random_state=0), filled),
            ("`RobustNMF`", RobustNMF(rank, max_iter=cycles, random_state=0), holed),
            ("`RobustNMF(lam=1)`", RobustNMF(rank, lam=1, max_iter=cycles, random_state=0), holed),
        ):
            fits[name] = model.inverse_transform(model.fit_transform(X))
    for name, fit in fits.items():
        yield {"method": name, "error on the hidden entries": error(fit, clean, hidden)}


def main() -> None:
    chosen = options(__doc__, "auto", ["scales", "hard", "faces", "hidden"])
    cycles = 100 if chosen.quick else 500
    if "scales" in chosen.only:
        report(chosen.out, "scales", list(scale_rows(chosen.quick)))
    if "hard" in chosen.only:
        report(chosen.out, "hard", list(hard_rows(chosen.quick)))
    if "faces" in chosen.only:
        clean, rank = data.images(chosen.quick)
        cases = itertools.product((clean, clean.T), (1, 255))
        report(chosen.out, "faces", [face_row(white * images, rank, white, cycles) for images, white in cases])
    if "hidden" in chosen.only:
        clean, rank = data.images(chosen.quick)
        report(chosen.out, "hidden", list(hidden_rows(clean.T, rank, cycles)))


if __name__ == "__main__":
    main()

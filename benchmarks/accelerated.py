"""`Accelerated` on the paper's matrices and logistic sets: gradients beside L-BFGS, noise, scales and sweeps."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks import gradient_calls
from benchmarks.least_squares import BUDGET, NOISE
from benchmarks.logistic import SETS
from benchmarks.problems import data
from benchmarks.problems.cutest import Task
from benchmarks.tools.options import options
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times

METHOD, RTOL = bj.Accelerated(), 1e-6
SCALES = [*((x, 1.0) for x in (1e-4, 1e-2, 1e2, 1e4)), (1.0, 1e-6), (1.0, 1e6), (1e-4, 1e-6), (1e4, 1e6)]
"""Factors for x* and for f."""


def build(name: str, x_scale: float = 1, f_scale: float = 1) -> tuple[Any, np.ndarray]:
    """The constants of the method were chosen on seed 0."""
    if name in ex.MATRICES:
        A, b, _ = ex.least_squares_problem(name, seed=1)
        problem: Any = bj.LeastSquares(f_scale**0.5 * A, f_scale**0.5 * x_scale * b)
    else:
        A, y, _, _ = data.classification(name)
        problem = bj.LogisticLSP(A, y, 0.01, 1.0)
    return problem, np.asarray(ex.unit_start(1, A.shape[1]))


def gradients(problem: Any, x0: np.ndarray, noise: float) -> float:
    """By `tol`, since `rtol` would go on until x has settled, which the peer does not."""
    tol = RTOL * np.linalg.norm(problem.gradient(x0))
    sol = bj.solve(problem, x0, method=METHOD, noise=noise, tol=tol, max_steps=gradient_calls.BUDGET, check_every=2)
    return float(sol.steps) if sol.status == bj.Status.CONVERGED else np.inf


def gradient_rows(names: list[str]) -> Iterator[Row]:
    for name in names:
        problem, x0 = build(name)
        evaluate = jax.jit(lambda problem, x: (problem.value(x), problem.gradient(x)))
        task = Task(functools.partial(evaluate, problem), x0, x0 - np.inf, x0 + np.inf)
        row = {"problem": name, "L-BFGS": float(gradient_calls.with_scipy([task], 0, 0)[0])}
        row |= {f"δ = {noise:g}": gradients(problem, x0, noise) for noise in (0, gradient_calls.NOISE)}
        if name in ex.MATRICES and row["δ = 0"] < 2000:  # type: ignore[operator]
            row["worst scaling"] = max(gradients(*build(name, *scales), 0) for scales in SCALES)
        yield row


def medians(rows: list[Row]) -> Iterator[Row]:
    for top, bottom in (("δ = 0", "L-BFGS"), ("δ = 0.3", "δ = 0"), ("worst scaling", "δ = 0")):
        ratios = [row[top] / row[bottom] for row in rows if top in row and np.isfinite(row[bottom])]
        yield {"ratio": f"{top} over {bottom}", "median": float(np.median(ratios)), "largest": max(ratios)}


def budget_rows(names: list[str]) -> Iterator[Row]:
    """The paper's first experiment: ‖g‖ ≤ 1e-3 within its budget, in which a full gradient costs 2."""
    solved: dict[float, list[str]] = {noise: [] for noise in NOISE}
    for name in names:
        problem, x0 = build(name)
        for noise in NOISE:
            sol = bj.solve(problem, x0, method=METHOD, noise=noise, tol=1e-3, max_steps=BUDGET // 2)
            solved[noise] += [name] * bool(sol.status == bj.Status.CONVERGED)
    for noise, found in solved.items():
        yield {"δ": noise, "solved": len(found), "not solved": ", ".join(sorted(set(names) - set(found)))}


def sweep_rows(names: list[str]) -> Iterator[Row]:
    for name in names:
        problem, x0 = build(name)
        shared: dict[str, Any] = {"method": METHOD, "rtol": RTOL}

        def one_by_one(problem: Any = problem, x0: Any = x0, shared: Any = shared) -> list[bj.Solution]:
            return [bj.solve(problem, x0, noise=n, key=s, **shared) for n, s in itertools.product(NOISE, range(10))]

        together = functools.partial(bj.sweep, problem, x0, seeds=10, noise=NOISE, **shared)
        single, swept = best_times([one_by_one, together], 1)
        yield {"problem": name, "ms alone": 25 * single, "ms in a sweep of 40": 25 * swept, "ratio": single / swept}


def main() -> None:
    chosen = options(__doc__, "accelerated", ["gradients", "budget", "sweeps"])
    matrices = ["gaussian_tall"] if chosen.quick else list(ex.MATRICES)
    sets = ["digits"] if chosen.quick else list(SETS)
    if "gradients" in chosen.only:
        rows = list(gradient_rows(matrices + sets))
        report(chosen.out, "gradients", rows)
        report(chosen.out, "medians", list(medians(rows)))
    if "budget" in chosen.only:
        report(chosen.out, "budget", list(budget_rows(matrices)))
    if "sweeps" in chosen.only:
        report(chosen.out, "sweeps", list(sweep_rows([matrices[0], sets[0]])))


if __name__ == "__main__":
    main()

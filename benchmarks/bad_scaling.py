"""How much do the methods depend on the units of a problem, if no setting is changed?

rescaled: the steps to 1e-6 of the first gradient norm, as the solution and f are multiplied by constants.
raw: the final objective on data whose features have not been scaled.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.logistic import SETS
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row

METHODS = {"`BAdag`": (bj.BAdag(), 10), "`AutoBAdag`": (bj.AutoBAdag(), 10), "`Accelerated`": (bj.Accelerated(), 1)}
"""Each with its default number of blocks."""
NOISE = (0.0, 0.3)
SCALES = list(itertools.product((1, 1e-4, 1e-2, 1e2, 1e4), (1, 1e-6, 1e6)))
"""Factors for the solution and for f. The first pair changes nothing."""
CYCLES = 1000


def runs(problem: Any, size: int, method: Any, blocks: int, rtol: float) -> bj.Solution:
    """By `tol`, since with `rtol` some methods go on until x has settled. The constants were chosen on seed 0."""
    x0 = ex.unit_start(1, size)
    tol = rtol * float(np.linalg.norm(problem.gradient(x0)))
    return bj.sweep(
        problem, x0, method=method, blocks=blocks, seeds=[1], noise=NOISE, tol=tol, max_steps=CYCLES * blocks
    )


def rescaled_rows(matrices: list[str]) -> Iterator[Row]:
    for matrix, (name, (method, blocks)) in itertools.product(matrices, METHODS.items()):
        A, b, _ = ex.least_squares_problem(matrix, seed=1)
        problems = (bj.LeastSquares(f**0.5 * A, f**0.5 * x * b) for x, f in SCALES)
        found = [runs(problem, A.shape[1], method, blocks, 1e-6) for problem in problems]
        cycles = np.array([np.where(run.status == bj.Status.CONVERGED, run.steps / blocks, np.inf) for run in found])
        solved = cycles[np.isfinite(cycles)]
        yield {
            "matrix": matrix,
            "method": name,
            "cycles, unscaled": float(cycles[0, 0, 0]),
            f"with δ = {NOISE[1]}": float(cycles[0, 1, 0]),
            "rescaled runs solved": f"{solved.size} of {cycles.size}",
            "their most cycles": float(solved.max()) if solved.size else "",
        }


def raw_row(name: str) -> Row:
    X, y, _, _ = data.classification(name, scale=False)
    problem = bj.LogisticLSP(X, y, 0.01, 1.0)
    ends = {title: runs(problem, X.shape[1], *method, 1e-9).value[:, 0] for title, method in METHODS.items()}
    return {"data": name} | {title: f"{exact:.3g} ({noisy:.3g})" for title, (exact, noisy) in ends.items()}


def main() -> None:
    chosen = options(__doc__, "bad_scaling", ["rescaled", "raw"])
    if "rescaled" in chosen.only:
        matrices = ["gaussian_tall"] if chosen.quick else ["gaussian_tall", "gaussian_wide", "dct"]
        publish(chosen, "rescaled", rescaled_rows(matrices))
    if "raw" in chosen.only:
        publish(chosen, "raw", map(raw_row, ["digits"] if chosen.quick else SETS))


if __name__ == "__main__":
    main()

"""The paper's first experiment: performance profiles of six solvers on 14 least-squares problems."""

import itertools
import math

import numpy as np

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.tools.cases import collect
from benchmarks.tools.options import options
from benchmarks.tools.page import PAPER, publish, publish_figure
from benchmarks.tools.paper_solvers import SOLVERS, runs
from benchmarks.tools.tables import Row, matching, report, write_csv

NOISE = (0.0, 0.2, 0.3, 0.4)
BUDGET = 20_000


def run_case(matrix: str, solver: str, budget: int, seeds: int) -> list[Row]:
    A, b, _ = ex.least_squares_problem(matrix)
    found = runs(solver, bj.LeastSquares(A, b), A.shape[1], NOISE, seeds, budget, tol=1e-3, first_step=1.0)
    return [{"matrix": matrix} | row for row, _ in found]


def solved(rows: list[Row]) -> float:
    return float(np.mean([row["status"] == "CONVERGED" for row in rows]))


def main() -> None:
    chosen = options(__doc__, "least_squares", budget=BUDGET)
    matrices = ("gaussian_tall", "sparco11") if chosen.quick else ex.MATRICES
    budget, seeds = chosen.budget or (5000 if chosen.quick else BUDGET), 2 if chosen.quick else 10
    rows = collect(chosen.out, itertools.product(matrices, SOLVERS, [budget], [seeds]), run_case)
    write_csv(chosen.out / "runs.csv", rows)

    def costs(solver: str, level: float) -> list[float]:
        return [
            r["cost"] if r["status"] == "CONVERGED" else math.inf for r in matching(rows, solver=solver, noise=level)
        ]

    panels = {f"noise δ = {level:g}": {solver: costs(solver, level) for solver in SOLVERS} for level in NOISE}
    publish_figure(chosen, "profiles.png", ex.plot_profiles(panels), dpi=90)
    by_noise = [
        {"solver": solver} | {f"δ = {d:g}": f"{solved(matching(rows, solver=solver, noise=d)):.0%}" for d in NOISE}
        for solver in SOLVERS
    ]
    publish(chosen, "solved", by_noise, page=PAPER)

    def median_cost(matrix: str, solver: str, level: float) -> float | str:
        found = matching(rows, matrix=matrix, solver=solver, noise=level)
        return (
            float(np.median([r["cost"] for r in found if r["status"] == "CONVERGED"])) if solved(found) > 0.5 else "-"
        )

    columns = list(itertools.product(("bAdag C", "BCG-LS C"), (0.0, 0.3)))
    by_matrix = [{"matrix": m} | {f"{s}, δ = {d:g}": median_cost(m, s, d) for s, d in columns} for m in matrices]
    report(chosen.out, "median_cost", by_matrix)


if __name__ == "__main__":
    main()

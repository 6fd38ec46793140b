"""The paper's second experiment: logistic regression with the log-sum penalty, as printed and as fits its tables."""

import itertools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import badag_jax as bj
from benchmarks.problems import data
from benchmarks.tools.cases import collect
from benchmarks.tools.options import options
from benchmarks.tools.paper_solvers import SOLVERS, runs
from benchmarks.tools.tables import Row, matching, report, write_csv

NOISE = (0.0, 0.1, 0.2, 0.3)
BUDGET = 5000
PENALTIES = {"printed": (0.1, 10.0), "fitting": (0.01, 1.0)}
SETS = ("mushrooms", "gisette", "mnist", "reged0", "a9a", "musk")
FORMATS = {"objective": "{:.4g}", "optimality": "{:.1e}", "accuracy": "{:.1f}"}


def run_case(name: str, solver: str, budget: int, seeds: int) -> list[Row]:
    X, y, X_test, y_test = data.classification(name)
    rows = []
    for setup, (lam, alpha) in PENALTIES.items():
        problem = bj.LogisticLSP(X, y, lam, alpha)
        for row, x in runs(solver, problem, X.shape[1], NOISE, seeds, budget, tol=1e-9, first_step="relative"):
            accuracy = 100 * float(np.mean(np.where(X_test @ x > 0, 1, -1) == y_test))
            rows.append({"set": name, "setup": setup} | row | {"accuracy": accuracy})
    return rows


def mean(rows: list[Row], quantity: str) -> float:
    """As in the paper, the objective is infinite if any run's was."""
    if quantity == "objective" and any(row["status"] == "NOT_FINITE" for row in rows):
        return np.inf
    return float(np.mean([row[quantity] for row in rows]))


def plot(rows: list[Row], sets: tuple[str, ...]) -> Any:
    size = (2.1 * len(sets) + 3, 5)
    figure, grid = plt.subplots(2, len(sets), figsize=size, squeeze=False, sharex=True, layout="constrained")
    for axes, (setup, name) in zip(grid.flat, itertools.product(PENALTIES, sets), strict=True):
        for solver, marker in zip(SOLVERS, "osdosd", strict=True):
            medians = [
                np.median([r["objective"] for r in matching(rows, set=name, setup=setup, solver=solver, noise=level)])
                for level in NOISE
            ]
            colour = "#0072B2" if solver.startswith("bAdag") else "#D55E00"
            axes.semilogy(NOISE, medians, marker=marker, markersize=4, color=colour, label=solver)
        axes.set_title(f"{name}, {setup}", fontsize=10)
        axes.tick_params(which="both", labelsize=8)
    figure.supylabel("final objective, median of the starts", fontsize=10)
    figure.supxlabel("noise δ", fontsize=10)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False, fontsize=8
    )
    return figure


def main() -> None:
    chosen = options(__doc__, "logistic", budget=BUDGET)
    sets = ("digits",) if chosen.quick else SETS
    budget, seeds = chosen.budget or (1000 if chosen.quick else BUDGET), 2 if chosen.quick else 10
    for name in sets:
        data.classification(name)  # A missing file should stop the run now, not halfway.
    rows = collect(chosen.out, itertools.product(sets, SOLVERS, [budget], [seeds]), run_case)
    write_csv(chosen.out / "runs.csv", rows)
    for setup, (quantity, form) in itertools.product(PENALTIES, FORMATS.items()):
        table = [
            {"set": name, "δ": level}
            | {
                s: form.format(mean(matching(rows, set=name, setup=setup, solver=s, noise=level), quantity))
                for s in SOLVERS
            }
            for name, level in itertools.product(sets, NOISE)
        ]
        report(chosen.out, f"{quantity}_{setup}", table)
    plot(rows, sets).savefig(chosen.out / "objectives.png", dpi=80)


if __name__ == "__main__":
    main()

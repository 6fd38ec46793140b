"""The paper's second experiment: logistic regression with the log-sum penalty, as printed and as fits its tables."""

import argparse
import itertools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import badag_jax as bj
from benchmarks.problems import data
from benchmarks.tools.cases import collect
from benchmarks.tools.options import options
from benchmarks.tools.page import PAPER, publish, publish_figure
from benchmarks.tools.paper_solvers import SOLVERS, runs
from benchmarks.tools.tables import Row, matching, report, write_csv

NOISE = (0.0, 0.1, 0.2, 0.3)
BUDGET = 5000
PENALTIES = {"printed": (0.1, 10.0), "fitting": (0.01, 1.0)}
SETS = ("mushrooms", "gisette", "mnist", "reged0", "a9a", "musk")
FORMATS = {"objective": "{:.4g}", "optimality": "{:.1e}", "accuracy": "{:.1f}"}

PRINTED_OBJECTIVES = {
    ("mushrooms", 0.0): "0.1655 0.1655 0.1656 0.1653 0.1659 0.1652",
    ("mushrooms", 0.3): "0.1656 0.1656 0.1658 1.35 Inf Inf",
    ("gisette", 0.0): "0.0952 0.2555 0.1068 0.0929 0.0945 0.0924",
    ("gisette", 0.3): "0.1388 0.6569 0.1335 0.1265 31.0 15.8",
    ("mnist", 0.0): "0.2952 0.2952 0.2952 0.2952 0.2952 0.2954",
    ("mnist", 0.3): "0.2952 0.2952 0.2952 0.4235 Inf Inf",
    ("reged0", 0.0): "0.1758 0.1752 0.2431 0.1797 0.1810 0.1834",
    ("reged0", 0.3): "0.1790 0.1754 0.2137 0.2411 Inf 73.5",
    ("a9a", 0.0): "0.3930 0.3930 0.3930 0.3930 0.3930 0.3930",
    ("a9a", 0.3): "0.3930 0.3930 0.3930 0.5822 Inf Inf",
}
"""The paper's, for each of the `SOLVERS`."""
PRINTED_CYCLIC = {
    "mushrooms": "4.9e-04 4.1e-01 97.5 79.1",
    "gisette": "3.1e-02 9.2e-01 94.3 87.5",
    "mnist": "2.8e-03 1.9e+00 85.7 70.7",
    "reged0": "4.7e-02 2.4e+00 95.5 88.1",
    "a9a": "9.9e-10 6.1e-01 84.7 63.7",
}
"""The paper's at δ = 0.3, for each of the `CYCLIC` columns."""
CYCLIC = list(itertools.product(("optimality", "accuracy"), ("bAdag C", "BCG-LS C")))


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


def beside_the_paper(rows: list[Row], columns: list[tuple[str, str]], printed: str) -> list[str]:
    """The mean of each quantity for each solver, with any figure of the paper's in brackets."""
    own = [FORMATS[quantity].format(mean(matching(rows, solver=solver), quantity)) for quantity, solver in columns]
    return [f"{ours} ({theirs})" for ours, theirs in zip(own, printed.split(), strict=True)] if printed else own


def publish_tables(chosen: argparse.Namespace, rows: list[Row], sets: tuple[str, ...]) -> None:
    objectives = []
    cyclic = []
    for name, level in itertools.product(sets, (0.0, 0.3)):
        own = matching(rows, set=name, noise=level, setup="fitting")
        cells = beside_the_paper(own, [("objective", s) for s in SOLVERS], PRINTED_OBJECTIVES.get((name, level), ""))
        objectives.append({"set": name, "δ": level} | dict(zip(SOLVERS, cells, strict=True)))
        if level:
            cells = beside_the_paper(own, CYCLIC, PRINTED_CYCLIC.get(name, ""))
            cyclic.append({"set": name} | dict(zip(map(", ".join, CYCLIC), cells, strict=True)))
    publish(chosen, "objectives", objectives, page=PAPER)
    publish(chosen, "cyclic", cyclic, page=PAPER)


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
    publish_tables(chosen, rows, sets)
    publish_figure(chosen, "objectives.png", plot(rows, sets), dpi=80)


if __name__ == "__main__":
    main()

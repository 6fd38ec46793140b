"""Fit the paper's logistic model to scikit-learn's digits, odd against even, by two methods, at 4 noise levels."""

from typing import Any

import numpy as np

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks import data
from benchmarks.common import options, report

NOISE = [0.0, 0.2, 0.3, 0.4]
RECOMMENDED, PAPERS = "Accelerated (recommended)", "BAdag (the paper's)"
METHODS = {RECOMMENDED: bj.Accelerated(), PAPERS: bj.BAdag()}
BLOCKS = {RECOMMENDED: 1, PAPERS: 10}
"""Their defaults here. A pass is a step on each."""


def in_passes(run: bj.Solution, blocks: int) -> bj.Solution:
    assert run.history is not None
    return run._replace(history=run.history._replace(step=run.history.step // blocks))


def main() -> None:
    folder = options(__doc__, "demo").out
    X, y, X_test, y_test = data.classification("digits")
    problem = bj.LogisticLSP(X, y, lam=0.01, alpha=1.0)
    call: dict[str, Any] = {"seeds": 5, "noise": NOISE, "rtol": 1e-5, "history": True, "max_steps": 20_000}
    runs = {
        name: bj.sweep(problem, lambda key: ex.unit_start(key, 64), method=method, blocks=BLOCKS[name], **call)
        for name, method in METHODS.items()
    }
    rows = [
        {
            "method": name,
            "noise": level,
            "converged": f"{np.sum(run.status[row] == bj.Status.CONVERGED)} of 5",
            "median passes": int(np.median(run.steps[row])) // BLOCKS[name],
            "objective": f"{np.mean(run.value[row]):.4f}",
            "test accuracy": f"{np.mean(np.sign(run.x[row] @ X_test.T) == y_test):.1%}",
        }
        for name, run in runs.items()
        for row, level in enumerate(NOISE)
    ]
    report(folder, "digits", rows)
    figure = ex.plot_convergence({name: in_passes(run, BLOCKS[name]) for name, run in runs.items()})
    for axes in figure.axes:
        axes.set_xlabel("passes over the variables")
    figure.savefig(folder / "convergence.png", dpi=90)
    print(f"The plot is in {folder / 'convergence.png'}")


if __name__ == "__main__":
    main()

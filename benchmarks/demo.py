"""Fit the paper's logistic model to scikit-learn's digits, odd against even, for 5 seeds and 4 noise levels."""

import jax
import numpy as np

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks import data
from benchmarks.common import options, report

NOISE = [0.0, 0.2, 0.3, 0.4]


def main() -> None:
    folder = options(__doc__, "demo").out
    X, y, X_test, y_test = data.classification("digits")
    problem = bj.LogisticLSP(X, y, lam=0.01, alpha=1.0)
    runs = bj.sweep(problem, lambda key: ex.unit_start(key, 64), seeds=5, noise=NOISE, history=True, max_steps=20_000)
    rows = [
        {
            "noise": level,
            "converged": f"{np.sum(status == bj.Status.CONVERGED)} of 5",
            "median steps": int(np.median(steps)),
            "objective": f"{np.mean(jax.vmap(problem.value)(x)):.4f}",
            "test accuracy": f"{np.mean(np.sign(x @ X_test.T) == y_test):.1%}",
        }
        for level, status, steps, x in zip(NOISE, runs.status, runs.steps, runs.x, strict=True)
    ]
    report(folder, "digits", rows)
    ex.plot_convergence(runs).savefig(folder / "convergence.png", dpi=90)
    print(f"The plot is in {folder / 'convergence.png'}")


if __name__ == "__main__":
    main()

"""Two fits to data that comes with scikit-learn.

digits: the paper's logistic model, odd against even, by the paper's method and by "auto", under the paper's noise.
minibatches: a logistic model of the raw breast cancer data from 32 rows a call, by "auto" and by Adam at five rates.
"""

import pathlib
from typing import Any

import jax
import numpy as np
import optax
from matplotlib import pyplot

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import data, sampled
from benchmarks.tools.options import options
from benchmarks.tools.tables import report

NOISE = [0.0, 0.2, 0.3, 0.4]
RECOMMENDED, PAPERS = 'Accelerated ("auto")', "BAdag (the paper's)"
METHODS: dict[str, Any] = {RECOMMENDED: "auto", PAPERS: bj.BAdag()}
BLOCKS = {RECOMMENDED: 1, PAPERS: 10}
"""Their defaults here. A pass is a step on each."""

RATES, STAGES, CALLS = np.logspace(-5, -1, 5), 40, 250
"""The minibatch fits are looked at after each stage of this many calls."""


def digits(folder: pathlib.Path) -> None:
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
    figure = ex.plot_convergence(runs, against="full_gradients")
    figure.savefig(folder / "convergence.png", dpi=90)


def with_auto(problem: sampled.Noisy) -> np.ndarray:
    oracle = bj.GradientOracle(problem.gradient)
    stages = [bj.solve(oracle, problem.x0, method="auto", max_steps=CALLS)]
    while len(stages) < STAGES:
        stages.append(bj.resume(oracle, stages[-1].state, max_steps=CALLS))
    print(stages[-1])
    return np.stack([sol.x for sol in stages])


def with_adam(problem: sampled.Noisy) -> np.ndarray:
    """The objective after each stage, for each rate."""

    def adam(rate: Any) -> optax.GradientTransformation:
        return optax.adam(optax.cosine_decay_schedule(rate, STAGES * CALLS))

    budget: dict[str, Any] = {"seeds": 1, "tol": 0, "max_steps": STAGES * CALLS, "check_every": CALLS}
    oracle = bj.GradientOracle(problem.gradient)
    runs = bj.sweep(oracle, problem.x0, method=adam, grid={"rate": RATES}, history=problem.value, **budget)
    assert runs.metrics is not None
    return np.asarray(runs.metrics["metric"])[:, 0, 0, 1:]


def minibatches(folder: pathlib.Path) -> None:
    problem = sampled.raw_cancer()
    ours = with_auto(problem)
    values = {'Stochastic ("auto")': np.asarray(jax.vmap(problem.value)(ours))}
    values |= {f"Adam, {rate:g}": curve for rate, curve in zip(RATES, with_adam(problem), strict=True)}
    least = problem.minimum_near(ours[-1]).fun
    excess = {name: curve - least for name, curve in values.items()}
    report(folder, "minibatches", [{"method": name, "above the minimum": f"{e[-1]:.1e}"} for name, e in excess.items()])
    figure, axes = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    colours = ["#0072B2", *pyplot.get_cmap("Oranges")(np.linspace(0.35, 1, len(RATES)))]
    for (name, curve), colour in zip(excess.items(), colours, strict=True):
        axes.semilogy(CALLS * np.arange(1, STAGES + 1), curve, label=name, color=colour)
    axes.set(title="raw data, 32 rows a call", xlabel="gradient calls", ylabel="objective above its minimum")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(folder / "minibatches.png", dpi=90)


def main() -> None:
    folder = options(__doc__, "demo").out
    digits(folder)
    minibatches(folder)
    print(f"The plots are {folder / 'convergence.png'} and {folder / 'minibatches.png'}")


if __name__ == "__main__":
    main()

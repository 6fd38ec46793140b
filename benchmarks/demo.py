"""bAdag on the handwritten digits that come with scikit-learn.

noise: the paper's logistic model, odd against even, by bAdag and by a line search, under the paper's noise.
network: a network on minibatches, by bAdag a layer at a time and by Adam, each at its best rate.
"""

import functools
import pathlib
from typing import Any

import jax
import numpy as np
import optax

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import classifier, data
from benchmarks.tools.options import options
from benchmarks.tools.processes import new_process
from benchmarks.tools.tables import report

NOISE = [0.0, 0.2, 0.4]
SEEDS = 3


def under_noise(folder: pathlib.Path) -> None:
    X, y, X_test, y_test = data.classification("digits")
    problem = bj.LogisticLSP(X, y, lam=0.01, alpha=1.0)
    call: dict[str, Any] = {"seeds": SEEDS, "noise": NOISE, "rtol": 1e-2, "history": True, "max_steps": 1200}
    methods = {"bAdag": bj.BAdag(), "line search": bj.LineSearch("relative")}
    runs = {
        name: bj.sweep(problem, lambda key: ex.unit_start(key, 64), method=method, **call)
        for name, method in methods.items()
    }
    rows = [
        {
            "method": name,
            "noise": level,
            "converged": f"{np.sum(run.status[row] == bj.Status.CONVERGED)} of {SEEDS}",
            "median steps": int(np.median(run.steps[row])),
            "objective": f"{np.median(run.value[row]):.4g}",
            "test accuracy": f"{np.mean(np.sign(run.x[row] @ X_test.T) == y_test):.1%}",
        }
        for name, run in runs.items()
        for row, level in enumerate(NOISE)
    ]
    report(folder, "noise", rows)
    ex.plot_convergence(runs).savefig(folder / "noise.png", dpi=90)


def on_minibatches(folder: pathlib.Path) -> str:
    train, validation, test = classifier.parts(quick=True)
    problem = bj.Minibatches(classifier.loss, train, 64)

    def accuracies(params: Any) -> dict[str, jax.Array]:
        return {"validation": classifier.accuracy(params, validation), "test": classifier.accuracy(params, test)}

    start = functools.partial(classifier.start, inputs=64, widths=(64, 10))
    call: dict[str, Any] = {"grid": {"learning_rate": [0.01, 0.03, 0.1, 0.3]}, "seeds": 3, "history": accuracies}
    call["max_steps"] = 15 * problem.steps_per_epoch
    runs = {
        "bAdag": bj.sweep(problem, start, method=bj.BAdag, blocks="layer", **call),
        "Adam": bj.sweep(problem, start, method=optax.adam, **call),
    }
    tuned = {name: run.tuned(by="validation", maximize=True) for name, run in runs.items()}
    ex.plot_convergence(tuned, quantity="test", against="epochs").savefig(folder / "network.png", dpi=90)
    return str(ex.summary(tuned))


def main() -> None:
    folder = options(__doc__, "demo").out
    # Both parts are mostly compilation, so they run side by side. The new process is in float32.
    with new_process() as pool:
        network = pool.submit(on_minibatches, folder)
        under_noise(folder)
        print(f"network\n\n{network.result()}\n")
    print(f"The plots are {folder / 'noise.png'} and {folder / 'network.png'}")


if __name__ == "__main__":
    main()

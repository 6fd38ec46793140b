"""The estimators with default parameters beside scikit-learn's: a first call, which compiles, and a warm one."""

import functools
import itertools
import os
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import sparse
from sklearn import datasets
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.preprocessing import scale

from badag_jax import experiments as ex
from badag_jax.estimators import LogSumClassifier, RobustNMF
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.processes import measure
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import timed, tuned_threads


def classification_sets(quick: bool) -> Iterator[tuple[str, Any, np.ndarray]]:
    for name, scaled in itertools.product(["iris"] if quick else ["iris", "wine", "breast_cancer", "digits"], (0, 1)):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield f"{name}, {'scaled' if scaled else 'unscaled'}", scale(X) if scaled else X, y
    if not quick:
        X, y = ex.load_classification("a9a")
        yield "a9a, sparse", sparse.csr_array(X), y
        with np.load(pathlib.Path(os.environ["BADAG_DATA_DIR"], "mnist_test.npz")) as file:
            yield "mnist", file["X"] / 255, file["y"]


def classifier_row(name: str, X: Any, y: np.ndarray) -> Row:
    """Times are for the first three quarters. Small sets are too small for one split, and are cross-validated."""
    whole, small = (X, y), len(y) < 2000
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.25, shuffle=small, random_state=0 if small else None)
    ours, theirs = LogSumClassifier(), LogisticRegression(max_iter=1000)
    jax.clear_caches()
    with warnings.catch_warnings(record=True, action="always", category=ConvergenceWarning) as caught:
        first, warm = (timed(lambda: ours.fit(X, y).coef_)[0] for _ in range(2))
    with warnings.catch_warnings(action="ignore"):
        their_time = timed(tuned_threads(lambda: theirs.fit(X, y).coef_))[0]
        scores = [cross_val_score(m, *whole).mean() if small else m.score(X_test, y_test) for m in (ours, theirs)]
    row = {"data": name, "first, s": first, "warm, s": warm, "scikit-learn, s": their_time, "cycles": ours.n_iter_}
    accuracies = {"accuracy": scores[0], "scikit-learn's": scores[1]}
    return row | {name: f"{share:.1%}" for name, share in accuracies.items()} | {"warnings": len(caught)}


def face_rows(quick: bool) -> Iterator[Row]:
    clean, rank = data.images(quick)
    spoilt = ex.whiten_pixels(clean).T
    for model in (RobustNMF(rank, random_state=0), NMF(rank, max_iter=10_000, random_state=0)):
        jax.clear_caches()
        fit = functools.partial(model.fit_transform, spoilt)
        first, W = timed(fit)
        error = np.linalg.norm(W @ model.components_ - clean.T) / np.linalg.norm(clean)
        row = {"model": type(model).__name__, "first, s": first, "warm, s": timed(fit)[0]}
        yield row | {"cycles": int(model.n_iter_), "error": f"{error:.4f}"}


def growth_rows(quick: bool) -> Iterator[Row]:
    """For 20 cycles, on as many features as MNIST has."""
    rng, features = np.random.default_rng(0), 784
    components = rng.random((5, features)) ** 3
    for model in (LogSumClassifier(tol=0), RobustNMF(5, tol=0, random_state=0)):
        for rows in (200, 2000) if quick else (6000, 60_000):
            W = rng.random((rows, 5)) ** 3
            X, y = W @ components + 0.1 * rng.random((rows, features)), W.argmax(axis=1)
            model.set_params(max_iter=1).fit(X, y)
            fit = functools.partial(model.set_params(max_iter=20).fit, X, y)
            yield {"model": type(model).__name__, "rows": rows, "X, MB": X.nbytes / 2**20} | measure(fit)


def main() -> None:
    chosen = options(__doc__, "estimators", ["classifier", "faces", "growth"])
    if "classifier" in chosen.only:
        report(chosen.out, "classifier", [classifier_row(*found) for found in classification_sets(chosen.quick)])
    if "faces" in chosen.only:
        report(chosen.out, "faces", list(face_rows(chosen.quick)))
    if "growth" in chosen.only:
        report(chosen.out, "growth", list(growth_rows(chosen.quick)))


if __name__ == "__main__":
    main()

"""How quickly and how well do the estimators fit, beside scikit-learn's?"""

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
from sklearn.base import clone
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.preprocessing import scale

from badag_jax import experiments as ex
from badag_jax.estimators import LogSumClassifier, RobustNMF
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import timed, tuned_threads


def classification_sets(quick: bool) -> Iterator[tuple[str, Any, np.ndarray]]:
    for name, scaled in itertools.product(["iris"] if quick else ["iris", "breast_cancer", "digits"], (0, 1)):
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
    row = {"data": name, "first fit, s": first, "later fit, s": warm, "scikit-learn's fit, s": their_time}
    accuracies = {"accuracy": scores[0], "scikit-learn's": scores[1]}
    return row | {name: f"{share:.1%}" for name, share in accuracies.items()} | {"converged": "no" if caught else "yes"}


def face_rows(quick: bool) -> Iterator[Row]:
    """The error is against the clean images, on the hidden pixels if there are any."""
    clean, rank = data.images(quick)
    spoilt = ex.whiten_pixels(clean).T
    hidden = np.random.default_rng(1).random(spoilt.shape) < 0.3
    holed = np.where(hidden, np.nan, spoilt)
    filled = np.where(hidden, np.nanmean(holed, axis=0), holed)
    ours = functools.partial(RobustNMF, rank, random_state=0)
    theirs = NMF(rank, max_iter=10_000, random_state=0)
    fits = [
        ("`RobustNMF`", ours(), spoilt),
        ("scikit-learn's `NMF`", theirs, spoilt),
        ("`RobustNMF`", ours(), holed),
        ("`RobustNMF(lam=1)`", ours(lam=1), holed),
        ("scikit-learn's `NMF`, with each gap filled by that pixel's mean", theirs, filled),
    ]
    for name, model, X in fits:
        with warnings.catch_warnings(action="ignore"):
            # The short trial also compiles our model.
            trial = functools.partial(clone(model).set_params(max_iter=20).fit_transform, X)
            seconds, W = timed(tuned_threads(functools.partial(model.fit_transform, X), trial))
        judged = True if X is spoilt else hidden
        error = np.linalg.norm((W @ model.components_ - clean.T) * judged) / np.linalg.norm(clean.T * judged)
        yield {"hidden": "none" if X is spoilt else "30%", "model": name, "fit, s": seconds, "error": f"{error:.3f}"}


def main() -> None:
    chosen = options(__doc__, "estimator_fits", ["classifier", "faces"])
    if "classifier" in chosen.only:
        rows = [classifier_row(*found) for found in classification_sets(chosen.quick)]
        publish(chosen, "classifier", rows, ["scikit-learn"])
    if "faces" in chosen.only:
        publish(chosen, "faces", face_rows(chosen.quick), ["scikit-learn"])


if __name__ == "__main__":
    main()

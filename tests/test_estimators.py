import os
import re
import signal
import threading
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from scipy import optimize, sparse, special
from sklearn.base import clone
from sklearn.datasets import load_digits, load_iris
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from badag_jax._src.host import watch
from badag_jax.estimators import LogSumClassifier, RobustNMF
from tests import reference
from tests.helpers import LABELS, A, assert_close, compilations

pytestmark = pytest.mark.usefixtures("without_x64")
rng = np.random.default_rng(0)
CLEAN = rng.random((60, 3)) @ rng.random((3, 20))

# Weights do what `C` and its successor `alpha` do, in every release of scikit-learn.
UNPENALISED = np.full(len(A), 1e12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [LogSumClassifier(), RobustNMF(2)], ids=repr)
@pytest.mark.slowest
def test_check_estimator(estimator):
    results = check_estimator(estimator)
    assert len(results) > 40 and all(result["status"] in ("passed", "skipped") for result in results)


def test_the_classifier_minimises_its_objective_in_float64():
    model = LogSumClassifier(0.01, 1.0, fit_intercept=False, tol=1e-9).fit(A, LABELS)
    value, gradient = reference.logistic(A, LABELS, 0.01, 1.0)
    assert np.linalg.norm(gradient(model.coef_[0])) < 1e-8
    assert value(model.coef_[0]) == pytest.approx(optimize.minimize(value, np.zeros(11), jac=gradient).fun)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix, BCOO.fromdense])
def test_without_a_penalty_it_is_logistic_regression(convert):
    X, y = np.float32(A[:, :3] + 2).astype(float), np.where(LABELS > 0, "spam", "ham")
    ours, theirs = LogSumClassifier(0.0, tol=1e-5).fit(convert(X), y), LogisticRegression(tol=1e-10)
    theirs.fit(X, y, sample_weight=UNPENALISED)
    assert_close(ours.predict_proba(convert(X)), theirs.predict_proba(X), 1e-3)
    assert (ours.predict(convert(X)) == theirs.predict(X)).all()


def test_several_classes_in_a_data_frame():
    iris = load_iris(as_frame=True)
    names = pd.Series(iris.target_names[iris.target])
    model = LogSumClassifier(0.001).fit(iris.data, names)
    assert model.score(iris.data, names) > 0.94 and list(model.feature_names_in_) == list(iris.data)
    assert (model.classes_[model.predict_proba(iris.data).argmax(axis=1)] == model.predict(iris.data)).all()


def test_nmf_fills_in_missing_values_in_any_units():
    hidden = rng.random(CLEAN.shape) < 0.3
    fits = []
    for unit in (1, 1024):
        model = RobustNMF(3, random_state=0).set_output(transform="pandas")
        W = model.fit_transform(pd.DataFrame(np.where(hidden, np.nan, unit * CLEAN)))
        fits.append(model.inverse_transform(W) / unit)
    assert np.linalg.norm((fits[0] - CLEAN)[hidden]) < 0.02 * np.linalg.norm(CLEAN[hidden])
    assert_close(*fits, 1e-6)
    assert W.min().min() >= 0 and (model.transform(np.full((1, 20), np.nan)) == 0).all().all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_nmf_resists_outliers_better_than_scikit_learns():
    spoilt = np.where(rng.random(CLEAN.shape) < 0.05, 5, CLEAN)
    models = RobustNMF(3, rho=0.1, random_state=0), NMF(3, max_iter=2000)
    ours, theirs = (np.linalg.norm(model.inverse_transform(model.fit_transform(spoilt)) - CLEAN) for model in models)
    assert ours < theirs / 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_grid_search_compiles_nothing_for_new_values():
    y = CLEAN[:, 0] > np.median(CLEAN[:, 0])

    def search(**grid):
        pipeline = make_pipeline(RobustNMF(3, random_state=0), LogSumClassifier())
        return GridSearchCV(pipeline, grid, cv=2, refit=False, error_score="raise").fit(CLEAN, y)

    with compilations() as first:
        search(logsumclassifier__lam=[0.1])
    with compilations() as second:
        found = search(
            logsumclassifier__lam=[0, 1e-3],
            logsumclassifier__alpha=[2],
            robustnmf__rho=[0.3, 1],
            robustnmf__max_iter=[900],
        )
    assert first and not second and found.best_score_ > 0.85


@pytest.mark.parametrize("classes", [2, 3])
def test_a_second_fit_to_sparse_data_compiles_nothing(classes):
    X, y = sparse.random(2000, 40, 0.2, random_state=0).tocsr(), np.arange(2000) % classes
    first = LogSumClassifier().fit(X, y)
    with compilations() as compiled:
        second = LogSumClassifier().fit(X, y)
    assert not compiled
    np.testing.assert_array_equal(first.coef_, second.coef_)


def test_both_warn_when_they_stop_early():
    with pytest.warns(ConvergenceWarning, match="max_iter=1 "):
        assert LogSumClassifier(max_iter=1).fit(A, LABELS).n_iter_ == 1
    with pytest.warns(ConvergenceWarning, match="max_iter=2 "):
        assert RobustNMF(3, max_iter=2).fit(CLEAN).n_iter_ == 2


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("unit", "origin", "intercept"), [(1e6, 0, True), (1, 1e6, True), (1e3, 1e6, False)])
def test_no_features_units_fool_the_stopping_test(unit, origin, intercept, convert):
    X = np.random.default_rng(0).standard_normal((500, 3))
    y = X[:, 0] + X[:, 1] > 0
    X[:, 2] = unit * X[:, 2] + origin
    with warnings.catch_warnings(action="error"):
        assert LogSumClassifier(fit_intercept=intercept).fit(convert(X), y).score(X, y) > 0.98


def test_all_classes_in_one_solve_minimise_each_ones_objective():
    X, y = load_digits(return_X_y=True)
    with warnings.catch_warnings(action="error"):
        model = LogSumClassifier(tol=1e-7).fit(X, y)
    for digit, (w, b) in enumerate(zip(model.coef_, model.intercept_, strict=True)):
        signs = np.where(y == digit, 1, -1)
        slope = -signs * special.expit(-signs * (X @ w + b)) / len(y)
        assert np.abs(np.append(slope @ X + 0.02 * w / (1 + w**2), slope.sum())).max() < 1e-5


def test_weights_of_classes_and_a_scalar_weight():
    def fit(model, **options):
        return model.set_params(tol=1e-10).fit(A[:, :3], A[:, 3] > 0.5, **options).coef_

    for class_weight in ("balanced", {True: 3}):
        theirs = LogisticRegression(class_weight=class_weight)
        assert_close(fit(LogSumClassifier(0, class_weight=class_weight)), fit(theirs, sample_weight=UNPENALISED), 1e-5)
    assert_close(fit(LogSumClassifier(), sample_weight=2.5), fit(LogSumClassifier()))
    for wrong in ("even", {True: -1}):
        with pytest.raises(ValueError, match="`class_weight`"):
            fit(LogSumClassifier(class_weight=wrong))


@pytest.mark.parametrize("intercept", [True, False])
def test_a_warm_start_goes_on_from_the_last_fit(intercept):
    model = LogSumClassifier(fit_intercept=intercept, warm_start=True).fit(A + 3, LABELS)
    cycles, coefficients = model.n_iter_, model.coef_
    assert model.fit(A + 3, LABELS).n_iter_ == 0 < cycles
    assert_close(model.coef_, coefficients)
    with pytest.raises(ValueError, match="`warm_start`"):
        model.fit(A[:, :3], LABELS)


@pytest.mark.parametrize(
    "hide",
    [
        lambda Z: np.ma.masked_equal(Z, 999),
        lambda Z: pd.DataFrame(Z).astype("Int64").replace(999, pd.NA),
        lambda Z: pd.DataFrame(np.where(Z == 999, pd.NA, Z)),
    ],
    ids=["masked", "nullable", "objects"],
)
def test_every_kind_of_missing_value_is_filled_in(hide):
    Z = np.outer(np.arange(1.0, 7), np.arange(1.0, 5))
    Z[0, 0] = 999
    model = RobustNMF(1, random_state=0)
    assert model.inverse_transform(model.fit_transform(hide(Z)))[0, 0] == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match="NaN"):
        LogSumClassifier().fit(hide(Z), np.arange(6) % 2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_rows_transform_does_not_depend_on_the_others():
    model = RobustNMF(3, random_state=0).fit(CLEAN)
    alone = model.transform(CLEAN[:1])
    assert_close(model.transform(np.vstack([np.tile(1e4 * CLEAN, (3, 1)), CLEAN[:1]]))[-1:], alone, 1e-12)


def test_a_small_feature_is_fitted_as_closely_as_a_large_one():
    X = CLEAN * np.append(np.ones(19), 1e-6)
    model = RobustNMF(3, random_state=0)
    errors = np.linalg.norm(model.inverse_transform(model.fit_transform(X)) - X, axis=0) / np.linalg.norm(X, axis=0)
    assert errors.max() < 0.02


def test_given_factors():
    W, H = np.random.default_rng(1).random((60, 3)), np.random.default_rng(2).random((3, 20))
    X = W @ H
    started = RobustNMF("auto").fit(X, W=W, H=H)
    assert started.n_components_ == 3 and started.n_iter_ == 0
    assert RobustNMF("auto", random_state=0).fit(X, H=H).reconstruction_err_ < 0.01 * np.linalg.norm(X)
    kept = RobustNMF("auto", rho=1e9, lam=0, tol=1e-6)
    noisy = X + 0.3 * CLEAN
    assert_close(kept.fit_transform(noisy, H=H, update_H=False), [optimize.nnls(H.T, row)[0] for row in noisy], 1e-5)
    assert np.array_equal(kept.components_, H)
    for given, cause in [
        ({"H": H.T}, "`H` must have shape"),
        ({"W": -W}, "`W` must not"),
        ({"update_H": False}, "`H`"),
    ]:
        with pytest.raises(ValueError, match=cause):
            RobustNMF(3).fit(X, **given)


@pytest.mark.parametrize("model", [LogSumClassifier(), RobustNMF(3)], ids=repr)
def test_verbose_shows_a_bar_and_ctrl_c_stops_the_fit(model, monkeypatch, capsys):
    model = clone(model).set_params(verbose=True, tol=0, max_iter=10**9)
    enter, timer = watch.Watch.__enter__, threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    monkeypatch.setattr(watch.Watch, "__enter__", lambda self: (enter(self), timer.start())[0])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        model.fit(CLEAN, np.arange(60) % 2)
    signal.signal(signal.SIGINT, before)
    assert "optimality" in capsys.readouterr().err
    with pytest.raises(NotFittedError):
        getattr(model, "predict", getattr(model, "transform", None))(CLEAN)


@pytest.mark.parametrize("estimator", [LogSumClassifier(), RobustNMF(2, random_state=0)], ids=str)
def test_float32_data_is_fitted_without_any_float64(estimator, either_precision, tmp_path):
    X = np.random.default_rng(0).random((23, 7), np.float32)
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        jax.clear_caches()
        estimator.fit(X, X[:, 0] > 0.5)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    programs = [path.read_text() for path in tmp_path.glob("*.mlir")]
    assert any("while" in text for text in programs) and not any(re.search(r"[x<]f64>", text) for text in programs)

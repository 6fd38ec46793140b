import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from scipy import optimize, sparse
from sklearn.datasets import load_iris
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from badag_jax.estimators import LogSumClassifier, RobustNMF
from tests import reference
from tests.helpers import LABELS, A, assert_close, compilations

pytestmark = pytest.mark.usefixtures("without_x64")
rng = np.random.default_rng(0)
CLEAN = rng.random((60, 3)) @ rng.random((3, 20))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [LogSumClassifier(), RobustNMF(2)], ids=repr)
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
    ours, theirs = LogSumClassifier(0.0, tol=1e-5).fit(convert(X), y), LogisticRegression(C=1e12, tol=1e-10).fit(X, y)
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


def test_both_warn_when_they_stop_early():
    with pytest.warns(ConvergenceWarning, match="max_iter=1 "):
        assert LogSumClassifier(max_iter=1).fit(A, LABELS).n_iter_ == 1
    with pytest.warns(ConvergenceWarning, match="max_iter=2 "):
        assert RobustNMF(3, max_iter=2).fit(CLEAN).n_iter_ == 2

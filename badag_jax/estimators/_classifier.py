"""Logistic regression with the log-sum penalty, as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from badag_jax._src import inputs
from badag_jax._src.drivers.solve import solve
from badag_jax._src.methods.auto import AutoBAdag
from badag_jax._src.partition import DEFAULT_BLOCKS
from badag_jax._src.problems.linear import as_sample_weight
from badag_jax._src.problems.logistic import LogisticLSP
from badag_jax._src.problems.sparse import as_sparse, is_sparse
from badag_jax.estimators._common import cycles_used, double_precision


class LogSumClassifier(ClassifierMixin, BaseEstimator):
    """Minimises the mean logistic loss + lam · Σ log(1 + alpha · coef²), for each class against the rest.

    The penalty shrinks small coefficients hard and large ones little. It depends on the features' units, so scale them.

    Args:
        lam: the penalty's weight.
        alpha: its sharpness. Coefficients above 1 / √alpha count as large.
        fit_intercept: whether to add an intercept, which is not penalised.
        tol: stop once the gradient's norm has fallen to this share of its first value.
        max_iter: the most cycles through the coefficients.

    Attributes:
        classes_, coef_, intercept_: as in `sklearn.linear_model.LogisticRegression`.
        n_iter_: the most cycles that any class took.
    """

    def __init__(
        self,
        lam: float = 0.01,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        tol: float = 1e-4,
        max_iter: int = 5000,
    ) -> None:
        self.lam, self.alpha, self.fit_intercept, self.tol, self.max_iter = lam, alpha, fit_intercept, tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a dense, SciPy sparse or BCOO matrix `X` and labels `y` of any type."""
        X, y = validate_data(self, _from_bcoo(X), y, accept_sparse="csc", dtype=[np.float64, np.float32])
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        tol, cycles = inputs.as_scalar(self.tol, "tol"), int(inputs.as_count(self.max_iter, "max_iter", least=1))
        with double_precision():
            weights = as_sample_weight(sample_weight, len(y))
            if len(np.unique(labels if weights is None else labels[weights > 0])) < 2:
                raise ValueError("`y` has only one class among the samples with a positive weight. Two are needed.")
            # Centring changes only the intercept, which is free, and removes the worst of the ill-conditioning.
            centred = self.fit_intercept and not sparse.issparse(X)
            centre = (
                np.average(X, axis=0, weights=weights).astype(X.dtype) if centred else np.zeros(X.shape[1], X.dtype)
            )
            features, start = X - centre if centred else X, np.zeros(X.shape[1] + bool(self.fit_intercept), X.dtype)
            blocks = min(DEFAULT_BLOCKS, len(start))
            solutions = []
            for positive in range(len(self.classes_)) if len(self.classes_) > 2 else [1]:
                problem = LogisticLSP(
                    features,
                    labels == positive,
                    self.lam,
                    self.alpha,
                    sample_weight=weights,
                    intercept=self.fit_intercept,
                )
                goal = tol * max(np.linalg.norm(problem.gradient(start)), np.finfo(X.dtype).eps)
                steps = min(cycles * blocks, inputs.MAX_STEPS)
                solutions.append(solve(problem, start, method=AutoBAdag(), blocks=blocks, tol=goal, max_steps=steps))
        self.n_iter_ = cycles_used(self, solutions)
        fitted = np.array([solution.x for solution in solutions])
        self.coef_ = fitted[:, : X.shape[1]]
        self.intercept_ = fitted[:, -1] - self.coef_ @ centre if self.fit_intercept else np.zeros(len(fitted), X.dtype)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of each class against the rest. With two classes, only those of the second."""
        check_is_fitted(self)
        X = validate_data(self, _from_bcoo(X), accept_sparse=("csr", "csc"), reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
        return special.log_softmax(special.log_expit(scores), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """One column per entry of `classes_`. Each row sums to 1."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]


def _from_bcoo(X: Any) -> Any:
    """scikit-learn's validation knows only SciPy's sparse matrices."""
    if sparse.issparse(X) or not is_sparse(X):
        return X
    with double_precision():
        matrix = as_sparse(X, "X")
    return sparse.csc_array(tuple(map(np.array, (matrix.values, matrix.rows, matrix.pointers))), shape=matrix.shape)

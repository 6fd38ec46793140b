"""Logistic regression with the log-sum penalty, as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from badag_jax._src import inputs
from badag_jax._src.methods.accelerated.method import Accelerated
from badag_jax._src.problems.linear import as_sample_weight
from badag_jax._src.problems.logistic import LogisticLoss
from badag_jax._src.problems.sparse.matrix import as_sparse, is_sparse
from badag_jax._src.solve import solve
from badag_jax.estimators._common import check_statuses, limits, missing_as_nan, precision_of
from badag_jax.estimators._standardised import standardise


class LogSumClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression with a log-sum penalty, as a scikit-learn classifier.

    For each class against the rest, it minimises

        mean logistic loss + lam · Σ log(1 + alpha · coef²)

    The penalty shrinks small coefficients much and large ones little, and sets none to exactly zero. It depends on the
    units of the features, so scale them. The speed of the fit and its stopping test do not.

    Args:
        lam: The weight of the penalty.
        alpha: Its sharpness. Coefficients beyond 1 / √alpha count as large.
        fit_intercept: Whether to add an intercept, which is not penalised.
        tol: The fit stops once the gradient norm, for standardised features, is this share of its value at zero.
        max_iter: The largest number of gradients.
        class_weight: A dict with a weight for each label, or `"balanced"` for the same total weight in every class.
        warm_start: Whether to start from the coefficients of the last fit.
        verbose: Whether to show a progress bar.

    Attributes:
        classes_: The labels, in sorted order.
        coef_: The coefficients, with a row for each class, or a single row if there are two classes.
        intercept_: The intercept of each row.
        n_iter_: The number of gradients that `fit` took.

    Raises:
        ValueError: From `fit`, if a parameter is out of range or the data holds NaN or infinity.

    Examples:
        >>> from badag_jax.estimators import LogSumClassifier
        >>> model = LogSumClassifier().fit([[0.0], [1.0], [4.0], [5.0]], ["low", "low", "high", "high"])
        >>> print(model.predict([[0.5], [6.0]]))
        ['low' 'high']
    """

    def __init__(
        self,
        lam: float = 0.01,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        tol: float = 1e-4,
        max_iter: int = 5000,
        class_weight: Any = None,
        warm_start: bool = False,
        verbose: bool = False,
    ) -> None:
        self.lam = lam
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits to a dense, SciPy sparse or `BCOO` matrix `X`, labels `y` of any type, and optional weights."""
        X, y = validate_data(self, _readable(X), y, accept_sparse="csc", dtype=[np.float64, np.float32])
        check_classification_targets(y)
        if sparse.issparse(X) and not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        classes, labels = np.unique(y, return_inverse=True)
        tol, cycles, verbose = limits(self)
        intercept = inputs.as_flag(self.fit_intercept, "fit_intercept")
        positives = np.arange(len(classes)) if len(classes) > 2 else np.array([1])
        with precision_of(X.dtype):
            loss = LogisticLoss(
                signs=np.where(labels[:, None] == positives, 1.0, -1.0),
                shares=self._shares(classes, labels, sample_weight)[:, None],
                lam=inputs.as_scalar(self.lam, "lam"),
                alpha=inputs.as_scalar(self.alpha, "alpha"),
            )
            problem, variables, first = standardise(X, loss, intercept)
            start = variables.encode(*self._start(classes, X.shape[1], len(positives))).astype(X.dtype)
            goal = tol * max(first, np.finfo(X.dtype).eps ** 0.5)
            solution = solve(problem, start, method=Accelerated(), tol=goal, max_steps=cycles, progress=verbose)
        check_statuses(self, solution.status)
        coefficients, intercepts = variables.decode(np.asarray(solution.x, float))
        self.classes_ = classes
        self.n_iter_ = int(solution.steps)
        self.coef_ = coefficients.T.astype(X.dtype)
        self.intercept_ = intercepts.astype(X.dtype)
        return self

    def _shares(self, classes: np.ndarray, labels: np.ndarray, sample_weight: Any) -> np.ndarray:
        """The samples' weights, which sum to 1."""
        if sample_weight is None or np.isscalar(sample_weight) or getattr(sample_weight, "shape", None) == ():
            sample_weight = np.full(len(labels), 1.0 if sample_weight is None else sample_weight)
        weights = np.asarray(as_sample_weight(sample_weight, len(labels)), float)
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(labels, weights)
            weights = weights / np.where(totals > 0, totals, 1)[labels]
        elif isinstance(self.class_weight, dict):
            by_class = compute_class_weight(self.class_weight, classes=classes, y=classes[labels])
            weights = weights * inputs.as_weights(by_class, "class_weight")[labels]
        elif self.class_weight is not None:
            raise ValueError(f"`class_weight` must be None, 'balanced' or a dict by label, not {self.class_weight!r}.")
        if len(np.unique(labels[weights > 0])) < 2:
            raise ValueError("`y` has only one class among the samples with a positive weight. Two are needed.")
        return weights / weights.sum()

    def _start(self, classes: np.ndarray, features: int, outputs: int) -> tuple[np.ndarray, np.ndarray]:
        if not (inputs.as_flag(self.warm_start, "warm_start") and hasattr(self, "coef_")):
            return np.zeros((features, outputs)), np.zeros(outputs)
        if self.coef_.shape != (outputs, features) or not np.array_equal(classes, self.classes_):
            raise ValueError("`warm_start` needs the same classes and number of features as the last fit.")
        return self.coef_.T, self.intercept_

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of each class against the rest. With two classes, only those of the second."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, _readable(X), accept_sparse=("csr", "csc"), reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        scores = self.decision_function(X)
        scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
        return special.log_softmax(special.log_expit(scores), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each entry of `classes_`, normalised so that each row sums to 1."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label of each row."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]


def _readable(X: Any) -> Any:
    """scikit-learn's validation knows only SciPy's sparse matrices."""
    if sparse.issparse(X) or not is_sparse(X):
        return missing_as_nan(X)
    with precision_of(np.float64):
        matrix = as_sparse(X, "X")
    return sparse.csc_array(tuple(map(np.array, (matrix.values, matrix.rows, matrix.pointers))), shape=matrix.shape)

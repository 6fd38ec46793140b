"""Huber-NMF as a scikit-learn transformer."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from badag_jax._src import inputs
from badag_jax._src.drivers.solve import resume, solve
from badag_jax._src.methods.auto import AutoBAdag
from badag_jax._src.problems.nmf import HuberNMF
from badag_jax._src.pytrees import Record
from badag_jax._src.solution import Solution
from badag_jax.estimators._common import cycles_used, double_precision


class _FixedComponents(Record):
    """Huber-NMF as a problem in W alone, which is convex."""

    problem: HuberNMF
    H: jax.Array

    def value(self, W: jax.Array) -> jax.Array:
        return self.problem.value((W, self.H))

    def gradient(self, W: jax.Array) -> jax.Array:
        return self.problem.gradient((W, self.H))[0]


class RobustNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Non-negative X ≈ W @ components_, with the Huber loss against outliers and with NaN for missing values.

    X is divided by its mean before it is fitted, so that the result does not depend on its units.

    Args:
        n_components: the rank. By default the number of features.
        rho: residuals beyond this, in the units of X, count as outliers. By default the mean of X.
        lam: the weight of the penalty ‖W‖² + ‖components‖².
        momentum: that of `AutoBAdag`.
        tol: stop once the optimality has fallen to this share of its first value.
        max_iter: the most cycles, each of which updates W and then the components.
        random_state: for the starting point.

    Attributes:
        components_: of shape (n_components, n_features).
        rho_: the threshold that was used.
        reconstruction_err_: ‖X - W @ components_‖ over the entries that are present.
        n_iter_: the cycles that `fit` took.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        rho: float | None = None,
        lam: float = 1e-4,
        momentum: float = 0.85,
        tol: float = 1e-3,
        max_iter: int = 2000,
        random_state: Any = None,
    ) -> None:
        self.n_components, self.rho, self.lam, self.momentum = n_components, rho, lam, momentum
        self.tol, self.max_iter, self.random_state = tol, max_iter, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Learn the components and return W. The same as `fit(X).transform(X)`."""
        return self._fit(X)

    def _fit(self, X: Any) -> np.ndarray:
        X = self._validate(X, reset=True)
        if np.isnan(X).all():
            raise ValueError("`X` has only missing values.")
        rank = (
            X.shape[1]
            if self.n_components is None
            else int(inputs.as_count(self.n_components, "n_components", least=1))
        )
        self._scale = float(np.nanmean(X, dtype=float)) or 1.0
        self.rho_ = self._scale if self.rho is None else float(inputs.as_scalar(self.rho, "rho", positive=True))
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with double_precision():
            problem = self._problem(X)
            solution = self._solve(problem, problem.random_start(seed, rank), blocks=None, strictness=1)
        self.n_iter_ = cycles_used(self, [solution])
        self.n_components_, self.components_ = rank, np.asarray(solution.x[1]) * self._scale**0.5
        W = self._transform(X)
        self.reconstruction_err_ = float(np.sqrt(np.nansum((X - W @ self.components_) ** 2, dtype=float)))
        return W

    def transform(self, X: Any) -> np.ndarray:
        """The best W for the learnt components. A row with no value present gets zeros."""
        check_is_fitted(self)
        return self._transform(self._validate(X, reset=False))

    def _transform(self, X: np.ndarray) -> np.ndarray:
        H, present = (self.components_ / self._scale**0.5).astype(X.dtype), ~np.isnan(X)
        if not present.any():
            return np.zeros((len(X), len(H)), X.dtype)
        # Equal shares of all components, scaled to match each row's sum.
        totals = np.nansum(X, axis=1) / self._scale / np.maximum(present @ H.sum(axis=0), np.finfo(X.dtype).eps)
        start = np.repeat(totals[:, None], len(H), axis=1).astype(X.dtype)
        with double_precision():
            problem = _FixedComponents(problem=self._problem(X), H=jnp.asarray(H))
            # A tighter tolerance, so that a row's result does not depend on the rows that come with it.
            solution = self._solve(problem, start, blocks=1, strictness=1e-2)
        cycles_used(self, [solution])
        return np.asarray(solution.x) * self._scale**0.5

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The data that W, passed as `X`, stands for. Missing values come back filled in."""
        check_is_fitted(self)
        W = check_array(X, dtype=[np.float64, np.float32])
        if W.shape[1] != self.n_components_:
            raise ValueError(f"`X` must have one column per component ({self.n_components_}), not {W.shape[1]}.")
        return W @ self.components_

    def _validate(self, X: Any, *, reset: bool) -> np.ndarray:
        X = validate_data(self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")
        check_non_negative(np.nan_to_num(X), type(self).__name__)
        return X

    def _problem(self, X: np.ndarray) -> HuberNMF:
        lam = inputs.as_scalar(self.lam, "lam")
        return HuberNMF(X / self._scale, self.rho_ / self._scale, lam, lam)

    def _solve(self, problem: Any, start: Any, *, blocks: int | None, strictness: float) -> Solution:
        tol = inputs.as_scalar(self.tol, "tol") * strictness
        cycles = int(inputs.as_count(self.max_iter, "max_iter", least=1))
        first = solve(problem, start, method=AutoBAdag(self.momentum), blocks=blocks, bounds=(0, None), max_steps=0)
        goal = tol * max(float(first.optimality), np.finfo(first.optimality.dtype).eps)
        steps = min(cycles * first.state.settings.partition.count, inputs.MAX_STEPS)
        return resume(problem, first.state, tol=goal, max_steps=steps)

"""Huber-NMF as a scikit-learn transformer."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from badag_jax._src import inputs
from badag_jax._src.methods.accelerated.method import Accelerated
from badag_jax._src.problems.nmf import HuberNMF
from badag_jax._src.solution import Solution
from badag_jax._src.solve import solve
from badag_jax.estimators._common import check_statuses, limits, missing_as_nan, precision_of
from badag_jax.estimators._rows import best_rows, equal_shares, optimality_at_start

ROW_STRICTNESS = 1e-2
"""A row's problem is small and convex, so it is solved to this share of `tol`."""


class _Damped(Accelerated):
    """With a ceiling on β."""

    def __init__(self, momentum: Any) -> None:
        self.momentum = inputs.as_scalar(momentum, "momentum", below=1)

    def _momentum_after(self, momentum_steps: jax.Array) -> jax.Array:
        return jnp.minimum(super()._momentum_after(momentum_steps), self.momentum)


class RobustNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Non-negative matrix factorisation that resists outliers and allows missing values, as a scikit-learn transformer.

    It fits X ≈ W @ `components_` with the Huber loss. NaN, masked entries and pandas' `NA` count as missing. X must be
    dense, and is divided by its mean before the fit, so that the result does not depend on its unit.

    Args:
        n_components: The rank. By default it is the number of features. `"auto"` takes it from the factors given to
            `fit`.
        rho: Residuals beyond this, in the unit of X, count as outliers. The default, the mean of X, is mild. Lower it
            towards the size of the ordinary noise to resist outliers more.
        lam: The weight of the penalty ‖W‖² + ‖components‖². Raise it if many values are missing.
        momentum: The largest momentum that the solver may use.
        tol: The fit stops once the optimality is this share of its first value.
        max_iter: The largest number of cycles, each of which updates W and the components.
        random_state: The seed of the starting point.
        verbose: Whether to show a progress bar.

    Attributes:
        components_: The factor of shape (n_components, n_features).
        rho_: The threshold that was used.
        reconstruction_err_: ‖X - W @ components_‖ over the entries that are present.
        n_iter_: The number of cycles that `fit` took.

    Raises:
        ValueError: From `fit`, if a parameter is out of range or X has a negative entry.

    Examples:
        >>> from badag_jax.estimators import RobustNMF
        >>> model = RobustNMF(1, random_state=0)
        >>> W = model.fit_transform([[1.0, 2.0], [2.0, 4.0], [3.0, float("nan")]])
        >>> print(model.inverse_transform(W)[2].round())
        [3. 6.]
    """

    def __init__(
        self,
        n_components: int | str | None = None,
        *,
        rho: float | None = None,
        lam: float = 1e-4,
        momentum: float = 0.85,
        tol: float = 1e-3,
        max_iter: int = 2000,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.rho = rho
        self.lam = lam
        self.momentum = momentum
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None, update_H: bool = True) -> Self:
        """Learns the components. The arguments are those of `fit_transform`."""
        self._fit(X, W, H, update_H)
        return self

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None, update_H: bool = True) -> np.ndarray:
        """Learns the components, and returns what `transform` would.

        Args:
            X: The data, with a sample in each row.
            y: It is ignored.
            W: A starting point of shape (n_samples, n_components).
            H: A starting point for the components, of shape (n_components, n_features).
            update_H: If false, `H` is a dictionary that is kept as it is, and only W is fitted.

        Returns:
            The factor W.
        """
        return self._fit(X, W, H, update_H)

    def _fit(self, X: Any, W: Any, H: Any, update_H: bool) -> np.ndarray:
        X = self._validate(X, reset=True)
        if np.isnan(X).all():
            raise ValueError("`X` has only missing values.")
        rank, W, H = self._given_factors(X, W, H)
        if not inputs.as_flag(update_H, "update_H") and H is None:
            raise ValueError("`H` is required with `update_H=False`: it is the dictionary to keep.")
        scale = float(np.nanmean(X, dtype=float)) or 1.0
        rho = scale if self.rho is None else float(inputs.as_scalar(self.rho, "rho", positive=True))
        cycles = 0
        if update_H:
            W, H = (None if factor is None else factor / scale**0.5 for factor in (W, H))
            solution = self._factorise(X / scale, rho / scale, rank, W, H)
            check_statuses(self, solution.status)
            H = np.asarray(solution.x[1]) * scale**0.5
            cycles = -(-int(solution.steps) // 2)
        self._scale = scale
        self.rho_ = rho
        self.n_iter_ = cycles
        self.n_components_ = rank
        self.components_ = H
        W = self._transform(X)
        self.reconstruction_err_ = float(np.sqrt(np.nansum((X - W @ self.components_) ** 2, dtype=float)))
        return W

    def _given_factors(self, X: np.ndarray, W: Any, H: Any) -> tuple[int, Any, Any]:
        """The rank, and copies of the factors."""
        W, H = (
            None if factor is None else check_array(factor, dtype=X.dtype, copy=True, input_name=name)
            for name, factor in (("W", W), ("H", H))
        )
        if self.n_components is None or (isinstance(self.n_components, str) and self.n_components == "auto"):
            rank = len(H) if H is not None else W.shape[1] if W is not None else X.shape[1]
        else:
            rank = int(inputs.as_count(self.n_components, "n_components", least=1))
        for name, factor, shape in (("W", W, (len(X), rank)), ("H", H, (rank, X.shape[1]))):
            if factor is not None and factor.shape != shape:
                raise ValueError(f"`{name}` must have shape {shape} for this `X` and rank, not {factor.shape}.")
            if factor is not None and (factor.min() < 0 or not factor.any()):
                raise ValueError(f"`{name}` must not be negative anywhere, nor zero everywhere.")
        return rank, W, H

    def _factorise(self, X: np.ndarray, rho: float, rank: int, W: Any, H: Any) -> Solution:
        """`X` has mean 1."""
        tol, cycles, verbose = limits(self)
        lam = inputs.as_scalar(self.lam, "lam")
        drawn = _random_factors(X, rank, check_random_state(self.random_state))
        options: dict[str, Any] = {"method": _Damped(self.momentum), "max_steps": min(2 * cycles, inputs.MAX_STEPS)}
        with precision_of(X.dtype):
            problem = HuberNMF(X, rho, lam, lam)
            # Relative to a random start, or one that is good already would be asked for far more. And not as `rtol`,
            # which waits for the factors to settle, though only their product is determined.
            goal = tol * float(optimality_at_start(problem, drawn))
            W, H = drawn if W is None and H is None else (W, H)
            W = equal_shares(X, H) if W is None else W
            H = equal_shares(X.T, W.T).T if H is None else H
            return solve(problem, (W, H), tol=goal, progress=verbose, **options)

    def transform(self, X: Any) -> np.ndarray:
        """The best W for the learnt components, to a hundredth of `tol`. A row of missing values gets zeros."""
        check_is_fitted(self, "components_")
        return self._transform(self._validate(X, reset=False))

    def _transform(self, X: np.ndarray) -> np.ndarray:
        tol, cycles, verbose = limits(self)
        root = self._scale**0.5
        numbers = np.float64(self.rho_ / self._scale), inputs.as_scalar(self.lam, "lam"), tol * ROW_STRICTNESS, cycles
        with precision_of(X.dtype):
            W, statuses = best_rows(X / self._scale, (self.components_ / root).astype(X.dtype), numbers, verbose)
        check_statuses(self, statuses)
        return W * root

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The data that W, passed as `X`, stands for. Missing values come back filled in."""
        check_is_fitted(self, "components_")
        W = check_array(X, dtype=[np.float64, np.float32])
        if W.shape[1] != self.n_components_:
            raise ValueError(f"`X` must have one column per component ({self.n_components_}), not {W.shape[1]}.")
        return W @ self.components_

    def _validate(self, X: Any, *, reset: bool) -> np.ndarray:
        X = validate_data(
            self, missing_as_nan(X), reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan"
        )
        check_non_negative(np.nan_to_num(X), type(self).__name__)
        return X


def _random_factors(X: np.ndarray, rank: int, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """Factors of equal norm. Each feature starts at its own size, so that small ones are fitted as closely as any."""
    W = rng.random_sample((len(X), rank))
    H = rng.random_sample((rank, X.shape[1]))
    H *= np.nansum(X, axis=0) / np.maximum(np.sum(~np.isnan(X), axis=0), 1) / (W.mean(axis=0) @ H)
    # `tol` is relative to the gradient here. It is largest at a third of the data's size, and may vanish at all of it.
    H /= 3
    balance = np.sqrt(np.linalg.norm(H) / np.linalg.norm(W)) or 1.0
    return (W * balance).astype(X.dtype), (H / balance).astype(X.dtype)

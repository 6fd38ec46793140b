"""What the estimators share."""

import numbers
import warnings
from typing import Any

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from badag_jax._src import inputs
from badag_jax._src.status import Status


def precision_of(dtype: Any) -> Any:
    """A context in which float64 data stays float64, as scikit-learn's users expect. No global setting changes.

    A program for other data has no float64 in it, which a TPU lacks.
    """
    switch = jax.enable_x64 if hasattr(jax, "enable_x64") else vars(jax.experimental)["enable_x64"]  # JAX 0.7
    return switch(bool(dtype == np.float64))


def missing_as_nan(X: Any) -> Any:
    """scikit-learn would read through a mask, and cannot convert pandas' `NA` in a column of objects."""
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.filled(X.astype(np.float32 if X.dtype == np.float32 else float), np.nan)
    if hasattr(X, "isna") and X.isna().to_numpy().any():
        return X.astype(object).where(X.notna(), np.nan) if (np.asarray(X.dtypes) == np.dtype(object)).any() else X
    return X


def limits(estimator: Any) -> tuple[float, int, bool]:
    """`tol`, `max_iter` and `verbose`, checked."""
    if not isinstance(estimator.verbose, numbers.Integral | np.bool_):
        raise TypeError(f"`verbose` must be True or False, not {estimator.verbose!r}.")
    cycles = int(inputs.as_count(estimator.max_iter, "max_iter", least=1))
    return inputs.as_scalar(estimator.tol, "tol"), cycles, bool(estimator.verbose)


def check_statuses(estimator: Any, statuses: Any) -> None:
    """Raises if a run went non-finite, and warns if one did not converge."""
    name = type(estimator).__name__
    statuses = np.asarray(statuses)
    if np.any(statuses == Status.NOT_FINITE):
        raise ValueError(f"{name} met a NaN or infinity while fitting `X`: rescale it, or pass it as float64.")
    if estimator.tol > 0 and np.any(statuses == Status.MAX_STEPS):
        message = f"{name} did not reach tol={estimator.tol} in max_iter={estimator.max_iter} cycles. Raise either."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif np.any(statuses == Status.STALLED):
        message = f"Rounding kept {name} from tol={estimator.tol}. Raise it, or pass `X` as float64."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

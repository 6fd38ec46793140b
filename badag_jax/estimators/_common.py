"""What the estimators share."""

import warnings
from typing import Any

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from badag_jax._src.solution import Solution
from badag_jax._src.status import Status


def double_precision() -> Any:
    """A context in which float64 data stays float64, as scikit-learn's users expect. No global setting changes."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    return vars(jax.experimental)["enable_x64"](True)  # JAX 0.7


def cycles_used(estimator: Any, solutions: list[Solution]) -> int:
    """The most cycles that any of the runs took. Warns if one did not converge."""
    name, statuses = type(estimator).__name__, [int(solution.status) for solution in solutions]
    if Status.NOT_FINITE in statuses:
        raise ValueError(f"{name} met a NaN or infinity while fitting `X`: rescale it, or pass it as float64.")
    if estimator.tol > 0 and Status.MAX_STEPS in statuses:
        message = f"{name} did not reach tol={estimator.tol} in max_iter={estimator.max_iter} cycles. Raise either."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return max(int(np.ceil(int(s.steps) / s.state.settings.partition.count)) for s in solutions)

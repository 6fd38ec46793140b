"""Logistic regression with the log-sum penalty."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.problems.linear import LinearProblem, Loss, as_design, as_sample_weight
from badag_jax._src.problems.sparse.matrix import SparseMatrix
from badag_jax._src.utils.numerics import like


class LogisticLoss(Loss):
    signs: Any
    shares: Any
    """The samples' weights, which sum to 1."""
    lam: Any
    alpha: Any

    def value(self, z: jax.Array) -> jax.Array:
        return jnp.sum(like(self.shares, z) * jnp.logaddexp(0, -like(self.signs, z) * z))

    def slope(self, z: jax.Array) -> jax.Array:
        signs = like(self.signs, z)
        return -like(self.shares, z) * signs * jax.nn.sigmoid(-signs * z)

    def row_curvatures(self) -> Any:
        return self.shares / 4

    def penalty_curvature(self, strength: Any) -> Any:
        return 2 * self.lam * self.alpha * (1 if strength is None else strength)

    def _factor(self, x: jax.Array, strength: Any) -> jax.Array:
        return like(self.lam, x) if strength is None else like(self.lam, x) * like(strength, x)

    def penalty(self, x: jax.Array, strength: Any) -> jax.Array:
        return jnp.sum(self._factor(x, strength) * jnp.log1p(like(self.alpha, x) * x * x))

    def penalty_slope(self, x: jax.Array, strength: Any) -> jax.Array:
        alpha = like(self.alpha, x)
        return self._factor(x, strength) * 2 * alpha * x / (1 + alpha * x * x)


class LogisticLSP(LinearProblem):
    """Logistic regression with a log-sum penalty, for a vector x of n coefficients.

        f(x) = meanᵢ log(1 + exp(-yᵢ (Xx)ᵢ)) + λ Σⱼ log(1 + α xⱼ²)

    The defaults are those printed in the paper, and are a strong penalty. Its tables fit `lam=0.01` and `alpha=1`.

    Args:
        X: An m × n matrix of features. It may be dense, a SciPy sparse matrix or a JAX `BCOO`.
        y: The m labels, with any two values. The one that sorts last is +1, and is predicted where `X @ x > 0`.
        lam: λ, the weight of the penalty.
        alpha: α. The penalty shrinks coefficients beyond 1 / √α only a little.
        sample_weight: The m weights of a weighted mean, none of them negative.
        intercept: Whether x has one more entry at its end, an intercept that is not penalised.

    Raises:
        ValueError: If the shapes do not match, `y` has more than two values, or the data holds NaN or infinity.

    Examples:
        >>> import badag_jax as bj
        >>> problem = bj.LogisticLSP([[1.0], [-1.0]], ["yes", "no"])
        >>> print(f"{problem.value([0.0]):.4f}", problem.gradient([0.0]))
        0.6931 [-0.5]
    """

    @relaxed()
    def __init__(
        self, X: Any, y: Any, lam: Any = 0.1, alpha: Any = 10.0, *, sample_weight: Any = None, intercept: bool = False
    ) -> None:
        intercept = inputs.as_flag(intercept, "intercept")
        matrix = as_design(X, "X")
        rows, features = matrix.shape
        weights = as_sample_weight(sample_weight, rows)
        self._loss = LogisticLoss(
            signs=inputs.to_device(_signs(y, rows)),
            shares=np.float64(1 / rows) if weights is None else inputs.to_device(_shares(weights)),
            lam=inputs.as_scalar(lam, "lam"),
            alpha=inputs.as_scalar(alpha, "alpha"),
        )
        if intercept:
            sparse = isinstance(matrix, SparseMatrix)
            matrix = matrix.with_ones() if sparse else jnp.pad(matrix, ((0, 0), (0, 1)), constant_values=1)
        self._matrix = matrix
        self._strength = inputs.to_device(np.float32(np.arange(features + 1) < features)) if intercept else None

    @property
    def _entries(self) -> str:
        return "one entry per feature" + ("" if self._strength is None else " and then the intercept")


def _shares(weights: Any) -> Any:
    weights = weights.astype(float)
    return weights / weights.sum()


def _signs(y: Any, rows: int) -> Any:
    """The labels as ±1."""
    if isinstance(y, jax.Array) and (inputs.is_traced(y) or len(y.sharding.device_set) > 1):
        return _signs_on_device(inputs.one_per_row(inputs.as_floats(y, "y"), "y", rows))
    labels = inputs.one_per_row(np.asarray(y), "y", rows)
    try:
        missing = np.ma.is_masked(y) or any(label is None or label != label for label in set(labels.tolist()))
    except TypeError:  # pandas.NA has no truth value.
        missing = True
    if missing:
        raise ValueError("`y` contains NaN or a missing label.")
    try:
        classes = np.unique(labels)
    except TypeError as error:
        raise TypeError(f"`y` mixes labels that cannot be ordered: {error}") from error
    if len(classes) != 2:
        shown = ", ".join(map(repr, classes[:5].tolist())) + (", …" if len(classes) > 5 else "")
        hint = " For more classes use `badag_jax.estimators.LogSumClassifier`." if len(classes) > 2 else ""
        raise ValueError(f"`y` must have exactly two classes, not {len(classes)} ({shown}).{hint}")
    return np.where(labels == classes[1], 1, -1).astype(np.float32)


def _signs_on_device(y: jax.Array) -> jax.Array:
    low = y.min()
    high = y.max()
    signs = jnp.where(jnp.where(low == high, y > 0, y == high), 1, -1).astype(np.float32)
    # A traced third class cannot raise an error. NaN makes the run report NOT_FINITE.
    signs = jnp.where((y == low) | (y == high), signs, jnp.nan)
    if not inputs.holds(lambda xp, s: ~xp.isnan(s) & (low != high), signs):
        raise ValueError("`y` must have exactly two classes.")
    return signs

"""The classifier's objective, in variables whose gradient does not depend on the features' units or origins."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from badag_jax._src.jax_tools.forms import form_for
from badag_jax._src.problems.arranged import in_form
from badag_jax._src.problems.linear import as_design, as_one_block, times, transposed_times
from badag_jax._src.problems.logistic import LogisticLoss
from badag_jax._src.utils.numerics import matmul
from badag_jax._src.utils.pytrees import Record


class Variables(Record):
    """The linear map from the solver's matrix, with a column per class, to coefficients and intercepts.

    Each coefficient is measured in its feature's spread. With an intercept, which is free, the features are centred as
    well. Without one they cannot be, and the direction of their mean is shortened in its place.
    """

    _static = ("intercept",)

    intercept: bool
    spread: Any
    """A column: the root of each coefficient's curvature, once its feature is centred."""
    mean: Any
    direction: Any
    """The unit vector along mean / spread, as a column."""
    shortening: Any

    def coefficients(self, v: Any) -> Any:
        return self._shorten(v[: len(self.spread)], self.shortening) / self.spread

    def centred_intercepts(self, v: Any) -> Any:
        return 2 * v[-1] if self.intercept else 0 * v[-1]

    def gradient(self, of_coefficients: Any, of_intercepts: Any) -> jax.Array:
        """The transpose of the two maps above."""
        top = self._shorten(of_coefficients / self.spread, self.shortening)
        return jnp.vstack([top, 2 * of_intercepts]) if self.intercept else top

    def encode(self, coefficients: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        top = self._shorten(coefficients * self.spread, 1 / self.shortening)
        return np.vstack([top, (intercepts + self.mean @ coefficients) / 2]) if self.intercept else top

    def decode(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients = self.coefficients(v)
        return coefficients, self.centred_intercepts(v) - self.intercept * (self.mean @ coefficients)

    def _shorten(self, v: Any, factor: Any) -> Any:
        return v if self.intercept else v - (1 - factor) * self.direction * (self.direction * v).sum(axis=0)


class OneAgainstRest(Record):
    """The sum over the classes of `LogisticLSP`'s objective. A gradient is two matrix products."""

    matrix: Any
    offset: Any
    """What is to be subtracted from the rows of `matrix`, which for a sparse one cannot be done in advance."""
    loss: LogisticLoss
    variables: Variables

    def _scores(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        w = self.variables.coefficients(v)
        return w, times(self.matrix, w) + (self.variables.centred_intercepts(v) - matmul(self.offset, w))

    def value(self, v: jax.Array) -> jax.Array:
        w, scores = self._scores(v)
        return self.loss.value(scores) + self.loss.penalty(w, None)

    def gradient(self, v: jax.Array) -> jax.Array:
        w, scores = self._scores(v)
        slope = self.loss.slope(scores)
        total = slope.sum(axis=0)
        of_loss = transposed_times(self.matrix, slope) - self.offset[:, None] * total
        return self.variables.gradient(of_loss + self.loss.penalty_slope(w, None), total)


def standardise(X: Any, loss: LogisticLoss, intercept: bool) -> tuple[OneAgainstRest, Variables, float]:
    """The problem, its variables in NumPy, and the norm of its gradient at zero."""
    shares = loss.shares[:, 0]
    first_slope = -loss.shares * loss.signs / 2
    mean = shares @ X
    centre = mean if intercept else np.zeros_like(mean)
    if sparse.issparse(X):
        matrix = X
        offset = centre
        deviations = X.astype(float)
        deviations.data = np.square(deviations.data - np.repeat(mean, np.diff(X.indptr)))
        present = sparse.csc_array((np.ones(X.nnz), X.indices, X.indptr), X.shape)
        variance = shares @ deviations + np.maximum(1 - shares @ present, 0) * mean**2
    else:
        matrix = X - mean
        offset = np.zeros_like(mean)
        variance = np.einsum("i,ij,ij->j", shares, matrix, matrix)
        matrix = matrix.astype(X.dtype, copy=False) if intercept else X
    # A feature that varies by no more than its rounding is a constant, and must not be magnified.
    floor = np.finfo(X.dtype).eps * mean**2
    spread = np.sqrt(np.maximum(variance, floor) / 4 + 2 * loss.lam * loss.alpha)
    spread = np.where(spread > 0, spread, 1)[:, None]
    length = np.linalg.norm(mean[:, None] / spread)
    variables = Variables(
        intercept=intercept,
        spread=spread,
        mean=mean,
        direction=mean[:, None] / spread / (length or 1),
        shortening=np.float64(1 / np.hypot(1, length / 2)),
    )
    top = variables._shorten(
        (matrix.T @ first_slope - np.outer(offset, first_slope.sum(axis=0))) / spread, variables.shortening
    )
    first = np.hypot(np.linalg.norm(top), intercept * 2 * np.linalg.norm(first_slope.sum(axis=0)))
    narrowed = jax.tree.map(lambda a: np.asarray(a, X.dtype), (offset, loss, variables))
    if sparse.issparse(X) and X.nnz == 0:
        matrix = X.toarray()
    matrix = in_form(as_one_block(as_design(matrix, "X")), form_for(()))
    problem = OneAgainstRest(matrix=matrix, offset=narrowed[0], loss=narrowed[1], variables=narrowed[2])
    return problem, variables, float(first)

"""How the paper prepares its data and starting points."""

from typing import Any

import jax
import numpy as np

from badag_jax._src.basics import inputs
from badag_jax._src.basics.randomness import wrap


def scale_and_split(
    X: Any, y: Any, *, samples: int | None = None, scale: bool = True, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Draw `samples` rows (all by default), scale each feature to [0, 1], and split 70:30 at random.

    Constant features become 0. The scaling comes before the split, as in the experiments that this reproduces.
    Returns `(X_train, y_train, X_test, y_test)`.
    """
    X = np.asarray(inputs.as_numbers(X, "X"), float)
    inputs.check_matrix_shape(X.shape, "X")
    y = inputs.one_per_row(np.asarray(y), "y", len(X))
    rows = np.random.default_rng(seed).permutation(len(X))[:samples]
    X, y = X[rows], y[rows]
    if scale:
        spread = np.ptp(X, axis=0)
        X = (X - X.min(axis=0)) / np.where(spread > 0, spread, 1)
    cut = round(0.7 * len(X))
    return X[:cut], y[:cut], X[cut:], y[cut:]


def unit_start(key: Any, size: int) -> jax.Array:
    """A random vector of norm 1."""
    x = jax.random.normal(wrap(inputs.as_key_data(key)), (size,))
    return x / jax.numpy.linalg.norm(x)


def whiten_pixels(images: Any, share: float = 0.07, *, white: float = 1.0, seed: int = 0) -> np.ndarray:
    """A copy of `images` in which each pixel is set to `white` with probability `share`."""
    share = inputs.as_scalar(share, "share", below=1)
    return np.where(np.random.default_rng(seed).random(np.shape(images)) < share, white, images)

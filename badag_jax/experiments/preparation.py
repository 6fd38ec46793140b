"""How the paper prepares its data and starting points."""

from typing import Any

import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.jax_tools.randomness import wrap


def scale_and_split(
    X: Any, y: Any, *, samples: int | None = None, scale: bool = True, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Prepares data as the paper does: draws rows, scales each feature to [0, 1], and splits them 70:30 at random.

    The scaling comes before the split, and constant features become 0.

    Args:
        X: The features, with a sample in each row.
        y: The labels.
        samples: The number of rows to draw. By default all are used.
        scale: Whether to scale the features.
        seed: The seed of the draw and the split.

    Returns:
        The four arrays `(X_train, y_train, X_test, y_test)`.

    Raises:
        ValueError: If `X` is not a matrix, or `y` does not have a label for each row.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> X_train, y_train, X_test, y_test = ex.scale_and_split([[row] for row in range(10)], [0, 1] * 5)
        >>> print(len(X_train), len(X_test), max(X_train.max(), X_test.max()))
        7 3 1.0
    """
    X = np.asarray(inputs.as_numbers(X, "X"), float)
    inputs.check_matrix_shape(X.shape, "X")
    y = inputs.one_per_row(np.asarray(y), "y", len(X))
    rows = np.random.default_rng(seed).permutation(len(X))[:samples]
    X = X[rows]
    y = y[rows]
    if scale:
        spread = np.ptp(X, axis=0)
        X = (X - X.min(axis=0)) / np.where(spread > 0, spread, 1)
    cut = round(0.7 * len(X))
    return X[:cut], y[:cut], X[cut:], y[cut:]


def unit_start(key: Any, size: int) -> jax.Array:
    """Draws a starting point as the paper does, uniformly from the unit sphere.

    Args:
        key: An int or a JAX key.
        size: The number of variables.

    Returns:
        A vector of norm 1.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> print((ex.unit_start(0, 5) ** 2).sum().round(3))
        1.0
    """
    x = jax.random.normal(wrap(inputs.as_key_data(key)), (size,))
    return x / jax.numpy.linalg.norm(x)


def whiten_pixels(images: Any, share: float = 0.07, *, white: float = 1.0, seed: int = 0) -> np.ndarray:
    """Spoils images as the paper does, by setting random pixels to white.

    Args:
        images: An array of any shape.
        share: The probability that a pixel is changed.
        white: The value that it gets.
        seed: The seed of the draw.

    Returns:
        A changed copy of `images`.

    Raises:
        ValueError: If `share` is negative, or not below 1.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> print(ex.whiten_pixels([0.0] * 10_000, share=0.2).mean().round(1))
        0.2
    """
    share = inputs.as_scalar(share, "share", below=1)
    return np.where(np.random.default_rng(seed).random(np.shape(images)) < share, white, images)

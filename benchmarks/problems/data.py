"""The scripts' data: the paper's sets in a full run, and bundled or generated ones in a quick run."""

import functools

import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits

from badag_jax import experiments as ex


@functools.cache
def classification(name: str, scale: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The paper's split of a set, or of scikit-learn's "digits" (odd against even)."""
    if name == "digits":
        X, digit = load_digits(return_X_y=True)
        return ex.scale_and_split(X, 2 * (digit % 2) - 1, scale=scale)
    return ex.scale_and_split(
        *ex.load_classification(name), samples=1000 if name in ("mnist", "a9a") else None, scale=scale
    )


@functools.cache
def images(quick: bool) -> tuple[np.ndarray, int]:
    """Square images in [0, 1], one per column in column-major order, and the rank to factorise them with."""
    if quick:
        return load_digits().images[:600].transpose(2, 1, 0).reshape(64, -1) / 16, 12
    return ex.load_faces(), 49


def gaussian(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((height, width))
    return A, A @ rng.standard_normal(width)


def sparse_classification(height: int, width: int, nonzeros: int) -> tuple[sparse.csr_array, np.ndarray]:
    rng = np.random.default_rng(0)
    places = rng.integers(height, size=nonzeros), rng.integers(width, size=nonzeros)
    X = sparse.coo_array(
        (rng.standard_normal(nonzeros), tuple(a.astype(np.int32) for a in places)), (height, width)
    ).tocsr()
    return X, np.where(X @ rng.standard_normal(width) > 0, 1.0, -1.0)

"""A network for handwritten digits."""

import itertools
import os
import pathlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

WIDTHS = (128, 128, 10)


def parts(quick: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Training, validation and test parts, 70:10:20, of MNIST's 10,000 test images, or of scikit-learn's digits."""
    if quick:
        X, y = load_digits(return_X_y=True)
    else:
        with np.load(pathlib.Path(os.environ["BADAG_DATA_DIR"], "mnist_test.npz")) as file:
            X, y = file["X"], file["y"]
    split = np.split(np.random.default_rng(0).permutation(len(y)), [7 * len(y) // 10, 8 * len(y) // 10])
    return [((X[rows] / X.max()).astype(np.float32), y[rows].astype(np.int32)) for rows in split]


def start(key: jax.Array, inputs: int, widths: tuple[int, ...] = WIDTHS) -> list[dict[str, jax.Array]]:
    shapes = zip(jax.random.split(key, len(widths)), itertools.pairwise((inputs, *widths)), strict=True)
    return [{"w": jax.random.normal(key, (a, b)) * (2 / a) ** 0.5, "b": jnp.zeros(b)} for key, (a, b) in shapes]


def logits(params: Any, rows: jax.Array) -> jax.Array:
    for layer in params[:-1]:
        rows = jax.nn.relu(rows @ layer["w"] + layer["b"])
    return rows @ params[-1]["w"] + params[-1]["b"]


def loss(params: Any, batch: Any, key: Any) -> jax.Array:
    return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits(params, batch[0]), batch[1]))


def accuracy(params: Any, part: Any) -> jax.Array:
    return jnp.mean(logits(params, part[0]).argmax(axis=1) == part[1])

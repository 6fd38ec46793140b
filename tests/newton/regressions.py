"""Seeded regressions on raw columns, in float32, each with its answer from Newton's method in float64."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

LOSSES = ("squared", "logistic", "poisson", "huber")
SLOPES = {
    "squared": lambda z, y: (z - y, np.ones_like(z)),
    "logistic": lambda z, y: (special.expit(z) - y, special.expit(z) * special.expit(-z)),
    "poisson": lambda z, y: (np.exp(z) - y, np.exp(z)),
    "huber": lambda z, y: (np.clip(z - y, -1, 1), 1 / np.maximum(np.abs(z - y), 1)),
}
"""The slope of each loss in the prediction, and its curvature or a bound on that."""


def loss(p, X, y, kind):
    z = p[0] + X @ p[1:]
    near = jnp.clip(z - y, -1, 1)
    bounded = jnp.where(kind == 2, z, 0)
    each = (z - y) ** 2, jnp.logaddexp(0, z) - y * z, jnp.exp(bounded) - y * z, near * (z - y - near / 2)
    return jnp.mean(jnp.select([kind == index for index in range(4)], each))


class Regression(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    kind: np.ndarray
    answer: np.ndarray
    starts: dict

    @property
    def args(self):
        return self[:3]

    def missed(self, p):
        """The error of the predictions, as a share of their spread at the answer."""
        X, error = np.float64(self.X), np.float64(p) - self.answer
        return np.sqrt(np.mean((error[0] + X @ error[1:]) ** 2)) / np.std(X @ self.answer[1:])


def regression(seed, size):
    """`size` counts the intercept. The columns have units of 0.3 to 10, and means of up to 200 deviations."""
    rng, name, rows = np.random.default_rng([seed, size]), LOSSES[seed % 4], max(200, 4 * size)
    units = 10 ** rng.uniform(-0.5, 1, size - 1)
    means = rng.choice([0, 0.5, 5, 30, 200]) * rng.uniform(0.025, 1, size - 1)
    X = np.float32((rng.standard_normal((rows, size - 1)) + means) * units)
    centre, spread = X.mean(0, dtype=float), X.std(0, dtype=float)
    Z = np.c_[np.ones(rows), (X - centre) / spread]
    signal = Z[:, 1:] @ rng.standard_normal(size - 1)
    signal /= signal.std()
    if name == "logistic":
        y = rng.random(rows) < special.expit(signal / 2)
        level = special.logit(y.mean())
    elif name == "poisson":
        y = rng.poisson(np.exp(signal / 2 + rng.uniform(1, 6)))
        level = np.log(y.mean())
    else:
        y = 10 ** rng.uniform(0, 4.7) + signal + rng.choice([0, 0.01, 0.5]) * rng.standard_normal(rows)
        level = y.mean()
    y, w = np.float32(y), np.r_[level, np.zeros(size - 1)]
    for _ in range(100):
        slopes, curvatures = SLOPES[name](Z @ w, np.float64(y))
        w -= (step := np.linalg.solve(Z.T * curvatures @ Z, Z.T @ slopes))
        if np.abs(step).max() < 1e-9:
            break
    answer = np.r_[w[0] - centre @ (w[1:] / spread), w[1:] / spread]
    starts = {"zero": 0 * w, "mean": np.r_[level, 0 * w[1:]], "answer": answer}
    return Regression(X, y, np.array(seed % 4), answer, {name: np.float32(x0) for name, x0 in starts.items()})

"""Problems whose noise does not vanish. Each also knows its exact objective, and so its minimum."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats
from sklearn import datasets

from badag_jax import experiments as ex


class Noisy(NamedTuple):
    gradient: Callable[[Any, Any], Any]
    """Of x and a key. Its mean is the gradient of `value`."""
    value: Callable[[Any], Any]
    x0: np.ndarray
    bounds: Any = None

    def minimum_near(self, x: Any) -> Any:
        both = jax.jit(jax.value_and_grad(self.value))
        settings = {"maxiter": 5000, "maxfun": 10_000, "ftol": 0, "gtol": 1e-12, "maxcor": 50}
        box = self.bounds and optimize.Bounds(*self.bounds)
        return optimize.minimize(both, np.asarray(x, float), jac=True, method="L-BFGS-B", bounds=box, options=settings)

    def limit(self, x: np.ndarray, calls: int) -> float:
        """tr(H⁻¹Σ) / 2N at the minimiser x: no method can expect to end closer to the minimum. NaN if f has kinks."""
        draws = jax.jit(jax.vmap(self.gradient, (None, 0)))(x, jax.random.split(jax.random.key(0), 4000))
        hessian = jax.jit(jax.hessian(self.value))(x)
        units = np.diag(hessian) ** -0.5 if np.all(np.diag(hessian) > 0) else None
        if units is None:
            return np.nan
        inverse = np.linalg.pinv(units * np.asarray(hessian) * units[:, None], rcond=1e-7, hermitian=True)
        return float(np.trace(inverse @ np.cov((draws * units).T)) / (2 * calls))


def by_rows(loss: Callable[..., Any], x0: np.ndarray, *tables: Any, batch: int = 32, bounds: Any = None) -> Noisy:
    """`loss(x, *rows)` is a mean over rows, of which each call draws `batch`."""
    arrays = [jnp.asarray(table, float) for table in tables]

    def gradient(x: Any, key: Any) -> Any:
        rows = jax.random.randint(key, (batch,), 0, len(arrays[0]))
        return jax.grad(loss)(x, *(array[rows] for array in arrays))

    return Noisy(gradient, lambda x: loss(x, *arrays), x0, bounds)


def with_error(value: Callable[[Any], Any], x0: np.ndarray, sd: float) -> Noisy:
    return Noisy(unkeyed(lambda x, key: jax.grad(value)(x) + sd * jax.random.normal(key, x.shape)), value, x0)


def unkeyed(gradient: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """As from an instrument, whose error is new at every point even for the same key."""
    return lambda x, key: gradient(x, jax.random.fold_in(key, x.view(np.uint32).sum(dtype=np.uint32)))


def variational(log_density: Callable[[Any], Any], size: int) -> Noisy:
    """A diagonal Gaussian, fitted from one draw a call. x holds its means and the logarithms of its deviations."""
    points = special.ndtri(stats.qmc.Sobol(size, seed=1).random(1024))
    # Mirrored and whitened, these few have the exact mean and covariance.
    points = np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T

    def loss(x: Any, points: Any) -> Any:
        means, logs = jnp.split(x, 2)
        return -jnp.mean(jax.vmap(log_density)(means + jnp.exp(logs) * points)) - jnp.sum(logs)

    return by_rows(loss, np.repeat([0.0, -2.0], size), np.r_[points, -points], batch=1)


def _intercept(X: np.ndarray) -> np.ndarray:
    return np.c_[X, np.ones(len(X))]


def _logistic(ridge: float, x: Any, signed_rows: Any) -> Any:
    return jnp.mean(jax.nn.softplus(-signed_rows @ x)) + ridge * x @ x


def _squares(x: Any, X: Any, y: Any) -> Any:
    return jnp.mean((X @ x - y) ** 2) / 2


def a9a() -> Noisy:
    X, y = ex.load_classification("a9a")
    return by_rows(functools.partial(_logistic, 1e-4), np.zeros(X.shape[1]), X * y[:, None])


def raw_cancer() -> Noisy:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return by_rows(functools.partial(_logistic, 1e-3), np.zeros(31), _intercept(X) * (2 * y - 1)[:, None])


def softmax(X: np.ndarray, y: np.ndarray) -> Noisy:
    def loss(x: Any, X: Any, hot: Any) -> Any:
        return -jnp.mean(jnp.sum(hot * jax.nn.log_softmax(X @ x.reshape(-1, 10)), axis=1)) + 1e-4 * x @ x

    return by_rows(loss, np.zeros(10 * X.shape[1] + 10), _intercept(X), np.eye(10)[y])


def digits() -> Noisy:
    X, y = datasets.load_digits(return_X_y=True)
    return softmax(X / 16, y)


def raw_diabetes() -> Noisy:
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    return by_rows(_squares, np.zeros(11), _intercept(X), y)


def power_law() -> Noisy:
    """100 coupled features, whose k-th principal component has a variance of 1 / k²."""
    rng = np.random.default_rng(10)
    X = rng.normal(size=(5000, 100)) / np.arange(1, 101) @ stats.ortho_group.rvs(100, random_state=rng)
    return by_rows(_squares, np.zeros(100), X, rng.normal(X @ rng.normal(0, 30, 100)))


def poisson() -> Noisy:
    rng = np.random.default_rng(11)
    X = _intercept(0.3 * np.cumsum(rng.normal(size=(5000, 20)), axis=1))
    counts = rng.poisson(np.exp(X @ np.append(rng.normal(0, 0.15, 20), 3)))
    return by_rows(lambda x, X, y: jnp.mean(jnp.exp(X @ x) - y * (X @ x)), np.zeros(21), X, counts)


def vi_logistic() -> Noisy:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    signed = _intercept(stats.zscore(X)) * (2 * y - 1)[:, None]
    return variational(lambda w: -jnp.sum(jax.nn.softplus(-signed @ w)) - w @ w / 2, 31)


def vi_regression() -> Noisy:
    """The last latent variable is the logarithm of the noise's deviation."""
    X, y = datasets.load_diabetes(return_X_y=True)

    def log_density(w: Any) -> Any:
        return jnp.sum(jax.scipy.stats.norm.logpdf(y, _intercept(X) @ w[:-1], jnp.exp(w[-1]))) - w @ w / 2e6

    return variational(log_density, 12)


def vi_schools() -> Noisy:
    """Rubin's eight schools, not centred, with a normal prior on the mean and a half-Cauchy on the deviation."""
    effects, errors = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def log_density(w: Any) -> Any:
        offsets, mean, log_sd = w[:8], w[8], w[9]
        misfit = (mean + jnp.exp(log_sd) * offsets - effects) / errors
        prior = log_sd - jnp.log1p(jnp.exp(2 * log_sd) / 25) - mean**2 / 50
        return prior - (misfit @ misfit + offsets @ offsets) / 2

    return variational(log_density, 10)


def rosenbrock() -> Noisy:
    return with_error(
        lambda x: 100 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2) + jnp.sum((x[:-1] - 1) ** 2), np.zeros(10), 0.1
    )


def circuit() -> Noisy:
    """The energy of a transverse Ising chain of four qubits, after three layers of rotations and controlled-Z gates."""
    bits = np.indices((2,) * 4).reshape(4, 16)
    phases, coupling = (-1.0) ** np.sum(bits[1:] & bits[:-1], axis=0), np.sum(1 - 2 * (bits[1:] ^ bits[:-1]), axis=0)
    flips = np.eye(16)[np.arange(16) ^ np.array([[8], [4], [2], [1]])]
    turns, hamiltonian = (2 * bits[:, :, None] - 1) * flips, -np.diag(coupling) - flips.sum(axis=0)

    def energy(x: Any) -> Any:
        state = jnp.eye(16)[0]
        for angles in x.reshape(3, 4) / 2:
            for turn, angle in zip(turns, angles, strict=True):
                state = (jnp.cos(angle) * np.eye(16) + jnp.sin(angle) * turn) @ state
            state = phases * state
        return state @ hamiltonian @ state

    return with_error(energy, np.random.default_rng(12).uniform(-1, 1, 12), 0.05)


def stock() -> Noisy:
    """A newsvendor with 30 goods and limited room. The cost of each day's demand has kinks."""
    rng = np.random.default_rng(13)
    demand, prices = rng.lognormal(rng.uniform(0, 7, 30), 0.5, (4000, 30)), rng.uniform(1.2, 4, 30)

    def cost(x: Any, demand: Any) -> Any:
        return jnp.sum(x) - jnp.mean(jnp.minimum(x, demand) @ prices)

    return by_rows(cost, np.zeros(30), demand, batch=8, bounds=(0.0, 400.0))


PROBLEMS = {
    make.__name__: make
    for make in (
        *(a9a, raw_cancer, digits, raw_diabetes, power_law, poisson),
        *(vi_logistic, vi_regression, vi_schools, rosenbrock, circuit, stock),
    )
}

"""Convex losses that look flat from afar."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import badag_jax as bj
from badag_jax.penalties import ElasticNet
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("either_precision")


def losses(r, xp):
    """Huber, log-cosh, √(1 + r²), an uneven softplus, and exp on one side."""
    huber, softplus = xp.where(abs(r) < 1, r * r / 2, abs(r) - 0.5), xp.logaddexp(0, r) + 0.2 * xp.logaddexp(0, -r)
    rise = xp.exp(xp.minimum(r, 5)) * (1 + xp.maximum(r - 5, 0))
    return xp.stack([huber, xp.logaddexp(r, -r), xp.sqrt(1 + r * r), softplus, rise - r])


def loss(x, A, b, kind, xp=jnp):
    return losses(A @ x - b, xp)[kind].mean()


def regression(seed):
    rng = np.random.default_rng(seed)
    A, truth = (
        np.c_[rng.standard_normal((100, 3)), np.ones(100)],
        np.r_[rng.standard_normal(3), 10 ** rng.uniform(0, 3)],
    )
    return rng.standard_normal(4) * [0, 1, 300][seed % 3], A, A @ truth + rng.standard_normal(100), seed % 5, truth


CASES = [regression(seed) for seed in range(1000, 1045)]


def value(x, case, ridge):
    return loss(x, *case[1:4], np) + ridge * x @ x / 2


@functools.cache
def minima(ridge, bounds):
    return [optimize.minimize(value, case[4], (case, ridge), bounds=[bounds] * 4, tol=1e-12).fun for case in CASES]


def test_one_variable():
    assert_close(bj.solve(lambda x: optax.huber_loss(x, 10.0), 0.0, method=bj.Accelerated(), rtol=1e-5).x, 10, 1e-4)


@pytest.mark.parametrize(
    ("ridge", "options"), [(0, {}), (0, {"blocks": 4, "noise": 0.3}), (1e-5, {"bounds": (-500, 500)})], ids=str
)
def test_random_regressions_end_at_scipys_minimum(ridge, options):
    def fit(x0, *args):
        penalty = ElasticNet(0, ridge) if ridge else None
        return bj.solve(loss, x0, args=args, method=bj.Accelerated(), tol=1e-3, penalty=penalty, **options)

    for case, least in zip(CASES, minima(ridge, options.get("bounds", (None, None))), strict=True):
        sol = fit(*map(np.asarray, case[:4]))
        assert sol.status == bj.Status.CONVERGED
        assert value(np.asarray(sol.x, float), case, ridge) <= least * (1 + 1e-4) + 1e-4

"""One random draw never ends a run."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("without_x64")
_rng = np.random.default_rng(0)
X = np.float32(_rng.standard_normal((500, 5)))
SIGNED = X * np.float32(np.sign(X @ np.ones(5) + 0.1 * _rng.standard_normal(500)))[:, None]


def hinge_gradient(w, rows):
    return -((rows @ w < 1)[:, None] * rows).mean(0)


def with_its_own_generator():
    own = np.random.default_rng(1)
    return lambda w, _=None: hinge_gradient(w, own.choice(SIGNED, 8))


def through_a_callback():
    draw = with_its_own_generator()
    return lambda w, key: jax.experimental.io_callback(lambda w: draw(np.asarray(w)), w, w)


ORACLES = {
    "key": lambda: bj.GradientOracle(lambda w, key: hinge_gradient(w, jax.random.choice(key, SIGNED, (8,)))),
    "host": lambda: bj.GradientOracle(lambda w, rng: hinge_gradient(w, rng.choice(SIGNED, 8)), host=True),
    "host, own generator": lambda: bj.GradientOracle(with_its_own_generator(), host=True),
    "callback": lambda: bj.GradientOracle(through_a_callback()),
}
METHODS = {"BAdag": bj.BAdag(), "adam": optax.adam(1e-2), "LBFGS": bj.LBFGS(), "Accelerated": bj.Accelerated()}


@pytest.mark.parametrize(
    ("oracle", "method"), [(name, "BAdag") for name in ORACLES] + [("key", name) for name in list(METHODS)[1:]]
)
def test_a_batch_without_a_gradient_ends_no_run(oracle, method):
    assert np.mean(SIGNED @ np.full(5, 4) < 1) < 0.15
    for tolerance in ({}, {"tol": 1e-5}, {"rtol": 1e-3}):
        for key in range(4):
            call = {"method": METHODS[method], "key": key, "max_steps": 400, **tolerance}
            sol = bj.solve(ORACLES[oracle](), np.full(5, 4.0), **call)
            assert sol.status in (bj.Status.MAX_STEPS, bj.Status.STALLED) and "from one draw" in repr(sol)


@pytest.mark.parametrize("host", [False, True])
def test_noise_that_vanishes_at_the_answer_lets_a_run_converge(host):
    def gradient(x, source):
        return (x - 1.3) * (1 + 0.3 * (source.standard_normal(3) if host else jax.random.normal(source, (3,))))

    for tolerance in ({}, {"tol": 1e-4}):
        sol = bj.solve(bj.GradientOracle(gradient, host=host), np.zeros(3), **tolerance)
        assert sol.status == bj.Status.CONVERGED and "one draw" not in repr(sol)
        assert_close(sol.x, [1.3] * 3, 1e-4)


def test_noise_is_no_rounding_floor():
    own = np.random.default_rng(0)
    oracle = bj.GradientOracle(lambda x, rng: x - 1 + own.standard_normal(1), host=True)
    assert bj.solve(oracle, [1.5], max_steps=400).status == bj.Status.MAX_STEPS


def test_an_exact_oracle_is_not_called_a_draw():
    assert "one draw" not in repr(bj.solve(bj.GradientOracle(lambda x, key: jnp.tanh(x - 2)), [0.0], max_steps=2))

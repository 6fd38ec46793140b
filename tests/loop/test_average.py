import jax
import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from badag_jax import experiments as ex
from tests import reference
from tests.helpers import X0, A, B, assert_close

VALUE, GRADIENT = reference.least_squares(A, B)


def test_it_weights_the_iterates_by_the_cube_of_their_number():
    problem, k = bj.LeastSquares(A, B), np.arange(1, 31)
    iterates = [reference.badag(GRADIENT, X0, reference.split(11, 4), "cyclic", steps) for steps in k]
    mean = np.average(iterates, axis=0, weights=k * (k + 1) * (k + 2))
    sol = bj.resume(problem, bj.solve(problem, X0, blocks=4, average=True, max_steps=11).state, max_steps=19)
    assert_close((sol.x, sol.state.x), (mean, iterates[-1]))
    assert_close((sol.value, sol.optimality), (VALUE(mean), np.linalg.norm(GRADIENT(mean))))


@pytest.mark.parametrize("method", [bj.BAdag(), bj.AutoBAdag()], ids=repr)
def test_it_sees_through_additive_noise(method):
    oracle = bj.GradientOracle(lambda x, key: x - 3 + 5 * jax.random.normal(key, x.shape))
    runs = bj.sweep(oracle, np.zeros(20), seeds=4, method=method, average=True, blocks=1, tol=0, max_steps=20_000)
    # No estimate from 20,000 gradients has a mean square error below 25 / 20,000.
    assert np.mean((runs.x - 3) ** 2) < min(4 * 25 / 20_000, np.mean((runs.state.x - 3) ** 2) / 5)


@pytest.mark.xla_defaults
def test_auto_badag_is_no_worse_than_badag_on_minibatches(real_data):
    X, y = (np.asarray(a, float) for a in ex.load_classification("a9a"))
    value, gradient = reference.logistic(X, y, 1e8, 1e-12)

    def minibatch(x, key, X, y):
        rows = jax.random.randint(key, (32,), 0, len(y))
        return -(y[rows] * jax.nn.sigmoid(-y[rows] * (X[rows] @ x))) @ X[rows] / 32 + 2e-4 * x

    def excess(method):
        options = {"args": (X, y), "method": method, "seeds": 3, "tol": 0, "max_steps": 20_000}
        return np.array(
            [value(x) - least for x in np.asarray(bj.sweep(bj.GradientOracle(minibatch), x0, **options).x[0])]
        )

    x0 = np.zeros(123)
    least = optimize.minimize(value, x0, jac=gradient, method="L-BFGS-B").fun
    assert excess(bj.AutoBAdag()).max() < excess(bj.BAdag()).min()

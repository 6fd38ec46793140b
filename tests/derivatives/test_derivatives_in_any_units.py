"""A derivative is right or NaN, and it is right if the variables' units are all that is wrong with the problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from badag_jax.penalties import ElasticNet, Simplex
from tests.helpers import A, B, assert_close, linearised

pytestmark = pytest.mark.usefixtures("either_precision", "cpu_form_only")


def fit(A, b, **options):
    return bj.solve(bj.LeastSquares(A, b), jnp.zeros(A.shape[1]), method=bj.Accelerated(), rtol=1e-6, **options).x


def jacobians(function):
    """By both modes. float64 hides most faults of this kind, so there reverse mode is enough."""
    call = linearised(function)
    return jax.jit(lambda *args: call(*args)[1 + jax.config.jax_enable_x64 :])


def test_a_feature_in_other_units():
    along = linearised(lambda t, A: fit(A, A @ jnp.array([t, t])))
    for small in (2e-3, 1e-8, 1e8):
        assert_close(along(1.0, np.diag([1, small]))[1:], np.ones(4), 1e-4)
    line = np.c_[np.ones(5), 1e5 * np.array([-1, 0, 2, 1, 3])]
    slopes = linearised(lambda b: fit(line, b)[1])(B[:5])[1:]
    np.testing.assert_allclose(slopes, [np.linalg.pinv(line)[1]] * 2, rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("kind", ["free", "bounded", "ridge"])
def test_random_units_of_the_columns(kind):
    @jacobians
    def derivatives(b, units):
        options = {"free": {}, "bounded": {"bounds": (0, None)}, "ridge": {"penalty": ElasticNet(0, 3 * units**2)}}
        return fit(A * units, b, **options[kind])

    free, expected = (optimize.nnls(A, B)[0] > 0) | (kind != "bounded"), np.zeros((11, 30))
    expected[free] = np.linalg.solve(
        A[:, free].T @ A[:, free] + 3 * (kind == "ridge") * np.eye(free.sum()), A[:, free].T
    )
    for seed in range(20):
        units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 11)
        for found in derivatives(B, units):
            assert_close(found * units[:, None], expected, 1e-4)


def test_a_simplex_whose_curvatures_differ():
    curvatures, centre = np.array([1e4, 1, 1e-4, 2e-4]), np.array([0.1, 0.2, 0.3, 0.4])

    def ours(c):
        return bj.solve(lambda x: curvatures @ (x - c) ** 2, centre, penalty=Simplex(), tol=1e-2).x

    for found in jacobians(ours)(centre):
        assert_close(found, np.eye(4) - np.outer(1 / curvatures, np.ones(4)) / np.sum(1 / curvatures), 1e-3)


@pytest.mark.parametrize("size", [2, 20])
def test_ill_conditioning_that_no_units_mend_gives_the_right_number_or_nan(size):
    @jacobians
    def along(t, A, way):
        return bj.solve(bj.LeastSquares(A, A @ (t * way)), way, tol=1.0).x

    for seed, smallest in enumerate(np.geomspace(2e-5, 0.1, 60)):
        rng = np.random.default_rng(seed)
        turn, way = np.linalg.qr(rng.standard_normal((size, size)))[0], rng.standard_normal(size)
        for found in along(1.0, np.r_[np.ones(size - 1), smallest][:, None] * turn, way):
            right = np.allclose(found, way, rtol=0.02, atol=0.02)
            assert right or (np.isnan(found).any() and smallest < 0.03), smallest


def test_what_a_repeated_column_leaves_determined_has_a_derivative():
    twice = np.c_[A[:, :4], 1e3 * A[:, 0]]
    for found in jacobians(lambda b: twice @ fit(twice, b))(B):
        assert_close(found, twice @ np.linalg.pinv(twice), 1e-3)


def test_a_loss_with_a_tie_in_logaddexp():
    def ours(y):
        problem = bj.GeneralizedLinear(np.eye(1), lambda z: jnp.sum(jnp.logaddexp(0, z) - y * z + 0.05 * z**2))
        return bj.solve(problem, [0.0]).x

    for found in jacobians(ours)(0.5):
        assert_close(found, 1 / 0.35, 1e-5)


def five_steps(numbers):
    """Plain AdaGrad on (x - c)², from its rate, its start and c."""
    (rate, x, centre), total = numbers, 1e-4
    for _ in range(5):
        total += 4 * (x - centre) ** 2
        x = x - rate * 2 * (x - centre) / jnp.sqrt(total)
    return x


@pytest.mark.quick
def test_forward_mode_follows_the_steps_of_an_unfinished_run():
    def ours(numbers):
        options = {"args": (numbers[2],), "tol": 0, "max_steps": 2}
        first = bj.solve(lambda x, c: (x - c) ** 2, numbers[1], method=bj.BAdag(numbers[0]), **options)
        return bj.resume(lambda x, c: (x - c) ** 2, first.state, **options | {"max_steps": 3}).x

    numbers = jnp.array([0.3, 0.0, 2.0])
    expected = jax.jit(jax.grad(five_steps))(numbers)
    assert_close(jax.jacfwd(ours)(numbers), expected, 1e-5)
    assert abs(expected[0] - 2.528) < 1e-3 and np.isnan(jax.grad(ours)(numbers)).all()


def test_an_unfinished_run_spoils_only_its_own_parameters():
    def total(centres):
        return jax.vmap(lambda c: bj.solve(lambda x: (x - c) ** 2, 0.0, max_steps=100).x)(centres).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(jnp.array([0.5, 1e4])), [1, np.nan], rtol=1e-5)


def test_an_unfinished_run_of_a_method_that_steers_has_nan():
    def ours(x0):
        return bj.solve(lambda x: jnp.cosh(x - 9), x0, method=bj.Accelerated(), max_steps=5).x

    assert np.isnan(jax.jit(jax.jacfwd(ours))(0.0))


@pytest.mark.parametrize("coupling", [2e3, 2e4])
def test_a_stiff_coupling_is_no_reason_to_refuse(coupling):
    def first(a):
        def objective(x):
            return jnp.sum((x - a) ** 2) + coupling * (x[0] - x[1]) ** 2

        return bj.solve(objective, np.zeros(2), method=bj.Accelerated(), tol=1e-3).x[0]

    assert_close(jacobians(first)(1.0), [1] * (2 - jax.config.jax_enable_x64), 5e-3)


@pytest.mark.parametrize(("method", "tolerance"), [(bj.Accelerated(), 2e-5), (bj.LBFGS(), 1e-2)], ids=str)
def test_a_wide_ridge_fit_has_the_derivative_of_its_predictions(method, tolerance):
    X, y = np.random.default_rng(0).standard_normal((10, 20)), B[:10]

    @jacobians
    def ours(lam):
        return X @ bj.solve(lambda w: jnp.sum((X @ w - y) ** 2) + lam * w @ w, np.zeros(20), method=method, rtol=1e-6).x

    for lam in (1e-3, 1e-4, 1e-5, 1e-6):
        inverse = np.linalg.inv(X @ X.T + lam * np.eye(10))
        # LBFGS leaves x off in the weak directions. That costs digits, and forward mode may then be refused.
        for found in ours(lam)[-1 if isinstance(method, bj.LBFGS) else 0 :]:
            assert_close(found, -X @ X.T @ inverse @ inverse @ y, tolerance)


MANY_MINIMISERS = {
    "a line": (lambda a: lambda x: (x[0] + 10 * x[1] - a) ** 2, {}),
    "built in": (lambda a: bj.LeastSquares(np.array([[1.0, 10]]), jnp.atleast_1d(a)), {}),
    "a curve, by BAdag": (lambda a: lambda x: ((x[0] + 1) * (x[1] + 2) - 3 * a) ** 2, {"method": bj.BAdag(0.2)}),
    "a line in a box, by LBFGS": (
        lambda a: lambda x: (x[0] + 10 * x[1] - a) ** 2,
        {"method": "auto", "bounds": (0, 9)},
    ),
}


@pytest.mark.parametrize("case", MANY_MINIMISERS)
def test_one_of_many_minimisers_moves_as_the_run_does_or_is_refused(case):
    problem, options = MANY_MINIMISERS[case]

    @linearised
    def ours(numbers):
        return bj.solve(problem(numbers[0]), numbers[1] * jnp.array([1, 0]), **{"method": bj.Accelerated()} | options).x

    at = np.array([1.0, 0.2])
    _, forward, reverse = ours(at)
    differences = [(ours(at + step)[0] - ours(at - step)[0]) / 0.01 for step in 0.005 * np.eye(2)]
    assert_close(forward, np.transpose(differences), 0.01)
    assert np.isnan(reverse).all()

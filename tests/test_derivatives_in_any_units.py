"""A derivative is right or NaN, and it is right if the variables' units are all that is wrong with the problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from badag_jax.penalties import ElasticNet, Simplex
from tests.helpers import A, B, assert_close

pytestmark = pytest.mark.usefixtures("either_precision")
MODES = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
# float64 hides most faults of this kind, so there one mode is enough.
HARD_MODES = pytest.mark.parametrize(
    ("either_precision", "mode"),
    [("x32", jax.jacfwd), ("x32", jax.jacrev), ("x64", jax.jacrev)],
    indirect=["either_precision"],
)


def fit(A, b, **options):
    return bj.solve(bj.LeastSquares(A, b), jnp.zeros(A.shape[1]), method=bj.Accelerated(), rtol=1e-6, **options).x


@MODES
def test_a_feature_in_other_units(mode):
    along = jax.jit(mode(lambda t, A: fit(A, A @ jnp.array([t, t]))))
    for small in (2e-3, 1e-8, 1e8):
        assert_close(along(1.0, np.diag([1, small])), np.ones(2), 1e-4)
    line = np.c_[np.ones(5), 1e5 * np.array([-1, 0, 2, 1, 3])]
    np.testing.assert_allclose(mode(lambda b: fit(line, b)[1])(B[:5]), np.linalg.pinv(line)[1], rtol=1e-3, atol=1e-10)


@HARD_MODES
@pytest.mark.parametrize("kind", ["free", "bounded", "ridge"])
def test_random_units_of_the_columns(kind, mode):
    @jax.jit
    def derivative(units):
        options = {"free": {}, "bounded": {"bounds": (0, None)}, "ridge": {"penalty": ElasticNet(0, 3 * units**2)}}
        return mode(lambda b: fit(A * units, b, **options[kind]))(B)

    free, expected = (optimize.nnls(A, B)[0] > 0) | (kind != "bounded"), np.zeros((11, 30))
    expected[free] = np.linalg.solve(
        A[:, free].T @ A[:, free] + 3 * (kind == "ridge") * np.eye(free.sum()), A[:, free].T
    )
    for seed in range(20):
        units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 11)
        assert_close(derivative(units) * units[:, None], expected, 1e-4)


@HARD_MODES
def test_a_simplex_whose_curvatures_differ(mode):
    curvatures, centre = np.array([1e4, 1, 1e-4, 2e-4]), np.array([0.1, 0.2, 0.3, 0.4])

    def ours(c):
        return bj.solve(lambda x: curvatures @ (x - c) ** 2, centre, penalty=Simplex(), tol=1e-2).x

    assert_close(mode(ours)(centre), np.eye(4) - np.outer(1 / curvatures, np.ones(4)) / np.sum(1 / curvatures), 1e-3)


@HARD_MODES
@pytest.mark.parametrize("size", [2, 20])
def test_ill_conditioning_that_no_units_mend_gives_the_right_number_or_nan(size, mode):
    @jax.jit
    @mode
    def along(t, A, way):
        return bj.solve(bj.LeastSquares(A, A @ (t * way)), way, tol=1.0).x

    for seed, smallest in enumerate(np.geomspace(2e-5, 0.1, 60)):
        rng = np.random.default_rng(seed)
        turn, way = np.linalg.qr(rng.standard_normal((size, size)))[0], rng.standard_normal(size)
        found = along(1.0, np.r_[np.ones(size - 1), smallest][:, None] * turn, way)
        assert np.allclose(found, way, rtol=0.02, atol=0.02) or (np.isnan(found).any() and smallest < 0.03), smallest


@HARD_MODES
def test_what_a_repeated_column_leaves_determined_has_a_derivative(mode):
    twice = np.c_[A[:, :4], 1e3 * A[:, 0]]
    assert_close(mode(lambda b: twice @ fit(twice, b))(B), twice @ np.linalg.pinv(twice), 1e-3)


@HARD_MODES
def test_a_loss_with_a_tie_in_logaddexp(mode):
    def ours(y):
        problem = bj.GeneralizedLinear(np.eye(1), lambda z: jnp.sum(jnp.logaddexp(0, z) - y * z + 0.05 * z**2))
        return bj.solve(problem, [0.0]).x

    assert_close(mode(ours)(0.5), 1 / 0.35, 1e-5)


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
    expected = jax.grad(five_steps)(numbers)
    assert_close(jax.jacfwd(ours)(numbers), expected, 1e-5)
    assert abs(expected[0] - 2.528) < 1e-3 and np.isnan(jax.grad(ours)(numbers)).all()


def test_an_unfinished_run_spoils_only_its_own_parameters():
    def total(centres):
        return jax.vmap(lambda c: bj.solve(lambda x: (x - c) ** 2, 0.0, max_steps=100).x)(centres).sum()

    np.testing.assert_allclose(jax.grad(total)(jnp.array([0.5, 1e4])), [1, np.nan], rtol=1e-5)


def test_an_unfinished_run_of_a_method_that_steers_has_nan():
    def ours(x0):
        return bj.solve(lambda x: jnp.cosh(x - 9), x0, method=bj.Accelerated(), max_steps=5).x

    assert np.isnan(jax.jacfwd(ours)(0.0))

"""Derivatives of solutions against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import Lasso

import badag_jax as bj
from badag_jax.penalties import L1, MCP, ElasticNet, GroupL1, Simplex
from tests.helpers import LABELS, X0, A, B, as_tree, assert_close, bowl, flatten, linearised, squares
from tests.optax.common import train
from tests.penalties.test_solving import OwnSimplex

pytestmark = pytest.mark.usefixtures("cpu_form_only")
TIGHT = {"method": bj.Accelerated(), "tol": 1e-11, "max_steps": 100_000}
CENTRE = np.array([0.9, 0.4, -1.0, 0.3])


def near(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


def assert_jacobian(function, at, expected, tolerance=1e-6):
    assert_close(linearised(function)(at)[1:], [expected] * 2, tolerance)


def assert_finite_differences(function, step, tolerance):
    """Returns the derivative, which is taken at 0.7."""
    call = linearised(function)
    derivatives, slope = call(0.7)[1:], (call(0.7 + step)[0] - call(0.7 - step)[0]) / (2 * step)
    assert_close(derivatives, [slope] * 2, tolerance)
    return derivatives[1]


def ridge(lam, b=B):
    return jnp.linalg.solve(A.T @ A + lam * np.eye(11), A.T @ b)


def ridge_objective(x, lam, b):
    return squares(x, A, b) + lam * flatten(x) @ flatten(x) / 2


@pytest.mark.quick
def test_ridge_on_a_pytree_with_its_value():
    def ours(lam):
        sol = bj.solve(ridge_objective, as_tree(X0), args=(lam, B), **TIGHT)
        return jnp.append(flatten(sol.x), sol.value)

    expected = linearised(lambda lam: jnp.append(ridge(lam), ridge_objective(ridge(lam), lam, B)))(2.0)[1]
    assert_close([mode(ours)(2.0) for mode in (jax.jacfwd, jax.jacrev)], [expected] * 2, 1e-6)


def test_a_start_at_the_optimum():
    total = linearised(lambda c: bj.solve(near, jnp.zeros(2), args=(c,)).x.sum())
    for centre in ([0.0, 0.0], [0.0, 2.0]):
        assert_close(total(np.array(centre))[1:], np.ones(4), 1e-6)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_non_negative_least_squares(convert):
    free, expected = optimize.nnls(A, B)[0] > 0, np.zeros((11, 30))
    expected[free] = np.linalg.pinv(A[:, free])
    assert_jacobian(lambda b: bj.solve(bj.LeastSquares(convert(A), b), X0, bounds=(0, None), **TIGHT).x, B, expected)


def test_a_wide_lasso():
    wide, b = A.T, X0
    x = Lasso(1 / 11, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(wide, b).coef_
    expected = np.zeros(30)
    expected[x != 0] = -np.linalg.solve(wide[:, x != 0].T @ wide[:, x != 0], np.sign(x[x != 0]))

    def ours(lam):
        sol = bj.solve(bj.LeastSquares(wide, b), np.zeros(30), penalty=L1(lam), **TIGHT)
        return jnp.append(sol.x, sol.value)

    assert_jacobian(ours, 1.0, np.append(expected, np.abs(x).sum()))


def test_a_group_lasso():
    def closed(c):
        return c * jnp.maximum(1 - 0.8 / jnp.linalg.norm(c, axis=1, keepdims=True), 0)

    centre = np.array([[3.0, 4], [0.1, 0.2], [-1, 0.5]])
    options = {"penalty": GroupL1(0.8), **TIGHT}
    assert_jacobian(lambda c: bj.solve(near, centre, args=(c,), **options).x, centre, linearised(closed)(centre)[1])


@pytest.mark.parametrize("penalty", [Simplex(), OwnSimplex()], ids=["built in", "own"])
def test_a_simplex(penalty):
    free = np.array([1, 1, 0, 1])
    expected = np.diag(free) - np.outer(free, free) / 3
    assert_jacobian(lambda c: bj.solve(near, CENTRE, args=(c,), penalty=penalty, **TIGHT).x, CENTRE, expected)


def test_the_sum_over_a_simplex_does_not_move():
    total = jax.grad(lambda b: bj.solve(bj.LeastSquares(A, b), X0, penalty=Simplex(), **TIGHT).x.sum())
    assert_close(jax.jit(total)(B), np.zeros(30))


def test_a_bound_as_the_parameter(either_precision):
    def ours(hi):
        sol = bj.solve(lambda x: (x[0] - 3) ** 2 + (x[1] - x[0]) ** 2, [0.0, 0.0], bounds=(None, [hi, 9]), tol=1e-6)
        return jnp.append(sol.x, sol.value)

    assert_jacobian(ours, 0.7, np.array([1, 1, -4.6]), 1e-5)


class Shifted:
    def __init__(self, scale):
        self.scale = scale

    def value(self, x):
        return jnp.sum(jnp.cosh(x - self.scale * CENTRE)) + self.scale * x @ x

    def gradient(self, x):
        return jax.grad(self.value)(x)


CASES = {
    "matrix and weights": lambda t: (bj.LeastSquares(A + t * np.eye(30, 11), B, sample_weight=1 + t * B**2), X0, None),
    "logistic": lambda t: (bj.LogisticLSP(A * t, LABELS, 0.1 * t, t), X0, None),
    "generalized": lambda t: (
        bj.GeneralizedLinear(A, lambda z: jnp.sum(jnp.cosh(z - t * B))),
        0 * X0,
        ElasticNet(3 * t, t),
    ),
    "object": lambda t: (Shifted(t), CENTRE, None),
    "mcp": lambda t: (bj.LeastSquares(A, B), 0 * X0, MCP(4 * t, t)),
    "groups": lambda t: (bj.GeneralizedLinear(A, near, (jnp.c_[B, t * LABELS],)), np.zeros((11, 2)), GroupL1(8 * t)),
    "own penalty": lambda t: (bj.LeastSquares(A, B), X0, OwnSimplex(t)),
}


@pytest.mark.parametrize("case", CASES)
def test_against_finite_differences(case):
    def ours(t):
        problem, x0, penalty = CASES[case](t)
        sol = bj.solve(problem, x0, penalty=penalty, **TIGHT)
        return jnp.append(sol.x, sol.value)

    assert_finite_differences(ours, 1e-4, 1e-5)


def test_second_derivatives_under_jit_and_vmap_through_resume():
    def ours(lam):
        first = bj.solve(bj.LeastSquares(A, B), X0, penalty=ElasticNet(0, lam), max_steps=5)
        return bj.resume(bj.LeastSquares(A, B), first.state, tol=1e-11).x.sum()

    found = jax.jit(jax.vmap(jax.hessian(ours)))(np.array([1.0, 5.0]))
    expected = [2 * np.sum(np.linalg.matrix_power(A.T @ A + lam * np.eye(11), -3) @ A.T @ B) for lam in (1, 5)]
    assert_close(found, expected, 1e-8)


def test_the_start_and_the_method_do_not_matter():
    def ours(x0, rate):
        return bj.solve(bj.LeastSquares(A, B), x0, method=bj.BAdag(rate)).x.sum()

    assert not flatten(jax.jit(jax.grad(ours, (0, 1)))(X0, 0.5)).any()


def test_a_changed_derivative_rule_is_seen():
    def sensitivity(stiffness):
        pull = jax.custom_jvp(lambda x: x)
        pull.defjvp(lambda x, dx: (x[0], stiffness * dx[0]))
        return jax.grad(lambda c: bj.solve(bj.GradientOracle(lambda x, key: pull(x) - c), [0.0]).x.sum())(1.0)

    assert_close([sensitivity(1.0), sensitivity(4.0)], [1, 0.25])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_short_of_a_stationary_point_only_forward_mode_has_a_derivative(mode):
    @jax.jit
    @mode
    def derivatives(lam, tol, steps):
        sol = bj.solve(ridge_objective, X0, args=(lam, B), tol=tol, max_steps=steps)
        return sol.x[0], sol.value

    def after_50(lam):
        sol = bj.solve(ridge_objective, X0, args=(lam, B), tol=0, max_steps=50)
        return np.array([sol.x[0], sol.value])

    expected = (after_50(2 + 1e-6) - after_50(2 - 1e-6)) / 2e-6 if mode is jax.jacfwd else np.full(2, np.nan)
    np.testing.assert_allclose([derivatives(2.0, 1e-9, 50), derivatives(2.0, 0.0, 50)], [expected] * 2, rtol=1e-6)
    assert_close(derivatives(2.0, 0.0, 5000), (jax.jacfwd(ridge)(2.0)[0], ridge(2.0) @ ridge(2.0) / 2), 1e-8)


def test_a_failed_run_does_not_harm_the_rest_of_a_sweep():
    def minimisers(c):
        def start(key):
            return jnp.where(jax.random.key_data(key)[1] == 0, -1.0, 3.0)

        return bj.sweep(lambda x: x - 2 * c * jnp.sqrt(x), start, seeds=2, noise=[0, 0.2], tol=1e-9).x

    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(minimisers))(1.5)
        assert np.isnan(found[:, 0]).all()
        assert_close(found[:, 1], [3, 3], 1e-6)


def test_a_singular_hessian():
    def factor_and_product(c):
        x = bj.solve(lambda x: (x[0] * x[1] - c) ** 2, [1.0, 2.0], method=bj.Accelerated(), tol=1e-12).x
        return jnp.array([x[0], x.prod()])

    _, forward, reverse = linearised(factor_and_product)(3.0)
    assert np.isnan(reverse[0])
    assert_close([forward[1], reverse[1]], [1, 1], 1e-6)


def test_what_cannot_be_differentiated_says_so():
    with pytest.raises(TypeError, match="`GradientOracle` that uses its key"):
        oracle = bj.GradientOracle(lambda x, key, c: x - c + jax.random.normal(key))
        jax.eval_shape(jax.grad(lambda c: bj.solve(oracle, 0.0, args=(c,), max_steps=1).x), 1.0)
    with pytest.raises(TypeError, match="complex"):
        jax.grad(lambda c: bj.solve(lambda z: jnp.abs(z - c) ** 2, 1j).value)(1.0)


def test_a_call_that_is_not_differentiated_has_no_linear_solve():
    def ours(lam):
        return bj.solve(ridge_objective, X0, args=(lam, B)).x.sum()

    assert ["linear_solve" in str(jax.make_jaxpr(f)(1.0)) for f in (ours, jax.grad(ours))] == [False, True]


@pytest.mark.parametrize(
    "make",
    [
        lambda t: bj.badag(t, bounds=(-5, 5)),
        lambda t: bj.badag(0.5, bounds=(-t, t), weight_decay=t),
        lambda t: bj.badag(t, penalty=L1(t), varsigma=t),
        lambda t: bj.auto_badag(blocks=2, momentum=t),
        lambda t: bj.auto_badag(blocks=2, rule="gauss_southwell"),
    ],
)
def test_through_the_updates_of_a_transformation_with_a_dead_block(make):
    def final(t):
        gradient = jax.grad(lambda x: t * bowl(x[:2] * t))
        return train(make(t), jnp.array([0.2, -3.0, 0.1, 2.0]) * t, gradient, 6)[0][0]

    assert assert_finite_differences(final, 1e-6, 1e-6).any()

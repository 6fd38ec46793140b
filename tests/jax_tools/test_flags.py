"""The drivers under JAX's debugging and strictness flags. Tests elsewhere that take `either_flags` add to these."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse

import badag_jax as bj
from tests.helpers import LABELS, MINIMISER, X0, A, B, assert_close, bowl


@pytest.mark.quick
@pytest.mark.parametrize(
    "method", [bj.BAdag(), bj.AutoBAdag(), bj.Accelerated(), bj.LineSearch(), bj.LBFGS(), bj.Stochastic()], ids=repr
)
def test_bounds_that_broadcast_with_a_history_and_a_checkpoint(method, either_flags, tmp_path):
    options = {"bounds": ([2, -np.inf], None), "history": True, "checkpoint": tmp_path / "run", "method": method}
    for _ in range(2):
        runs = bj.sweep(bowl, {"a": np.zeros((3, 2)), "b": np.zeros(2)}, seeds=2, **options)
    assert "2 CONVERGED" in repr(runs)
    np.testing.assert_allclose(runs.x["a"], np.broadcast_to([2, 1], (1, 2, 3, 2)), atol=1e-4)


def test_the_built_in_problems(either_flags):
    weights = np.arange(1.0, 31)
    expected = np.linalg.lstsq(A * weights[:, None] ** 0.5, B * weights**0.5)[0]
    for matrix in (A, sparse.csr_array(A)):
        sol = bj.solve(bj.LeastSquares(matrix, B, sample_weight=weights), np.float32(X0), rtol=1e-6, noise=0.1)
        np.testing.assert_allclose(sol.x, expected, atol=1e-3)
    logistic = bj.LogisticLSP(A, LABELS, 0.01, 1, sample_weight=weights, intercept=True)
    assert np.linalg.norm(logistic.gradient(bj.solve(logistic, np.zeros(12)).x)) <= 1e-5
    nmf = bj.HuberNMF(np.where(A > 2, np.nan, A * A), weights=weights[:, None])
    start = nmf.random_start(jax.random.PRNGKey(0), 2)
    assert bj.solve(nmf, start, method=bj.AutoBAdag(), max_steps=50).value < 0.9 * nmf.value(start)


def test_an_oracle_and_a_legacy_key(either_flags):
    oracle = bj.GradientOracle(lambda x, key: (x - 1) * jax.random.uniform(key, x.shape))
    legacy, typed = (bj.solve(oracle, X0, key=make(3), rule="uniform") for make in (jax.random.PRNGKey, jax.random.key))
    assert legacy.status == bj.Status.CONVERGED and np.array_equal(legacy.x, typed.x)


def test_a_users_jitted_step_and_optax(either_flags):
    step = jax.jit(lambda state: bj.update(state, 0, state.x - 1))
    assert_close(step(bj.init([3.0], method=bj.BAdag(varsigma=12))).x, 2.5)
    tx, params = bj.badag(bounds=([0, 0], None), blocks=2), jnp.full((2, 2), 0.5)
    assert optax.apply_updates(params, tx.update(params, tx.init(params), params)[0]).tolist() == [[0, 0], [0.5, 0.5]]


def test_no_transfer_is_blamed_on_the_user():
    with jax.transfer_guard("disallow"):
        sol = bj.solve(bj.LeastSquares(A, B), X0, bounds=(-9, None), history=True)
        assert "CONVERGED" in repr(sol)
    assert_close(sol.x, MINIMISER, 1e-4)


def test_without_jit():
    with jax.disable_jit():
        sol = bj.solve(bowl, [3.0, 0.0], max_steps=4, history=True)
    assert_close(sol.x, bj.solve(bowl, [3.0, 0.0], max_steps=4).x)


def test_the_users_own_code_is_still_held_to_the_flags():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        bj.solve(lambda x: jnp.sum(x * jnp.ones((2, 3))), np.ones(3))


@pytest.mark.quick
@pytest.mark.parametrize("driver", [bj.solve, bj.sweep])
@pytest.mark.parametrize("start", [0.0, 20.0])
def test_a_real_nan_points_at_the_users_function(driver, start):
    def culprit(x):
        return -x[0] + 1e-20 * jnp.log(15 - x[0])

    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log") as caught:
        driver(culprit, [start])
    assert "culprit" in [entry.name for entry in caught.traceback]


def test_under_debug_nans_a_jitted_call_may_return_all_but_the_padding_of_its_history():
    with jax.debug_nans(True):
        assert_close(jax.jit(lambda x: bj.solve(bowl, x, history=True).x)(np.zeros(2)), [1, 1], 1e-4)
        with pytest.raises(FloatingPointError):
            jax.jit(lambda x: bj.solve(bowl, x, history=True).history)(np.zeros(2))


def test_no_tracing_gets_jaxs_own_error_and_passes_under_jit():
    jitted, x0 = jax.jit(lambda x: bj.solve(bowl, x).x), jnp.zeros(2)
    expected = jitted(x0), bj.solve(bowl, x0).x
    with jax.no_tracing(True):
        again = jitted(x0)
        with pytest.raises(RuntimeError, match="no_tracing") as caught:
            bj.solve(bowl, x0)
    assert "host=True" not in str(caught.value)
    assert_close((again, again), expected)


@pytest.mark.parametrize(
    "problem",
    [
        lambda x: jnp.sum((jnp.ones((3, 2)) @ x) ** 2),
        jax.jit(lambda x: jnp.sum(jnp.einsum("ij,j->i", jnp.ones((3, 2)), x) ** 2)),
        bj.GradientOracle(lambda x, key: jnp.ones((2, 2)) @ x),
        bj.GeneralizedLinear(np.ones((3, 2)), lambda z: z @ z),
    ],
)
def test_products_are_exact_unless_the_user_has_chosen_their_precision(problem, without_x64):
    def precisions():
        text = jax.jit(lambda x: bj.solve(problem, x, blocks=1).x).lower(np.ones(2)).as_text()
        return set(re.findall(r"dot_general.*precision = \[(\w+)", text))

    assert precisions() == {"HIGHEST"}
    with jax.default_matmul_precision("bfloat16"):
        assert "DEFAULT" in precisions()

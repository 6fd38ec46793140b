import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import MINIMISER, X0, A, B, as_tree, assert_close, assert_identical, flatten, squares

CALL = {"args": (A, B), "tol": 0, "max_steps": 50}


def metric(x):
    return {"f": squares(x, A, B), "far": jnp.sum(jnp.abs(flatten(x) - MINIMISER) > 0.1)}


@pytest.mark.parametrize(
    "options",
    [
        {"blocks": 4, "rule": "uniform"},
        {"average": True},
        {"method": optax.adam(0.1)},
        {"method": bj.Stochastic()},
        {"method": "auto", "tol": None, "max_steps": 500},
    ],
)
@pytest.mark.parametrize("traced", [False, True])
def test_it_is_evaluated_at_the_answer_of_each_test(options, traced):
    def run(x0):
        return bj.sweep(squares, x0, seeds=2, history=metric, **CALL | options)

    runs = (jax.jit(run) if traced else run)(as_tree(X0))
    np.testing.assert_allclose(runs.metrics["f"], runs.history.value, rtol=1e-9)
    assert_close(runs.table()["f"], runs.value)
    assert runs.table()["far"][1] == metric(jax.tree.map(lambda leaf: leaf[0, 1], runs.x))["far"]
    assert len(runs.history) == 3


def test_it_changes_nothing_else_and_a_single_number_has_a_name():
    plain = bj.solve(bj.LeastSquares(A, B), X0, history=True, max_steps=450, tol=0)
    sol = bj.solve(bj.LeastSquares(A, B), X0, history=lambda x: x[0], max_steps=450, tol=0)
    assert_identical((sol.x, sol.history), (plain.x, plain.history))
    assert plain.metrics is None and sol.metrics["metric"][np.array([0, -1])].tolist() == [X0[0], sol.x[0]]
    assert f"metric {sol.x[0]:.6g}" in repr(sol)


@pytest.mark.parametrize("method", [bj.BAdag(), "auto"])
@pytest.mark.parametrize("host", [False, True])
def test_it_gives_an_oracle_a_value(host, method):
    oracle = bj.GradientOracle(lambda x, key: A.T @ (A @ x - B), host=host)
    sol = bj.solve(oracle, X0, method=method, history=metric, max_steps=100)
    assert_close(sol.metrics["f"][np.array([0, -1])], [squares(X0, A, B), squares(sol.x, A, B)])
    with pytest.raises(ValueError, match="has no value, so pass `by`"):
        sol.best()
    assert_identical(sol.best("f", maximize=False).x, sol.x)


def test_runs_that_end_early_keep_their_own_last_value_and_can_be_ranked():
    grid = {"learning_rate": [0.001, 1.0]}
    runs = bj.sweep(
        squares, X0, args=(A, B), method=bj.BAdag, grid=grid, seeds=1, history=lambda x: {"up": -metric(x)["f"]}
    )
    assert np.isnan(runs.metrics["up"][1, 0, 0, -1])
    assert_close(runs.table()["up"], -runs.value)
    assert runs.best().table()["learning_rate"] == 1.0
    assert runs.best(by="up", maximize=False).table()["learning_rate"] == 0.001
    with pytest.raises(ValueError, match="`by` must be one of 'value', 'optimality', 'up'"):
        runs.best("down")


def test_its_derivative_is_nan_and_not_a_silent_zero_and_others_are_unharmed():
    def run(scale, history=metric):
        return bj.solve(squares, X0, args=(A, scale * B), tol=1e-10, max_steps=3000, history=history)

    assert_close(jax.grad(lambda scale: run(scale).x[0])(1.0), MINIMISER[0], 1e-7)
    for differentiate in (jax.grad, jax.jacfwd):
        assert np.isnan(differentiate(lambda scale: run(scale).metrics["f"][1])(1.0))
    assert np.isnan(jax.grad(lambda weight: run(1.0, lambda x: weight * x[0]).metrics["metric"][1])(1.0))


@pytest.mark.parametrize(
    ("history", "error", "cause"),
    [
        ("loss", TypeError, "`history` must be True or False, or a function"),
        (lambda x: x, TypeError, r"`history` must return one real number .* shape \(11,\)"),
        (lambda x: {"a": (x[0], x[1])}, TypeError, "not tuple for 'a'"),
        (lambda x: {0: x[0]}, TypeError, "with strings"),
        (lambda x: {}, ValueError, "empty dict"),
        (lambda x: {"value": x[0]}, ValueError, "already uses"),
        (lambda x: np.asarray(x).sum(), jax.errors.TracerArrayConversionError, "`history` is called with x alone"),
    ],
)
def test_a_bad_metric_is_refused(history, error, cause):
    with pytest.raises(error, match=cause):
        bj.solve(squares, X0, history=history, **CALL)

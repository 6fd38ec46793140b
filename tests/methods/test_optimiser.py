"""Optax optimisers as methods, against loops written by hand."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import (
    RULES,
    X0,
    A,
    B,
    as_tree,
    assert_close,
    assert_identical,
    bowl,
    compilations,
    flatten,
    pick,
    squares,
)
from tests.optax.common import train

SCHEDULE = optax.warmup_cosine_decay_schedule(0.01, 0.2, 3, 20)
OPTIMISERS = {
    "momentum": optax.sgd(0.01, momentum=0.9),
    "adam": optax.adam(0.1),
    # From an int32 count, the schedule would be computed in float32.
    "adamw": optax.adamw(lambda count: SCHEDULE(count.astype(float)), weight_decay=0.1),
    "adafactor": optax.adafactor(0.05, min_dim_size_to_factor=2),
    "clipped": optax.chain(optax.clip_by_global_norm(0.5), optax.rmsprop(0.05), optax.ema(0.5)),
}
PARAMS = as_tree(jnp.asarray(X0))
CALL = {"args": (A, B), "tol": 0, "max_steps": 30}


_gradient = jax.jit(jax.grad(squares))


def gradient(params):
    return _gradient(params, A, B)


def by_hand(tx, params, steps, bounds=(-np.inf, np.inf)):
    state = tx.init(params)
    update = jax.jit(tx.update)
    for _ in range(steps):
        updates, state = update(gradient(params), state, params)
        params = jax.tree.map(lambda leaf: jnp.clip(leaf, *bounds), optax.apply_updates(params, updates))
    return params


@pytest.mark.parametrize("name", OPTIMISERS)
def test_one_block_is_the_optimiser_itself(name):
    sol = bj.solve(squares, PARAMS, method=OPTIMISERS[name], **CALL)
    assert_close(sol.x, by_hand(OPTIMISERS[name], PARAMS, 30))
    assert "1 block" in repr(sol)


@pytest.mark.parametrize("name", OPTIMISERS)
@pytest.mark.quick
def test_blocks_of_whole_leaves_are_separate_optimisers_that_take_turns(name):
    tx = OPTIMISERS[name]
    params = dict(PARAMS)
    states = {leaf: tx.init(params[leaf]) for leaf in params}
    for leaf in list(params) * 10:
        updates, states[leaf] = jax.jit(tx.update)(gradient(params)[leaf], states[leaf], params[leaf])
        params[leaf] += updates
    blocks = {"a": 0, "b": 1, "c": 2}
    assert_close(bj.solve(squares, PARAMS, method=tx, blocks=blocks, **CALL).x, params)


@pytest.mark.parametrize("labels", [np.repeat([0, 1, 2], [2, 6, 3]), np.array([2, 0, 1, 1, 2, 1, 0, 1, 2, 1, 1])])
@pytest.mark.parametrize("name", OPTIMISERS)
def test_blocks_that_cut_a_leaf_are_separate_optimisers_of_vectors(name, labels):
    tx = OPTIMISERS[name]
    x = X0.copy()
    states = [tx.init(x[labels == block]) for block in range(3)]
    for block in [0, 1, 2] * 10:
        own = labels == block
        updates, states[block] = jax.jit(tx.update)((A.T @ (A @ x - B))[own], states[block], x[own])
        x[own] += updates
    assert_close(bj.solve(squares, X0, method=tx, blocks=labels, **CALL).x, x)
    assert_close(bj.solve(bj.LeastSquares(A, B), X0, method=tx, blocks=labels, tol=0, max_steps=30).x, x)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("start", [X0, PARAMS], ids=["vector", "tree"])
def test_adagrad_on_blocks_is_badag(start, rule):
    call = CALL | {"blocks": 4, "rule": rule, "noise": [0, 0.3], "seeds": 2, "history": True}
    call |= {"average": rule == "uniform"}
    ours = bj.sweep(squares, start, method=bj.BAdag(0.1, varsigma=0.01), **call)
    theirs = bj.sweep(squares, start, method=optax.adagrad(0.1, initial_accumulator_value=0.01, eps=0), **call)
    assert_close((theirs.x, theirs.history, theirs.counts), (ours.x, ours.history, ours.counts))


def test_the_step_is_projected_into_the_bounds():
    sol = bj.solve(squares, PARAMS, method=OPTIMISERS["adam"], bounds=(-0.1, 0.1), **CALL)
    start = jax.tree.map(lambda leaf: jnp.clip(leaf, -0.1, 0.1), PARAMS)
    assert_close(sol.x, by_hand(OPTIMISERS["adam"], start, 30, (-0.1, 0.1)))


@pytest.mark.parametrize("host", [False, True])
def test_oracles(host):
    oracle = bj.GradientOracle(lambda x, key: A.T @ (A @ x - B), host=host)
    options = {"method": OPTIMISERS["adam"], "blocks": 3, "tol": 0, "max_steps": 30}
    assert_close(bj.solve(oracle, X0, **options).x, bj.solve(squares, X0, args=(A, B), **options).x)


def test_a_loop_of_ones_own_and_resume_take_the_same_steps(either_flags):
    options = {"method": OPTIMISERS["momentum"], "blocks": 4, "rule": "shuffled", "key": 2}
    state = bj.init(PARAMS, **options)
    for _ in range(10):
        block, state = bj.select_block(state)
        state = bj.update(state, block, gradient(state.x))
    assert_close(
        bj.resume(squares, state, **CALL | {"max_steps": 20}).x, bj.solve(squares, PARAMS, **options, **CALL).x
    )


def test_resume_can_hand_the_state_to_a_slower_optimiser():
    schedule = optax.piecewise_constant_schedule(0.1, {30: 0.1})
    early = bj.sweep(squares, PARAMS, method=optax.adam(0.1), seeds=2, **CALL)
    late = bj.resume(squares, early.state, method=optax.adam(0.01), **CALL)
    assert_close(pick(late.x, 0, 1), by_hand(optax.adam(schedule), PARAMS, 60))
    for method, cause in ((optax.sgd(0.1), "another kind of state"), (bj.BAdag(), "only replace one optax")):
        with pytest.raises(ValueError, match=cause):
            bj.resume(squares, early.state, method=method, **CALL)


def test_masks_labels_and_random_keys_find_their_leaves():
    def make():
        decay = optax.add_decayed_weights(0.5, mask=lambda tree: jax.tree.map(lambda leaf: leaf.ndim > 1, tree))
        by_name = optax.partition({"fast": optax.sgd(0.02), "slow": optax.adam(0.01)}, labels)
        return optax.chain(decay, optax.add_noise(0.01, 0.5, jax.random.key(0)), by_name)

    def labels(tree):
        return jax.tree.map_with_path(lambda path, _: "fast" if path[0].key == "a" else "slow", tree)

    assert_close(bj.solve(squares, PARAMS, method=make(), **CALL).x, by_hand(make(), PARAMS, 30))
    by_leaf = bj.solve(squares, PARAMS, method=make(), blocks={"a": 0, "b": 1, "c": 2}, **CALL | {"max_steps": 3})
    assert np.allclose(abs(by_leaf.x["c"] - PARAMS["c"]), 0.01)


def test_many_leaves_and_a_copy_of_their_state():
    x0 = [np.full(1 + leaf % 3, float(leaf)) for leaf in range(70)]
    early = bj.solve(bowl, x0, method=optax.adam(0.1), max_steps=4)
    late = bj.resume(bowl, copy.deepcopy(early.state), max_steps=5)
    assert_close(late.x, train(optax.adam(0.1), flatten(x0), jax.grad(bowl), 9)[0][0])


def test_a_new_learning_rate_compiles_nothing():
    first = bj.solve(squares, X0, method=optax.adam(0.1), blocks=3, **CALL)
    with compilations() as compiled:
        second = bj.solve(squares, X0, method=optax.adam(0.02), blocks=3, **CALL)
    assert not compiled and not np.allclose(first.x, second.x)


def test_the_derivative_of_a_short_run_by_its_learning_rate():
    def ours(rate):
        return bj.solve(squares, PARAMS, method=optax.adam(rate), **CALL | {"max_steps": 5}).value

    expected = jax.grad(lambda rate: squares(by_hand(optax.adam(rate), PARAMS, 5), A, B))(0.1)
    assert_close(jax.jacfwd(ours)(0.1), expected, 1e-7)


@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "complex64"])
def test_narrow_and_complex_variables_converge(without_x64, dtype):
    target = jnp.array([1 + 2j, -3j, 0.5] if dtype == "complex64" else [1, -3, 0.5], dtype)
    sol = bj.solve(lambda x: jnp.sum(jnp.abs(x - target) ** 2), 0 * target, method=optax.sgd(0.5), blocks=2)
    assert sol.status == bj.Status.CONVERGED
    assert_identical(sol.x, target)


def test_a_rate_that_is_too_high_ends_the_run_and_is_named():
    sol = bj.solve(squares, X0, args=(A, B), method=optax.sgd(10.0))
    assert sol.status == bj.Status.NOT_FINITE and np.isfinite(flatten(sol.x)).all()
    assert "learning rate" in repr(sol)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"method": optax.lbfgs()}, TypeError, "`method` needs more than gradients"),
        ({"method": optax.lookahead(optax.adam(0.1), 2, 0.5)}, TypeError, "`method` has `optax.lookahead` in it"),
        ({"method": optax.adam}, TypeError, "`method` .* Call it with its hyperparameters"),
        ({"method": optax.adam(0.1), "penalty": bj.penalties.L1(0.1)}, ValueError, "`penalty` cannot be used"),
        (
            {"method": optax.GradientTransformation(lambda x: (), lambda g, state, x: (g[:2], state))},
            ValueError,
            "`method` returned updates of the shapes",
        ),
        (
            {"method": optax.GradientTransformation(lambda x: None, lambda g, state, x: (g, g))},
            ValueError,
            "`method` changes the structure",
        ),
    ],
)
def test_what_cannot_be_served_is_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        bj.solve(squares, X0, args=(A, B), **options)

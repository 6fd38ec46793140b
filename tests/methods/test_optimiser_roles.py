"""What an optimiser's state means is told by types and by use, never by a dtype or a name."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import assert_close, bowl, flatten

pytestmark = pytest.mark.usefixtures("without_x64")
TREE = {"a": np.zeros((2, 2)), "b": np.full(3, 3.0)}


def of_tree(x):
    return bowl(x["a"]) + bowl(x["b"])


def by_hand(optimiser, steps):
    x = jax.tree.map(jnp.asarray, TREE)
    state = optax.with_extra_args_support(optimiser).init(x)

    @jax.jit
    def step(x, state):
        value, gradient = jax.value_and_grad(of_tree)(x)
        updates, state = optax.with_extra_args_support(optimiser).update(gradient, state, x, value=value)
        return optax.apply_updates(x, updates), state

    for _ in range(steps):
        x, state = step(x, state)
    return x, state


class Lookalike(NamedTuple):
    counts: jax.Array
    weight_sum: jax.Array
    z: jax.Array
    b1: jax.Array


@pytest.mark.parametrize("blocks", [1, 2])
def test_counters_and_familiar_names_are_left_alone(blocks):
    def update(gradient, state, x):
        return -gradient / (3.0 + state.counts[0]), state._replace(counts=state.counts + 1)

    counting = optax.GradientTransformation(lambda x: Lookalike(jnp.zeros(2, np.uint32), 0.0, x, 0.5), update)
    sol = bj.solve(bowl, np.zeros(2), method=counting, blocks=blocks, key=1, max_steps=3 * blocks, tol=0)
    assert_close(sol.x, np.full(2, 1 - (2 / 3) * (3 / 4) * (4 / 5)), 1e-6)


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_key_of_either_kind_differs_from_seed_to_seed(make_key):
    def update(gradient, key, x):
        key, own = jax.random.split(key)
        return jax.random.normal(own, gradient.shape), key

    drawing = optax.apply_if_finite(optax.GradientTransformation(lambda x: make_key(0), update), 3)
    assert len(np.unique(bj.sweep(bowl, np.zeros(1), method=drawing, seeds=4, max_steps=1).x)) == 4


def test_a_schedule_free_state_in_bfloat16():
    optimiser = optax.contrib.schedule_free_adamw(0.1, state_dtype=jnp.bfloat16)
    sol = bj.solve(of_tree, TREE, method=optimiser, max_steps=3, tol=0)
    x, state = by_hand(optimiser, 3)
    assert_close(flatten(sol.x), flatten(optax.contrib.schedule_free_eval_params(state, x)), 1e-5)


def test_a_flattened_schedule_free_optimiser_is_refused():
    flattened = optax.flatten(optax.contrib.schedule_free_adamw(0.1))
    for function, x0 in ((of_tree, TREE), (bowl, TREE["a"])):
        with pytest.raises(ValueError, match="optax.flatten"):
            bj.solve(function, x0, method=flattened)
    advised = optax.contrib.schedule_free(optax.flatten(optax.sgd(0.1)), 0.1)
    assert_close(flatten(bj.solve(of_tree, TREE, method=advised, max_steps=500).x), np.ones(7), 1e-2)


@pytest.mark.parametrize(
    "optimiser",
    [optax.chain(optax.sgd(2.1), optax.contrib.reduce_on_plateau(patience=2)), optax.polyak_sgd(0.3)],
    ids=["plateau", "Polyak"],
)
def test_an_optimiser_that_reads_the_value_gets_it(optimiser):
    sol = bj.solve(of_tree, TREE, method=optimiser, max_steps=9, tol=0)
    assert_close(flatten(sol.x), flatten(by_hand(optimiser, 9)[0]), 1e-5)
    batches = bj.Minibatches(lambda x, batch, key: of_tree(x), np.zeros(4), 2)
    assert_close(flatten(bj.solve(batches, TREE, method=optimiser, max_steps=9).x), flatten(sol.x), 1e-5)
    with pytest.raises(ValueError, match="reads the value"):
        bj.solve(bj.GradientOracle(lambda x, key: jax.grad(of_tree)(x)), TREE, method=optimiser)


def test_the_value_comes_from_a_cache_too():
    A, b = np.split(np.random.default_rng(0).standard_normal((30, 9)), [8], axis=1)
    call = {"method": optax.polyak_sgd(), "blocks": 4, "max_steps": 12, "tol": 0}
    plain = jax.checkpoint(lambda x: bj.LeastSquares(A, b[:, 0]).value(x))
    cached = bj.solve(bj.LeastSquares(A, b[:, 0]), np.zeros(8), **call)
    assert_close(cached.x, bj.solve(plain, np.zeros(8), **call).x, 1e-3)


def test_the_printout_names_leaves_that_never_moved_and_its_advice_works(tmp_path):
    method = optax.selective_transform(bj.badag(1.0), freeze_mask={"a": False, "b": True})
    sol = bj.solve(of_tree, TREE, method=method, max_steps=300)
    assert "never moved x['b']." in repr(sol) and "resume" not in repr(sol)
    bj.save(tmp_path / "run", sol)
    assert repr(bj.load(tmp_path / "run")) == repr(sol)
    held = {"a": None, "b": TREE["b"]}
    assert bj.solve(of_tree, TREE, method=method, bounds=(held, held)).status == bj.Status.CONVERGED


@pytest.mark.parametrize("make", [lambda n: bj.badag(blocks=n), lambda n: bj.blockwise(optax.adam(0.1), blocks=n)])
def test_a_state_for_other_blocks_is_named(make):
    x = jnp.ones(6)
    with pytest.raises(ValueError, match="made for 2 blocks, but this transformation has 3"):
        make(3).update(x, make(2).init(x), x)

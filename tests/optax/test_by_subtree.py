"""Training a network block by block: rates per subtree, several steps per block, and layers of all kinds."""

import equinox as eqx
import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import RULES, X0, A, B, as_tree, assert_close, assert_identical, bowl, squares
from tests.optax.common import train
from tests.optax.test_turns import train_by_block

PARAMS = as_tree(jnp.asarray(X0))


def gradient(params):
    return jax.grad(squares)(params, A, B)


def moved_leaves(start, iterates):
    pairs = zip(jax.tree.leaves(start), jax.tree.leaves(iterates), strict=True)
    return np.stack([np.diff(np.vstack([a.ravel(), b.reshape(len(b), -1)]), axis=0).any(axis=1) for a, b in pairs], 1)


def test_a_rate_and_a_decay_per_subtree():
    rates, decays = {"a": 0.1, "b": optax.linear_schedule(1.0, 0.0, 32), "c": 0.0}, {"a": 0.5, "b": None, "c": 1}
    each = {name: optax.adagrad(rate, initial_accumulator_value=1e-4, eps=0.0) for name, rate in rates.items()}
    each["a"] = optax.chain(each["a"], optax.add_decayed_weights(-0.1 * 0.5))
    expected = train(optax.partition(each, {name: name for name in rates}), PARAMS, gradient, 20)[1]
    assert_close(train(bj.badag(rates, blocks=1, weight_decay=decays), PARAMS, gradient, 20)[1], expected)


def test_the_drivers_take_a_rate_per_subtree_too(tmp_path):
    rates = {"a": 0.1, "b": 0.7, "c": 2}
    options = {"args": (A, B), "method": bj.BAdag(rates), "blocks": 4, "checkpoint": tmp_path / "run"}
    bj.solve(squares, PARAMS, max_steps=7, **options)
    sol = bj.solve(squares, PARAMS, max_steps=20, **options)
    assert_close(sol.x, train(bj.badag(rates, blocks=4), PARAMS, gradient, 20)[0][0])
    assert "MAX_STEPS" in repr(sol)


@pytest.mark.parametrize("rule", RULES)
def test_each_chosen_block_is_kept_and_block_gradients_follow(rule):
    def loss(params):
        return squares(params, A, B)

    tx = bj.badag(0.1, rule=rule, steps_per_block=4)
    (final, _), iterates = train_by_block(tx, PARAMS, loss, 24)
    assert_close(final, train(tx, PARAMS, gradient, 24)[0][0])
    moved = moved_leaves(PARAMS, iterates)
    assert (moved.sum(axis=1) == 1).all() and (moved == moved[::4].repeat(4, axis=0)).all()
    if rule != "gauss_southwell":
        assert (moved[::4] == moved_leaves(PARAMS, train(bj.badag(0.1, rule=rule), PARAMS, gradient, 6)[1])).all()


def test_labels_broadcast_over_stacked_layers():
    params, tx = jnp.zeros((3, 2, 2)), bj.auto_badag(blocks=np.arange(3)[:, None, None], steps_per_block=2)
    iterates = train(tx, params, jax.grad(bowl), 6)[1]
    assert np.diff(iterates, axis=0, prepend=0).all(axis=(2, 3)).argmax(axis=1).tolist() == [0, 0, 1, 1, 2, 2]


class Attention(eqx.Module):
    query: jax.Array
    key: jax.Array
    value: jax.Array


@pytest.mark.parametrize(
    "layer",
    [Attention(*jnp.zeros((3, 2))), {name: nn.Partitioned(jnp.zeros(2), ("model",)) for name in "abc"}],
    ids=["a field named value", "boxes"],
)
def test_layers_are_told_from_boxes_by_their_kind(layer):
    iterates = train(bj.badag(blocks="layer"), [layer] * 3, jax.grad(bowl), 3)[1]
    assert (moved_leaves([layer] * 3, iterates) == np.eye(3).repeat(3, axis=1)).all()


@pytest.mark.parametrize("tx", [bj.badag(rule="shuffled"), bj.auto_badag()])
def test_a_state_is_all_jax_arrays_and_goes_on_from_numpy_without_jit(tx):
    state = tx.init(PARAMS)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))
    restored = flax.serialization.from_bytes(state, flax.serialization.to_bytes(state))
    assert_identical(tx.update(PARAMS, restored, PARAMS), tx.update(PARAMS, state, PARAMS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learning_rate": {"a": 0.1}}, "`learning_rate` must be a pytree prefix"),
        ({"learning_rate": {"a": 0.1, "b": -1, "c": 1}}, "`learning_rate` must be at least 0"),
        ({"weight_decay": {"z": 0.1}}, "`weight_decay` must be a pytree prefix"),
        ({"steps_per_block": 0}, "`steps_per_block`"),
        ({"steps_per_block": 2**30}, "`steps_per_block`"),
        ({"blocks": {"a": 0, "b": np.arange(2), "c": 0}}, "`blocks` labels of shape"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        bj.badag(**options).init(PARAMS)

import math
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import badag_jax as bj
from badag_jax._src.blocks.partition import make_partition
from tests.helpers import assert_close, assert_identical, bowl
from tests.optax.common import train

STACK = {"attention": np.zeros((4, 4, 3, 2)), "bias": np.zeros((4, 3)), "gate": np.zeros(4)}
MODEL = {"embedding": np.zeros((5, 3)), "layers": STACK, "head": np.zeros(3)}
MODEL_BLOCKS = {"embedding": 0, "layers": "stacked", "head": 1}


def by_leading_axis(stack, first=0):
    return {name: first + np.indices(leaf.shape)[0] for name, leaf in stack.items()}


def turn_of_first_move(params, blocks, steps):
    _, iterates = train(bj.badag(0.5, blocks=blocks), params, jax.grad(bowl), steps)
    return jax.tree.map(lambda leaf: np.sum(leaf == 0, axis=0), iterates)


def test_stacked_cuts_every_rank_along_its_leading_axis():
    assert_close(turn_of_first_move(STACK, "stacked", 4), by_leading_axis(STACK), 0)


@pytest.mark.parametrize("labels", [(0, 1), ("a", "z")])
def test_a_stack_follows_the_labelled_blocks(labels):
    found = turn_of_first_move(MODEL, {"embedding": labels[0], "layers": "stacked", "head": labels[1]}, 6)
    assert_close(found, {"embedding": np.zeros((5, 3)), "head": np.ones(3), "layers": by_leading_axis(STACK, 2)}, 0)


def uneven(x):
    return sum(jnp.sum((a - np.cos(np.arange(a.size)).reshape(a.shape)) ** 2) for a in jax.tree.leaves(x))


@pytest.mark.parametrize(
    "options", [{}, {"rule": "gauss_southwell"}, {"method": bj.Accelerated()}, {"method": bj.Stochastic()}], ids=str
)
def test_it_is_the_same_as_a_label_for_each_entry(options, tmp_path):
    spelled_out = MODEL_BLOCKS | {"layers": by_leading_axis(STACK, 2)}
    short, long = (bj.solve(uneven, MODEL, blocks=b, max_steps=9, **options) for b in (MODEL_BLOCKS, spelled_out))
    assert_identical(short.state, long.state)
    bj.save(tmp_path / "run", short.state)
    assert_identical(bj.load(tmp_path / "run"), short.state)
    assert_identical(pickle.loads(pickle.dumps(short.state)), short.state)


def test_a_file_keeps_a_label_for_each_entry_as_its_format_says(tmp_path):
    bj.save(tmp_path / "run", bj.init(STACK, blocks="stacked"))
    np.testing.assert_array_equal(np.load(tmp_path / "run")["labels/0"], by_leading_axis(STACK)["attention"])


def test_the_greedy_rule_and_the_block_gradient_see_the_stack():
    grad = jax.tree.map(np.ones_like, MODEL)
    grad["layers"]["gate"][2] = 9
    assert bj.select_block(bj.init(MODEL, blocks=MODEL_BLOCKS, rule="gauss_southwell"), grad)[0] == 4
    state = bj.badag(blocks=MODEL_BLOCKS).init(MODEL)
    _, found = bj.block_value_and_grad(bowl, blocks=MODEL_BLOCKS)(MODEL, state)
    assert np.all(found["embedding"] == -1) and not any(map(np.any, found["layers"].values()))


@pytest.mark.parametrize(
    ("x", "named"),
    [
        (MODEL, r"\['embedding'\] of shape \(5, 3\).*length 4"),
        (STACK | {"scale": np.zeros(())}, r"\['scale'\] of shape \(\)"),
        (np.zeros(()), "needs a leading axis"),
    ],
)
def test_a_leaf_that_is_not_in_the_stack_is_named(x, named):
    with pytest.raises(ValueError, match=f"`blocks`.*{named}"):
        bj.init(x, blocks="stacked")


@pytest.mark.parametrize("rule", ["cyclic", "gauss_southwell"])
@pytest.mark.parametrize(
    "blocks",
    ["stacked", np.arange(24)[:, None, None], np.broadcast_to(np.arange(24)[:, None, None], (24, 1024, 1024))],
    ids=["stacked", "labels", "broadcast labels"],
)
def test_the_hosts_memory_does_not_grow_with_a_leaf(blocks, rule):
    params = [jax.ShapeDtypeStruct((24, 1024, 1024), np.float32)] * 2
    tx = bj.badag(0.1, blocks=blocks, rule=rule)
    tracemalloc.start()
    try:
        jax.eval_shape(tx.update, params, jax.eval_shape(tx.init, params))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < math.prod(params[0].shape) / 2


@settings(max_examples=200)
@given(st.data())
def test_sizes_and_order_equal_those_of_a_label_for_each_entry(data):
    shapes = data.draw(st.lists(st.lists(st.integers(1, 3), max_size=3).map(tuple), min_size=2, max_size=3))
    labels = []
    for shape in shapes:
        own = [data.draw(st.sampled_from([1, length])) for length in shape]
        numbers = data.draw(st.lists(st.integers(0, 2), min_size=math.prod(own), max_size=math.prod(own)))
        labels.append(np.reshape(sorted(numbers), own) + 2 * len(labels))
    flat = np.concatenate([np.broadcast_to(*pair).ravel() for pair in zip(labels, shapes, strict=True)])
    partition = make_partition(labels, list(map(np.zeros, shapes)))
    np.testing.assert_array_equal(partition.sizes, np.unique(flat, return_counts=True)[1])
    assert (partition.order is None) == np.all(np.diff(flat) >= 0)


@pytest.mark.parametrize("name", ["model.layers.{}.{}".format, "layers/{}/{}".format, lambda *parts: parts])
def test_layers_of_a_flat_dict_get_a_block_each(name):
    params = {name(str(layer), kind): np.zeros(2) for layer in range(3) for kind in ("weight", "bias")}
    found = turn_of_first_move(params, "layer", 3)
    assert_close(found, np.repeat([0, 1, 2], 4), 0)


@pytest.mark.filterwarnings("error")
def test_nested_layers_and_a_single_flat_one_get_none():
    haiku = {f"mlp/~/linear_{layer}": {"w": np.zeros(2), "b": np.zeros(2)} for layer in range(2)}
    flat = {"fc.weight": np.zeros(2), "fc.bias": np.zeros(2)}
    assert [bj.init(x, blocks="layer").settings.partition.count for x in (haiku, flat)] == [2, 1]


def test_layers_take_turns_in_the_order_of_their_names_unless_they_are_numbered():
    params = {f"Dense_{layer}": {"kernel": np.zeros(())} for layer in range(12)}
    numbered = {name: int(name.split("_")[1]) for name in params}
    for blocks, order in (("layer", [0, 1, 10, 11, *range(2, 10)]), (numbered, range(12))):
        turns = turn_of_first_move(params, blocks, 12)
        assert [turns[f"Dense_{layer}"]["kernel"] for layer in order] == list(range(12))


def test_frozen_leaves_neither_decay_nor_take_a_turn():
    params = [jnp.ones(1), jnp.zeros(1)]
    tx = optax.selective_transform(bj.badag(0.5, weight_decay=0.01), freeze_mask=[True, False])
    (frozen, trained), _ = train(tx, params, jax.grad(lambda p: bowl(p[0] + 2 * p[1] - 3)), 7)[0]
    alone = train(bj.badag(0.5, weight_decay=0.01), params[1], jax.grad(lambda p: bowl(2 * p - 2)), 7)[0][0]
    assert frozen == 1
    assert_close(trained, alone)

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import badag_jax as bj
from tests.helpers import RULES, X0, A, B, as_tree, assert_close, bowl, flatten, squares
from tests.optax.common import train

PARAMS = as_tree(jnp.asarray(X0))


def gradient(params):
    return jax.grad(squares)(params, A, B)


@pytest.mark.quick
@pytest.mark.parametrize("rate", [0.3, optax.linear_schedule(1.0, 0.0, 32)])
def test_one_block_is_adagrad(rate):
    expected = train(optax.adagrad(rate, initial_accumulator_value=0.01, eps=0.0), PARAMS, gradient, 50)[1]
    scaled = optax.chain(bj.scale_by_badag(varsigma=0.01, blocks=1), optax.scale_by_learning_rate(rate))
    for tx in (bj.badag(rate, varsigma=0.01, blocks=1), scaled):
        assert_close(train(tx, PARAMS, gradient, 50)[1], expected)


@pytest.mark.parametrize("bounds", [None, (-0.2, 0.3)])
@pytest.mark.parametrize(("rule", "auto"), [*((rule, False) for rule in RULES), ("uniform", True)])
def test_iterates_equal_solves(rule, auto, bounds):
    options = {"blocks": 4, "rule": rule, "bounds": bounds, "key": 3}
    tx, method = (
        (bj.auto_badag(momentum=0.5, **options), bj.AutoBAdag(0.5))
        if auto
        else (bj.badag(0.7, **options), bj.BAdag(0.7))
    )
    start = bj.init(PARAMS, bounds=bounds).x
    sol = bj.solve(squares, PARAMS, args=(A, B), method=method, tol=0, max_steps=60, **options)
    assert_close(train(tx, start, gradient, 60)[0][0], sol.x)


_TOLERANCE = {"float16": 2e-2, "bfloat16": 1e-1, "float32": 1e-5, "float64": 1e-12}
OPTIMISERS = {
    "badag": lambda: bj.badag(0.25, rule="shuffled", bounds=(-4, 4)),
    "scale_by_badag": lambda: optax.chain(bj.scale_by_badag(rule="gauss_southwell"), optax.scale(-0.25)),
    "auto_badag": lambda: bj.auto_badag(rule="uniform"),
    "blockwise": lambda: bj.blockwise(optax.adam(0.25), blocks=2, rule="shuffled"),
}
# Each wrapper is set up so that it should change nothing, except that MultiSteps takes two calls a step.
WRAPPERS = {
    "chain": lambda make: optax.chain(optax.clip(100.0), make(), optax.identity()),
    "masked": lambda make: optax.masked(make(), {"a": True, "b": True, "frozen": False}),
    "partition": lambda make: optax.partition(
        {0: make(), 1: optax.set_to_zero(), 2: make()}, {"a": 0, "b": 0, "frozen": 1}
    ),
    "MultiSteps": lambda make: optax.MultiSteps(make(), 2),
    "inject_hyperparams": lambda make: optax.inject_hyperparams(lambda unused: make())(1.0),
    "apply_if_finite": lambda make: optax.apply_if_finite(make(), 3),
}


LIVE = {"a": np.array([2.0, -1, 3]), "b": np.array([[0.5, 2]])}


def bowl_gradient(params):
    return {key: (leaf - 1) * (key != "frozen") for key, leaf in params.items()}


@functools.cache
def unwrapped(name):
    return train(OPTIMISERS[name](), LIVE, bowl_gradient, 6)[0][0]


@pytest.mark.parametrize("dtype", _TOLERANCE)
@pytest.mark.parametrize("name", OPTIMISERS)
def test_conformance(name, dtype):
    live, expected = {key: jnp.asarray(leaf, dtype) for key, leaf in LIVE.items()}, unwrapped(name)
    assert jnp.linalg.norm(flatten(expected) - 1) < 0.9 * jnp.linalg.norm(flatten(live) - 1)
    for wrapper, wrap in WRAPPERS.items():
        params = live | ({"frozen": jnp.ones(2, dtype)} if wrapper in ("masked", "partition") else {})
        tx = wrap(OPTIMISERS[name])
        # MultiSteps averages in float32.
        tolerance = max(_TOLERANCE[dtype], 1e-7 * (wrapper == "MultiSteps"))
        (final, state), _ = train(tx, params, bowl_gradient, 12 if wrapper == "MultiSteps" else 6)
        assert_close([final["a"].astype(float), final["b"].astype(float)], expected, tolerance)
        updates, _ = jax.eval_shape(tx.update, params, state, params, value=1.0)
        assert {leaf.dtype.name for leaf in jax.tree.leaves(updates)} == {dtype}
        shapes = []
        optax.tree_map_params(tx, shapes.append, state, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        assert (1, 2) in [getattr(leaf, "shape", None) for leaf in shapes]


@pytest.mark.quick
def test_ten_thousand_unit_gradients_in_bfloat16():
    tx, ones = bj.scale_by_badag(blocks=1), jnp.ones(3, jnp.bfloat16)
    state, directions = jax.lax.scan(lambda state, _: tx.update(ones, state)[::-1], tx.init(ones), length=10_000)
    np.testing.assert_allclose(state.coordinates["root_sum"] ** 2, 10_000, rtol=1e-4)
    assert (directions[-1] == jnp.bfloat16(0.01)).all()


@pytest.mark.quick
def test_every_number_can_be_injected_and_changed_under_jit():
    tx = optax.inject_hyperparams(bj.badag)(learning_rate=1.0, blocks=4, rule="uniform", key=5, weight_decay=0.1)
    state = tx.init(PARAMS)
    state.hyperparams["learning_rate"] = jnp.array(0.2)
    plain = bj.badag(0.2, blocks=4, rule="uniform", key=5, weight_decay=0.1)
    assert_close(train(tx, PARAMS, gradient, 9, state)[1], train(plain, PARAMS, gradient, 9)[1])
    with pytest.raises(TypeError, match="static_args"):
        jax.jit(tx.init)(PARAMS)


def test_a_rejected_gradient_does_not_use_up_a_block():
    tx = optax.apply_if_finite(bj.badag(), 3)
    _, state = tx.update(as_tree(np.full(11, np.nan)), tx.init(PARAMS))
    assert_close(tx.update(PARAMS, state)[0], tx.update(PARAMS, tx.init(PARAMS))[0])


def test_vmap_over_keys():
    def run(key):
        return train(bj.badag(rule="uniform", key=key), PARAMS, gradient, 9)[0][0]

    assert_close(jax.tree.map(lambda leaf: leaf[1], jax.vmap(run)(jnp.arange(2))), run(1))


@jax.jit
def _boxed_iterates(params, target, lo, hi, grad_like):
    tx = bj.badag(30.0, blocks=2, bounds=(lo, hi))
    return train(
        tx,
        jnp.clip(params, lo + 0.05, hi - 0.05).astype(params.dtype),
        lambda p: (9 * (p - target)).astype(grad_like.dtype),
        6,
    )[1]


@pytest.mark.parametrize(
    ("dtype", "grad_dtype"),
    [
        pytest.param("float32", "float32", marks=pytest.mark.quick),
        ("bfloat16",) * 2,
        ("float16",) * 2,
        ("float64",) * 2,
        ("float32", "bfloat16"),
    ],
)
@given(box=st.sampled_from([(0.1, 0.7), (0.1, 5.3), (-7.7, -0.3), (0.0, 1.1)]), seed=st.integers(0, 99))
@pytest.mark.xla_defaults
def test_apply_updates_lands_exactly_inside_the_box(dtype, grad_dtype, box, seed):
    start, target = 5 * np.random.default_rng(seed).standard_normal((2, 2000))
    iterates = np.float64(_boxed_iterates(jnp.asarray(start, dtype), target, *box, jnp.zeros((), grad_dtype)))
    assert box[0] <= iterates.min() < box[0] + 0.05 and box[1] - 0.05 < iterates.max() <= box[1]


def test_params_outside_the_box_are_brought_in():
    tx = bj.badag(bounds=(0.1, 0.7))
    after = flatten(optax.apply_updates(PARAMS, tx.update(PARAMS, tx.init(PARAMS), PARAMS)[0]))
    assert after.min() >= 0.1 and after.max() <= 0.7


def test_weight_decay_and_momentum_move_only_the_active_block():
    plain, decayed = (
        tx.update(PARAMS, tx.init(PARAMS), PARAMS)[0] for tx in (bj.badag(0.5), bj.badag(0.5, weight_decay=0.1))
    )
    assert_close(decayed, (plain["a"] - 0.05 * PARAMS["a"], np.zeros(8)))
    tx = optax.chain(optax.add_decayed_weights(0.1), optax.trace(0.9), bj.badag(0.5, weight_decay=0.1))
    iterates = train(tx, PARAMS, gradient, 7)[1]
    moved = np.stack([np.diff(leaf.reshape(7, -1), axis=0).any(axis=1) for leaf in iterates.values()], axis=1)
    np.testing.assert_array_equal(moved, np.eye(3, dtype=bool)[np.arange(1, 7) % 3])


def test_none_leaves_and_complex_parameters():
    params, tx = (
        {"z": jnp.array([3 + 4j], np.complex64), "none": None, "skipped": jnp.ones(2)},
        bj.badag(varsigma=144.0, blocks=1),
    )
    updates, _ = tx.update(params | {"skipped": None}, tx.init(params))
    assert updates["none"] is None and updates["skipped"] is None and updates["z"].dtype == np.complex64
    assert_close(updates, -(3 + 4j) / 13, 1e-6)


@pytest.mark.parametrize("tx", [bj.badag(blocks=3, bounds=(0, 1)), bj.auto_badag()])
def test_init_on_abstract_shapes(tx):
    shapes = jax.eval_shape(lambda: PARAMS)
    assert (
        jax.eval_shape(tx.init, shapes)
        == jax.eval_shape(lambda: tx.init(shapes))
        == jax.eval_shape(lambda: tx.init(PARAMS))
    )


@pytest.mark.parametrize("tx", [bj.badag(blocks=3), bj.auto_badag(rule="gauss_southwell")])
@pytest.mark.usefixtures("four_devices")
def test_the_state_is_sharded_like_the_parameters(tx):
    sharding = NamedSharding(jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,)), PartitionSpec("x"))
    params = jax.device_put({"u": np.ones((8, 3)), "v": np.ones(4)}, sharding)
    first = tx.init(params)
    for state in (first, jax.jit(tx.update)(params, first, params)[1]):
        assert all(leaf.sharding.is_equivalent_to(sharding, leaf.ndim) for leaf in jax.tree.leaves(state.coordinates))


def test_a_saturated_count_does_not_stop_the_cycle():
    state = bj.badag().init(PARAMS)._replace(count=jnp.int32(2**31 - 1))
    assert_close(train(bj.badag(), PARAMS, gradient, 9, state)[1], train(bj.badag(), PARAMS, gradient, 9)[1])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: bj.badag(bounds=(0, 1)).update(PARAMS, s), ValueError, "`params` is required with `bounds`"),
        (
            lambda s: bj.badag(weight_decay=0.1).update(PARAMS, s),
            ValueError,
            "`params` is required with `weight_decay`",
        ),
        (lambda s: bj.auto_badag().update(PARAMS, s), ValueError, "`params` is required"),
        (lambda s: bj.badag().update({"a": 1.0}, s), ValueError, "`updates` must have the tree"),
        (lambda s: bj.badag().update(PARAMS | {"a": X0}, s), ValueError, "`updates` has shape"),
        (lambda s: bj.badag().init({"n": jnp.arange(3)}), TypeError, "eqx.filter"),
        (lambda s: bj.badag(bounds=(1, 0)).init(PARAMS), ValueError, "`bounds`"),
        (lambda s: bj.badag(-1.0), ValueError, "`learning_rate`"),
        (lambda s: bj.badag(rule="best"), ValueError, "`rule`"),
    ],
)
def test_bad_calls(call, error, message):
    with pytest.raises(error, match=message):
        call(bj.badag().init(PARAMS))


@pytest.mark.parametrize("key", [3, -1])
def test_an_injected_key_gives_the_same_blocks(key, either_precision):
    options, params = {"rule": "uniform", "blocks": 6, "key": key}, jnp.zeros(6)
    plain, injected = bj.badag(0.1, **options), optax.inject_hyperparams(bj.badag)(0.1, **options)
    assert_close(*(train(tx, params, jax.grad(bowl), 12)[1] for tx in (injected, plain)), 1e-6)


def test_the_key_is_best_left_static_and_setting_it_is_explained():
    tx, params = optax.inject_hyperparams(bj.badag, static_args="key")(0.1, rule="uniform", key=3), jnp.zeros(1)
    state = tx.init(params)
    assert "key" not in state.hyperparams
    assert_close(tx.update(params + 1, optax.tree.set(state, learning_rate=jnp.array(0.5)))[0], -0.5, 1e-3)
    with pytest.raises(ValueError, match="optax.tree.set.*new optimiser"):
        tx.update(params, optax.tree.set(state, key=jnp.int32(3)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrap", [jax.jit, lambda update: update], ids=["jit", "eager"])
def test_injected_numbers_with_complex_parameters(wrap):
    tx, params = optax.inject_hyperparams(bj.badag)(0.1, weight_decay=0.5), jnp.array([3 + 4j])
    assert_close(wrap(tx.update)(params, tx.init(params), params)[0], -0.1 * (params / 5 + params / 2), 1e-5)

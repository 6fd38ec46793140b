"""Trees with many leaves: the program stays small, and the steps are those of one flat vector."""

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import badag_jax as bj
from badag_jax._src.tracing.jax_core import jaxprs_in_params
from badag_jax.penalties import L1, GroupL1
from tests.helpers import RULES, assert_close, compilations, flatten
from tests.optax.common import train


def layers(depth):
    """Two kinds of layer take turns."""
    rng = np.random.default_rng(0)
    return [
        {"w": rng.standard_normal((3 + i % 2, 4 - i % 2)), "b": rng.standard_normal(4 - i % 2)} for i in range(depth)
    ]


@jax.jit
def loss(params):
    hidden = jnp.ones(3)
    for layer in params:
        hidden = jnp.tanh(hidden @ layer["w"] / 2 + layer["b"])
    return jnp.sum((hidden - 0.3) ** 2) + flatten(params) @ flatten(params) / 100


def equations(jaxpr):
    return sum(1 + sum(map(equations, jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns)


@pytest.mark.parametrize("rule", ["cyclic", "uniform", "gauss_southwell"])
@pytest.mark.parametrize(("make", "most"), [(bj.badag, 40), (bj.auto_badag, 60)])
def test_the_update_has_a_few_equations_per_leaf(make, most, rule):
    def count(leaves):
        params, tx = layers(leaves // 2), make(blocks="layer", rule=rule)
        return equations(jax.make_jaxpr(tx.update)(params, tx.init(params), params).jaxpr)

    # They are those of the CPU's form and of the accelerator's together.
    few, more, many = map(count, (10, 56, 100))
    assert (many - more) / 44 <= 1.1 * (more - few) / 46 <= most


def test_nor_does_xla_copy_a_sum_over_all_leaves_into_each_kernel():
    def size(depth):
        params, tx = layers(depth), bj.auto_badag(blocks=1)
        params[0]["b"] = np.float32(params[0]["b"])
        return len(jax.jit(tx.update).lower(params, tx.init(params), params).compile().as_text().splitlines())

    assert size(12) < 2.3 * size(6)


def test_block_gradients_grow_with_the_depth_and_not_with_its_square():
    def count(depth):
        params, tx = layers(depth), bj.badag(blocks="layer")
        return equations(jax.make_jaxpr(bj.block_value_and_grad(loss, blocks="layer"))(params, tx.init(params)).jaxpr)

    assert count(40) < 4.4 * count(10)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        *((bj.badag, {"rule": rule}) for rule in RULES),
        (bj.badag, {"bounds": (-1, 0.7), "weight_decay": 0.1, "steps_per_block": 2}),
        (bj.auto_badag, {"rule": "gauss_southwell", "penalty": L1(0.01), "momentum": 0.5}),
        (bj.auto_badag, {}),
    ],
)
def test_the_steps_are_those_of_one_vector_with_the_same_blocks(make, options):
    params = layers(6)
    vector, as_tree = jax.flatten_util.ravel_pytree(params)
    labels = np.repeat(range(6), [len(flatten(layer)) for layer in params])
    expected = train(make(blocks=labels, **options), vector, jax.grad(lambda x: loss(as_tree(x))), 70)[0][0]
    assert_close(train(make(blocks="layer", **options), params, jax.grad(loss), 70)[0][0], expected, 1e-8)


def test_layers_that_are_alike_keep_their_own_rates_bounds_and_penalties():
    params = layers(6)
    rates, tops = 0.1 * np.arange(1, 7), np.linspace(0.5, 3, 6)
    terms = [L1(0.3), None, L1(0.01), None, L1(np.float64(0.1)), None]
    tx = bj.badag(list(rates), blocks="layer", bounds=(None, list(tops)), penalty=terms)
    found = train(
        tx,
        [jax.tree.map(lambda a, top=top: np.minimum(a, top), p) for p, top in zip(params, tops, strict=True)],
        lambda params: params,
        12,
    )[0][0]
    for layer, rate, top, term, ours in zip(params, rates, tops, terms, found, strict=True):
        alone = bj.badag(rate, blocks=1, bounds=(None, top), penalty=term or L1(0.0))
        start = jax.tree.map(lambda leaf, top=top: np.minimum(leaf, top), layer)
        assert_close(ours, train(alone, start, lambda layer: layer, 2)[0][0])


def test_periodic_zeros_starve_no_layer_of_many():
    tx = optax.chain(optax.apply_every(2), bj.badag(0.5, blocks="layer"))
    assert np.abs(flatten(train(tx, layers(6), lambda params: params, 1500)[0][0])).max() < 1e-2


@pytest.mark.parametrize("method", [bj.BAdag(0.1), bj.AutoBAdag(), bj.LineSearch("relative")], ids=str)
def test_solve_takes_those_steps_too_in_a_sweep(method):
    params = layers(6)
    vector, as_tree = jax.flatten_util.ravel_pytree(params)
    labels = np.repeat(range(6), [len(flatten(layer)) for layer in params])
    options = {"method": method, "rule": "uniform", "tol": 0, "max_steps": 30}
    expected = bj.solve(lambda x: loss(as_tree(x)), vector, blocks=labels, key=1, **options).x
    found = bj.sweep(loss, params, blocks="layer", seeds=2, **options).x
    assert_close(jax.tree.map(lambda leaf: leaf[0, 1], found), expected, 1e-8)


def test_a_group_penalty_and_an_own_loop_agree_with_solve():
    params, options = [layer["w"] for layer in layers(6)], {"penalty": GroupL1(0.5), "method": bj.AutoBAdag()}
    state = bj.init(params, **options)
    for _ in range(30):
        block, state = bj.select_block(state)
        state = bj.update(state, block, state.x)
    assert_close(state.x, bj.solve(lambda x: flatten(x) @ flatten(x) / 2, params, tol=0, max_steps=30, **options).x)


@pytest.mark.quick
def test_block_gradients_of_a_deep_network_are_the_blocks_part_of_the_gradient():
    params, tx, calls = layers(8), bj.badag(blocks="layer"), []

    def with_aux(params, key):
        jax.debug.callback(lambda: calls.append(1))
        return loss(params) * jax.random.uniform(key), {"label": 7}

    differentiate = jax.jit(bj.block_value_and_grad(with_aux, blocks="layer", has_aux=True))
    (value, _), full = jax.value_and_grad(with_aux, has_aux=True)(params, jax.random.key(0))
    state = tx.init(params)
    for block in range(8):
        (found, aux), grad = differentiate(params, state, jax.random.key(0))
        expected = [jax.tree.map(lambda leaf, own=i == block: own * leaf, layer) for i, layer in enumerate(full)]
        assert_close((found, aux, grad), (value, 7, expected))
        _, state = tx.update(grad, state)
    greedy = bj.badag(blocks="layer", rule="gauss_southwell").init(params)
    assert_close(differentiate(params, greedy, jax.random.key(0))[1], full)
    jax.effects_barrier()
    assert len(calls) == 10


@pytest.mark.quick
@pytest.mark.parametrize("how", ["explicit", "shard_map", "vmap"])
@pytest.mark.usefixtures("four_devices")
def test_a_deep_network_trains_alike_on_two_devices_or_in_a_batch(how):
    params, tx = [np.full(4, 1.0 + i) for i in range(10)], bj.badag(0.5)

    def chained(params):
        return jnp.sum(sum(jnp.sin(a * b) for a, b in zip(params, params[1:], strict=False)))

    def run(params):
        def step(carry, _):
            updates, state = tx.update(bj.block_value_and_grad(chained)(*carry)[1], carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (params, tx.init(params)), length=12)[0][0]

    expected, mesh = (
        train(tx, params, jax.grad(chained), 12)[0][0],
        jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Explicit,)),
    )
    if how == "vmap":
        assert_close(jax.jit(jax.vmap(run))([a.reshape(2, 2) for a in params]), expected)
        return
    with jax.set_mesh(mesh):
        call = (
            jax.shard_map(run, in_specs=PartitionSpec("d"), out_specs=PartitionSpec("d")) if how == "shard_map" else run
        )
        assert_close(jax.jit(call)(jax.device_put(params, NamedSharding(mesh, PartitionSpec("d")))), expected)


def test_updates_outside_jit_compile_once():
    model = eqx.filter(eqx.nn.MLP(3, 3, 3, 5, key=jax.random.key(0)), eqx.is_inexact_array)
    state = bj.badag(blocks="layer").init(model)
    for rate in (0.1, 0.2, 0.3):
        with compilations() as compiled:
            _, state = bj.badag(rate, blocks="layer").update(model, state)
    assert not compiled

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import badag_jax as bj
from tests.helpers import RULES, X0, A, B, as_tree, assert_close, assert_identical, bowl, import_nnx, squares
from tests.methods.test_optimiser import OPTIMISERS, PARAMS, gradient
from tests.optax.common import train

BY_LEAF = {"a": 0, "b": 1, "c": 2}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_one_block_is_the_optimiser_itself(name):
    tx = OPTIMISERS[name]
    assert_close(train(bj.blockwise(tx), PARAMS, gradient, 20)[1], train(tx, PARAMS, gradient, 20)[1])


@pytest.mark.parametrize(("name", "blocks"), [("adafactor", BY_LEAF), ("adamw", 4)])
@pytest.mark.parametrize("rule", RULES)
def test_iterates_equal_solves(rule, name, blocks):
    options = {"blocks": blocks, "rule": rule, "key": 3}
    sol = bj.solve(squares, PARAMS, args=(A, B), method=OPTIMISERS[name], tol=0, max_steps=40, **options)
    assert_close(train(bj.blockwise(OPTIMISERS[name], **options), PARAMS, gradient, 40)[0][0], sol.x)


def test_a_block_is_kept_and_counts_only_its_own_steps():
    tx = bj.blockwise(optax.adam(0.1), blocks=BY_LEAF, steps_per_block=5)
    (params, state), _ = train(tx, PARAMS, gradient, 7)
    assert optax.tree.get(state, "count").tolist() == [5, 2, 0]
    alone = train(optax.adam(0.1), PARAMS["a"], lambda a: gradient(PARAMS | {"a": a})["a"], 5)[0][0]
    assert_close([params["a"], params["c"]], [alone, PARAMS["c"]])


@pytest.mark.parametrize("rule", ["cyclic", "uniform"])
def test_layers_that_share_a_compiled_step_keep_their_own_states_and_rates(rule):
    rates = {"a": 0.1, "b": 0.02, "c": 0.3, "odd": 0.05}
    layers = {name: {"w": jnp.asarray(A[i : i + 2 + (name == "odd")]), "b": B[:2]} for i, name in enumerate(rates)}

    def tx(rate):
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate))

    by_layer = optax.partition({name: tx(rate) for name, rate in rates.items()}, {name: name for name in rates})
    for whole, own in ((tx(0.1), dict.fromkeys(rates, 0.1)), (by_layer, rates)):
        options = {"blocks": "layer", "rule": rule}
        runs = bj.sweep(bowl, layers, method=whole, seeds=2, tol=0, max_steps=12, **options)
        (params, _), path = train(bj.blockwise(whole, key=1, **options), layers, jax.grad(bowl), 12)
        assert_close(jax.tree.map(lambda leaf: leaf[0, 1], runs.x), params)
        for name, rate in own.items():
            turns = np.count_nonzero(np.diff(path[name]["b"][:, 0], prepend=B[0]))
            assert_close(params[name], train(tx(rate), layers[name], jax.grad(bowl), turns)[0][0])


def test_a_stack_has_an_optimiser_for_each_layer():
    stack = {"w": jnp.asarray(A[:12].reshape(3, 4, 11)), "b": jnp.asarray(B[:12].reshape(3, 4))}
    tx = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.1))
    params = train(bj.blockwise(tx, blocks="stacked"), stack, jax.grad(bowl), 12)[0][0]
    assert_close(params, jax.vmap(lambda layer: train(tx, layer, jax.grad(bowl), 4)[0][0])(stack))


@pytest.mark.parametrize("rule", ["shuffled", bj.Rule(lambda key, step, count: jax.random.randint(key, (), 0, count))])
def test_block_value_and_grad_gives_the_same_steps(rule):
    tx = optax.chain(optax.identity(), bj.blockwise(optax.adamw(0.1), blocks=BY_LEAF, rule=rule, steps_per_block=2))

    def step(carry, _):
        params, state = carry
        grads = bj.block_value_and_grad(squares, blocks=BY_LEAF)(params, state, A, B)[1]
        updates, state = tx.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), sum(jnp.any(leaf != 0) for leaf in grads.values())

    (params, _), leaves_with_gradients = jax.lax.scan(step, (PARAMS, tx.init(PARAMS)), length=20)
    assert_close(params, train(tx, PARAMS, gradient, 20)[0][0])
    assert (leaves_with_gradients == 1).all()


def test_an_injected_rate_can_be_set_inside_and_outside():
    expected = train(bj.blockwise(optax.adam(0.2), blocks=4), PARAMS, gradient, 9)[1]
    inside = bj.blockwise(optax.inject_hyperparams(optax.adam)(learning_rate=1.0), blocks=4)
    outside = optax.inject_hyperparams(lambda learning_rate: bj.blockwise(optax.adam(learning_rate), blocks=4))(1.0)
    for tx in (inside, outside):

        def update(updates, state, params, tx=tx):
            return tx.update(updates, optax.tree.set(state, learning_rate=jnp.array(0.2)), params)

        assert_close(train(optax.GradientTransformation(tx.init, update), PARAMS, gradient, 9)[1], expected)


def test_further_arguments_reach_the_optimiser():
    tx = optax.polyak_sgd(f_min=1.0)
    ours, theirs = (one.update(PARAMS, one.init(PARAMS), PARAMS, value=3.0)[0] for one in (bj.blockwise(tx), tx))
    assert_close(ours, theirs)


def test_flax_saves_its_state():
    tx = bj.blockwise(optax.adam(0.1), blocks="layer")
    state = train(tx, {"one": PARAMS, "two": PARAMS}, jax.grad(bowl), 3)[0][1]
    assert_identical(
        serialization.from_bytes(jax.tree.map(jnp.zeros_like, state), serialization.to_bytes(state)), state
    )


def test_nnx_steps_with_it():
    nnx, tx = import_nnx(), bj.blockwise(optax.adam(0.1), blocks="layer")
    model = nnx.Sequential(nnx.Linear(11, 4, rngs=nnx.Rngs(0)), nnx.Linear(4, 1, rngs=nnx.Rngs(1)))

    def loss(model):
        return jnp.mean((model(A)[:, 0] - B) ** 2)

    graph, start = nnx.split(model)
    expected = train(tx, start, jax.grad(lambda params: loss(nnx.merge(graph, params))), 4)[0][0]
    optimiser = nnx.Optimizer(model, tx, wrt=nnx.Param)
    step = nnx.jit(lambda model, optimiser: optimiser.update(model, nnx.grad(loss)(model)))
    for _ in range(4):
        step(model, optimiser)
    assert_close(nnx.state(model), expected, 1e-5)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.usefixtures("four_devices")
def test_sharded_parameters(kind):
    params = {"a": jnp.asarray(A[:8]), "b": jnp.asarray(B[:8])}
    options = {"blocks": {"a": 0, "b": 1}, "rule": bj.Rule(lambda key, step, count: step % count)}
    tx = bj.blockwise(optax.adam(0.1), **options)
    expected = train(tx, params, jax.grad(bowl), 6)[0][0]
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        params = jax.device_put(params, NamedSharding(mesh, PartitionSpec("rows")))
        (final, state), _ = train(tx, params, jax.grad(bowl), 6)
        sol = bj.solve(bowl, params, method=optax.adam(0.1), max_steps=6, **options)
    assert_close([final, sol.x], [expected, expected])
    assert optax.tree.get(state, "mu")["a"].addressable_shards[0].data.shape == (2, 11)


@pytest.mark.quick
@pytest.mark.usefixtures("four_devices")
def test_each_shard_of_a_shard_map_has_its_own_run():
    options = {"blocks": 3, "rule": bj.Rule(lambda key, step, count: jax.random.randint(key, (), 0, count))}

    def run(x):
        sol = bj.solve(bowl, x, method=optax.adam(0.1), max_steps=9, history=lambda x: x.sum(), **options)
        return sol.x, sol.metrics["metric"], train(bj.blockwise(optax.adam(0.1), **options), x, jax.grad(bowl), 9)[0][0]

    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Auto,))
    found = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=PartitionSpec("rows")))
    assert_close(found(A[:4].ravel()), jax.vmap(run)(A[:4]))


def test_bad_input():
    with pytest.raises(TypeError, match="`tx` must be an optax optimiser"):
        bj.blockwise(optax.adam)
    with pytest.raises(ValueError, match="`steps_per_block`"):
        bj.blockwise(optax.adam(0.1), steps_per_block=0)
    tx = bj.blockwise(optax.adam(0.1), blocks=2)
    with pytest.raises(ValueError, match="`updates` must have the tree structure and the shapes"):
        tx.update(as_tree(np.ones(12)), tx.init(as_tree(X0)))
    tx = bj.blockwise(optax.lbfgs())
    with pytest.raises(TypeError, match="`tx` needs more than gradients"):
        tx.update(PARAMS, tx.init(PARAMS), PARAMS)

import equinox as eqx
import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import badag_jax as bj
from benchmarks.problems import classifier
from tests.helpers import RULES, A, B, assert_close, assert_identical, bowl, import_nnx
from tests.optax.common import train


def linen_model():
    model = nn.Sequential([nn.Dense(5), nn.tanh, nn.Dense(4), nn.tanh, nn.Dense(1)])
    return model.init(jax.random.key(0), A)["params"], lambda params: model.apply({"params": params}, A)


def nnx_model():
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    layers = [nnx.Linear(*shape, rngs=rngs) for shape in [(11, 5), (5, 4), (4, 1)]]
    graph, params = nnx.split(nnx.Sequential(layers[0], nnx.tanh, layers[1], nnx.tanh, layers[2]), nnx.Param)
    return params, lambda params: nnx.merge(graph, params)(A)


def equinox_model():
    params, rest = eqx.partition(eqx.nn.MLP(11, 1, 5, 2, key=jax.random.key(0)), eqx.is_inexact_array)
    return params, lambda params: jax.vmap(eqx.combine(params, rest))(A)


def with_loss(build):
    params, predict = build()
    return params, lambda params: jnp.mean((predict(params)[:, 0] - B) ** 2)


@pytest.mark.parametrize("build", [linen_model, nnx_model, equinox_model])
def test_a_block_per_layer(build, tmp_path):
    params, loss = with_loss(build)
    (trained, _), iterates = train(bj.badag(0.1, blocks="layer"), params, jax.grad(loss), 7)
    moved = np.stack([np.diff(leaf.reshape(7, -1), axis=0).any(axis=1) for leaf in jax.tree.leaves(iterates)], axis=1)
    np.testing.assert_array_equal(moved, np.eye(3, dtype=bool).repeat(2, axis=1)[np.arange(1, 7) % 3])
    sol = bj.solve(loss, params, method=bj.BAdag(0.1), blocks="layer", tol=0, max_steps=7)
    assert_close(sol.x, trained, 1e-5)
    bj.save(tmp_path / "state", sol.state)
    assert_identical(bj.load(tmp_path / "state", like=params).x, sol.x)


def unfiltered_equinox_model():
    return eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))


def unfiltered_nnx_state():
    nnx = import_nnx()
    return nnx.state(nnx.Dropout(0.5, rngs=nnx.Rngs(0)))


@pytest.mark.parametrize("build", [unfiltered_equinox_model, unfiltered_nnx_state])
def test_unfiltered_models_are_refused_with_the_way_to_filter(build):
    model = build()
    for start in (bj.init, bj.badag().init):
        with pytest.raises(TypeError, match="eqx.filter.*nnx.Param"):
            start(model)


def test_an_unfiltered_equinox_model_may_be_passed_as_params():
    model, tx = unfiltered_equinox_model(), bj.badag(bounds=(-1, 1))
    params = eqx.filter(model, eqx.is_inexact_array)
    assert_identical(tx.update(params, tx.init(params), model), tx.update(params, tx.init(params), params))


@pytest.mark.parametrize("through", ["flax", "orbax"])
@pytest.mark.parametrize("tx", [bj.badag(0.1, rule="shuffled"), bj.auto_badag(rule="uniform", momentum=0.5)])
def test_training_resumes_mid_cycle_from_a_serialised_state(tx, through, tmp_path):
    params, loss = with_loss(linen_model)
    run = jax.jit(lambda params, state: train(tx, params, jax.grad(loss), 8, state)[0])
    middle, blank = run(params, tx.init(params)), (params, tx.init(params))
    if through == "flax":
        restored = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(middle))
    else:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "saved", middle)
            checkpointer.wait_until_finished()
            restored = checkpointer.restore(tmp_path / "saved", blank)
    assert_identical(run(*restored), run(*middle))


@pytest.mark.parametrize(("rule", "blocks"), [*((rule, "layer") for rule in RULES), ("uniform", None)])
def test_block_gradients_train_as_full_ones_even_with_the_wrong_blocks(rule, blocks):
    params, loss = with_loss(linen_model)
    tx = optax.chain(optax.identity(), bj.badag(0.1, blocks="layer", rule=rule))

    def step(carry, _):
        params, state = carry
        (_, aux), grads = bj.block_value_and_grad(lambda p, a: (loss(p), a), blocks=blocks, has_aux=True)(
            params, state, 7
        )
        updates, state = tx.update(grads, state)
        return (optax.apply_updates(params, updates), state), (aux, sum(leaf.any() for leaf in jax.tree.leaves(grads)))

    (trained, _), (aux, differentiated) = jax.lax.scan(step, (params, tx.init(params)), length=9)
    assert_close(trained, train(tx, params, jax.grad(loss), 9)[0][0], 1e-5)
    assert (aux == 7).all() and (differentiated == (2 if blocks and rule != "gauss_southwell" else 6)).all()


@pytest.mark.parametrize(("counts", "expected"), [((1, 1), [[0, 5]] * 2), ((0, 1), [[3, 5]] * 2)])
def test_under_vmap_block_gradients_cover_the_blocks_of_all_runs(counts, expected):
    params, tx = [jnp.array(5.0), jnp.array(3.0)], bj.badag()
    states = [tx.init(params), tx.update(params, tx.init(params))[1]]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(states[count] for count in counts))
    _, grads = jax.jit(jax.vmap(bj.block_value_and_grad(lambda p: p[0] * p[1]), (None, 0)))(params, stacked)
    assert np.transpose(grads).tolist() == expected


def test_block_gradients_need_one_badag_state():
    params, loss = with_loss(linen_model)
    with pytest.raises(ValueError, match="exactly one bAdag optimiser"):
        bj.block_value_and_grad(loss)(params, optax.adam(0.1).init(params))


@pytest.mark.everyday
def test_an_nnx_classifier_passes_95_percent_on_digits(without_x64):
    nnx = import_nnx()
    rngs, ((X, y), _, test) = nnx.Rngs(0), classifier.parts(quick=True)
    model = nnx.Sequential(nnx.Linear(64, 128, rngs=rngs), nnx.relu, nnx.Linear(128, 10, rngs=rngs))
    graph, state = nnx.split((model, nnx.Optimizer(model, bj.badag(0.1, blocks="layer"), wrt=nnx.Param)))

    def step(state, batch):
        model, optimizer = nnx.merge(graph, state)
        layers, params = nnx.split(model, nnx.Param)

        def loss(params):
            return optax.softmax_cross_entropy_with_integer_labels(nnx.merge(layers, params)(batch[0]), batch[1]).mean()

        optimizer.update(model, bj.block_value_and_grad(loss, blocks="layer")(params, optimizer.opt_state)[1])
        return nnx.state((model, optimizer)), None

    rows = np.random.default_rng(0).integers(len(y), size=(1000, 64))
    model, _ = nnx.merge(graph, jax.lax.scan(step, state, (X[rows], y[rows]))[0])
    assert np.mean(model(test[0]).argmax(axis=1) == test[1]) > 0.95


def test_the_statistics_of_batch_normalisation_are_refused_as_variables():
    from flax import linen

    models = [linen.BatchNorm(use_running_average=False).init(jax.random.key(0), jnp.ones((2, 3)))]
    nnx = import_nnx()
    models += [nnx.BatchNorm(3, rngs=nnx.Rngs(0)), nnx.state(nnx.BatchNorm(3, rngs=nnx.Rngs(0)))]
    for model in models:
        for start in (bj.init, lambda x0: bj.solve(bowl, x0), lambda x0: bj.sweep(bowl, lambda key: x0)):
            with pytest.raises(TypeError, match="mean.* statistics of batch normalisation"):
                start(model)

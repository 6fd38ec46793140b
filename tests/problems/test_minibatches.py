"""`Minibatches`, against loops that are written by hand."""

import functools

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, PartitionSpec
from scipy import stats

import badag_jax as bj
from badag_jax._src.host import watch
from badag_jax._src.jax_tools.randomness import shuffled
from tests.helpers import assert_close, assert_identical, compilations, import_nnx, output_of, pick, python

ROWS, SIZE, EPOCH = 53, 8, 6
_rng = np.random.default_rng(0)
X = _rng.standard_normal((ROWS, 3))
Y = X @ [1.0, -2.0, 0.5] + 0.3 + 0.1 * _rng.standard_normal(ROWS)
START = {"hidden": {"w": _rng.standard_normal((3, 4)), "b": np.zeros(4)}, "out": {"w": _rng.standard_normal(4)}}
FIT = np.linalg.lstsq(X, Y)[0]


def squares(w, batch, key):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def network(params, statistics, batch, key):
    """With dropout, and a running mean that the loss itself reads."""
    hidden = jnp.tanh(batch[0] @ params["hidden"]["w"] + params["hidden"]["b"])
    kept = (hidden - statistics["mean"]) * jax.random.bernoulli(key, 0.8, hidden.shape)
    after = {"mean": 0.9 * statistics["mean"] + 0.1 * hidden.mean(0), "batches": statistics["batches"] + 1}
    return jnp.mean((kept @ params["out"]["w"] - batch[1]) ** 2), after


STATISTICS = {"mean": np.zeros(4), "batches": 0}
NETWORK = bj.Minibatches(network, (X, Y), SIZE, model_state=STATISTICS)
SQUARES = bj.Minibatches(squares, (X, Y), SIZE)


def recording(x, seen, rows, key):
    at = seen["count"]
    after = {"rows": seen["rows"].at[at].set(rows[:SIZE]), "keys": seen["keys"].at[at].set(key), "count": at + 1}
    return jnp.sum((x - rows.mean()) ** 2), after


def recorder():
    blank = {"rows": np.zeros((40, SIZE), int), "keys": jax.random.split(jax.random.key(0), 40), "count": 0}
    return bj.Minibatches(recording, np.arange(ROWS), SIZE, model_state=blank)


@functools.cache
def batches_of(seed):
    seen = bj.solve(recorder(), np.zeros(2), key=seed, max_steps=40).model_state
    return np.asarray(seen["rows"]), seen["keys"]


def by_hand(tx, seed, steps):
    params, statistics, losses = jax.device_put(START), STATISTICS, []
    state, update, evaluate = tx.init(params), jax.jit(tx.update), jax.jit(jax.value_and_grad(network, has_aux=True))
    for rows, key in list(zip(*batches_of(seed), strict=True))[:steps]:
        (loss, statistics), grads = evaluate(params, statistics, (X[rows], Y[rows]), key)
        updates, state = update(grads, state, params)
        params = optax.apply_updates(params, updates)
        losses.append(loss)
    return params, statistics, np.array(losses)


def test_each_epoch_is_a_new_shuffle_that_all_methods_and_cells_share():
    rows, keys = batches_of(1)
    epochs = rows[:36].reshape(6, -1)
    assert all(len(set(epoch)) == EPOCH * SIZE for epoch in epochs) and set(epochs.ravel()) == set(range(ROWS))
    assert len(set(map(bytes, epochs))) == 6 and len(np.unique(jax.random.key_data(keys), axis=0)) == 40
    assert (rows != batches_of(0)[0]).mean() > 0.9
    grid = {"learning_rate": [0.1, 0.2]}
    runs = bj.sweep(recorder(), np.zeros(2), method=optax.sgd, grid=grid, seeds=2, check_every=7, max_steps=40)
    assert (runs.model_state["rows"][:, 0, 1] == rows).all()


@pytest.mark.parametrize("count", [1, 2, 7, 64, 1000, 60_000])
def test_the_shuffle_is_a_permutation(count):
    found = shuffled(jnp.array([0, 3], np.uint32), 5, jnp.arange(count), count)
    assert sorted(found.tolist()) == list(range(count))
    # Sorted rows must not stay together.
    assert count < 1000 or abs(np.corrcoef(found[1:], found[:-1])[0, 1]) < 4 / count**0.5


def test_all_orders_are_equally_likely():
    orders = jax.vmap(lambda epoch: shuffled(jnp.zeros(2, np.uint32), epoch, jnp.arange(5), 5))(jnp.arange(24_000))
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 120 and stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.quick
@pytest.mark.xla_defaults
@pytest.mark.parametrize(
    ("call", "tx"),
    [
        ({"method": optax.adam(0.05)}, optax.adam(0.05)),
        ({"method": bj.BAdag(0.3), "blocks": "layer"}, bj.badag(0.3, blocks="layer")),
    ],
    ids=["adam", "badag"],
)
def test_a_run_equals_a_loop_by_hand(call, tx):
    runs = bj.sweep(NETWORK, START, seeds=2, max_steps=20, history=lambda x, state: state["batches"], **call)
    params, statistics, losses = by_hand(tx, 1, 20)
    run = pick(runs, 0, 1)
    assert_close((run.x, run.model_state), (params, statistics))
    assert run.status == bj.Status.MAX_STEPS
    assert run.history.step.tolist() == run.metrics["metric"].tolist() == [0, 6, 12, 18, 20]
    assert_close(run.history.value[1:], [*losses[:18].reshape(3, 6).mean(1), losses[18:].mean()])
    assert np.isfinite(run.history.value[0]) and np.isnan(run.history.optimality[:-1]).all()


@pytest.mark.parametrize(
    ("call", "tx"),
    [
        ({"rule": "gauss_southwell"}, bj.badag(rule="gauss_southwell")),
        ({"rule": "uniform", "bounds": (-4, 4)}, bj.badag(rule="uniform", bounds=(-4, 4), key=1)),
        ({"method": bj.AutoBAdag(), "blocks": 3}, bj.auto_badag(blocks=3)),
        ({"method": optax.adam(0.05), "blocks": "layer"}, bj.blockwise(optax.adam(0.05), blocks="layer")),
    ],
    ids=["greedy", "uniform", "auto_badag", "blockwise"],
)
def test_a_resumed_run_equals_a_loop_by_hand(call, tx):
    early = bj.solve(NETWORK, START, key=1, max_steps=9, **call)
    sol = bj.resume(NETWORK, early.state, max_steps=11)
    assert_close((sol.x, sol.model_state), by_hand(tx, 1, 20)[:2], 1e-8)
    assert early.model_state["batches"] == 9 and NETWORK.model_state["batches"] == 0


@pytest.mark.parametrize("size", [1, 8, 30, ROWS])
def test_the_value_and_the_optimality_are_over_all_the_data(size):
    problem = bj.Minibatches(lambda w, batch, key, c: c * squares(w, batch, key), [X, Y], size)
    sol = bj.solve(problem, np.zeros(3), args=(3.0,), max_steps=7)
    value, gradient = jax.value_and_grad(lambda w: 3 * squares(w, (X, Y), None))(sol.x)
    assert_close((sol.value, sol.optimality), (value, np.linalg.norm(gradient)))


def test_no_pass_is_made_that_nobody_asked_for(tmp_path):
    sizes = []

    def loss(w, batch, key):
        jax.debug.callback(lambda rows: sizes.append(len(rows)), batch[1])
        return squares(w, batch, key)

    bj.solve(bj.Minibatches(loss, (X, Y), SIZE), np.zeros(3), max_steps=600, history=True)
    jax.effects_barrier()
    telling_a_sum = 8 * (2 * SIZE + ROWS % SIZE)
    assert sum(sizes) == telling_a_sum + SIZE + 600 * SIZE + ROWS


@pytest.mark.parametrize("method", [bj.BAdag(), bj.Stochastic(), optax.sgd(0.02)], ids=["badag", "stochastic", "sgd"])
def test_a_tolerance_is_tested_on_all_the_data(method):
    sol = bj.solve(SQUARES, np.zeros(3), method=method, tol=0.05, history=True)
    assert sol.status == bj.Status.CONVERGED and sol.steps % EPOCH == 0
    assert np.linalg.norm(jax.grad(squares)(sol.x, (X, Y), None)) <= 0.05 < sol.history.optimality[-2]
    assert_close(sol.history.value[0], np.mean(Y**2))


@pytest.mark.parametrize(
    ("method", "error"),
    [("auto", 0.02), (bj.AutoBAdag(), 0.1), (bj.LineSearch(), 0.5), (bj.LBFGS(), 1e-7), (bj.Accelerated(), 1e-6)],
    ids=str,
)
def test_every_method_fits(method, error):
    sol = bj.solve(SQUARES, np.zeros(3), method=method, max_steps=3000)
    assert np.abs(sol.x - FIT).max() < error
    assert (sol.status == bj.Status.CONVERGED) if error < 1e-3 else (sol.steps == 3000)
    assert "steps: optimality" in repr(sol)


def test_a_repeated_sample_does_not_change_the_models_state():
    sol = bj.solve(recorder(), np.zeros(2), method=bj.Stochastic(), key=1, max_steps=40)
    count = int(sol.model_state["count"])
    assert count - int(sol.state.sample) in (0, 1) and count < 40
    assert (sol.model_state["rows"][:count] == batches_of(1)[0][:count]).all()


def test_what_has_no_use_for_a_models_state_refuses_it():
    for method in (bj.LBFGS(), bj.Accelerated()):
        with pytest.raises(ValueError, match="`model_state` cannot be used with"):
            bj.solve(NETWORK, START, method=method)
    with pytest.raises(TypeError, match="`model_state` has no derivative"):
        jax.jacfwd(lambda rate: bj.solve(NETWORK, START, method=bj.BAdag(rate), max_steps=3).value)(0.1)
    with pytest.raises(ValueError, match="`state` has a `model_state`"):
        bj.resume(SQUARES, bj.solve(recorder(), np.zeros(3), max_steps=1).state)


@pytest.mark.usefixtures("four_devices")
def test_transformations():
    def fit(scale, **call):
        return bj.solve(bj.Minibatches(squares, (X, scale * Y), SIZE), np.zeros(3), **call).x

    short = functools.partial(fit, max_steps=15)
    expected = [short(1.0), short(2.0)]
    assert_close(jax.jit(jax.vmap(short))(jnp.array([1.0, 2.0])), expected)
    mesh, split = Mesh(jax.devices()[:2], "a"), PartitionSpec("a")
    on_shards = jax.shard_map(lambda scale: short(scale[0])[None], mesh=mesh, in_specs=split, out_specs=split)
    assert_close(jax.jit(on_shards)(jnp.array([1.0, 2.0])), expected)
    assert_close(jax.jacfwd(short)(1.0), (short(1 + 1e-6) - short(1 - 1e-6)) / 2e-6, 1e-6)
    assert_close(jax.grad(lambda scale: fit(scale, method=bj.LBFGS(), rtol=1e-9)[1])(1.0), FIT[1], 1e-6)


@pytest.mark.usefixtures("four_devices")
def test_a_mesh_and_batches_of_runs_change_nothing():
    call = {"seeds": 5, "noise": [0, 0.1], "max_steps": 14, "history": True}
    whole = bj.sweep(NETWORK, START, **call)
    spread = bj.sweep(NETWORK, START, mesh=Mesh(jax.devices(), "runs"), batch_size=8, **call)
    assert_close(*((run.x, run.model_state, run.value, run.history.value) for run in (whole, spread)))


def test_the_users_flags_and_precision_apply_to_the_loss_alone(either_flags):
    def loss(w, batch, key):
        assert jax.default_matmul_precision.value is None
        return squares(w, batch, key)

    assert np.abs(bj.solve(bj.Minibatches(loss, (X, Y), SIZE), np.zeros(3), max_steps=900).x - FIT).max() < 0.1


def test_a_state_from_init_takes_all_its_steps_and_new_data_compiles_nothing():
    sol = bj.resume(SQUARES, bj.init(np.zeros(3)), max_steps=30)
    assert_close(sol.x, bj.solve(SQUARES, np.zeros(3), max_steps=30).x)
    with compilations() as compiled:
        bj.solve(bj.Minibatches(squares, (X + 1, Y), SIZE), np.ones(3), method=bj.BAdag(0.1), max_steps=70, key=4)
    assert not compiled


def test_a_run_that_dies_leaves_the_others_alone(capsys):
    grid = {"learning_rate": [0.05, 1e6]}
    runs = bj.sweep(SQUARES, np.zeros(3), method=optax.sgd, grid=grid, seeds=2, max_steps=300, progress=True)
    assert runs.status[:, 0].tolist() == [[bj.Status.MAX_STEPS] * 2, [bj.Status.NOT_FINITE] * 2]
    assert np.isfinite(runs.x).all() and np.abs(runs.x[0] - FIT).max() < 0.1
    assert "too high" in repr(runs) and "nan" not in capsys.readouterr().err.partition("step/s")[2]


def test_debug_nans_finds_the_batch():
    problem = bj.Minibatches(lambda w, batch, key: jnp.mean(w * jnp.log(batch)), np.r_[np.ones(50), -1], 1)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        bj.solve(problem, 1.0, max_steps=51)


def training(**call):
    metric = {"history": lambda x, state: state["mean"].sum(), "max_steps": 700, "check_every": 500}
    return bj.sweep(NETWORK, START, method=optax.adam(0.01), seeds=2, **metric | call)


KILLED = """
import os, sys, jax, tests.speed
jax.config.update("jax_enable_x64", True)
from tests.problems.test_minibatches import *
watch.SAVE_SECONDS, watch.SAVE_SHARE = 0, 1e9
watch.Watch.next_pause = lambda self, clock, period: clock + 50 if clock < 250 else os._exit(0)
training(checkpoint=sys.argv[1])
sys.exit("It was not killed.")
"""


@pytest.mark.slow
def test_a_kill_in_mid_epoch_loses_nothing(tmp_path):
    output_of(python("-c", KILLED, tmp_path / "run"))
    assert (bj.load(tmp_path / "run", training(max_steps=0).state).steps == 200).all() and 200 % EPOCH
    assert_identical(training(checkpoint=tmp_path / "run"), training())


def test_a_checkpoint_keeps_the_models_state_and_belongs_to_its_data(tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "SAVE_SECONDS", 0)
    training(checkpoint=tmp_path / "run", max_steps=27)
    assert_identical(training(checkpoint=tmp_path / "run"), training())
    assert_identical(training(checkpoint=tmp_path / "run"), training())
    path = tmp_path / "other"
    bj.solve(NETWORK, START, max_steps=3, checkpoint=path)
    for other in (
        bj.Minibatches(network, (X, Y + 1), SIZE, STATISTICS),
        bj.Minibatches(network, (X, Y), SIZE, STATISTICS | {"batches": 1}),
        bj.Minibatches(
            lambda x, state, batch, key: network(x, state, (-batch[0], batch[1]), key), (X, Y), SIZE, STATISTICS
        ),
        bj.Minibatches(network, (X, Y), SIZE + 1, STATISTICS),
    ):
        with pytest.raises(ValueError, match="different .*`problem`"):
            bj.solve(other, START, max_steps=3, checkpoint=path)


def linen_model():
    class Model(nn.Module):
        @nn.compact
        def __call__(self, rows):
            hidden = nn.relu(nn.BatchNorm(use_running_average=False, momentum=0.5)(nn.Dense(16)(rows)))
            return nn.Dense(1)(nn.Dropout(0.05, deterministic=False)(hidden))[:, 0]

    def predict(params, statistics, rows, key):
        variables = {"params": params, "batch_stats": statistics}
        found, changed = Model().apply(variables, rows, rngs={"dropout": key}, mutable="batch_stats")
        return found, changed["batch_stats"]

    variables = Model().init(jax.random.key(0), np.float32(X))
    return predict, variables["params"], variables["batch_stats"]


def nnx_model():
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(3, 16, rngs=rngs), nnx.BatchNorm(16, momentum=0.5, rngs=rngs), nnx.relu
    model = nnx.Sequential(*layers, nnx.Dropout(0.05, rngs=rngs), nnx.Linear(16, 1, rngs=rngs))
    graph, params, rest = nnx.split(model, nnx.Param, ...)

    def predict(params, rest, rows, key):
        model = nnx.merge(graph, params, rest)
        return model(rows)[:, 0], nnx.split(model, nnx.Param, ...)[2]

    return predict, params, rest


def equinox_model():
    def build(keys):
        layers = eqx.nn.Linear(3, 16, key=keys[0]), eqx.nn.BatchNorm(16, "rows", momentum=0.5, mode="ema")
        last = eqx.nn.Dropout(0.05), eqx.nn.Linear(16, "scalar", key=keys[1])
        return eqx.nn.Sequential([*layers, eqx.nn.Lambda(jax.nn.relu), *last])

    model, state = eqx.nn.make_with_state(build)(jax.random.split(jax.random.key(0)))
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def predict(params, state, rows, key):
        each = lambda row, key: eqx.combine(params, static)(row, state, key=key)  # noqa: E731
        return jax.vmap(each, out_axes=(0, None), axis_name="rows")(rows, jax.random.split(key, len(rows)))

    return predict, params, state


@pytest.mark.quick
@pytest.mark.parametrize("make", [linen_model, nnx_model, equinox_model])
def test_a_model_with_batch_statistics_and_dropout(make, tmp_path, without_x64):
    predict, params, state = make()

    def loss(params, state, batch, key):
        found, state = predict(params, state, batch[0], key)
        return jnp.mean((found - batch[1]) ** 2), state

    problem = bj.Minibatches(loss, (X, Y), 24, model_state=state)
    call = {"method": bj.BAdag(0.2), "blocks": "layer", "seeds": 2, "checkpoint": tmp_path / "run"}
    early = bj.sweep(problem, params, max_steps=100, **call)
    runs = bj.sweep(problem, params, max_steps=300, **call)
    assert (runs.value < 0.15 * np.var(Y)).all() and jax.tree.structure(runs.model_state) == jax.tree.structure(state)
    pairs = zip(jax.tree.leaves(runs.model_state), jax.tree.leaves(early.model_state), strict=True)
    assert sum(a.dtype == np.float32 and not np.allclose(a, b) for a, b in pairs) == 2
    bj.save(tmp_path / "early", early.state)
    assert_close(bj.resume(problem, bj.load(tmp_path / "early", like=params), max_steps=200).x, runs.x, 1e-5)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: bj.Minibatches(squares, {"X": X, "y": Y[1:]}, 8), ValueError, r"`data\['X'\]` has 53 and .*'y'.* 52"),
        (lambda: bj.Minibatches(squares, (X, Y), 54), ValueError, "`size` is 54, but `data` has only 53 rows"),
        (lambda: bj.Minibatches(squares, (X, Y), 0), ValueError, "`size` must be a whole number"),
        (lambda: bj.Minibatches(squares, (X, 0.1), 8), ValueError, r"`data\[1\]` is a single number"),
        (lambda: bj.Minibatches(squares, (X, Y.astype(str)), 8), TypeError, r"`data\[1\]` must hold numbers"),
        (lambda: bj.Minibatches(squares, None, 8), ValueError, "`data` holds no array"),
        (lambda: bj.Minibatches((X, Y), squares, 8), TypeError, "`loss` must be a function"),
        (lambda: bj.Minibatches(lambda w, batch: 0.0, X, 8), TypeError, r"called as `loss\(params, batch, key"),
        (lambda: bj.Minibatches(lambda w, batch, key: batch @ w, X, 8), TypeError, r"one real number, not .*\(8,\)"),
        (
            lambda: bj.Minibatches(lambda w, batch, key: (0.0, {}), X, 8),
            TypeError,
            "pass the first one as `model_state`",
        ),
        (lambda: bj.Minibatches(lambda w, s, batch, key: 0.0, X, 8, {}), TypeError, "must return a pair"),
        (lambda: bj.Minibatches(lambda w, s, b, key: (0.0, [s]), X, 8, 1.0), TypeError, "structure of `model_state`"),
        (lambda: bj.Minibatches(lambda w, s, b, key: (0.0, w), X, 8, 1.0), TypeError, r"shape \(\) to .* \(3,\)"),
        (lambda: bj.Minibatches(lambda w, b, key: b.reshape(8, 3).sum(), X, 8), TypeError, "last batch has 13 rows"),
        (lambda: bj.Minibatches(lambda w, b, key: _rng.normal() * w[0], X, 8), ValueError, "from its `key`"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        bj.solve(make(), np.zeros(3))

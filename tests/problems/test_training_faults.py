"""Runs on minibatches solve the problem that was given, and outlive a bad batch."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import assert_close, assert_identical, import_nnx

pytestmark = pytest.mark.usefixtures("without_x64")
Y = np.r_[np.zeros(64), np.full(63, 10.0)]


def mean_square(w, batch, key):
    return jnp.mean((w - batch) ** 2)


@pytest.mark.parametrize(
    "loss",
    [
        lambda w, b, key: jnp.sum((w - b) ** 2),
        lambda w, b, key: jnp.sum((w - b) ** 2) / 32 + 1e3 * w**2,
        lambda w, b, key: jnp.sum(b * w),
    ],
)
def test_a_sum_over_unequal_batches_is_refused(loss):
    for method in (bj.LBFGS(), optax.sgd(1e-3)):
        with pytest.raises(ValueError, match="sum over the batch"):
            bj.solve(bj.Minibatches(loss, Y, 32), 0.0, method=method)
    traced = jax.jit(lambda y: bj.solve(bj.Minibatches(loss, y, 32), 0.0, method=bj.LBFGS(), tol=1e-3).status)
    assert traced(Y) == bj.Status.NOT_FINITE


@pytest.mark.parametrize("size", [2, 32, 126])
def test_no_row_weighs_more_than_another(size):
    assert_close(bj.solve(bj.Minibatches(mean_square, Y, size), 0.0, method=bj.LBFGS()).x, Y.mean(), 1e-4)


@pytest.mark.parametrize("method", [bj.LBFGS(), bj.Accelerated()])
def test_a_method_for_exact_gradients_refuses_a_loss_that_uses_its_key(method):
    def dropped(w, batch, key):
        return mean_square(w * jax.random.bernoulli(key, 0.5, batch.shape), batch, key)

    with pytest.raises(ValueError, match="uses its `key`.*bj.BAdag"):
        bj.solve(bj.Minibatches(dropped, Y, 32), 0.0, method=method)
    passes_it_on = jax.jit(jax.checkpoint(mean_square))
    assert_close(bj.solve(bj.Minibatches(passes_it_on, Y, 32), 0.0, method=method).x, Y.mean(), 1e-3)


def test_each_seed_has_its_own_dropout_masks_in_nnx():
    nnx = import_nnx()
    graph, state = nnx.split(nnx.Dropout(0.5, rngs=nnx.Rngs(3)))

    def loss(w, state, batch, key):
        model = nnx.merge(graph, state, copy=True)
        return -jnp.sum(w * model(jnp.ones(40))), nnx.state(model)

    problem = bj.Minibatches(loss, np.zeros(4), 4, model_state=state)
    call = {"method": optax.sgd(1.0), "max_steps": 1}
    masks = bj.sweep(problem, np.zeros(40), seeds=3, **call).x[0]
    assert len(np.unique(masks, axis=0)) == 3
    assert_identical(masks[0], nnx.merge(graph, state, copy=True)(jnp.ones(40)))
    assert_identical(masks[2], bj.solve(problem, np.zeros(40), key=2, **call).x)


def tracked(w, state, batch, key):
    return mean_square(w, batch, key), 0.5 * state + 0.5 * w


@pytest.mark.parametrize(
    "options",
    [
        {"method": optax.sgd(0.4), "average": True},
        {"method": optax.contrib.schedule_free_sgd(0.4)},
        {"method": "auto"},
    ],
    ids=["average", "schedule-free", "auto"],
)
def test_statistics_belong_to_the_point_that_is_returned(options):
    runs = bj.sweep(bj.Minibatches(tracked, Y, 1, model_state=0.0), 0.0, seeds=8, max_steps=1000, **options)
    assert np.abs(runs.model_state - runs.x).mean() < 0.2 * np.abs(runs.state.x - runs.x).mean()


def test_an_average_is_refused_where_the_loss_reads_its_statistics():
    def reading(w, state, batch, key):
        return mean_square(w + 0.1 * state, batch, key), 0.5 * state + 0.5 * w

    problem = bj.Minibatches(reading, Y, 8, model_state=0.0)
    with pytest.raises(ValueError, match="reads a `model_state`"):
        bj.solve(problem, 0.0, average=True)
    assert_close(1.1 * bj.solve(problem, 0.0, method="auto", max_steps=2000).x, Y.mean(), 0.2)


@pytest.mark.parametrize(
    "method", [optax.apply_if_finite(optax.sgd(0.4), 100), optax.chain(optax.zero_nans(), optax.sgd(0.4))]
)
@pytest.mark.parametrize("epochs", [1, 5])
def test_a_batch_that_the_optimiser_skips_does_not_end_the_run(method, epochs):
    def weighted(w, weights, key):
        return jnp.sum(weights * (w - 3) ** 2) / jnp.sum(weights)

    problem = bj.Minibatches(weighted, np.arange(80) % 2 * 1.0, 2)
    sol = bj.solve(problem, 0.0, method=method, max_steps=40 * epochs, history=True)
    assert sol.status == bj.Status.MAX_STEPS and sol.steps == 40 * epochs and np.isfinite(sol.history.value[1:]).all()
    assert_close((sol.x, sol.value), (3, 0), 1e-4)
    skipped = int(repr(sol).split("not finite on ")[1].split()[0])
    assert 4 <= skipped <= 18


def test_a_run_without_a_finite_batch_is_dead():
    problem = bj.Minibatches(lambda w, b, key: jnp.log(-1 - w**2) * b.mean(), Y, 32)
    assert bj.solve(problem, 1.0, method=optax.zero_nans(), max_steps=9).status == bj.Status.NOT_FINITE


@pytest.mark.parametrize("overflows", [1, 40])
def test_an_overflow_does_not_stay_in_the_models_state(overflows):
    def loss(w, state, batch, key):
        moment = 0.9 * state["moment"] + 0.1 * jnp.mean(batch**2)
        return mean_square(w, batch, key), {"moment": moment, "least": jnp.minimum(state["least"], batch.min())}

    data = np.r_[np.full(overflows, 1e30), np.ones(40 - overflows)]
    problem = bj.Minibatches(loss, data, 4, model_state={"moment": 1.0, "least": np.inf})
    method = optax.chain(optax.clip(1.0), optax.sgd(0.01))
    sol = bj.solve(problem, 1.0, method=method, max_steps=100)
    assert_close(sol.model_state["moment"], 1, 1e-5)
    if overflows == 1:
        assert sol.status == bj.Status.MAX_STEPS and sol.model_state["least"] == 1
    else:
        assert sol.status == bj.Status.NOT_FINITE and "`model_state` not finite" in repr(sol)


def test_integers_that_would_wrap_round_are_refused():
    times = np.arange(20) * 10**9

    def loss(w, t):
        return jnp.mean((w * t / 1e9 - 2 * jnp.arange(20)) ** 2)

    calls = [
        lambda: bj.solve(loss, 0.0, args=(times,)),
        lambda: bj.solve(lambda w, d: loss(w, d["t"]), 0.0, args=({"t": times[-1]},)),
        lambda: bj.solve(bj.GradientOracle(lambda w, key, t: jax.grad(loss)(w, t)), 0.0, args=(times,)),
        lambda: bj.solve(bj.Minibatches(lambda w, b, key, t: loss(w, t), Y, 1), 0.0, args=(times,)),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="`args` has integers that do not fit in int32"):
            call()
    assert_close(bj.solve(loss, 0.0, args=(times.astype(float),), method="auto").x, 2, 1e-5)

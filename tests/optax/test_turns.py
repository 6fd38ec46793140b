import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import assert_close, bowl
from tests.optax.common import train

GAPS = {
    "apply_every": optax.apply_every,
    "conditionally_mask": lambda period: optax.conditionally_mask(optax.identity(), lambda step: step % period == 0),
}


def train_by_block(tx, params, loss, steps):
    def step(carry, _):
        params, state = carry
        updates, state = tx.update(bj.block_value_and_grad(loss)(params, state)[1], state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, tx.init(params)), length=steps)


@pytest.mark.parametrize(("period", "leaves"), [(2, 2), (4, 2), (2, 4), (6, 3)])
@pytest.mark.parametrize("gaps", GAPS)
def test_periodic_zeros_starve_no_block(gaps, period, leaves):
    tx = optax.chain(GAPS[gaps](period), bj.badag(0.5))
    assert_close(train(tx, [jnp.zeros(2)] * leaves, jax.grad(bowl), 1500)[0][0], np.ones(2 * leaves), 1e-3)


@pytest.mark.parametrize("tx", [bj.badag(0.5, blocks=4), bj.auto_badag(blocks=4)])
def test_nor_a_block_within_one_array(tx):
    assert_close(
        train(optax.chain(optax.apply_every(2), tx), jnp.zeros(8), jax.grad(bowl), 1500)[0][0], np.ones(8), 1e-3
    )


@pytest.mark.parametrize("period", [1, 3])
def test_a_dead_layer_does_not_stall_the_cycle(period):
    def loss(params):
        return bowl(params[::2]) + jnp.sum(jax.nn.relu(params[1] - 5))

    params = [jnp.zeros(2)] * 3
    (final, _), iterates = train_by_block(optax.chain(optax.apply_every(period), bj.badag(0.5)), params, loss, 900)
    assert_close(final, np.repeat([1, 0, 1], 2), 1e-3)
    if period == 1:
        assert_close([leaf[19] for leaf in iterates], bj.solve(loss, params, method=bj.BAdag(0.5), max_steps=20).x)


def test_layers_that_wake_after_one_cycle_keep_the_plain_order():
    def loss(p):
        return jnp.sum((p[0] * p[1] - 2) ** 2 + (p[2] - 1) ** 2)

    params = [jnp.ones(1), jnp.zeros(1), jnp.zeros(1)]
    assert_close(train(bj.badag(), params, jax.grad(loss), 8)[0][0], bj.solve(loss, params, tol=0, max_steps=8).x)


def test_a_block_with_no_gradient_of_its_own_has_not_missed_its_turn(either_precision):
    def loss(p):
        return (p["a"] - 3) ** 2 + (p["b"] - 3) ** 2 + jax.nn.relu(p["a"] - 1.2 - p["c"]) ** 2

    params = dict.fromkeys("abc", jnp.zeros(()))
    found = train(bj.badag(0.5), params, jax.grad(loss), 11)[0][0]
    assert_close(found, bj.solve(loss, params, method=bj.BAdag(0.5), tol=0, max_steps=11).x, 1e-6)
    assert_close((found["b"], found["c"]), (1.262, 0), 1e-3)


@pytest.mark.parametrize(("period", "reset"), [(2, False), (4, True)])
def test_lookahead_as_the_manual_writes_it(period, reset):
    tx = optax.lookahead(bj.badag(0.5), period, 0.5, reset_state=reset)
    params = optax.LookaheadParams.init_synced([jnp.zeros(1)] * 4)

    @jax.jit
    def step(params, state):
        updates, state = tx.update(bj.block_value_and_grad(bowl)(params.fast, state)[1], state, params)
        return optax.apply_updates(params, updates), state

    state = tx.init(params)
    for _ in range(200):
        params, state = step(params, state)
    # With a reset, every step is a first one, of the full learning rate.
    assert_close(params.slow, np.ones(4), 0.15 if reset else 1e-3)


ACCUMULATING = {
    "apply_every": optax.chain(optax.apply_every(2), bj.badag()),
    "MultiSteps before": optax.chain(optax.MultiSteps(optax.identity(), 2).gradient_transformation(), bj.badag()),
    "MultiSteps around": optax.MultiSteps(bj.badag(), 2),
}


@pytest.mark.parametrize("name", ACCUMULATING)
def test_each_block_sees_all_of_its_microbatches(name):
    tx, params = ACCUMULATING[name], [jnp.zeros(())] * 3
    state, skipped = tx.init(params), 0
    for slope in (3.0, -1.0) * 3:
        _, grads = bj.block_value_and_grad(lambda p, c: c * sum(p))(params, state, slope)
        updates, state = tx.update(grads, state, params)
        params, skipped = optax.apply_updates(params, updates), skipped + grads.count(0)
    assert_close(params, [-1, -1, -1], 1e-3)
    assert skipped == (12 if name == "MultiSteps around" else 0)

"""A release of JAX or Python may break anything that reads their internals. The answers must not depend on it."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from badag_jax._src.tracing import context, partial, platforms, program, sources, traced
from tests.helpers import assert_close

READERS = [
    (context, "_trace_state"),
    (traced, "_Rewritten"),
    (program, "_describe_jaxpr"),
    (program, "_differentiable"),
    (program, "_cost"),
    (sources, "_arrays_behind"),
    (partial, "_inlined"),
    (platforms, "_primitive"),
]


@pytest.fixture
def broken(monkeypatch, caplog, without_x64):
    """Breaks them all. Afterwards it gives the names of the functions that took their fallback."""

    def fail(*args, **kwargs):
        raise AttributeError("This has changed in a new release.")

    for module, name in READERS:
        monkeypatch.setattr(module, name, fail)
    caplog.set_level(logging.DEBUG, "badag_jax")
    return lambda: {record.args[0] for record in caplog.records if record.name == "badag_jax"}


def test_solve_sees_the_function_as_it_is_now(broken):
    centre = np.array([1.0, 2.0])
    for shift in (0.5, 1.5):
        sol = bj.solve(lambda x, shift=shift: jnp.sum((x - centre - shift) ** 2), np.zeros(2), method=bj.LBFGS())
        assert_close(sol.x, centre + shift, 1e-4)
    expected = {"tracing", "_open", "_describe_outer", "Program.differentiable", "Program.cost", "current_values"}
    assert broken() >= expected


@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.jit(jax.vmap(f))], ids=["vmap", "jit"])
def test_a_transformed_call_is_still_recognised(transform, broken):
    def minimiser(centre):
        return bj.solve(lambda x: jnp.sum((x - centre) ** 2), np.zeros(1)).x[0]

    assert_close(transform(minimiser)(jnp.array([1.0, 2.0])), [1, 2], 1e-4)


def test_a_derivative_is_still_right(broken):
    slope = jax.grad(lambda c: bj.solve(lambda x: jnp.sum((x - c**2) ** 2), np.zeros(1)).x[0])(1.5)
    assert_close(slope, 3, 1e-4)


def test_a_training_step_moves_its_block(broken):
    params, tx = [jnp.full(13, float(layer)) for layer in range(1, 9)], bj.badag(0.5)
    state = tx.init(params)
    _, grads = bj.block_value_and_grad(lambda p: sum(jnp.sum(leaf**2) for leaf in p))(params, state)
    assert_close(grads, [np.full(13, 2), np.zeros(91)])
    assert_close(optax.apply_updates(params, tx.update(grads, state)[0]), [np.full(13, 0.5), *params[1:]], 1e-4)
    assert broken() >= {"evaluate_case", "step_for_platform"}

"""A release of JAX may change its traces. One that cannot be read is compiled anew, and the answers stay right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from badag_jax._src.tracing import program, traced
from tests.helpers import assert_close


@pytest.fixture(params=[(traced, "_Rewritten"), (program, "_describe_jaxpr")], ids=["rewriting", "describing"])
def broken(request, monkeypatch, fallbacks, without_x64):
    def fail(*args, **kwargs):
        raise AttributeError("This has changed in a new release.")

    monkeypatch.setattr(*request.param, fail)
    yield
    assert fallbacks
    fallbacks.clear()


def test_solve_sees_the_function_as_it_is_now(broken):
    centre = np.array([1.0, 2.0])
    for shift in (0.5, 1.5):
        sol = bj.solve(lambda x, shift=shift: jnp.sum((x - centre - shift) ** 2), np.zeros(2), method=bj.LBFGS())
        assert_close(sol.x, centre + shift, 1e-4)


@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.jit(jax.vmap(f))], ids=["vmap", "jit"])
def test_a_transformed_call_is_still_recognised(transform, broken):
    def minimiser(centre):
        return bj.solve(lambda x: jnp.sum((x - centre) ** 2), np.zeros(1)).x[0]

    assert_close(transform(minimiser)(jnp.array([1.0, 2.0])), [1, 2], 1e-4)


def test_a_derivative_is_still_right(broken):
    slope = jax.grad(lambda c: bj.solve(lambda x: jnp.sum((x - c**2) ** 2), np.zeros(1)).x[0])(1.5)
    assert_close(slope, 3, 1e-4)

"""Functions that reach out of JAX, through callbacks or references."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from tests.helpers import assert_close, bowl, compilations


def outside(function, x):
    return jax.pure_callback(function, x, x, vmap_method="sequential")


def printing(x):
    jax.debug.callback(lambda value, label: None, x, label="x")
    return bowl(x)


class Simulator:
    def __init__(self):
        self.centre, self.notes = np.ones(2, np.float32), ["a", 1]

    def simulate(self, x):
        return np.asarray(x) - np.asarray(self.centre)

    def value(self, x):
        return bowl(x)

    def gradient(self, x):
        return outside(self.simulate, x)


PROBLEMS = {
    "lambda": bj.GradientOracle(lambda x, key: outside(lambda x: np.asarray(x) - 1, x)),
    "partial": bj.GradientOracle(lambda x, key: -outside(functools.partial(np.subtract, 1), x)),
    "in a loop": bj.GradientOracle(lambda x, key: jax.lax.map(lambda a: outside(lambda a: np.asarray(a) - 1, a), x)),
    "debug": printing,
    "method": Simulator(),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.quick] * (n == "debug")) for n in PROBLEMS])
def test_callbacks_compile_once_and_keep_nothing(name, either_precision):
    def objects_after(calls):
        for _ in range(calls):
            assert_close(bj.solve(PROBLEMS[name], np.zeros(2), blocks=1, tol=1e-3).x, np.ones(2), 1e-3)
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(3)
    with compilations() as compiled:
        assert objects_after(8) < before + 100
    assert not compiled


def test_a_callback_that_reaches_something_else_is_not_mistaken_for_the_last():
    def run(centre):
        calls, seen = 0, []

        def counted(x):
            nonlocal calls
            calls += 1
            return np.asarray(x) - centre

        def oracle(x, key):
            jax.debug.callback(lambda x: seen.append(x), x)
            return outside(counted, x)

        sol = bj.solve(bj.GradientOracle(oracle), [0.0], tol=1e-4)
        assert_close(sol.x, centre, 1e-3)
        assert calls > sol.steps > 0 and len(seen) > sol.steps

    for centre in (1.0, 1.0, 2.0):
        run(centre)
    for centre in (1.0, 2.0):
        oracle = bj.GradientOracle(lambda x, key, centre=centre: outside(lambda x: np.asarray(x) - centre, x))
        assert_close(bj.solve(oracle, [0.0], tol=1e-4).x, centre, 1e-3)


@pytest.mark.quick
def test_a_reference_is_read_as_it_is_now(either_precision):
    centre = jax.new_ref(jnp.ones(2))

    def loss(x):
        return jnp.sum((x - centre[...]) ** 2)

    assert_close(bj.solve(loss, np.zeros(2)).x, np.ones(2), 1e-4)
    centre[...] = jnp.full(2, 3.0)
    with compilations() as compiled:
        sol = bj.solve(loss, np.zeros(2))
    assert not compiled
    assert_close(sol.x, np.full(2, 3), 1e-4)

"""What XLA is told, and which buffers a compiled chunk reuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from badag_jax._src.host import compilation, kernel
from tests.helpers import MINIMISER, X0, A, B, assert_close, assert_identical, bowl, squares


def looping(x):
    return jax.lax.while_loop(lambda y: jnp.sum(y * y) > 1e9, lambda y: y / 2, x)


@pytest.mark.parametrize(
    ("problem", "options", "fast_compile"),
    [
        (lambda x: bowl(A @ x), {}, True),
        (bj.LogisticLSP(np.float32(A), B > 0), {}, True),
        (lambda x: bowl(np.tile(A, (1000, 1)) @ x), {}, False),
        (bj.LogisticLSP(np.tile(np.float32(A), (1000, 1)), np.tile(B > 0, 1000)), {}, False),
        (lambda x: jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=10**5)[0].sum(), {}, False),
        (bj.GradientOracle(lambda x, key: looping(x)), {}, False),
        (bowl, {"x0": np.zeros(1001)}, False),
        (bowl, {"method": bj.BAdag()}, False),
        (bowl, {"seeds": 2}, False),
    ],
    ids=["small", "built-in", "large", "large built-in", "long scan", "open loop", "wide", "many steps", "sweep"],
)
def test_only_a_run_of_few_cheap_steps_is_compiled_without_optimisations(problem, options, fast_compile, monkeypatch):
    def refuse(batched, mesh, room, fast_compile):
        raise LookupError(fast_compile)

    monkeypatch.setattr(kernel, "_compiled", refuse)
    with pytest.raises(LookupError) as caught:
        (bj.sweep if "seeds" in options else bj.solve)(problem, **{"x0": X0, "method": "auto"} | options)
    assert caught.value.args == (fast_compile,)


@pytest.mark.quick
def test_an_option_that_xla_rejects_is_left_out(monkeypatch):
    known = compilation.accepted_options()
    monkeypatch.setitem(compilation.FAST_COMPILE_OPTIONS, "xla_option_of_another_release", True)
    monkeypatch.setattr(compilation, "accepted_options", compilation.accepted_options.__wrapped__)
    assert compilation.accepted_options() == known != {}
    assert compilation.jit(jnp.negative, fast_compile=True)(2.0) == -2


@pytest.mark.xla_defaults
def test_a_chunk_of_lbfgs_holds_no_further_copy_of_its_history(monkeypatch):
    size, memory, found = 1001, 60, []

    def measure(self, run, limit, pause):
        found.append(self._advance.lower(self.model, run, limit, pause).compile().memory_analysis())
        raise LookupError

    monkeypatch.setattr(kernel.Kernel, "advance", measure)
    with pytest.raises(LookupError):
        bj.solve(bowl, np.zeros(size), method=bj.LBFGS(memory))
    history = 2 * memory * size * 8
    # One copy is as of the last test, and the other is being stepped.
    assert found[0].alias_size_in_bytes > 2 * history
    # The test for NaN is such a sum. JAX 0.7 writes its terms to memory first, and JAX 0.10 does not.
    summing = jax.jit(lambda a: jnp.sum(a - a)).lower(np.zeros((2 * memory, size))).compile().memory_analysis()
    assert found[0].temp_size_in_bytes - summing.temp_size_in_bytes < history / 2


@pytest.mark.parametrize("host", [False, True])
def test_what_the_caller_holds_is_never_reused(host):
    oracle = bj.GradientOracle(lambda x, rng, A, b: A.T @ (A @ x - b), host=True)
    problem, x0 = oracle if host else squares, jnp.asarray(X0)
    early = bj.solve(problem, x0, args=(A, B), method=bj.LBFGS(), max_steps=3)
    first, second = (bj.resume(problem, early.state, args=(A, B)) for _ in range(2))
    assert_identical(first.state, second.state)
    assert_close(first.x, MINIMISER, 1e-5)
    assert_close(x0, X0)
    assert early.steps == 3 and np.isfinite(early.x).all()

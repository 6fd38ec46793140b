"""A checkpoint goes on with what the caller has now, or refuses it."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import pallas

import badag_jax as bj
from badag_jax._src.host import watch
from badag_jax._src.host.stopwatch import Stopwatch
from badag_jax._src.storage import archive
from tests.helpers import A, B, assert_close, assert_identical, bowl, python, squares

X0 = np.zeros(8)


def test_a_subclass_that_was_defined_again(tmp_path):
    def defined(share):
        class Damped(bj.BAdag):
            def step(self, block, memory):
                move = super().step(block, memory)
                return move._replace(x=[a + share * (b - a) for a, b in zip(block.x, move.x, strict=True)])

        return Damped()

    defined(0.0)
    method, call = defined(0.5), {"tol": 0, "blocks": 1}
    defined(0.0)
    bj.solve(bowl, X0, method=method, max_steps=2, checkpoint=tmp_path / "run", **call)
    again = bj.solve(bowl, X0, method=method, max_steps=4, checkpoint=tmp_path / "run", **call)
    assert_identical(again.x, bj.solve(bowl, X0, method=method, max_steps=4, **call).x)
    assert type(defined(0.5)) is type(bj.load(tmp_path / "run").state.settings.method)


def through_a_reference(centre):
    def loss(x):
        reference = jax.new_ref(jnp.zeros_like(x))
        reference[...] = (x - centre) ** 2
        return reference[...].sum()

    return loss


def through_a_kernel(centre):
    def kernel(x, gradient):
        gradient[...] = x[...] - centre

    return bj.GradientOracle(
        lambda x, key: pallas.pallas_call(kernel, jax.ShapeDtypeStruct(x.shape, x.dtype), interpret=True)(x)
    )


@pytest.mark.parametrize("problem", [through_a_reference, through_a_kernel])
def test_an_edit_of_what_is_written_to_a_reference_is_refused(problem, tmp_path):
    call = {"tol": 0, "blocks": 1, "checkpoint": tmp_path / "run"}
    bj.solve(problem(2.0), X0, max_steps=2, **call)
    assert bj.solve(problem(2.0), X0, max_steps=4, **call).steps == 4
    with pytest.raises(ValueError, match="different `problem`"):
        bj.solve(problem(3.0), X0, max_steps=6, **call)


def test_jax_checkpoint_is_no_edit(tmp_path):
    def loss(x):
        return squares(x, A, B) + 0.3 * jnp.sum(jax.nn.softplus(x))

    call = {"tol": 0, "checkpoint": tmp_path / "run"}
    for steps, function in enumerate([loss, jax.checkpoint(loss), loss], 1):
        sol = bj.solve(function, np.zeros(11), max_steps=20 * steps, **call)
    assert_close(sol.x, bj.solve(loss, np.zeros(11), max_steps=60, tol=0).x)
    with pytest.raises(ValueError, match="different `problem`"):
        bj.solve(jax.checkpoint(lambda x: 2 * loss(x)), np.zeros(11), max_steps=80, **call)


def warming_up(warmup_steps, peak=0.1):
    return optax.adam(optax.warmup_cosine_decay_schedule(0.0, peak, warmup_steps, 100))


@pytest.mark.parametrize(
    ("method", "name", "stored", "grown"),
    [
        (bj.BAdag, "learning_rate", [1, 10], [0.1, 1, 10]),
        (optax.adam, "learning_rate", [1, 10], [0.1, 1, 10]),
        (optax.adam, "learning_rate", [1, 10], [1.0, 10.0]),
        (warming_up, "warmup_steps", [5, 20], [5, 20, 40]),
    ],
)
def test_a_grid_grows_whatever_its_new_values_are(method, name, stored, grown, tmp_path, without_x64):
    def run(values, steps, **more):
        return bj.sweep(bowl, X0, method=method, grid={name: values}, seeds=2, tol=0, max_steps=steps, **more)

    run(stored, 20, checkpoint=tmp_path / "run")
    assert_close(run(grown, 40, checkpoint=tmp_path / "run").x, run(grown, 40).x, 1e-4)
    assert_close(run(grown, 60, checkpoint=tmp_path / "run").x, run(grown, 60).x, 1e-4)


def test_a_grid_that_grows_does_not_hide_an_edit(tmp_path):
    call = {"max_steps": 20, "checkpoint": tmp_path / "run"}
    bj.sweep(bowl, X0, method=warming_up, grid={"warmup_steps": [5, 20]}, **call)
    with pytest.raises(ValueError, match="different `method`"):
        bj.sweep(
            bowl,
            X0,
            method=lambda warmup_steps: warming_up(warmup_steps, 0.10001),
            grid={"warmup_steps": [5, 20, 40]},
            **call,
        )


def test_one_slow_save_does_not_put_off_the_next(monkeypatch):
    now, durations = [0.0], iter([30, 0.01, 2, 2])
    monkeypatch.setattr(watch.time, "monotonic", lambda: now[0])

    def save(run):
        now[0] += next(durations)

    watching, waits = watch.Watch(np.inf, 1, False, save, False, Stopwatch(np.zeros(()))), []
    for _ in range(4):
        watching.save(lambda: None)
        waits.append(watching._next_save - now[0])
    assert_close(waits, [1, 1, 1, 100])


FOR_EVER = """
import sys, numpy as np, badag_jax as bj
problem = bj.Minibatches(lambda w, batch, key: ((w - batch) ** 2).mean(), np.arange(1000.0), 10)
bj.solve(problem, 0.0, max_steps=2**30, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_keeps_writing(tmp_path):
    path, seen = tmp_path / "run", {0}
    for writes in (3, 6, 9):
        process, deadline = python("-c", FOR_EVER, path), time.monotonic() + 120
        while len(seen) <= writes and time.monotonic() < deadline and process.poll() is None:
            time.sleep(0.1)
            seen |= {int(archive.read(path)[1]["steps"])} if path.exists() else set()
        process.kill()
        process.communicate()
        assert len(seen) > writes

"""Files of runs with an optax optimiser, a rule of the user's own, a grid or a metric."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from badag_jax._src.storage import archive
from tests.helpers import ROOT, X0, A, B, as_tree, assert_close, assert_identical, output_of, python, squares


def rule(shift=0):
    return bj.Rule(lambda key, step, count: (step + shift + jax.random.randint(key, (), 0, 2)) % count)


def experiment(**options):
    call = {"method": optax.adam, "grid": {"learning_rate": [0.01, 0.1], "b1": [0.5]}, "rule": rule(), "blocks": 4}
    call |= {"args": (A, B), "noise": [0, 0.3], "seeds": 2, "tol": 0, "history": lambda x: {"a/b": x["a"][0]}}
    return bj.sweep(squares, as_tree(X0), **call | options)


def arrays(runs):
    return runs.x, runs.state.memory, runs.state.schedule, runs.history, runs.metrics


@pytest.fixture
def path(tmp_path):
    experiment(max_steps=200, checkpoint=tmp_path / "run")
    return tmp_path / "run"


def test_repeating_the_call_continues_it(path):
    assert_identical(arrays(experiment(max_steps=430, checkpoint=path)), arrays(experiment(max_steps=430)))


@pytest.mark.quick
def test_the_file_of_version_4_still_opens(tmp_path):
    """`experiment(max_steps=200, checkpoint=...)` wrote it."""
    stored, whole = ROOT / "tests/fixtures/checkpoint-v4.npz", experiment(max_steps=230)
    (tmp_path / "run").write_bytes(stored.read_bytes())
    again = experiment(max_steps=230, checkpoint=tmp_path / "run")
    assert_close((again.x, again.metrics), (whole.x, whole.metrics), 1e-6)
    state = bj.load(stored, like=experiment(max_steps=0, seeds=1).state)
    assert_close(bj.resume(squares, state, args=(A, B), max_steps=30).x, whole.x, 1e-6)


@pytest.mark.slow
def test_a_killed_sweep_goes_on_as_if_it_had_run_through(tmp_path):
    command = "-m", "tests.host.killed_worker", tmp_path, "experiment"
    progress = []
    for _ in range(2):
        child = python(*command)
        try:
            for _ in range(4):
                while (line := child.stdout.readline()) != "writing\n":
                    assert line, "the sweep ended before it was killed"
        finally:
            child.kill()
            child.communicate()
        assert child.returncode == -signal.SIGKILL
        progress.append(archive.read(tmp_path / "run.npz")[1]["steps"].max())
    assert 0 < progress[0] < progress[1] < 4000
    output_of(python(*command))
    assert_identical(
        arrays(experiment(max_steps=4000, checkpoint=tmp_path / "run.npz")), arrays(experiment(max_steps=4000))
    )


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"method": optax.adamw}, "method"),
        ({"method": optax.nadam}, "method"),
        ({"method": lambda **numbers: optax.adam(**numbers, eps=1e-6)}, "method"),
        ({"method": lambda **numbers: optax.adam(**numbers, b2=0.99)}, "method"),
        ({"method": lambda learning_rate, b1: bj.BAdag(learning_rate)}, "method"),
        ({"grid": {"learning_rate": [0.01, 0.2], "b1": [0.5]}}, "grid"),
        ({"grid": {"learning_rate": [0.01, 0.1], "b2": [0.5]}}, "grid"),
        ({"rule": rule(shift=1)}, "rule"),
        ({"rule": "uniform"}, "rule"),
        ({"history": lambda x: {"a/b": x["a"][1]}}, "history"),
        ({"history": True}, "history"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_kept(path, options, name):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"with a different .*`{name}`"):
        experiment(max_steps=400, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_load_is_given_the_functions_or_asks_for_them(tmp_path):
    options = {"method": optax.adam(0.1), "rule": rule(), "blocks": 3}
    call = {"args": (A, B), "seeds": 2, "noise": 0.3, "tol": 0}
    bj.save(tmp_path / "run", bj.sweep(squares, X0, max_steps=20, **options, **call).state)
    state = bj.load(tmp_path / "run", like=bj.init(X0, **options))
    whole = bj.sweep(squares, X0, max_steps=50, **options, **call)
    assert_close(bj.resume(squares, state, args=(A, B), max_steps=30).x, whole.x)
    for like, cause in [
        (None, "a rule of your own"),
        (bj.init(X0, rule=rule(), blocks=3), "an optax optimiser, whose code it does not hold"),
        (bj.init(X0, **options | {"method": optax.rmsprop(0.1)}), "another kind of state"),
        (bj.init(X0, **options | {"blocks": np.arange(11) % 3}), "which are not those of"),
    ]:
        with pytest.raises(ValueError, match=cause):
            bj.load(tmp_path / "run", like=like)


def test_every_state_is_written_in_the_newest_format(tmp_path):
    runs = bj.sweep(squares, X0, args=(A, B), method=bj.BAdag, grid={"learning_rate": [0.5, 2]}, seeds=1, max_steps=9)
    plain = bj.solve(squares, X0, args=(A, B), max_steps=9, history=jnp.sum)
    for state in (runs.state, plain.state):
        bj.save(tmp_path / "run", state)
        assert archive.read(tmp_path / "run")[0]["version"] == 6
        assert_identical(bj.load(tmp_path / "run"), state)

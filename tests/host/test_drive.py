"""What the host does for a run, over all three kinds: compiled chunks, a host oracle, and the Newton check."""

import signal

import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from badag_jax._src.host import chunks, oracle_loop
from badag_jax._src.newton import on_host
from tests.helpers import X0, A, B, assert_close, assert_identical, output_of, python


def objective(x):
    return jnp.sum(jnp.log(jnp.cosh(A @ x - B)))


def gradient(x):
    return A.T @ np.tanh(A @ x - B)


KINDS = {
    "chunks": (chunks.Chunks, objective, {"noise": 0.3, "tol": 0, "max_steps": 90}),
    "oracle": (oracle_loop._HostRun, bj.GradientOracle(lambda x, rng: gradient(x), host=True), {"max_steps": 90}),
    "newton": (on_host.Checks, objective, {"method": bj.LBFGS()}),
}
pytestmark = [
    pytest.mark.parametrize("kind", KINDS),
    pytest.mark.parametrize("many", [False, True], ids=["one", "sweep"]),
]


def run(kind, many, **options):
    _, problem, own = KINDS[kind]
    more = {"seeds": 3, "batch_size": 2} if many else {}
    return (bj.sweep if many else bj.solve)(problem, X0, **own | more | options)


def in_short_advances(kind, patch, event=lambda watch: None, at=3):
    """Seven steps each. The `event` comes with advance number `at`, or with the first round of a check."""
    batch, count = KINDS[kind][0], iter(range(1, 10**6))
    advance = batch.advance

    def short(self, watch):
        watch.chunk = 7
        if next(count) == (1 if kind == "newton" else at):
            event(watch)
        return advance(self, watch)

    patch(batch, "advance", short)


def assert_cut_short_and_resumable(kind, many, stopped, status):
    whole = run(kind, many)
    assert (stopped.status == status).all() and stopped.steps.max() > 0 and (stopped.steps < whole.steps).all()
    assert "resume" in repr(stopped)
    first = (0,) * stopped.steps.ndim
    left = 90 - int(stopped.steps[first]) if kind != "newton" else 1000
    assert_close(bj.resume(KINDS[kind][1], stopped.state, max_steps=left).x[first], whole.x[first], 1e-7)


def test_the_time_limit(kind, many, monkeypatch):
    with monkeypatch.context() as patch:
        in_short_advances(kind, patch.setattr, lambda watch: setattr(watch, "_deadline", 0))
        stopped = run(kind, many, time_limit=1e6)
    assert_cut_short_and_resumable(kind, many, stopped, bj.Status.TIME_LIMIT)


def test_ctrl_c(kind, many, monkeypatch, ctrl_c):
    with monkeypatch.context() as patch, pytest.raises(bj.Interrupted) as caught:
        in_short_advances(kind, patch.setattr, lambda watch: signal.raise_signal(signal.SIGINT))
        run(kind, many)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_cut_short_and_resumable(kind, many, caught.value.solution, bj.Status.INTERRUPTED)


def test_pauses_and_the_bar_do_not_change_a_bit(kind, many, monkeypatch, capsys):
    whole = run(kind, many)
    in_short_advances(kind, monkeypatch.setattr)
    assert_identical(run(kind, many, progress=True), whole)
    bar = capsys.readouterr().err
    assert f"{int(whole.steps.mean())}/" in bar and f"optimality {whole.optimality.max():.2e}" in bar
    assert ("3/3 runs finished" in bar) == many


def test_the_history(kind, many, monkeypatch):
    in_short_advances(kind, monkeypatch.setattr)
    sol = run(kind, many, history=lambda x: {"first": x[0]})
    last = (-1,) * sol.steps.ndim
    steps = sol.history.step[last].tolist()
    assert steps[:2] == [0, 20] and steps == sorted(set(steps)) and steps[-1] == sol.steps[last]
    expected = [np.linalg.norm(gradient(x)) for x in (X0, np.asarray(sol.x[last]))]
    assert_close(sol.history.optimality[last][np.array([0, -1])], expected)
    assert_close(sol.metrics["first"][last][np.array([0, -1])], [X0[0], sol.x[last][0]])


KILLED = """
import os, sys, jax, tests.speed
jax.config.update("jax_enable_x64", True)
from tests.host.test_drive import *
from badag_jax._src.host import watch
watch.SAVE_SECONDS, watch.SAVE_SHARE = 0, 1e9
in_short_advances(sys.argv[1], setattr, lambda watch: os._exit(0), at=5)
run(sys.argv[1], sys.argv[2] == "True", checkpoint=sys.argv[3], history=True)
sys.exit("It was not killed.")
"""


@pytest.mark.slow
def test_a_kill_and_a_repeated_call(kind, many, tmp_path):
    output_of(python("-c", KILLED, kind, many, tmp_path / "run"))
    assert bj.load(tmp_path / "run").steps.max() > 0
    again, whole = run(kind, many, checkpoint=tmp_path / "run", history=True), run(kind, many, history=True)
    assert_identical((again.steps, again.status, again.history.step), (whole.steps, whole.status, whole.history.step))
    assert_close(again.x, whole.x)

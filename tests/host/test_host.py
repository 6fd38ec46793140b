import gc
import threading

import jax
import numpy as np
import pytest

import badag_jax as bj
from badag_jax._src.host import watch
from badag_jax._src.utils import capacity
from tests.helpers import LABELS, X0, A, assert_close, bowl, pick

PROBLEM = bj.LogisticLSP(A, LABELS, lam=0)
ENDLESS = {"tol": 0, "max_steps": 2 * 10**9, "noise": 0.3}
DRIVERS = {"solve": bj.solve, "sweep": lambda *args, **options: bj.sweep(*args, seeds=4, batch_size=2, **options)}


def assert_resumable(stopped, status):
    assert (stopped.status == status).all()
    run = pick(stopped, *[-1] * stopped.steps.ndim)
    assert_close(run.optimality, np.linalg.norm(PROBLEM.gradient(run.x)))
    options = ENDLESS | {"key": 3 if stopped.steps.ndim else 0, "max_steps": int(run.steps) + 50}
    resumed = pick(bj.resume(PROBLEM, stopped.state, max_steps=50), *[-1] * stopped.steps.ndim)
    assert_close(resumed.x, bj.solve(PROBLEM, X0, **options).x, 1e-7)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_time_limit_ends_an_endless_run(driver):
    stopped = DRIVERS[driver](PROBLEM, X0, time_limit=0.3, check_every=10**9, **ENDLESS)
    assert_resumable(stopped, bj.Status.TIME_LIMIT)
    assert "TIME_LIMIT" in repr(stopped) and "resume" in repr(stopped)


def test_chunks_are_sized_to_the_time_left(monkeypatch):
    monkeypatch.setattr(watch.time, "monotonic", lambda: 100.0)
    for deadline, steps in [(np.inf, 20_000), (100.0625, 6200)]:
        clock = watch.Watch(deadline, 1, False, None, False, None)
        clock.after_chunk(100_000, 1.0)
        assert clock.next_pause(0, 200) == steps


def test_solve_works_outside_the_main_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(bj.solve(PROBLEM, X0, max_steps=5).steps))
    thread.start()
    thread.join()
    assert results == [5]


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.parametrize("option", [{"progress": True}, {"time_limit": 0}, {"checkpoint": "never-written.npz"}])
@pytest.mark.quick
def test_host_options_are_refused_under_a_transformation(transform, option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` needs the host"):
        transform(lambda scale: bj.solve(lambda x: scale * bowl(x), X0, **option))(np.ones(2))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"seeds": 1000, "history": True, "max_steps": 10**9, "check_every": 1}, "raise `check_every`"),
        ({"seeds": 2 * 10**9, "batch_size": 10}, "fewer `seeds`"),
        ({"seeds": 10**9}, "smaller `batch_size`"),
    ],
)
def test_a_request_that_cannot_fit_is_refused(options, remedy):
    with pytest.raises(ValueError, match=rf"needs about [\d,.]+ GiB.*{remedy}"):
        bj.sweep(PROBLEM, X0, **options)


def test_a_single_huge_history_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "available_bytes", lambda: 2**33)
    with pytest.raises(ValueError, match="1 run.*history"):
        bj.solve(PROBLEM, X0, history=True, max_steps=10**9, check_every=1)


def test_repeated_solves_keep_no_arrays():
    def arrays_after(calls):
        for key in range(calls):
            bj.solve(bj.LogisticLSP(A + key, LABELS, lam=0), X0, key=key, max_steps=20)
        gc.collect()
        return len(jax.live_arrays())

    assert arrays_after(3) >= arrays_after(1000)

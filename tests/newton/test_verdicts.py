"""Points at which a small gradient and short steps prove nothing, and what the check costs."""

import itertools
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from badag_jax._src.host import chunks
from badag_jax._src.newton import on_host
from tests.helpers import X0, A, B, assert_close, compilations, pick, squares

CONVERGED = bj.Status.CONVERGED
in_float32 = pytest.mark.usefixtures("without_x64")
NAMES = ["BAdag", "Adam", "Accelerated", "LBFGS"]
YEARS = np.arange(1980.0, 2021)
WARMING = 14 + 0.02 * (YEARS - 2000)


def line(p):
    return jnp.mean((p[0] + p[1] * YEARS - WARMING) ** 2)


def with_intercept(p, X, y):
    return jnp.mean((p[0] + X @ p[1:] - y) ** 2)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        pytest.param(line, bj.BAdag(), marks=[pytest.mark.everyday, pytest.mark.quick]),
        (line, optax.adam(0.1)),
        (line, bj.Accelerated()),
        (bj.LeastSquares(np.float32(np.c_[YEARS**0, YEARS]), np.float32(WARMING)), bj.BAdag()),
    ],
    ids=["BAdag", "Adam", "Accelerated", "built-in"],
)
@in_float32
def test_a_line_through_years_has_its_slope_or_advice_that_leads_there(problem, method):
    for x0 in ([0.0, 0.0], [14.0, 0.0]):
        sol = bj.solve(problem, x0, method=method)
        assert sol.status != CONVERGED and ('method="auto"' in repr(sol) or "bj.LBFGS()" in repr(sol))
        for start in (x0, sol.x):
            advised = bj.solve(problem, start, method="auto")
            assert advised.status == CONVERGED
            assert_close(advised.x[1] / 0.02, 1, 1e-3)


@in_float32
def test_a_large_intercept_does_not_hide_the_weights():
    for rng in map(np.random.default_rng, range(10)):
        X, w = rng.normal(0.5, 1, (200, 6)), rng.standard_normal(6)
        y = 2e4 + X @ w
        sol = bj.solve(with_intercept, np.r_[y.mean(), 0 * w], args=(X, y))
        assert sol.status == CONVERGED and sol.steps <= 300
        assert_close(sol.x[1:], w, 5e-3)


@pytest.mark.parametrize("method", [bj.BAdag(), optax.adam(0.1), bj.Accelerated(), "auto"], ids=NAMES)
def test_a_shift_of_the_origin_does_not_loosen_the_stop(method):
    def ranges(x, beacons, measured, weights):
        return jnp.sum(weights * (jnp.linalg.norm(beacons - x, axis=1) - measured) ** 2)

    offsets = np.random.default_rng(0).uniform(-20, 20, (8, 2))
    for place, first_weight in itertools.product([[0, 0], [5e5, 5.4e6], [5e8, 5e9]], [1, 1e7]):
        args = place + offsets, np.linalg.norm(offsets, axis=1), np.r_[first_weight, np.ones(7)]
        sol = bj.solve(ranges, np.add(place, 2.1), args=args, method=method)
        assert np.abs(sol.x - np.array(place)).max() < 0.01 if sol.status == CONVERGED else first_weight > 1
        assert first_weight > 1 or "not determined" not in repr(sol)


@pytest.mark.parametrize("method", [bj.BAdag(), optax.adam(0.1), bj.Accelerated(), bj.LBFGS()], ids=NAMES)
@in_float32
def test_a_saturated_coordinate_is_not_determined(method):
    sol = bj.solve(lambda x: jnp.sum((jax.nn.sigmoid(x) - np.array([0.2, 0.7, 0.5])) ** 2), [17, 0, 1], method=method)
    assert sol.value > 0.6 and "x is not determined" in repr(sol)


@in_float32
def test_a_saddle_is_no_minimum_for_a_method_that_cannot_leave_it():
    sol = bj.solve(lambda x: jnp.sum((jnp.outer(x[:30], x[30:]) - A) ** 2), np.zeros(41), max_steps=100)
    assert sol.status == bj.Status.MAX_STEPS and "saddle" in repr(sol)


@pytest.mark.parametrize("scale", [1.0, 1e-9])
@pytest.mark.parametrize(
    "limit", [{"max_steps": 2}, {"max_steps": 2, "tol": 0}, {"max_steps": 2, "rtol": 1e-3}], ids=str
)
@in_float32
def test_a_value_that_has_risen_is_told_with_its_cause(limit, scale):
    def run(rate):
        return repr(bj.solve(lambda x: scale * jnp.sum(x**2), [0.01, 0.01], method=optax.sgd(rate / scale), **limit))

    assert f"above the {2e-4 * scale:.6g} at the start" in run(3.0) and "learning rate is too high" in run(3.0)
    assert "above" not in run(0.1)
    assert "learning rate is too high" in repr(bj.solve(lambda x: jnp.sum(x**2), [0.01, 0.01], **limit))


@pytest.mark.parametrize("columns", [70, 300])
@pytest.mark.xla_defaults
@in_float32
def test_auto_fits_columns_whose_means_are_far_from_zero(columns):
    for rng in map(np.random.default_rng, range(3)):
        X = np.float32(rng.standard_normal((1500, columns)) + rng.uniform(5, 200, columns))
        signal = X @ rng.standard_normal(columns)
        sol = bj.solve(with_intercept, np.zeros(columns + 1), args=(X, 1000 + signal), method="auto")
        assert sol.status == CONVERGED and "not determined" not in repr(sol)
        assert np.std(X @ np.float64(sol.x[1:]) - signal) < 1e-3 * np.std(signal)


@pytest.mark.parametrize("cause", ["time", "ctrl-c"])
def test_no_check_is_begun_once_the_call_is_to_stop(cause, monkeypatch, ctrl_c):
    advance = chunks.Chunks.advance

    def stop_at_the_end(self, watch):
        steps = advance(self, watch)
        if not self.going:
            signal.raise_signal(signal.SIGINT) if cause == "ctrl-c" else setattr(watch, "_deadline", 0)
        return steps

    with monkeypatch.context() as patch:
        patch.setattr(chunks.Chunks, "advance", stop_at_the_end)
        patch.setattr(on_host.Checks, "advance", lambda *_: pytest.fail("A check was begun."))
        try:
            runs = bj.sweep(squares, X0, args=(A, B), method="auto", seeds=2, time_limit=1e6)
        except bj.Interrupted as stopped:
            runs = stopped.solution
    assert (runs.status == (bj.Status.TIME_LIMIT if cause == "time" else bj.Status.INTERRUPTED)).all()
    assert (bj.resume(squares, runs.state, args=(A, B)).status == CONVERGED).all()


def test_the_check_is_compiled_only_when_a_run_proposes():
    def quartic(x):
        return jnp.sum((A @ x - B) ** 4 + (A @ x - B) ** 2)

    def names(max_steps):
        with compilations() as compiled:
            sol = bj.solve(quartic, X0, max_steps=max_steps)
        return sol.status, " ".join(entry["fun_name"] for entry in compiled)

    (early, first), (late, second) = names(100), names(10_000)
    assert early == bj.Status.MAX_STEPS and "advance" in first and "_samples" not in first
    assert late == CONVERGED and "advance" not in second and "_samples" in second


@pytest.mark.parametrize("method", [bj.BAdag(), optax.adam(0.01)], ids=["BAdag", "Adam"])
@in_float32
def test_refused_proposals_leave_the_iterates_alone_and_cost_little(method):
    calls = []

    def counted(p):
        jax.debug.callback(lambda: calls.append(1))
        return line(p)

    def run(**options):
        calls.clear()
        sol = bj.solve(counted, [14.0, 0.0], method=method, history=True, **options)
        jax.effects_barrier()
        return sol, len(calls)

    (checked, more), (plain, fewer) = run(), run(tol=1e-30)
    np.testing.assert_array_equal(checked.x, plain.x)
    np.testing.assert_array_equal(checked.history.step, plain.history.step)
    assert fewer < more < 1.05 * fewer


@in_float32
def test_the_runs_of_a_sweep_are_judged_as_they_are_alone():
    """The slowest rates propose early and are refused, and then catch up with the others."""
    rng = np.random.default_rng(0)
    X = rng.normal(0.5, 1, (200, 6))
    call = {"x0": np.r_[2e4, np.zeros(6)], "args": (X, 2e4 + X @ rng.standard_normal(6)), "max_steps": 1500}
    rates, levels = [1e-9, 1e-3, 0.03, 0.3], [0.0, 0.2]

    def sweep(x0):
        grid = {"learning_rate": rates}
        return bj.sweep(
            with_intercept, **call | {"x0": x0}, method=optax.sgd, grid=grid, noise=levels, seeds=1, history=True
        )

    for runs in (sweep(call["x0"]), jax.jit(sweep)(call["x0"])):
        assert {*np.ravel(runs.status).tolist()} == {CONVERGED, bj.Status.MAX_STEPS}
        for cell, level in np.ndindex(4, 2):
            alone = bj.solve(with_intercept, **call, method=optax.sgd(rates[cell]), noise=levels[level])
            run = pick(runs, cell, level, 0)
            assert run.status == alone.status
            assert_close(run.x[1:], alone.x[1:], 5e-3)
            np.testing.assert_array_equal(run.history.step[run.history.step >= 0], np.arange(0, run.steps + 1, 20))

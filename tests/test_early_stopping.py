"""`EarlyStopping` against a loop by hand, and a checkpoint as the result."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from badag_jax import experiments as ex
from badag_jax._src.host import chunks, watch
from tests.helpers import A, B, assert_close, assert_identical, bowl, compilations, pick, squares

_rng = np.random.default_rng(1)
X = _rng.standard_normal((80, 20))
Y = X[:, :3].sum(1) + 2 * _rng.standard_normal(80)
RATES, EVERY, STEPS = [0.002, 0.01, 0.03], 4, 160


def loss(w, mean, batch, key):
    """Every batch is all the rows, so that a loop by hand needs no shuffle."""
    return jnp.mean((X[:25] @ w - Y[:25]) ** 2), 0.9 * mean + 0.1 * w.sum()


def metrics(w, mean):
    error = jnp.mean((X[25:] @ w - Y[25:]) ** 2)
    return {"error": error, "score": -jnp.round(error, 1), "mean": mean}


def start(key):
    return 0.3 * jax.random.normal(key, (20,))


PROBLEM = bj.Minibatches(loss, np.zeros(EVERY), 1, model_state=0.0)


def by_hand(rate, seed, by, sign, patience):
    w, mean, best, waited = np.asarray(start(jax.random.key(seed))), 0.0, None, 0
    for step in range(STEPS + 1):
        if step % EVERY == 0:
            score = sign * float(metrics(w, mean)[by])
            best, waited = ((score, step, w, mean), 0) if best is None or score < best[0] else (best, waited + 1)
            if waited == patience:
                break
        w, mean = w - rate * 2 * X[:25].T @ (X[:25] @ w - Y[:25]) / 25, 0.9 * mean + 0.1 * w.sum()
    return step, *best[1:]


def run(stopping, **more):
    call = {"grid": {"learning_rate": RATES}, "seeds": 2, "max_steps": STEPS, "history": metrics}
    return bj.sweep(PROBLEM, start, method=optax.sgd, early_stopping=stopping, **call | more)


def assert_as_by_hand(runs, stopping):
    for cell, seed in np.ndindex(3, 2):
        one = pick(runs, cell, 0, seed)
        expected = by_hand(RATES[cell], seed, stopping.by, -1 if stopping.maximize else 1, stopping.patience)
        assert_close((one.steps, one.table()["kept_step"], one.x, one.model_state), expected)
        assert (one.status == bj.Status.EARLY_STOPPED) == (
            expected[0] - expected[1] == EVERY * (stopping.patience or -1)
        )
        assert_close(one.table()["error"], metrics(one.x, 0)["error"])


PATIENT = bj.EarlyStopping("error", False, 3)


@pytest.mark.parametrize("stopping", [PATIENT, bj.EarlyStopping("score", True, 2), bj.EarlyStopping("error", False)])
def test_each_run_keeps_and_stops_as_a_loop_by_hand(stopping):
    runs = run(stopping)
    assert_as_by_hand(runs, stopping)
    assert len(np.unique(runs.table()["kept_step"])) > 2 and "kept step" in repr(runs) + repr(runs.best("error", False))
    errors = runs.table()["error"].reshape(3, 2)
    assert_close(runs.tuned("error", False).table()["error"], errors[errors.mean(1).argmin()])


def test_under_jit():
    assert_as_by_hand(jax.jit(lambda: run(PATIENT))(), PATIENT)


@pytest.mark.parametrize("crash", [True, False], ids=["killed", "out of time"])
def test_a_run_that_was_cut_short_goes_on_as_an_unbroken_one(crash, tmp_path, monkeypatch):
    advance, count = chunks.Chunks.advance, iter(range(100))

    def short(self, watching):
        watching.chunk = 7
        if next(count) == 2:
            if crash:
                raise MemoryError
            watching._deadline = 0
        return advance(self, watching)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(chunks.Chunks, "advance", short)
        patch.setattr(watch, "SAVE_SECONDS", 0)
        patch.setattr(watch, "SAVE_SHARE", 1e9)
        stopped = run(PATIENT, checkpoint=tmp_path / "run", time_limit=1e6)
        raise MemoryError
    so_far = bj.load(tmp_path / "run")
    assert (so_far.status == (bj.Status.INTERRUPTED if crash else bj.Status.TIME_LIMIT)).any()
    assert so_far.history.step.max() == so_far.steps.max() > 0
    assert_as_by_hand(run(PATIENT, checkpoint=tmp_path / "run"), PATIENT)
    if not crash:
        assert_as_by_hand(bj.resume(PROBLEM, stopped, history=metrics, max_steps=STEPS - 21), PATIENT)


def test_growth_saving_and_a_longer_patience(tmp_path):
    run(PATIENT, grid={"learning_rate": RATES[1:]}, seeds=1, checkpoint=tmp_path / "run")
    runs = run(PATIENT, checkpoint=tmp_path / "run")
    assert_as_by_hand(runs, PATIENT)
    with pytest.raises(ValueError, match="different `early_stopping`"):
        run(bj.EarlyStopping("error", False, 4), checkpoint=tmp_path / "run")
    bj.save(tmp_path / "saved", runs)
    assert_as_by_hand(bj.load(tmp_path / "saved"), PATIENT)
    stored = bj.load(tmp_path / "saved", like=runs).best("error", False)
    assert bj.resume(PROBLEM, stored, history=metrics).steps == stored.steps
    longer = bj.resume(PROBLEM, stored, history=metrics, early_stopping=bj.EarlyStopping("error", False, 5))
    assert longer.steps == stored.steps + 2 * EVERY
    assert_identical(longer.x, stored.x)
    with pytest.raises(ValueError, match="Pass the metric as `history`, or"):
        bj.resume(PROBLEM, stored)
    assert_identical(bj.resume(PROBLEM, stored, early_stopping=False, max_steps=0).x, stored.state.x)


@pytest.mark.parametrize("method", [bj.BAdag(3.0), bj.Accelerated(), bj.LBFGS(), bj.Stochastic()], ids=repr)
def test_any_method_keeps_the_best_entry_of_its_history(method):
    oracle = bj.GradientOracle(lambda x, rng: A.T @ (A @ x - B), host=True)
    for problem in (bj.LeastSquares(A, B), oracle):
        call = {"method": method, "check_every": 2, "max_steps": 60}
        stopping = bj.EarlyStopping("metric", maximize=False)
        sol = bj.solve(problem, np.ones(11), history=lambda x: abs(x[0] - 0.5), early_stopping=stopping, **call)
        place = np.nanargmin(sol.metrics["metric"])
        assert sol.table()["kept_step"] == sol.history.step[place]
        assert_close(abs(sol.x[0] - 0.5), sol.metrics["metric"][place])


def test_the_value_needs_no_history_and_works_under_vmap():
    def solve(b, **more):
        return bj.solve(bj.LeastSquares(A, b), np.zeros(11), noise=3.0, max_steps=300, tol=0, **more)

    kept = jax.vmap(lambda b: solve(b, early_stopping=bj.EarlyStopping()))(np.stack([B, 2 * B]))
    assert_close(kept.value[1], solve(2 * B, history=True).history.value.min())
    assert_close(kept.value[1], squares(kept.x[1], A, 2 * B))


def test_a_run_that_dies_keeps_its_best_and_nan_is_never_best():
    def distance(x):
        return jnp.where(x[0] == 0, jnp.nan, abs(x[0] + 1.25))

    call = {"history": distance, "check_every": 1, "early_stopping": bj.EarlyStopping("metric", False)}
    sol = bj.solve(bowl, [0.0], method=optax.sgd(2.5), **call)
    assert sol.status == bj.Status.NOT_FINITE and sol.x == -1.25 and "kept step 2" in repr(sol)
    assert ex.summary(sol)["died"] == 1 and ex.summary(sol)["metric"] == 0


def test_what_is_refused():
    for arguments, message in ((("error",), "`maximize`"), (("value", None, 0), "`patience`"), ((3,), "`by`")):
        with pytest.raises((TypeError, ValueError), match=message):
            bj.EarlyStopping(*arguments)
    with pytest.raises(ValueError, match="by 'eror', but this call has only"):
        run(bj.EarlyStopping("eror", False))
    with pytest.raises(ValueError, match="by 'value'"):
        bj.solve(bj.GradientOracle(lambda x, key: x), 1.0, early_stopping=bj.EarlyStopping())
    with pytest.raises(TypeError, match="`early_stopping` must be"):
        bj.solve(bowl, 1.0, early_stopping=5)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda c: bj.solve(lambda x: (x - c) ** 2, 1.0, early_stopping=bj.EarlyStopping()).x)(2.0)


@pytest.mark.parametrize("kind", ["network", "checked", "average"])
def test_a_checkpoint_is_the_result_and_repeating_its_call_compiles_no_loop(kind, tmp_path):
    def call():
        if kind == "network":
            return run(PATIENT, checkpoint=tmp_path / "run")
        more = {"average": True, "max_steps": 30} if kind == "average" else {}
        return bj.solve(bj.LeastSquares(A, B), np.zeros(11), history=True, checkpoint=tmp_path / "run", **more)

    first = call()
    jax.clear_caches()
    with compilations() as compiled:
        again, loaded = call(), bj.load(tmp_path / "run")
    assert not any("advance" in str(entry) or "_samples" in str(entry) for entry in compiled)
    for other in (again, loaded):
        assert_identical(*((sol.x, sol.value, sol.status, sol.history, sol.metrics) for sol in (other, first)))
        assert repr(other) == repr(first)
        assert_close(other.table()["seconds"], first.table()["seconds"])


def test_seconds_leave_out_the_metric_of_a_host_oracle(monkeypatch):
    now = [0.0]

    def tick(seconds, result):
        now[0] += seconds
        return result

    def metric(x):
        return jax.pure_callback(lambda: tick(100, np.zeros(())), jax.ShapeDtypeStruct((), float))

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    oracle = bj.GradientOracle(lambda x, rng: tick(1, x - 9), host=True)
    sol = bj.solve(oracle, [0.0], history=metric, check_every=2, max_steps=40, tol=0)
    assert 39 <= sol.table()["seconds"] <= 43


def test_seconds_leave_out_the_tests_of_the_compiled_loop(monkeypatch):
    """On this clock a step takes a second, and a test that records a metric takes 100."""
    now, advance = [0.0], chunks.Kernel.advance

    def ticking(self, run, limit, pause):
        clock = int(run.steps + run.done)
        run, clocks = advance(self, run, limit, pause)
        now[0] += int(clocks) - clock + 100 * int(run.log.length) + 0.5
        return run, clocks

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(chunks.Kernel, "advance", ticking)
    call = {"history": lambda x: x[0], "check_every": 5, "max_steps": 600, "tol": 0}
    sol = bj.solve(bowl, [0.0], **call)
    assert 0.8 < sol.table()["seconds"] / 600 < 1.25


def test_a_figure_against_epochs_and_a_table_without_empty_columns():
    runs = run(bj.EarlyStopping("error", False))
    axes = ex.plot_convergence({"a": runs.tuned(), "b": runs.tuned()}, quantity="error", against="epochs").axes[0]
    assert axes.lines[0].get_xdata().tolist() == list(range(STEPS // EVERY + 1))
    assert axes.lines[0].get_linestyle() != axes.lines[1].get_linestyle()
    table = ex.summary(runs)
    assert repr(table).split()[:6] == ["learning_rate", "runs", "steps", "kept_step", "seconds", "value"]
    assert {"noise", "died", "converged"} < set(table)
    sol = bj.solve(bowl, [0.0], history=lambda x: jnp.where(x[0] == 0, 0.1, 0.9 + x[0] / 100), method=optax.sgd(0.01))
    assert ex.plot_convergence(sol, quantity="metric").axes[0].get_ylim()[0] > 0.89
    with pytest.raises(ValueError, match="no epochs"):
        ex.plot_convergence(sol, against="epochs")

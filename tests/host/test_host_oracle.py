"""Gradients from outside JAX."""

import gc
import random
import re
import signal
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import badag_jax as bj
from badag_jax.penalties import L1
from benchmarks.problems.conductivity import Conductivity
from tests.helpers import (
    MINIMISER,
    X0,
    A,
    B,
    assert_close,
    assert_identical,
    bowl,
    compilations,
    pick,
)


class Counted:
    """The gradient of least squares, on all rows or on `batch` of them. It keeps each point, and a random number."""

    def __init__(self, batch=None, at_call=None):
        self.points, self.draws, self.batch, self.at_call = [], [], batch, at_call or {}

    def __call__(self, x, rng):
        self.at_call.get(len(self.points), lambda: None)()
        rows = slice(None) if self.batch is None else rng.choice(30, self.batch)
        self.points.append(x.tobytes())
        self.draws.append(self.batch and rng.random())
        return A[rows].T @ (A[rows] @ x - B[rows])


def host(function):
    return bj.GradientOracle(function, host=True)


METHODS = {
    "BAdag": {"rule": "shuffled", "bounds": (-0.2, 1), "noise": 0.2},
    "AutoBAdag": {"method": bj.AutoBAdag(), "rule": "gauss_southwell", "average": True},
    "Accelerated": {"method": bj.Accelerated(), "blocks": 3, "penalty": L1(0.5)},
    "LBFGS": {"method": bj.LBFGS(), "bounds": (-0.2, 1), "rtol": 1e-8},
    "Stochastic": {"method": bj.Stochastic(), "blocks": 2},
}


@pytest.mark.parametrize("name", METHODS)
def test_the_same_iterates_as_in_jax(name):
    options = {"history": True, "max_steps": 110, **METHODS[name]}
    ours = bj.solve(host(Counted()), X0, **options)
    traced = bj.solve(bj.GradientOracle(lambda x, key: A.T @ (A @ x - B)), X0, **options)
    assert (ours.status, ours.steps) == (traced.status, traced.steps)
    assert_close((ours.x, ours.state.x, ours.history[:2]), (traced.x, traced.state.x, traced.history[:2]), 1e-6)


@pytest.mark.parametrize(
    ("options", "spare"), [({}, 1), ({"method": bj.LBFGS(), "rtol": 1e-4}, 0)], ids=["BAdag", "LBFGS"]
)
def test_no_call_is_wasted(options, spare, either_precision):
    oracle = Counted()
    sol = bj.solve(host(oracle), X0, max_steps=100, **options)
    assert len(set(oracle.points)) == sol.steps + spare
    # Before it converges, a run repeats one call to see that the oracle is not random.
    assert len(oracle.points) == sol.steps + spare + (sol.status == bj.Status.CONVERGED)


def test_a_method_with_an_answer_of_its_own_pays_only_for_tests_that_are_wanted():
    for tol, tests in ((0, 1), (1e-30, 3)):
        oracle = Counted()
        bj.solve(host(oracle), X0, average=True, tol=tol, max_steps=60)
        assert len(oracle.points) == 60 + tests


def test_steps_after_the_rounding_floor_are_free():
    short, long = Counted(), Counted()
    for oracle, steps in ((short, 500), (long, 1000)):
        assert bj.solve(host(oracle), X0, method=bj.LBFGS(), tol=0, max_steps=steps).steps == steps
    assert len(short.points) == len(long.points) < 500


def test_a_sweep_pays_for_each_runs_own_steps():
    oracle, options = Counted(), {"tol": 0.1, "noise": [0, 0.4], "history": True}
    runs = bj.sweep(host(oracle), X0, seeds=2, **options)
    assert len(oracle.points) == runs.steps.sum() + 4 + 1 and len(np.unique(runs.steps)) > 1
    alone = bj.solve(host(Counted()), X0, key=1, **options | {"noise": 0.4})
    assert_close((pick(runs, 1, 1).x, runs.history.step[1, 1].max()), (alone.x, alone.steps))
    assert (bj.resume(host(oracle), runs.state, tol=1e-6).status == bj.Status.CONVERGED).all()


def test_the_key_decides_the_run_and_a_probe_shares_its_generator():
    oracles = [Counted(8) for _ in range(3)]
    runs = [
        bj.solve(host(o), X0, method="auto", key=key, max_steps=900) for o, key in zip(oracles, (1, 1, 2), strict=True)
    ]
    assert_identical(runs[0], runs[1])
    assert "Stochastic" in repr(runs[0]) and len(oracles[0].points) == 901 and (runs[0].x != runs[2].x).all()
    assert 0.4 < len(set(oracles[0].draws)) / 900 < 0.6
    assert_close(runs[0].x, MINIMISER, 0.06)


def test_auto_finds_out_whether_an_oracle_is_noisy():
    oracle, instrument = Counted(), np.random.default_rng(0)
    sol = bj.solve(host(oracle), X0, method="auto")
    assert "LBFGS" in repr(sol) and len(oracle.points) == sol.steps + 1
    for noisy in (lambda x, rng: x - 1 + instrument.normal(size=2), lambda x, rng: x * rng.uniform(0, 2) - 1):
        assert "Stochastic" in repr(bj.solve(host(noisy), np.zeros(2), method="auto", max_steps=0))


def test_an_inverse_problem_with_a_sparse_adjoint():
    problem = Conductivity(8)
    sol = bj.solve(
        host(lambda x, rng, p: p.evaluate(x)[1]), problem.x0, args=(problem,), method="auto", bounds=problem.bounds
    )
    box, settings = optimize.Bounds(*problem.bounds), {"ftol": 0, "gtol": 1e-12}
    expected = optimize.minimize(problem.evaluate, problem.x0, jac=True, bounds=box, options=settings)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, expected.x, 1e-3)


@pytest.mark.quick
@pytest.mark.everyday
def test_what_the_function_gets_and_may_return(without_x64):
    given, buffer = {"frame": object()}, np.zeros(2)

    def gradient(x, rng, extra):
        assert extra is given and isinstance(rng, np.random.Generator) and type(x["a"]) is np.ndarray
        buffer[:], result = x["a"] - 1, buffer.view()
        x["a"][:], result.flags.writeable = np.nan, False
        return {"a": result, "b": (x["b"] - 1).tolist(), "c": float(x["c"] - 1)}

    sol = bj.solve(host(gradient), {"a": np.zeros(2), "b": np.zeros((2, 2)), "c": 0.0}, args=(given,), method="auto")
    assert_close(sol.x, np.ones(7), 1e-5)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.zeros(3), r"shape \(3,\) where \(2,\)"),
        ((0.0, np.zeros(2)), r"PyTreeDef\(\*\), not PyTreeDef\(\(\*, \*\)\).*fun\(\*args\)\[1\]"),
    ],
)
def test_a_wrong_result_is_named(result, message):
    with pytest.raises(ValueError, match=message):
        bj.solve(host(lambda x, rng: result), np.zeros(2))


def test_a_result_that_is_not_finite_ends_the_run_at_once():
    calls = []
    sol = bj.solve(host(lambda x, rng: calls.append(x) or (x - 5 if len(calls) < 25 else np.nan * x)), np.zeros(2))
    assert (sol.status, sol.steps, len(calls)) == (bj.Status.NOT_FINITE, 20, 25) and np.isfinite(sol.x).all()


def test_where_it_cannot_work_it_is_refused():
    oracle = host(Counted())
    for transform in (jax.jit, jax.vmap, jax.grad):
        with pytest.raises(TypeError, match="`host=True`, so Python calls it"):
            transform(lambda x: bj.solve(oracle, x).x.sum())(X0)
    with pytest.raises(TypeError, match="needs function values"):
        bj.solve(oracle, X0, method=bj.LineSearch())
    with pytest.raises(ValueError, match="`bounds`"):
        bj.solve(oracle, X0, method="auto", bounds=(1, 0))
    assert not oracle.grad_fn.points


def test_the_users_exception_arrives_and_nothing_is_lost(tmp_path):
    def fail():
        raise ZeroDivisionError("the mesh collapsed")

    options, again = {"method": "auto", "max_steps": 60}, Counted(8)
    with pytest.raises(ZeroDivisionError, match="the mesh collapsed") as caught:
        bj.solve(host(Counted(8, {34: fail})), X0, checkpoint=tmp_path / "run", **options)
    assert caught.traceback[-1].name == "fail"
    assert_identical(
        bj.solve(host(again), X0, checkpoint=tmp_path / "run", **options).x, bj.solve(host(Counted(8)), X0, **options).x
    )
    assert len(again.points) == 60 - 33


def test_the_time_limit_and_ctrl_c_answer_before_the_next_call(capsys, ctrl_c):
    whole = bj.solve(host(Counted()), X0, max_steps=30)
    slow, pressed = (
        Counted(None, {3: lambda: time.sleep(2)}),
        Counted(None, {7: lambda: signal.raise_signal(signal.SIGINT)}),
    )
    sol = bj.solve(host(slow), X0, time_limit=1.9, progress=True)
    assert (sol.status, sol.steps, len(slow.points)) == (
        bj.Status.TIME_LIMIT,
        4,
        4,
    ) and "4/10000" in capsys.readouterr().err
    with pytest.raises(bj.Interrupted) as caught:
        bj.solve(host(pressed), X0)
    assert len(pressed.points) == 8
    assert_identical(bj.resume(host(Counted()), caught.value.solution.state, max_steps=22).x, whole.x)


def test_new_oracles_compile_nothing_and_memory_stays_flat():
    def after(solves):
        for _ in range(solves):
            bj.solve(host(Counted()), X0, max_steps=3)
        gc.collect()
        return len(jax.live_arrays()), len(gc.get_objects())

    arrays, objects = after(3)
    with compilations() as compiled:
        more_arrays, more_objects = after(100)
    assert not compiled and more_arrays <= arrays and more_objects < objects + 200


def in_place(x, key):
    x[0] = 1
    return x


@pytest.mark.quick
@pytest.mark.parametrize(
    ("problem", "kind"),
    [
        (bj.GradientOracle(lambda x, key: optimize.rosen_der(np.asarray(x))), jax.errors.TracerArrayConversionError),
        (lambda x: float(x[0]), jax.errors.ConcretizationTypeError),
        (bj.GradientOracle(lambda x, rng: x + rng.normal()), AttributeError),
        (bj.GradientOracle(in_place), TypeError),
    ],
)
def test_a_function_that_fails_to_trace_is_told_about_the_host(problem, kind):
    with pytest.raises(kind) as caught:
        bj.solve(problem, np.zeros(2), method="auto")
    assert "host=True" in str(caught.value)


def test_another_error_is_left_as_it_is():
    with pytest.raises(KeyError) as caught:
        bj.solve(lambda x: {}["w"], np.zeros(2))
    assert str(caught.value) == "'w'" and "host" not in str(getattr(caught.value, "__notes__", ""))


@pytest.mark.quick
def test_draws_that_a_trace_freezes_are_refused_and_warm_calls_trace_once(without_x64):
    rng, traces = np.random.default_rng(0), []

    def by_rows(x, key):
        rows = rng.choice(30, 8)
        return A[rows].T @ (A[rows] @ x - B[rows])

    for frozen in (
        by_rows,
        lambda x, key: x - jnp.asarray(B)[int(rng.integers(10**6)) % 30],
        lambda x, key: x - rng.normal(),
        lambda x, key: x - np.random.rand(),
        lambda x, key: x - np.random.default_rng().normal(),
        lambda x, key: x - random.random(),
        lambda x, key: x - stats.norm.rvs(),
    ):
        with pytest.raises(ValueError, match="`key`.*host=True"):
            bj.solve(bj.GradientOracle(frozen), X0, max_steps=0)
    with warnings.catch_warnings(action="error"):
        for _ in range(3):
            bj.solve(lambda x: traces.append(rng) or bowl(x), X0, max_steps=0)
    assert len(traces) == 2 + 1 + 1


@pytest.mark.parametrize("items", [[1.0, 2.0], [1.0]], ids=["two items", "one item"])
def test_code_that_reads_an_iterator_is_refused(items):
    centres = iter(items)
    with pytest.raises(ValueError, match="reads an iterator"):
        bj.solve(lambda x: jnp.sum((x - next(centres)) ** 2), X0)


@pytest.mark.parametrize("x0", [np.ones(3), np.array([0.0, 1.0, 2.0])], ids=str)
def test_finite_differences_that_float32_rounds_away_stall(x0, without_x64):
    def differences(z, rng):
        assert z.dtype == np.float32
        shifted = z + np.float32(1e-8) * np.eye(3, dtype=np.float32)
        return (np.sum((shifted - 3) ** 2, axis=1) - np.sum((z - 3) ** 2)) / 1e-8

    for method in ("auto", bj.BAdag()):
        sol = bj.solve(host(differences), x0, method=method, bounds=(0, 5))
        assert sol.status == bj.Status.STALLED and re.search("float32.*jax_enable_x64", repr(sol))
        assert bj.solve(host(lambda z, rng: z - x0), x0, method=method).status == bj.Status.CONVERGED


@pytest.mark.parametrize(("method", "most"), [("auto", 3), (bj.Stochastic(), 101)], ids=str)
def test_an_oracle_that_is_never_finite_has_no_optimality(method, most):
    calls = []
    sol = bj.solve(host(lambda x, rng: calls.append(x) or np.nan * x), np.ones(2), method=method)
    assert sol.status == bj.Status.NOT_FINITE and np.isnan(sol.optimality) and len(calls) <= most

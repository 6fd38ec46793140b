import jax
import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from badag_jax._src.host import chunks, kernel
from tests.helpers import RULES, X0, A, B, as_tree, assert_close, assert_identical, bowl, pick, squares

PROBLEM = bj.LeastSquares(A, B)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("kind", ["problem", "function"])
def test_each_run_equals_solve_and_stops_on_its_own(kind, rule):
    problem, x0, args = (PROBLEM, X0, ()) if kind == "problem" else (squares, as_tree(X0), (A, B))
    options = {"args": args, "rule": rule, "tol": 1e-6, "check_every": 3}
    runs = bj.sweep(problem, x0, seeds=[4, 11], noise=[0, 0.6], **options)
    assert runs.steps.shape == (2, 2) and len(np.unique(runs.steps)) > 1
    for (row, noise), (column, seed) in [((0, 0), (0, 4)), ((1, 0.6), (1, 11))]:
        run, alone = pick(runs, row, column), bj.solve(problem, x0, key=seed, noise=noise, **options)
        assert (run.status, run.steps) == (bj.Status.CONVERGED, alone.steps)
        assert_close(run.x, alone.x)


def test_a_start_per_seed():
    runs = bj.sweep(bowl, lambda key: np.asarray(jax.random.normal(key, (3,))), seeds=[5, 8], max_steps=0)
    assert_close(runs.x[0, 1], jax.random.normal(jax.random.key(8), (3,)))


def by_seed(values):
    return lambda key: np.array([values[int(jax.random.key_data(key)[1])]])


@pytest.mark.quick
def test_a_run_that_goes_non_finite_does_not_harm_the_others():
    def fun(x):
        return jnp.where(x[0] < 0, (x[0] + 30) ** 2, -x[0] + 1e-9 * jnp.sqrt(jnp.abs(x[0])) * jnp.sqrt(15 - x[0]))

    runs = bj.sweep(fun, by_seed([-20.0, 1.0, 20.0]), seeds=3, history=True)
    assert runs.status[0].tolist() == [bj.Status.CONVERGED, bj.Status.NOT_FINITE, bj.Status.NOT_FINITE]
    alone = bj.solve(fun, [-20.0], history=True)
    assert_close(pick(runs, 0, 0).history, alone.history)
    assert np.isfinite(runs.x).all() and runs.history.step[0, 1, :4].tolist() == [0, 20, 40, -1]
    assert "1 CONVERGED, 2 NOT_FINITE" in repr(runs)


def test_resume_continues_runs_that_stopped_at_different_steps():
    options = {"seeds": 3, "noise": [0, 0.5], "check_every": 7}
    first = bj.sweep(PROBLEM, X0, tol=1e-2, **options)
    assert len(np.unique(first.steps)) > 2
    more = bj.resume(PROBLEM, first.state, tol=0, max_steps=45)
    np.testing.assert_array_equal(more.steps, first.steps + 45)
    for seed in range(3):
        alone = bj.solve(PROBLEM, X0, key=seed, noise=0.5, tol=0, max_steps=more.steps[1, seed])
        assert_close(more.x[1, seed], alone.x)


def test_batches_give_the_same_runs(either_flags):
    options = {"seeds": 5, "noise": [0, 0.9], "rule": "shuffled", "tol": 1e-9, "check_every": 7, "history": True}
    whole, batched = bj.sweep(PROBLEM, X0, **options), bj.sweep(PROBLEM, X0, batch_size=4, **options)
    assert whole.steps.min() > 400
    assert_identical(batched.history.step, whole.history.step)
    assert_close(batched.x, whole.x)


@pytest.mark.parametrize("batch_size", [None, 4])
def test_finished_runs_stop_costing_steps(batch_size, monkeypatch):
    work, advance = [], kernel.Kernel.advance

    def counted(self, run, *rest):
        before = np.array(run.steps)
        result = advance(self, run, *rest)
        work.append(before.size * int((result[0].steps - before).max()))
        return result

    monkeypatch.setattr(kernel.Kernel, "advance", counted)
    monkeypatch.setattr(chunks, "WORTH_COMPILING", 1e6)
    runs = bj.sweep(bowl, by_seed([1e6] + [2.0] * 15), seeds=16, max_steps=20_000, batch_size=batch_size)
    assert runs.steps[0, 0] == 20_000 and runs.steps[0, 1:].max() < 200
    assert sum(work) < 1.5 * 20_000
    assert_close(runs.x[0, 0], bj.solve(bowl, [1e6], max_steps=20_000).x)


def test_a_sweep_inside_jit():
    def run(noise, seeds):
        return bj.sweep(PROBLEM, lambda key: jax.random.normal(key, (11,)), seeds=seeds, noise=noise, batch_size=4).x

    assert_close(jax.jit(run)(np.array([0, 0.3]), np.arange(3)), run([0, 0.3], 3))


@pytest.mark.parametrize("rule", ["cyclic", "uniform"])
@pytest.mark.parametrize("blocks", [10, 40])
@pytest.mark.parametrize(("tol", "arrays"), [(1e-5, 10), (None, 130)])
def test_no_run_gets_its_own_copy_of_the_data(rule, blocks, tol, arrays):
    data = jax.ShapeDtypeStruct((400, 4000), float), jax.ShapeDtypeStruct((400,), float)

    def run(A, b):
        return bj.sweep(bj.LeastSquares(A, b), np.zeros(4000), seeds=64, rule=rule, blocks=blocks, tol=tol).x

    iterates, matrix = 64 * 4000 * 8, 400 * 4000 * 8
    assert jax.jit(run).lower(*data).compile().memory_analysis().temp_size_in_bytes < 1.3 * matrix + arrays * iterates

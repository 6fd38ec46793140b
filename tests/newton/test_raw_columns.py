"""On regressions with raw columns, no run claims a wrong answer, and runs that are right say so."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from tests.newton.regressions import loss, regression
from tests.stopping.test_default import METHODS

pytestmark = pytest.mark.usefixtures("without_x64")
drawn = functools.cache(regression)


def is_claimed(sol):
    return sol.status == bj.Status.CONVERGED and "limits the answer" not in repr(sol)


def assert_true_verdicts(outcomes):
    """Each outcome is a name, a solution, and the share of the signal that it misses."""
    assert not [(name, missed) for name, sol, missed in outcomes if missed > 0.05 and is_claimed(sol)]
    right = [sol.status == bj.Status.CONVERGED for _, sol, missed in outcomes if missed < 1e-4]
    assert len(right) >= 2 and np.mean(right) >= 0.9


def outcomes_of(solve, size, seeds):
    runs = [(seed, start, drawn(seed, size)) for seed in seeds for start in ("zero", "mean", "answer")]
    ends = [solve(problem.starts[start], problem.args) for _, start, problem in runs]
    return [((size, *run[:2]), sol, run[2].missed(sol.x)) for run, sol in zip(runs, ends, strict=True)]


@pytest.mark.parametrize("size", [2, 7, 70])
@pytest.mark.parametrize("name", METHODS)
def test_every_method(name, size):
    def solve(x0, args):
        return bj.solve(loss, x0, args=args, method=METHODS[name], max_steps=1000)

    assert_true_verdicts(outcomes_of(solve, size, range(200, 216)))


@pytest.mark.xla_defaults
@pytest.mark.parametrize(("size", "seeds"), [(300, range(200, 208)), (2000, range(200, 204))])
@pytest.mark.parametrize("name", ["BAdag", "Accelerated", "LBFGS"])
def test_many_columns(name, size, seeds):
    def solve(x0, args):
        return bj.solve(loss, x0, args=args, method=METHODS[name], max_steps=400 if name == "LBFGS" else 100)

    assert_true_verdicts(outcomes_of(solve, size, seeds))


FORMS = {
    "jit": lambda method: jax.jit(lambda x0, args: bj.solve(loss, x0, args=args, method=method, max_steps=1000)),
    "oracle": lambda method: functools.partial(
        with_args, bj.GradientOracle(lambda p, key, *args: jax.grad(loss)(p, *args)), method
    ),
}


def with_args(problem, method, x0, args, **options):
    return bj.solve(problem, x0, args=args, method=method, max_steps=1000, **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["adam", "LBFGS"])
def test_under_jit_and_without_values(name, form):
    assert_true_verdicts(outcomes_of(FORMS[form](METHODS[name]), 7, range(200, 216)))


@pytest.mark.xla_defaults
@pytest.mark.parametrize("name", ["Accelerated", "LBFGS"])
def test_many_columns_under_jit_which_keeps_fewer_directions(name):
    solve = jax.jit(lambda x0, args: bj.solve(loss, x0, args=args, method=METHODS[name], max_steps=300))
    assert_true_verdicts(outcomes_of(solve, 1000, range(200, 208)))


@pytest.mark.parametrize("constraint", ["bounds", "lasso"])
@pytest.mark.parametrize("name", ["AutoBAdag", "Accelerated"])
def test_with_weights_that_are_held_at_zero(name, constraint):
    """Above a lower bound of zero the lasso is linear, so both answers are those of non-negative least squares."""
    outcomes, free = [], np.r_[0, np.ones(6)]
    for seed in range(200, 264, 4):
        problem, strength = drawn(seed, 7), 0.05 * (constraint == "lasso")
        X, y = np.float64(problem.X), np.float64(problem.y)
        centred = X - X.mean(0)
        shift = centred @ np.linalg.solve(centred.T @ centred, np.full(6, strength * len(y) / 2))
        weights = optimize.nnls(centred, y - y.mean() - shift)[0]
        if not weights.any():
            continue
        problem = problem._replace(answer=np.r_[y.mean() - X.mean(0) @ weights, weights])
        options = {"bounds": (np.where(free, 0, -np.inf), None)}
        options |= {"penalty": bj.penalties.L1(strength * free)} if strength else {}
        for start, x0 in (problem.starts | {"answer": np.float32(problem.answer)}).items():
            sol = with_args(loss, METHODS[name], x0, problem.args, **options)
            outcomes.append(((seed, start), sol, problem.missed(sol.x)))
    assert_true_verdicts(outcomes)

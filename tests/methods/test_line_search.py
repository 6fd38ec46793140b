import jax
import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from badag_jax import experiments as ex
from tests import reference
from tests.helpers import LABELS, MINIMISER, X0, A, B, as_tree, assert_close, bowl, squares

CASES = {
    "least squares": (bj.LeastSquares(A, B), (), X0, reference.least_squares(A, B), 1.0),
    "logistic": (bj.LogisticLSP(A, LABELS), (), X0, reference.logistic(A, LABELS, 0.1, 10), "relative"),
    "function": (squares, (A, B), as_tree(X0), reference.least_squares(A, B), "relative"),
}


@pytest.mark.parametrize("rule", ["cyclic", "gauss_southwell"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.xla_defaults
def test_equals_numpy_and_counts_its_work(name, rule):
    problem, args, x0, functions, first = CASES[name]
    sol = bj.solve(problem, x0, args=args, method=bj.LineSearch(first), blocks=4, rule=rule, tol=0, max_steps=25)
    x, trials = reference.line_search(*functions, X0, reference.split(11, 4), rule, 25, first)
    assert_close(sol.x, x)
    assert sol.counts == ((trials, 25, 0) if rule == "cyclic" else (trials, 0, 25))
    assert ex.cost(sol) == pytest.approx(trials + 25 * (1 + 3 / 11 if rule == "cyclic" else 2))


def test_the_last_trial_is_taken_if_none_passes():
    sol = bj.solve(bowl, [0.0], method=bj.LineSearch(64.0, max_trials=3), tol=0, max_steps=1)
    assert sol.x == 16 and sol.counts.function_values == 3


def test_a_relative_first_step_leaves_zero():
    assert bj.solve(bowl, np.zeros(3), method=bj.LineSearch("relative")).status == bj.Status.CONVERGED


def test_in_a_box():
    sol = bj.solve(bj.LeastSquares(A, B), X0, method=bj.LineSearch(), bounds=(-0.1, 0.1))
    assert_close(sol.x, optimize.lsq_linear(A, B, (-0.1, 0.1), tol=1e-12).x, 1e-4)


@pytest.mark.parametrize("rule", ["uniform", "shuffled"])
def test_random_rules_in_a_sweep(rule):
    runs = bj.sweep(bj.LeastSquares(A, B), X0, method=bj.LineSearch(), rule=rule, seeds=2)
    assert_close(runs.x[0], np.stack([MINIMISER] * 2), 1e-4)


def test_function_values_are_noisy_too():
    # A tiny step down a slope always passes on exact values, and half the time when they have noise of their own.
    runs = bj.sweep(
        lambda x: 1 + x[0], [0.0], method=bj.LineSearch(1e-9), noise=[0, 0.1], seeds=2000, tol=0, max_steps=1
    )
    assert np.mean(np.asarray(runs.counts.function_values) == 1, axis=1) == pytest.approx([1, 0.5], abs=0.04)


def test_a_trial_costs_no_matrix_product():
    def loops(jaxpr):
        for equation in jaxpr.eqns:
            for inner in jax.tree.leaves(equation.params):
                inner = getattr(inner, "jaxpr", inner)
                if hasattr(inner, "eqns"):
                    yield from [str(inner)] * (inner is getattr(equation.params.get("body_jaxpr"), "jaxpr", None))
                    yield from loops(inner)

    program = jax.make_jaxpr(lambda x: bj.solve(bj.LogisticLSP(A, LABELS), x, method=bj.LineSearch(), tol=0).x)(X0)
    # The form for accelerators has a loop of fixed length, which JAX writes as a scan.
    (search,) = [body for body in loops(program.jaxpr) if "while[" not in body and "scan[" not in body]
    assert "log1p" in search and "dot_general" not in search


def test_an_oracle_is_refused():
    with pytest.raises(TypeError, match="needs function values, and a GradientOracle has none"):
        bj.solve(bj.GradientOracle(lambda x, key: x), X0, method=bj.LineSearch())


def test_the_papers_claim_noise_breaks_line_search_and_not_badag():
    A, b, _ = ex.least_squares_problem("gaussian_tall")
    problem, options = bj.LeastSquares(A, b), {"noise": [0, 0.2, 0.4], "seeds": 3, "tol": 1e-3, "max_steps": 3000}
    ours, theirs = (
        bj.sweep(problem, ex.unit_start(0, 500), method=m, **options) for m in (bj.BAdag(), bj.LineSearch())
    )
    assert (ours.status == bj.Status.CONVERGED).all()
    assert np.mean(theirs.status == bj.Status.CONVERGED, axis=1)[np.array([0, 2])].tolist() == [1, 0]
    values = jax.vmap(jax.vmap(problem.value))
    assert values(ours.x).max() < 1e-7 and values(theirs.x)[2].min() > 1

"""Each piece of advice appears where it helps, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from tests.helpers import X0, A, B, assert_close, bowl

pytestmark = pytest.mark.usefixtures("without_x64")

ADVICE = {
    "resume": "bj.resume",
    "scale": "`learning_rate`",
    "floor": "rounding floor of float32",
    "restart": "Start again",
    "narrow": "narrower than the tolerance",
    "x0": "at x0",
    "domain": "set `bounds`",
    "inside": "move `bounds` inside",
    "infinite": "The value is infinite",
    "values": "noisy function values",
    "oracle": "as noisy as the oracle",
    "quicker": "usually needs far fewer steps",
    "minibatches": "`method=bj.Stochastic()`",
}
AUTO = {"method": bj.AutoBAdag()}
FAST = {"method": bj.Accelerated()}
SEARCH = {"method": bj.LineSearch(), "max_steps": 30}


def squares(scale=1):
    return bj.LeastSquares(A, scale * B)


def narrow(x):
    return ((1e6 * x - 3) ** 2).sum()


def pole(x):
    return (x + 1 / x).sum()


def cliff(x):
    return -x[0] + 1e-20 * jnp.log(15 - x[0])


def gamma(x):
    return -jax.scipy.stats.gamma.logpdf(x, 2.0, scale=0.1).sum()


def additive(x, key):
    return x - 1 + jax.random.normal(key, x.shape)


CASES = {
    "converged": (lambda: bj.solve(squares(), X0, tol=1e-3), ""),
    "too few steps": (lambda: bj.solve(squares(), X0, max_steps=30), "resume quicker"),
    "a fixed number of steps": (lambda: bj.solve(squares(1e4), X0, tol=0), ""),
    "a far solution": (lambda: bj.solve(squares(1e4), X0, tol=10), "resume scale"),
    "a far solution, with the right rate": (
        lambda: bj.solve(squares(1e4), X0, method=bj.BAdag(3e3), max_steps=30),
        "resume quicker",
    ),
    "below the floor": (lambda: bj.solve(squares(), X0, tol=1e-9), "floor"),
    "below the floor, auto": (lambda: bj.solve(squares(), X0, rtol=1e-11, max_steps=9000, **AUTO), "floor"),
    "after a huge gradient": (
        lambda: bj.solve(pole, [15.0], bounds=(1e-6, None), method=bj.BAdag(extrapolation=20)),
        "restart",
    ),
    "a narrow box": (lambda: bj.solve(narrow, [0.0], bounds=(0, 5e-6), tol=1e-5, **AUTO), "narrow"),
    "a pinned coordinate": (lambda: bj.solve(bowl, [0.0, 0.0], bounds=([0, 0], [0, 2])), ""),
    "undefined at the start": (lambda: bj.solve(cliff, [20.0]), "x0"),
    "infinite at the start": (lambda: bj.solve(gamma, [-1.0]), "x0"),
    "undefined later": (lambda: bj.solve(cliff, [0.0]), "domain"),
    "infinite later": (lambda: bj.solve(gamma, [0.5]), "domain"),
    "infinite and untested": (lambda: bj.solve(gamma, [0.5], tol=0, max_steps=5), "infinite"),
    "undefined within bounds": (lambda: bj.solve(cliff, [0.0], bounds=(0, 20)), "inside"),
    "a noisy line search": (lambda: bj.solve(squares(), X0, noise=0.3, **SEARCH), "resume values"),
    "an exact line search": (lambda: bj.solve(squares(), X0, **SEARCH), "resume quicker"),
    "an oracle": (lambda: bj.solve(bj.GradientOracle(additive), X0), "resume oracle minibatches"),
    "out of time": (lambda: bj.solve(squares(1e4), X0, time_limit=0), "resume"),
    "a sweep": (lambda: bj.sweep(squares(), X0, seeds=2, noise=[0, 0.3], **SEARCH), "resume values quicker"),
    "stalled": (lambda: bj.solve(squares(), X0, rtol=1e-11, **FAST), "floor"),
    "accelerated, too few steps": (lambda: bj.solve(squares(), X0, noise=0.3, max_steps=30, **FAST), "resume"),
    "accelerated in lasting noise": (lambda: bj.solve(bj.GradientOracle(additive), X0, **FAST), "minibatches"),
}


@pytest.mark.parametrize("case", CASES)
def test_advice_appears_only_where_it_applies(case):
    run, expected = CASES[case]
    summary = repr(run())
    assert {name for name, words in ADVICE.items() if words in summary} == set(expected.split()), summary


def test_following_the_advice_helps():
    assert bj.solve(squares(1e4), X0, tol=10, **AUTO).status == bj.Status.CONVERGED
    assert bj.solve(squares(), X0, rtol=1e-4, **FAST).steps < bj.solve(squares(), X0, rtol=1e-4).steps / 4
    assert bj.solve(squares(), X0, rtol=1e-6).status == bj.Status.CONVERGED
    assert_close(1e6 * bj.solve(narrow, [0.0], bounds=(0, 5e-6), rtol=1e-3, **AUTO).x, 3, 1e-5)
    stuck = CASES["after a huge gradient"][0]()
    assert_close(bj.solve(pole, stuck.x, bounds=(1e-6, None)).x, 1, 1e-3)


@pytest.mark.parametrize("max_steps", [100, 500, 1500])
def test_a_run_that_recovers_from_a_huge_gradient_is_not_at_a_floor(max_steps):
    assert "floor" not in repr(bj.solve(pole, [15.0], bounds=(1e-6, None), max_steps=max_steps, **AUTO))


@pytest.mark.parametrize("rate", [0.1, 1, 1000])
def test_steps_that_bounds_hold_to_a_small_gradient_are_named_and_the_cures_work(rate, without_x64):
    def run(scale, method):
        options = {"args": (scale,), "bounds": (0, None), "method": method, "max_steps": 3000}
        return bj.solve(lambda x, scale: scale * jnp.mean((x - 2) ** 2), np.ones(10_000), **options)

    slow = run(1.0, bj.BAdag(rate))
    assert_close(slow.x, np.full(10_000, 2 - (1 - 2e-4) ** 300), 1e-4)
    assert "never longer than the gradient" in repr(slow) and "AutoBAdag" in repr(slow)
    for cured in (run(5e3, bj.BAdag(rate)), run(1.0, bj.AutoBAdag())):
        assert_close(cured.x, np.full(10_000, 2), 1e-2)
        assert "never longer" not in repr(cured)


def test_a_sweeps_medians_are_those_of_its_finite_runs(without_x64):
    def start(key):
        return jax.random.normal(key, (1,)) + 1.5

    runs = bj.sweep(lambda x: ((jnp.log(x) - 1) ** 2).sum(), start, seeds=12, method=bj.LBFGS())
    finite = np.asarray(runs.status != bj.Status.NOT_FINITE)
    steps, optimality = (np.median(np.asarray(array)[finite]) for array in (runs.steps, runs.optimality))
    assert finite.sum() == 10
    assert f"median of the 10 finite runs: {steps:.0f} steps, optimality {optimality:.3g}" in repr(runs)

"""What `rtol` is a share of, and how long a run that meets it waits for x to settle."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from badag_jax.penalties import L1, GroupL1, Simplex
from tests.helpers import assert_close
from tests.stopping import runs as cases
from tests.stopping.runs import FEATURES, TARGETS

pytestmark = pytest.mark.usefixtures("without_x64")


def steep(x, scale, slope):
    return scale * (slope * x[0] + jnp.sum((x[1:] - 5) ** 2))


def flat(x, scale, slope):
    return scale * jnp.sum((x - 5) ** 2)


def on_a_simplex(x, scale, slope):
    return scale * (slope * x[0] + jnp.sum(np.array([1, 0.1]) * (x[1:] - np.array([0.9, 0.1])) ** 2))


# The function, the start, the options given the scale and the slope, and the minimiser.
CUT_OFF = {
    "a bound": (steep, [1, 0, 9], lambda c, s: {"bounds": (0, None)}, [0, 5, 5]),
    "a far bound of a box": (steep, [0, 0, 9], lambda c, s: {"bounds": (-3, 20)}, [-3, 5, 5]),
    "a lasso": (flat, [1, 0, 9], lambda c, s: {"penalty": L1(c * jnp.array([s, 0.1, 0]))}, [0, 4.95, 5]),
    "a group": (flat, [[1], [0]], lambda c, s: {"penalty": GroupL1(c * jnp.array([s, 0.1]))}, [0, 4.95]),
}


@pytest.mark.parametrize("method", [bj.AutoBAdag(), bj.Accelerated()], ids=str)
@pytest.mark.parametrize("case", CUT_OFF)
def test_a_slope_that_is_cut_off_does_not_count_in_any_units(case, method):
    problem, x0, options, minimiser = CUT_OFF[case]
    for scale in (1e-6, 1.0, 1e6):
        for slope in (1e3, 1e5, 1e8):
            sol = bj.solve(problem, x0, args=(scale, slope), method=method, rtol=1e-4, **options(scale, slope))
            assert sol.status == bj.Status.CONVERGED
            assert_close(sol.x, minimiser, 2e-3)


@pytest.mark.parametrize("case", ["a bound", "a lasso"])
def test_nor_does_it_for_the_papers_method_however_the_run_is_divided(case):
    problem, x0, options, minimiser = CUT_OFF[case]
    for pause in (0, 1, 7, 20, 10_000):
        first = bj.solve(problem, x0, args=(1.0, 1e5), tol=0, max_steps=pause, **options(1.0, 1e5))
        sol = bj.resume(problem, first.state, args=(1.0, 1e5), rtol=1e-4)
        assert sol.status == bj.Status.CONVERGED
        assert_close(sol.x, minimiser, 2e-3)
        assert bj.resume(problem, sol.state, args=(1.0, 1e5)).steps == sol.steps


def test_nor_on_a_simplex():
    options = {"method": bj.Accelerated(), "penalty": Simplex(), "rtol": 1e-4}
    assert_close(bj.solve(on_a_simplex, np.ones(3) / 3, args=(1.0, 1e4), **options).x, [0, 0.9, 0.1], 1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e4])
def test_a_start_whose_whole_slope_is_cut_off(scale):
    def loss(x, scale):
        return scale * cases.diabetes(x)

    # Rounding decides at which test x seems to have settled, so one start says little. A run that takes `rtol` as a
    # share of the whole first slope ends 17% above the least value.
    starts = 1 + 1e-5 * np.random.default_rng(0).standard_normal((30, 10))
    options = {"args": (scale,), "bounds": (0, None), "method": bj.AutoBAdag(), "rtol": 1e-2}
    runs = [bj.solve(loss, start, **options) for start in starts]
    least = optimize.nnls(np.float64(FEATURES), np.float64(TARGETS))[1] ** 2 / len(TARGETS) / 2
    excess = np.array([sol.value / scale / least - 1 for sol in runs])
    assert all(sol.status == bj.Status.CONVERGED for sol in runs)
    assert excess.max() < 5e-3 and np.sum(excess < 1e-3) >= 10


def test_a_run_that_has_long_been_at_the_minimum_converges_without_a_word():
    assert "settled" not in repr(cases.run("Accelerated; built-in; tol=0 max_steps=2000 then rtol=1e-4"))

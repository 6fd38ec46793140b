"""With no tolerance given, `CONVERGED` means the answer, in any units."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import badag_jax as bj
from benchmarks.certified_answers import regressions
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("without_x64")
CONVERGED = bj.Status.CONVERGED
METHODS = {
    "BAdag": bj.BAdag(),
    "AutoBAdag": bj.AutoBAdag(),
    "LineSearch": bj.LineSearch(),
    "adam": optax.adam(0.1),
    "Accelerated": bj.Accelerated(),
    "LBFGS": bj.LBFGS(),
    "Stochastic": bj.Stochastic(),
}


def convex(u, A, y, logistic, xp=jnp):
    z = A @ u
    return xp.where(logistic, xp.mean(xp.logaddexp(0, -xp.sign(y) * z)) + u @ u / 50, xp.mean((z - y) ** 2))


def in_units(x, units, scale, *data):
    return scale * convex(x / units, *data)


@functools.cache
def drawn(seed, bounded):
    """The `args` of `in_units`, the bounds, and in units of 1 the minimiser."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 6)) if seed % 5 else np.vstack([3 * np.eye(6), np.zeros((34, 6))])
    data = np.float32(A), np.float32(A @ rng.normal(0, 1, 6) + 0.3 * rng.standard_normal(40)), np.array(seed % 2 == 1)
    units = 10 ** [np.zeros(6), np.full(6, rng.uniform(-6, 6)), rng.uniform(-6, 6, 6)][seed % 3]
    lo, hi = (np.where(rng.random(6) < 0.5, side, far) for side, far in ((0, -np.inf), (0.7, np.inf)))
    limits = optimize.Bounds(lo, hi) if bounded else None
    found = optimize.minimize(convex, np.zeros(6), (*data, np), "SLSQP", bounds=limits, options={"ftol": 1e-15})
    bounds = (lo * units, hi * units) if bounded else None
    return (np.float32(units), np.float32(10 ** rng.uniform(-12, 12)), *data), bounds, found.x


@pytest.mark.parametrize("bounded", [False, True], ids=["free", "bounded"])
@pytest.mark.parametrize("name", METHODS)
def test_no_run_converges_away_from_the_answer_in_any_units(name, bounded):
    wrong, converged = [], 0
    for seed in range(12 if name == "Stochastic" else 45):
        args, bounds, answer = drawn(seed, bounded)
        units = args[0]
        for start, x0 in {"zero": 0 * units, "ones": units**0, "far": 300 * units, "answer": answer * units}.items():
            sol = bj.solve(in_units, np.float32(x0), args=args, bounds=bounds, method=METHODS[name], max_steps=2000)
            error = np.linalg.norm(sol.x / units - answer) / max(np.linalg.norm(answer), 1)
            converged += start != "answer" and sol.status == CONVERGED
            if error > 0.02 if sol.status == CONVERGED else start == "answer":
                wrong.append((seed, start, bj.Status(int(sol.status)).name, int(sol.steps), float(error)))
    assert not wrong and converged


@pytest.mark.parametrize("size", [60, 1200])
def test_nor_does_a_large_run_of_lbfgs(size):
    for rng in map(np.random.default_rng, range(12)):
        units, answer = np.ones(size), rng.uniform(1, 2, size)
        units[0] = 10 ** rng.uniform(-6, 6)
        args = np.float32(units), np.float32(answer)
        sol = bj.solve(lambda x, u, c: jnp.sum(c * (x / u - c) ** 2), np.zeros(size), args=args, method=bj.LBFGS())
        assert sol.status != CONVERGED or np.allclose(sol.x / units, answer, rtol=0.02), units[0]


@pytest.mark.everyday
@pytest.mark.parametrize("method", [bj.BAdag(), bj.LineSearch(), bj.LBFGS(), bj.Accelerated()], ids=str)
def test_a_small_loss_is_solved_or_the_advice_leads_to_its_answer(method):
    def small(x):
        return 1e-7 * jnp.sum((x - 5) ** 2)

    sol = bj.solve(small, jnp.zeros(3), method=method)
    if sol.status != CONVERGED:
        assert "auto" in repr(sol)
        sol = bj.solve(small, jnp.zeros(3), method="auto")
    assert sol.status == CONVERGED
    assert_close(sol.x, [5] * 3, 1e-4)


@pytest.mark.xla_defaults
@pytest.mark.parametrize("built_in", [False, True])
def test_a_sum_over_thousands_of_rows_converges(built_in):
    for seed, size in enumerate([1, 1, 1, 0.1, 0, 0]):
        rng = np.random.default_rng(seed)
        X = np.float32(rng.standard_normal((5000, 5)))
        y = np.float32(X @ rng.normal(0, size, 5) + rng.standard_normal(5000))
        call = {"problem": lambda w, X, y: jnp.sum((X @ w - y) ** 2), "args": (X, y)}
        sol = bj.solve(x0=np.zeros(5), **{"problem": bj.LeastSquares(X, y)} if built_in else call)
        assert sol.status == CONVERGED and sol.steps < 300
        assert_close(sol.x, np.linalg.lstsq(X, y)[0], 1e-4)


def test_narrow_bounds_are_reached():
    sol = bj.solve(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(4), bounds=(0, 5e-6))
    assert sol.status == CONVERGED and len(repr(sol).splitlines()) == 1
    assert_close(sol.x / 5e-6, [1] * 4, 1e-6)


@pytest.mark.xla_defaults
def test_answers_that_have_no_size_of_their_own():
    def normal(p, data):
        return jnp.mean((data - p[0]) ** 2 * jnp.exp(-2 * p[1])) / 2 + p[1]

    for seed in range(10):
        rng = np.random.default_rng(seed)
        data, A = np.float32(rng.standard_normal(1000)), np.float32(rng.standard_normal((30, 2)))
        for x0 in ([0.0, 0.0], [1.0, -0.5]):
            for problem, given in (
                (normal, (data - data.mean()) / data.std()),
                (lambda x, A: jnp.sum((A @ x) ** 2), A),
            ):
                sol = bj.solve(problem, x0, args=(given,))
                assert sol.status == CONVERGED and sol.steps < 500 and np.abs(sol.x).max() < 1e-4


def test_a_tiny_answer_is_not_taken_for_zero():
    sol = bj.solve(lambda x: jnp.sum((x - 1e-7) ** 2), [3.0, 4.0])
    assert sol.status == CONVERGED
    assert_close(sol.x / 1e-7, [1, 1], 1e-3)


@pytest.mark.xla_defaults
def test_a_gradient_of_rounding_error_does_not_keep_a_run_going():
    def softmax(p, X, labels):
        return optax.softmax_cross_entropy_with_integer_labels(X @ p["w"] + p["common"], labels).mean()

    for rng in map(np.random.default_rng, range(10)):
        args = rng.standard_normal((500, 4)), rng.integers(0, 3, 500)
        sol = bj.solve(softmax, {"w": np.zeros((4, 3)), "common": 0.0}, args=args)
        assert sol.status == CONVERGED and sol.steps < 500 and sol.optimality < 1e-5


def test_a_ridge_of_kinks_is_no_floor():
    def ridge(x):
        return 100 * jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2

    runs = bj.sweep(ridge, lambda key: 4 + jax.random.normal(key, (2,)), method=bj.LineSearch(), max_steps=400)
    assert not np.any((runs.status == CONVERGED) & (runs.value > 1e-3))


def test_nor_is_a_corner_of_several():
    for rng in map(np.random.default_rng, range(10)):
        A, b = np.float32(rng.standard_normal((30, 6))), np.float32(rng.standard_normal(30))
        least = -optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(6), bounds=(-1, 1)).fun
        for method in (bj.Accelerated(), bj.LineSearch(), bj.AutoBAdag()):
            sol = bj.solve(lambda x, A, b: jnp.abs(A @ x - b).sum(), np.zeros(6), args=(A, b), method=method)
            assert sol.status != CONVERGED or sol.value < least * (1 + 1e-4)


def test_a_plateau_says_that_x_is_not_determined():
    assert "not determined" in repr(bj.solve(lambda x: (x[0] - 1) ** 2 + jnp.exp(-200 * x[1]), [0.0, 5.0]))
    assert "not determined" not in repr(bj.solve(lambda x: jnp.sum(jnp.exp(x) - x), [1.0, 2.0]))


@pytest.mark.parametrize("name", ["BAdag", "AutoBAdag", "adam"])
def test_a_well_scaled_problem_takes_at_most_twice_the_steps_to_a_gradient_of_1e_5(name, either_precision):
    for seed in range(12):
        call = {"args": drawn(seed, False)[0][2:], "method": METHODS[name]}
        sol, absolute = (bj.solve(convex, np.zeros(6), **call, tol=tol) for tol in (None, 1e-5))
        assert sol.status == CONVERGED and sol.steps <= 2 * absolute.steps
        assert bj.resume(convex, sol.state, args=call["args"]).steps == sol.steps


@pytest.mark.parametrize("method", [bj.LBFGS(), bj.Accelerated(), bj.Stochastic()], ids=str)
def test_a_named_method_stops_as_it_does_under_auto(method):
    why = {"LBFGS": {}, "Accelerated": {"noise": 0.1}, "Stochastic": {"average": True}}[type(method).__name__]
    call = {"args": drawn(1, False)[0], "max_steps": 1000, **why}
    named, automatic = (bj.solve(in_units, np.zeros(6), method=each, **call) for each in (method, "auto"))
    assert repr(named) == repr(automatic) and np.array_equal(named.x, automatic.x)


def test_accelerated_waits_for_x_to_settle_however_long_that_takes():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    sol = bj.solve(rosenbrock, [-30.0, 30.0], method=bj.Accelerated(), rtol=1e-3)
    assert sol.status == CONVERGED
    assert_close(sol.x, [1, 1], 0.02)


@pytest.mark.slow
def test_badag_claims_no_wrong_answer_to_a_certified_regression(real_data):
    for problem in regressions():
        for x0 in problem.data["starts"]:
            sol = bj.solve(lambda b, problem=problem: jnp.mean(problem.residuals(b) ** 2), np.float32(x0))
            claimed = sol.status == CONVERGED and "not determined" not in repr(sol)
            assert problem.is_right(np.asarray(sol.x)) or not claimed, (problem.name, x0, sol)


@pytest.mark.xla_defaults
def test_accelerated_ends_where_its_steps_only_turn_the_last_digits():
    def huber(x, A, b):
        return jnp.sum(optax.huber_loss(A @ x, b))

    for seed in range(4):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((1500, 60)) / 8
        b = A @ rng.standard_normal(60) + rng.standard_normal(1500)
        best = optimize.least_squares(lambda x, A=A, b=b: A @ x - b, np.zeros(60), loss="huber", ftol=1e-14).x
        sol = bj.solve(huber, np.zeros(60), args=(A, b), method="auto", blocks=10, max_steps=1500)
        assert sol.status == bj.Status.CONVERGED
        np.testing.assert_allclose(sol.x, best, atol=1e-3)

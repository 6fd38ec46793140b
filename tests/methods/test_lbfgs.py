import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, sparse

import badag_jax as bj
from badag_jax.penalties import L1
from tests.helpers import (
    LABELS,
    MINIMISER,
    X0,
    A,
    B,
    among,
    as_tree,
    assert_close,
    assert_identical,
    bowl,
    pick,
    squares,
)
from tests.problems.test_users_problems import Cached

LBFGS = bj.LBFGS()
PROBLEM = bj.LeastSquares(A, B)


def solve(*args, **options):
    return bj.solve(*args, method=LBFGS, **options)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("kind", ["dense", "sparse", pytest.param("tree", marks=pytest.mark.quick), "cached", "oracle"])
@pytest.mark.xla_defaults
def test_bounded_least_squares_in_every_form(kind):
    problem, x0, args = {
        "dense": (PROBLEM, X0, ()),
        "sparse": (bj.LeastSquares(sparse.csr_array(A), B), X0, ()),
        "tree": (squares, as_tree(X0), (A, B)),
        "cached": (Cached(A, B), X0, ()),
        "oracle": (bj.GradientOracle(lambda x, key: A.T @ (A @ x - B)), X0, ()),
    }[kind]
    sol = solve(problem, x0, args=args, bounds=(0, 0.5), tol=1e-9, history=True)
    expected = optimize.lsq_linear(A, B, (0, 0.5), tol=1e-15, method="bvls")
    assert sol.status == bj.Status.CONVERGED and sol.steps < 40 and sol.history.step[-1] == sol.steps
    assert_close(sol.x, expected.x, 1e-8)
    np.testing.assert_allclose(sol.value, np.nan if kind == "oracle" else expected.cost)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-2, 0.7)])
def test_it_needs_about_as_many_gradients_as_scipy_tests_included(bounds):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    x0, settings = np.full(10, -1.0), {"ftol": 0, "gtol": 1e-6}
    expected = optimize.minimize(optimize.rosen, x0, jac=optimize.rosen_der, bounds=[bounds] * 10, options=settings)
    sol = solve(counted, x0, bounds=bounds, tol=1e-6)
    assert len(calls) == sol.steps + 1 < 1.5 * expected.nfev
    assert_close(sol.x, expected.x, 1e-5)


@pytest.mark.xla_defaults
def test_an_own_loop_a_sweep_resume_and_a_checkpoint_take_the_same_steps(tmp_path):
    options = {"method": bj.LBFGS(3), "bounds": (-0.2, None)}
    state = bj.init(X0, **options)
    for _ in range(12):
        block, state = bj.select_block(state)
        state = bj.update(state, block, A.T @ (A @ state.x - B))
    options |= {"args": (A, B), "tol": 0}
    whole = bj.solve(squares, X0, max_steps=12, **options)
    first = bj.solve(squares, X0, max_steps=5, checkpoint=tmp_path / "run", **options)
    resumed = bj.resume(squares, first.state, args=(A, B), max_steps=7)
    continued = bj.solve(squares, X0, max_steps=12, checkpoint=tmp_path / "run", **options)
    swept = pick(bj.sweep(squares, X0, seeds=2, max_steps=12, **options), 0, 1)
    assert_close([run.x for run in (state, resumed.state, continued.state, swept.state)], [whole.state.x] * 4)
    assert whole.optimality > 1e-4


@pytest.mark.xla_defaults
def test_each_run_of_a_batch_ends_at_its_own_step():
    starts = np.random.default_rng(0).uniform(-1, 2, (6, 4))
    runs = jax.vmap(lambda x0: solve(rosenbrock, x0, bounds=(-1, 0.9), tol=1e-6))(starts)
    alone = [solve(rosenbrock, x0, bounds=(-1, 0.9), tol=1e-6) for x0 in starts]
    assert runs.steps.tolist() == [sol.steps for sol in alone] and len(set(runs.steps.tolist())) > 2
    assert_close(runs.x, [sol.x for sol in alone], 1e-7)


def test_resuming_on_another_problem_does_not_trust_the_gradient_that_it_holds():
    first = solve(squares, X0, args=(A, B), rtol=1e-8)
    assert bj.resume(squares, first.state, args=(A, B)).steps == first.steps
    assert_close(bj.resume(squares, first.state, args=(A, -B)).x, -MINIMISER, 1e-6)


def test_the_units_of_a_feature_do_not_matter():
    units = 2.0 ** np.arange(-20, 24, 4)
    plain, scaled = (solve(bj.LogisticLSP(A * u, LABELS, lam=0), X0 / u, tol=0, max_steps=15).x * u for u in (1, units))
    assert_close(scaled, plain, 1e-7)


@pytest.mark.xla_defaults
def test_nor_do_those_of_f_even_where_squares_are_out_of_range(without_x64):
    for scale in (1e-25, 1e-8, 1.0, 1e8, 1e25):
        sol = solve(lambda x, c: c * squares(x, A, B), X0, args=(scale,), rtol=1e-5)
        assert sol.status == bj.Status.CONVERGED
        assert_close(sol.x, MINIMISER, 1e-4)


HARD = {
    "a huge first gradient": (lambda x: jnp.sum(jnp.cosh(x) - 1), [40.0, -20.0], 0),
    "near a maximum": (lambda x: jnp.sum(x**4 / 4e4 - x**2 / 2), [1e-3, 2e-3], 100),
    "a finite gradient where f is undefined": (lambda x: jnp.sum(x - 2 * jnp.log(x)), [1e3, 50.0], 2),
    "linear tails": (lambda x: jnp.sum(optax.huber_loss(x - 1e4)), [0.0, -3.0], 1e4),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_functions(name, without_x64):
    _, x0, minimiser = HARD[name]
    sol = bj.solve(**among(HARD, name), x0=x0, method="auto")
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, np.full(2, minimiser), 1e-3)


def test_mixed_and_complex_dtypes_keep_them():
    x0 = {"half": jnp.zeros(3, jnp.bfloat16), "double": np.zeros(2), "complex": np.array([2j], np.complex64)}
    sol = solve(lambda x: sum(jnp.sum(abs(a - 1) ** 2) for a in x.values()), x0, tol=3e-2)
    assert sol.status == bj.Status.CONVERGED and all(sol.x[name].dtype == x0[name].dtype for name in x0)
    assert_close(sol.x, np.ones(6), 2e-2)


def test_a_start_at_the_minimum_stays_there():
    assert_identical(solve(bowl, np.ones(3), tol=0, max_steps=100).x, jnp.ones(3))


# Each problem is built in the test, so that its data has that test's precision.
STOPS = {
    "kink": (lambda: lambda x: jnp.sum(jnp.abs(x - B[:11])), "has a kink"),
    "floor": (lambda: bj.LeastSquares(A, B), "below the rounding floor"),
    "noise": (lambda: bj.GradientOracle(lambda x, key: x + jax.random.normal(key, x.shape)), "gradient is noisy"),
}


@pytest.mark.parametrize("cause", STOPS)
@pytest.mark.xla_defaults
def test_it_stops_promptly_and_says_why(cause, either_precision):
    sol = solve(STOPS[cause][0](), X0, tol=1e-30, max_steps=10**6)
    assert sol.status == bj.Status.STALLED and sol.steps < (150 if cause == "noise" else 500)
    assert [name for name, (_, words) in STOPS.items() if words in repr(sol)] == [cause]
    if cause != "noise":
        assert_close(sol.x, B[:11] if cause == "kink" else MINIMISER, 1e-4)


@pytest.mark.xla_defaults
def test_the_rounding_floor_is_usually_found_within_150_steps(either_precision):
    """One run's count is the luck of its rounding, which differs between versions of JAX."""
    targets = np.random.default_rng(0).standard_normal((21, len(A)))
    runs = [solve(bj.LeastSquares(A, b), X0, tol=1e-30, max_steps=10**6) for b in targets]
    assert all(sol.status == bj.Status.STALLED for sol in runs)
    assert np.median([sol.steps for sol in runs]) < 150


def test_the_derivative_of_a_bounded_solution():
    free, expected = optimize.nnls(A, B)[0] > 0, np.zeros((11, 30))
    expected[free] = np.linalg.pinv(A[:, free])
    assert_close(
        jax.jacrev(lambda b: bj.solve(bj.LeastSquares(A, b), X0, bounds=(0, None), method="auto").x)(B), expected
    )


@pytest.mark.parametrize(
    ("option", "other"),
    [
        ({"penalty": L1(1)}, "Accelerated"),
        ({"blocks": 2}, "Accelerated"),
        ({"rule": "uniform"}, "AutoBAdag"),
        ({"average": True}, "Stochastic"),
    ],
)
def test_what_it_cannot_use_is_refused_with_the_method_that_can(option, other):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` .*with LBFGS.*bj.{other}"):
        solve(bowl, X0, **option)
    with pytest.raises(ValueError, match="`memory` must be a whole number from 1"):
        bj.LBFGS(0)


def test_fine_ripples_far_from_the_start_are_not_taken_for_a_rough_gradient(without_x64):
    def humps(x):
        return jnp.prod(jnp.sin(20 * x)) ** 2 + 0.05 * x @ x

    starts = -506 + np.random.default_rng(0).uniform(-1, 1, (300, 2))
    runs = [bj.solve(humps, x0, method=LBFGS, tol=1e-2) for x0 in starts]
    # Rounding decides each run. About 86% converge, and 63% if false alarms of roughness bring the stall test forward.
    assert sum(sol.status == bj.Status.CONVERGED for sol in runs) >= 235


FREQUENCIES = 2 * np.pi * np.logspace(0, 5, 40)
CIRCUIT = np.array([12, 210, 3.1e-6, 0.82])


def impedance(p):
    return p[0] + p[1] / (1 + p[1] * p[2] * (1j * FREQUENCIES) ** p[3])


def test_a_kink_is_not_blamed_before_a_fresh_start_has_failed_too(without_x64):
    def misfit(p):
        return jnp.sum(jnp.abs(impedance(p) / impedance(CIRCUIT) - 1) ** 2)

    bounds = [1e-3, 1e-3, 1e-12, 0.3], [1e5, 1e6, 0.1, 1]
    for x0 in np.array([10, 100, 1e-5, 0.7]) * (1 + 1e-3 * np.arange(20)[:, None]):
        sol = bj.solve(misfit, x0, bounds=bounds, method="auto")
        assert sol.status == bj.Status.CONVERGED
        np.testing.assert_allclose(sol.x, CIRCUIT, rtol=1e-2)


def saturation(p, offset=0.0):
    """It has a pole for each concentration, a short way from the start."""
    c = np.linspace(0, 5e-3, 25)
    return jnp.mean((p[0] * c / (p[1] - offset + c) - 400 * c / (2e-4 + c)) ** 2)


def test_a_small_coordinate_does_not_jump_a_pole_uphill(without_x64):
    sol = bj.solve(saturation, [200, 1e-3], method="auto")
    assert sol.status == bj.Status.CONVERGED
    np.testing.assert_allclose(sol.x, [400, 2e-4], rtol=1e-3)


def test_a_method_that_reads_no_values_says_when_it_has(without_x64):
    sol = bj.solve(saturation, [218.4, 9.1e-4], method="auto", penalty=L1(1e-3), max_steps=1000)
    assert sol.value > saturation([218.4, 9.1e-4]) and "The value is above" in repr(sol)


@pytest.mark.parametrize("offset", [0.0, 3.0])
@pytest.mark.everyday
def test_it_does_not_end_above_its_start(offset, without_x64):
    starts = np.array([200, 1e-3]) * np.exp(0.7 * np.random.default_rng(0).standard_normal((30, 2))) + [0, offset]
    for x0 in np.float32(starts):
        sol = bj.solve(saturation, x0, args=(offset,), method="auto")
        assert saturation(sol.x, offset) <= 1.001 * saturation(x0, offset)


UNDEFINED_BEYOND_3 = {
    "nan": lambda x: jnp.sum((x - 5) ** 2 * jnp.where(x > 3, jnp.nan, 1.0)),
    "infinity": lambda x: jnp.sum((x - 5) ** 2) * jnp.where(x @ x > 9, jnp.inf, 1.0),
}


@pytest.mark.parametrize("method", ["auto", bj.Accelerated()], ids=str)
@pytest.mark.parametrize("name", UNDEFINED_BEYOND_3)
def test_a_run_that_ends_at_the_edge_of_the_domain_says_so(name, method, without_x64):
    for x0 in [np.zeros(2), *np.random.default_rng(0).uniform(-1, 1, (5, 2))]:
        sol = bj.solve(UNDEFINED_BEYOND_3[name], x0, method=method)
        assert sol.status == bj.Status.STALLED and np.isfinite(sol.value)
        assert "NaN or infinity" in repr(sol) and "`bounds`" in repr(sol) and "kink" not in repr(sol)

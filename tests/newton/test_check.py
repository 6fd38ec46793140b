"""Under `"auto"`, `CONVERGED` means a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from benchmarks import certified_answers
from tests.helpers import X0, A, B, assert_close, bowl, pick

in_float32 = pytest.mark.usefixtures("without_x64")

YEARS = np.arange(1980.0, 2021)
LEVELS = 9 + 0.02 * (YEARS - 2000) + np.cos(YEARS**2) / 2


def trend(p, y=LEVELS):
    return jnp.sum((y - p[0] - p[1] * YEARS) ** 2) / 2 * jnp.exp(-2 * p[2]) + 41 * p[2]


def fitted_trend(y=LEVELS):
    slope, intercept = np.polyfit(YEARS, y, 1)
    return np.array([intercept, slope, np.log(np.std(y - intercept - slope * YEARS))])


def solve(problem, x0, **options):
    return bj.solve(problem, x0, method="auto", **options)


def assert_at_the_trend(sol, expected=None):
    assert np.all(sol.status == bj.Status.CONVERGED)
    x = np.reshape(np.stack(jax.tree.leaves(sol.x), -1), (-1, 3))
    np.testing.assert_allclose(x, np.broadcast_to(fitted_trend() if expected is None else expected, x.shape), rtol=5e-3)


@in_float32
def test_nists_regressions_are_right_or_say_why_not(real_data):
    results = [
        (problem.is_right(x), claimed)
        for problem in certified_answers.regressions()
        for x, claimed, _ in (certified_answers.ours(problem, np.float32(x0)) for x0 in problem.data["starts"])
    ]
    assert len(results) == 26 and (False, True) not in results
    # Which of the borderline runs are right is decided by rounding: 21 to 24 in all, as the starts vary by 1e-5.
    assert sum(right for right, _ in results) >= 21


@pytest.mark.xla_defaults
@in_float32
def test_a_valley_that_is_long_in_showing_a_convex_hessian_is_not_given_up(real_data):
    (problem,) = (problem for problem in certified_answers.regressions() if problem.name == "Lanczos2")
    shifts = [1 + 1e-4 * np.random.default_rng(seed).standard_normal(6) for seed in range(60)]
    objective = jax.jit(problem.objective)
    ends = [solve(objective, np.float32(x0 * shift)).x for x0 in problem.data["starts"] for shift in shifts]
    # 119 are right. If the search trusts differences of values that are mostly rounding, 97 are.
    assert sum(problem.is_right(np.asarray(x)) for x in ends) >= 106


@pytest.mark.quick
@in_float32
def test_a_narrow_valley_is_followed_to_its_end_and_the_gradients_are_counted():
    calls = []

    def counted(p):
        jax.debug.callback(lambda: calls.append(1))
        return trend(p)

    sol = solve(counted, np.zeros(3), history=True)
    assert_at_the_trend(sol)
    assert "Checked" in repr(sol) and len(calls) == sol.steps + 1
    assert_close((sol.history.step[-1], sol.history.value[-1], sol.value), (sol.steps, *[trend(sol.x)] * 2), 1e-5)


@in_float32
def test_a_named_method_or_a_given_tolerance_is_not_checked():
    named, given = (bj.solve(trend, np.zeros(3), method=method, rtol=1e-6) for method in (bj.LBFGS(), "auto"))
    assert named.steps == given.steps < solve(trend, np.zeros(3)).steps and "hecked" not in repr(given)


FORMS = {
    "pytree": lambda: solve(lambda p: trend([p["a"], p["b"], p["c"]]), dict.fromkeys("abc", 0.0)),
    "jit": lambda: jax.jit(lambda x0: solve(trend, x0, history=True))(np.zeros(3)),
    "sweep": lambda: bj.sweep(trend, np.zeros(3), method="auto", seeds=3, batch_size=2, history=True),
    "oracle": lambda: solve(bj.GradientOracle(lambda p, key: jax.grad(trend)(p)), np.zeros(3)),
    "host": lambda: solve(bj.GradientOracle(lambda p, rng: SLOPE(p), host=True), np.zeros(3)),
    "host sweep": lambda: bj.sweep(
        bj.GradientOracle(lambda p, rng: SLOPE(p), host=True), [0, 0, 0], method="auto", seeds=2
    ),
}
SLOPE = jax.jit(jax.grad(trend))


@pytest.mark.parametrize("form", FORMS)
@in_float32
def test_the_same_answer_in_every_form(form):
    sol = FORMS[form]()
    assert_at_the_trend(sol)
    if sol.history is not None:
        steps = np.reshape(sol.history.step, (-1, sol.history.step.shape[-1]))[0]
        assert steps.max() == sol.steps.max() and np.all(np.diff(steps[steps >= 0]) > 0)
        assert np.all(steps[: np.sum(steps >= 0)] >= 0)


@in_float32
@pytest.mark.xla_defaults
def test_under_vmap_and_with_its_derivative():
    levels = np.stack([LEVELS, LEVELS[::-1]])
    assert_at_the_trend(
        jax.vmap(lambda y: solve(trend, np.zeros(3), args=(y,)))(levels), list(map(fitted_trend, levels))
    )
    # Without the check the run ends at the saddle, whose derivative is 0.
    found = jax.grad(lambda c: solve(lambda x: x[0] ** 2 + (x[1] ** 2 - c) ** 2, [1.0, 0.0]).x[1] ** 2)(2.0)
    assert_close(found, 1, 1e-3)


@in_float32
def test_it_never_leaves_the_bounds():
    lo, hi, points = np.array([-100, 0, -0.5]), np.array([100, 0.03, 3]), []
    sol = solve(bj.GradientOracle(lambda p, rng: points.append(p) or SLOPE(p), host=True), np.zeros(3), bounds=(lo, hi))
    assert_at_the_trend(sol, [*fitted_trend()[:2], -0.5])
    assert np.all((lo <= np.array(points)) & (np.array(points) <= hi)) and len(points) == sol.steps + 1


@in_float32
def test_it_obeys_the_limits_and_goes_on_after_resume(tmp_path):
    whole, alone = solve(trend, np.zeros(3)), bj.solve(trend, np.zeros(3), method=bj.LBFGS(), rtol=1e-6)
    for steps in range(int(alone.steps) - 1, int(whole.steps), 7):
        first = solve(trend, np.zeros(3), max_steps=steps)
        assert first.steps == steps and first.status == bj.Status.MAX_STEPS
        bj.save(tmp_path / "state", first.state)
        assert_at_the_trend(bj.resume(trend, bj.load(tmp_path / "state")))
    assert bj.resume(trend, whole.state).status == bj.Status.CONVERGED
    assert_at_the_trend(bj.resume(trend, whole.state, args=(LEVELS[::-1],)), fitted_trend(LEVELS[::-1]))


@in_float32
def test_the_time_limit_stops_the_check_between_two_calls(monkeypatch):
    calls, alone = [], bj.solve(trend, np.zeros(3), method=bj.LBFGS(), rtol=1e-6)
    monkeypatch.setattr("time.monotonic", lambda: float(len(calls)))
    oracle = bj.GradientOracle(lambda p, rng: calls.append(p) or SLOPE(p), host=True)
    sol = solve(oracle, np.zeros(3), time_limit=int(alone.steps) + 12)
    assert sol.status == bj.Status.TIME_LIMIT and len(calls) == alone.steps + 12
    assert_at_the_trend(bj.resume(oracle, sol.state))


def raw_columns(seed, columns):
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((2000, columns)) + rng.uniform(0, 30, columns)) * 10 ** rng.uniform(-1, 3, columns)
    return np.c_[X, np.ones(2000)], X @ (rng.standard_normal(columns) / X.std(axis=0)) + rng.standard_normal(2000)


def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2)


@pytest.mark.parametrize(("columns", "seed"), [(150, 0), (150, 1), (150, 2), (400, 0)])
@in_float32
def test_many_raw_columns_are_fitted(columns, seed):
    X, y = raw_columns(seed, columns)
    sol = solve(squares, np.zeros(columns + 1), args=(X, y))
    assert np.sum((X @ np.float64(sol.x) - y) ** 2) < 1.001 * np.linalg.lstsq(X, y)[1][0]


@in_float32
def test_standardised_ones_are_checked_with_few_gradients():
    X, y = raw_columns(0, 400)
    args = np.c_[(X[:, :-1] - X[:, :-1].mean(axis=0)) / X[:, :-1].std(axis=0), X[:, -1]], y
    sol = solve(squares, np.zeros(401), args=args)
    assert sol.status == bj.Status.CONVERGED and sol.steps < 100 and "Checked" in repr(sol)


@pytest.mark.parametrize("values", [True, False])
@pytest.mark.parametrize(
    ("function", "x0", "least"),
    [
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0], 0),
        (lambda x: jnp.cos(x).sum(), [0.0], -1),
        (lambda x: (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2, [0.0, 0.0], 0),
    ],
    ids=["saddle", "maximum", "product"],
)
@in_float32
def test_it_leaves_a_saddle(function, x0, least, values):
    sol = solve(function if values else bj.GradientOracle(lambda x, key: jax.grad(function)(x)), x0)
    assert sol.status == bj.Status.CONVERGED and function(sol.x) < least + 1e-6


def centred_hierarchy(p):
    mean, log_sd, effects = p[0], p[1], p[2:]
    prior = jnp.sum((effects - mean) ** 2) / 2 * jnp.exp(-2 * log_sd) + 4 * log_sd
    return prior + jnp.sum((np.array([2.8, 0.8, -0.3, 0.7]) - effects) ** 2) / 4


WITHOUT_A_MINIMUM = {
    "funnel": (lambda p: p[1] + (p[0] * jnp.exp(-p[1])) ** 2 / 2, [1, 0]),
    "equal data": (lambda p: 3 * (3 - p[0]) ** 2 / 2 * jnp.exp(-2 * p[1]) + 3 * p[1], [0, 0]),
    "hierarchy": (centred_hierarchy, [0] * 6),
}


@pytest.mark.parametrize("name", WITHOUT_A_MINIMUM)
def test_a_function_that_falls_without_end_has_not_converged(name, either_precision):
    sol = solve(*WITHOUT_A_MINIMUM[name])
    assert sol.status == bj.Status.STALLED and "may have no minimum" in repr(sol)


def neals_funnel(p):
    return 4 * p[0] + jnp.sum((p[1:] * jnp.exp(-p[0])) ** 2) / 2


@pytest.mark.parametrize(
    ("function", "size", "values"),
    [pytest.param(neals_funnel, 5, True, marks=pytest.mark.quick), (centred_hierarchy, 6, False)],
    ids=["curvature beyond float32", "spike without values"],
)
@in_float32
def test_no_start_converges_where_there_is_no_minimum(function, size, values):
    problem = function if values else bj.GradientOracle(lambda x, key: jax.grad(function)(x))
    starts = np.random.default_rng(0).normal(size=(200, size))
    statuses = jax.lax.map(lambda x0: solve(problem, x0).status, starts)
    np.testing.assert_array_equal(statuses, bj.Status.STALLED)


def separable(w):
    z = w[0] + w[1] * np.arange(1, 7)
    return jnp.sum(jnp.logaddexp(0, z) - np.array([0, 0, 0, 1, 1, 1]) * z)


@pytest.mark.parametrize(
    ("function", "x0"),
    [
        (separable, [0, 0]),
        (lambda x: (x[0] * x[1] - 3) ** 2, [1, 2]),
        (lambda x: bowl(A[:5] @ x), X0),
        (lambda x: bowl(x[0]), X0),
    ],
    ids=["separable", "symmetry", "wide", "unused"],
)
@in_float32
def test_flat_directions_are_named(function, x0):
    sol = solve(function, x0)
    assert sol.value < 1e-5 and "x is not determined" in repr(sol)
    assert sol.status == bj.Status.CONVERGED or function is separable


RIGHT = {
    "quartic": (lambda x: jnp.sum((x - 1) ** 4), X0, 0),
    "log-cosh": (lambda x: jnp.sum(jnp.logaddexp(A @ x - B, B - A @ x)), X0, None),
    "zeros in the answer": (lambda x: squares(x, A, A[:, 0] + 2 * A[:, 1]), X0, 0),
    "at the origin": (lambda x: squares(x, A, 0), X0, 0),
    "an offset": (lambda x: 1e6 + bowl(x), X0, 1e6),
    "complex": (lambda z: jnp.sum(jnp.abs(z - 1j) ** 2), X0 + 0j, 0),
    "16 bits": (
        lambda x: jnp.sum(np.arange(1, 6) * (x - np.arange(5) / 3 - 0.1) ** 2),
        jnp.zeros(5, jnp.bfloat16),
        1e-3,
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_answer_stays_converged(name, either_precision):
    function, x0, least = RIGHT[name]
    if least is None:
        least = optimize.minimize(lambda x: np.logaddexp(A @ x - B, B - A @ x).sum(), x0).fun
    sol = solve(function, x0)
    assert sol.status == bj.Status.CONVERGED and sol.value <= least * (1 + 1e-6) + 1e-8 and sol.steps < 1500
    assert name == "quartic" or "not determined" not in repr(sol)


@in_float32
def test_a_quadratic_with_random_scales_offsets_and_rotation_ends_at_its_minimiser_or_says_why_not():
    def quadratic(x, root, minimiser):
        return jnp.sum((root @ (x - minimiser)) ** 2) + 1

    right = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        units, turn = 10 ** rng.uniform(-4, 4, 6), np.linalg.qr(rng.standard_normal((6, 6)))[0]
        root = 10 ** rng.uniform(-rng.uniform(0, 4), 0, (6, 1)) * turn / units
        minimiser = np.float32(units * rng.standard_normal(6) * 10 ** rng.uniform(0, 2, 6))
        sol = solve(quadratic, np.zeros(6), args=(root, minimiser))
        close = np.abs((sol.x - minimiser) / units).max() < 1e-3 * np.abs(minimiser / units).max()
        warned = sol.status != bj.Status.CONVERGED or any(words in repr(sol) for words in certified_answers.WARNINGS)
        assert close or warned, seed
        right += close
    assert right >= 190


@in_float32
def test_a_limit_of_the_dtype_names_the_way_to_float64():
    summary = repr(pick(bj.sweep(trend, np.zeros(3), method="auto", seeds=1), 0, 0))
    assert "limits the answer" in summary and "float64" in summary and "jax_enable_x64" in summary


TIMES = np.linspace(-2, 2, 30)


def network(w, amplitude=1.0, ripple=0.0):
    slopes, biases, heights = w.reshape(3, -1)
    targets = amplitude * np.sin(TIMES) + ripple * np.cos(50 * TIMES**2 + TIMES)
    return jnp.mean((jnp.tanh(TIMES[:, None] * slopes + biases) @ heights - targets) ** 2)


def network_start(seed, size=12):
    return 0.5 * np.random.default_rng(seed).standard_normal(size)


@pytest.mark.parametrize(("size", "values"), [(12, True), (12, False), (48, True)])
@in_float32
def test_a_small_network_converges_and_its_check_costs_about_as_much_as_the_search(size, values):
    problem = network if values else bj.GradientOracle(lambda w, key: jax.grad(network)(w))
    ratios = []
    for seed in range(10):
        x0 = network_start(seed, size)
        sol, search = solve(problem, x0), bj.solve(problem, x0, method=bj.LBFGS(), rtol=1e-6)
        assert sol.status == bj.Status.CONVERGED and "x is not determined" in repr(sol)
        assert network(sol.x) < 1e-4 * np.var(np.sin(TIMES))
        ratios.append((sol.steps - search.steps) / (max(search.steps, 500) + 4 * (2 * size + 10)))
    assert np.median(ratios) <= 1 and max(ratios) < 4


@in_float32
def test_so_does_one_that_cannot_fit_its_data():
    runs = [solve(network, network_start(seed, 18), args=(1.0, 0.1)) for seed in range(10)]
    assert all(sol.status == bj.Status.CONVERGED for sol in runs)
    assert np.median([sol.steps for sol in runs]) < 2500


@in_float32
def test_the_value_of_a_networks_fit_has_a_derivative():
    slope = jax.jit(jax.grad(lambda amplitude: solve(network, network_start(3), args=(amplitude,)).value))(1.0)
    assert abs(slope) < 2e-3


SADDLES_ON_A_BOUND = {
    "maximum": (lambda x: -jnp.sum(x**2), np.zeros(3), (0, 1), -3),
    "maximum of many": (lambda x: -jnp.sum(x**2), np.zeros(40), (0, 1), -40),
    "upper bounds": (lambda x: -jnp.sum(x**2), np.zeros(3), (-1, 0), -3),
    "double well": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0], (0, 2), 0),
    "product": (lambda x: (x[0] * x[1] - 1) ** 2, [0.0, 0.0], (0, None), 0),
    "held by the bounds": (lambda x: x[0] * x[1], [0.0, 0.0], (0, 1), 0),
}


@pytest.mark.parametrize("name", SADDLES_ON_A_BOUND)
@in_float32
def test_it_leaves_a_saddle_on_a_bound(name):
    function, x0, bounds, least = SADDLES_ON_A_BOUND[name]
    sol = solve(function, x0, bounds=bounds)
    assert sol.status == bj.Status.CONVERGED and sol.steps < 1000
    assert_close(sol.value, least, 1e-6)
    assert ("Checked" in repr(sol)) == (name not in ("product", "held by the bounds"))

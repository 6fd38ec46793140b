import pickle
import re
import tracemalloc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import badag_jax as bj
from tests import reference
from tests.helpers import (
    MINIMISER,
    RULES,
    X0,
    A,
    B,
    as_tree,
    assert_close,
    assert_identical,
    bowl,
    compilations,
    squares,
)

PROBLEM = bj.LeastSquares(A, B)
VALUE, GRADIENT = reference.least_squares(A, B)


@pytest.mark.quick
def test_it_stops_at_the_first_check_that_passes_and_records_each(either_flags):
    sol = bj.solve(PROBLEM, X0, blocks=4, check_every=7, tol=1e-3, history=True)
    iterates = [reference.badag(GRADIENT, X0, reference.split(11, 4), "cyclic", k) for k in range(0, sol.steps + 1, 7)]
    norms = np.linalg.norm([GRADIENT(x) for x in iterates], axis=1)
    assert sol.status == bj.Status.CONVERGED and norms[-1] <= 1e-3 < norms[:-1].min()
    assert_close(sol.history, (np.arange(0, sol.steps + 1, 7), norms, [VALUE(x) for x in iterates]))
    assert_close(sol.optimality, norms[-1])
    assert sol.counts == (0, sol.steps, 0)
    without = bj.solve(PROBLEM, X0, blocks=4, check_every=7, tol=1e-3)
    assert without.history is None and without.steps == sol.steps


def test_the_start_and_the_end_are_checked_too():
    assert bj.solve(PROBLEM, MINIMISER).steps == 0
    late = bj.solve(PROBLEM, X0, check_every=10**6, max_steps=3333)
    assert (late.status, late.steps) == (bj.Status.CONVERGED, 3333)
    assert bj.solve(PROBLEM, X0, max_steps=45, history=True).history.step.tolist() == [0, 20, 40, 45]


def test_tol_zero_runs_every_step_even_at_the_minimum():
    sol = bj.solve(bowl, np.ones(2), tol=0, max_steps=33)
    assert (sol.status, sol.steps, sol.optimality) == (bj.Status.MAX_STEPS, 33, 0)


def test_optimality_is_noise_free_and_projected(either_flags):
    sol = bj.solve(PROBLEM, X0, bounds=(0, None), noise=0.5, max_steps=7)
    assert_close(sol.optimality, np.linalg.norm(np.maximum(sol.x - GRADIENT(sol.x), 0) - sol.x))


@pytest.mark.parametrize(("rule", "method"), [*((rule, bj.BAdag()) for rule in RULES), ("uniform", bj.AutoBAdag(0.5))])
@given(first=st.integers(0, 230), key=st.integers(0, 99))
def test_a_resumed_run_matches_an_unbroken_one(rule, method, first, key):
    options = {"rule": rule, "method": method, "blocks": 4, "noise": 0.3, "key": key, "tol": 0}
    broken = bj.resume(PROBLEM, bj.solve(PROBLEM, X0, max_steps=first, **options).state, max_steps=37)
    whole = bj.solve(PROBLEM, X0, max_steps=first + 37, **options)
    assert_close(broken.x, whole.x)
    assert broken.steps == first + 37 and broken.counts == whole.counts


def test_resume_takes_a_new_tol_and_starts_a_history(either_flags):
    sol = bj.resume(PROBLEM, bj.solve(PROBLEM, X0, max_steps=19).state, max_steps=22, history=True)
    assert sol.history.step.tolist() == [19, 20, 40, 41]
    assert bj.resume(PROBLEM, sol.state, tol=1e-10).optimality <= 1e-10
    with pytest.raises(TypeError, match="`state` must come from"):
        bj.resume(PROBLEM, sol.x)


def test_a_solution_survives_pickling():
    sol = bj.solve(PROBLEM, X0, rule="uniform", blocks=4, max_steps=9)
    assert_close(bj.resume(PROBLEM, pickle.loads(pickle.dumps(sol)).state).x, bj.resume(PROBLEM, sol.state).x)


def test_resume_continues_an_own_loop(either_flags):
    state = bj.init(X0, rule="shuffled")
    for _ in range(13):
        block, state = bj.select_block(state)
        state = bj.update(state, block, GRADIENT(state.x))
    assert_close(bj.resume(PROBLEM, state, max_steps=30).x, bj.solve(PROBLEM, X0, rule="shuffled", max_steps=43).x)


@pytest.mark.parametrize("driver", ["solve", "function", pytest.param("sweep", marks=pytest.mark.quick)])
def test_new_numbers_and_data_compile_nothing(driver):
    def call(seed, scale, noise, **options):
        options["method"] = bj.BAdag(scale)
        if driver == "function":
            return bj.solve(squares, X0, args=(A * scale, B), key=seed, noise=noise, **options)
        problem = bj.LeastSquares(A * scale, B)
        if driver == "sweep":
            return bj.sweep(problem, X0, seeds=[seed, 9], noise=[0, noise], **options)
        return bj.solve(problem, X0, key=seed, noise=noise, **options)

    with compilations() as first:
        call(0, 1.0, 0.1, rule="uniform", blocks=5, tol=0, max_steps=50)
    with compilations() as second:
        call(7, 2, 0.3, rule="uniform", blocks=5, tol=1e-4, max_steps=3e3, check_every=3)
    assert first and not second


@pytest.mark.quick
def test_inside_the_users_transformations():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def fit(targets, rates, limits):
        def one(b, rate, limit):
            return bj.solve(
                lambda x: squares(x, A, b), as_tree(X0), method=bj.BAdag(rate), max_steps=limit, rule="uniform"
            )

        return jax.vmap(one)(targets, rates, limits)

    fit(np.stack([B, B]), np.array([1.0, 1.0]), np.array([5, 5]))
    both = fit(np.stack([B, 2 * B]), np.array([1.0, 0.5]), np.array([9000, 33]))
    assert both.status.tolist() == [bj.Status.CONVERGED, bj.Status.MAX_STEPS]
    alone = bj.solve(squares, as_tree(X0), args=(A, 2 * B), method=bj.BAdag(0.5), max_steps=33, rule="uniform")
    assert_close(jax.tree.map(lambda leaf: leaf[1], both.x), alone.x)
    assert_close(jax.tree.map(lambda leaf: leaf[0], both.x), MINIMISER, 1e-4)


@pytest.mark.quick
def test_under_vmap_a_cyclic_step_differentiates_one_leaf():
    calls = []

    @jax.custom_vjp
    def spied(x):
        return x

    def backward(_, g):
        # Pure, so that it is dropped with the rest of an unused backward pass.
        return (jax.pure_callback(lambda g: calls.append(1) or g, g, g, vmap_method="expand_dims"),)

    spied.defvjp(lambda x: (x, None), backward)

    def fun(x):
        return bowl([spied(x[0]), *x[1:]])

    def run(start):
        return bj.solve(fun, [start * np.ones(2)] * 4, tol=0, max_steps=40, check_every=40).x

    jax.block_until_ready(jax.vmap(run)(np.array([2.0, 3.0, 4.0])))
    assert len(calls) == 40 // 4 + 2


@pytest.mark.parametrize("cliff", [jnp.sqrt, jnp.log])
def test_not_finite_returns_the_last_checked_iterate(cliff, either_precision):
    def fun(x):
        return -x[0] + 1e-20 * cliff(15 - x[0])

    sol = bj.solve(fun, [0.0], max_steps=10**9, history=True, check_every=10**7)
    assert (sol.status, sol.steps) == (bj.Status.NOT_FINITE, 0)
    sol = bj.solve(fun, [0.0], max_steps=1000, history=True, check_every=10)
    assert (sol.status, sol.steps, sol.history.step[-1]) == (bj.Status.NOT_FINITE, 60, 60)
    assert_close((sol.x, sol.optimality), (np.sum((1e-4 + np.arange(1, 61)) ** -0.5), 1), 1e-5)
    assert "NaN or infinity appeared" in repr(sol)


def test_nan_at_the_start_says_so():
    sol = bj.solve(squares, X0, args=(A * np.nan, B))
    assert (sol.status, sol.steps) == (bj.Status.NOT_FINITE, 0) and "at x0" in repr(sol)


def test_an_infinite_gradient_is_not_hidden_by_a_bound():
    assert bj.solve(lambda x: -jnp.sum(jnp.sqrt(x)), [0.0], bounds=(0, 1)).status == bj.Status.NOT_FINITE


@pytest.mark.quick
@pytest.mark.parametrize("method", [bj.BAdag(), bj.AutoBAdag()])
@pytest.mark.xla_defaults
@pytest.mark.everyday
def test_a_gradient_whose_square_overflows_still_moves(method, without_x64):
    sol = bj.solve(lambda x: 1e25 * bowl(x), [3.0, -2.0], method=method, rule="gauss_southwell", tol=1e21)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, np.ones(2), 1e-3)


def test_a_point_whose_value_is_infinite_has_not_converged():
    def fun(x):
        return -jax.scipy.stats.gamma.logpdf(x, 2.0, scale=0.1).sum()

    sol = bj.solve(fun, [0.5])
    assert (sol.status, sol.x) == (bj.Status.NOT_FINITE, 0.5)
    assert_close(sol.value, 5 - np.log(50))
    assert bj.solve(fun, [-0.5]).status == bj.Status.NOT_FINITE
    assert_close(bj.solve(fun, [0.5], bounds=(1e-3, None)).x, 0.1, 1e-5)


def test_a_value_that_overflows_only_at_first_is_no_failure():
    sol = bj.solve(lambda x: 1e4 * jnp.sum(x * x), np.float16([3]), tol=1, check_every=1, history=True)
    assert sol.status == bj.Status.CONVERGED and np.isinf(sol.history.value[0])


@pytest.mark.parametrize(
    ("method", "rule"),
    [
        (bj.BAdag(), "gauss_southwell"),
        (bj.AutoBAdag(), "cyclic"),
        (bj.Accelerated(), "cyclic"),
        (bj.LineSearch(), "cyclic"),
    ],
)
@pytest.mark.parametrize("cusp", [jnp.sqrt, lambda x: jnp.sqrt(x * x)], ids=["infinite", "nan"])
def test_a_pinned_coordinate_cannot_end_a_run(cusp, method, rule):
    options = {"bounds": ([0, 0], [0, 2]), "method": method, "rule": rule, "blocks": 1 + (rule != "cyclic")}
    sol = bj.solve(lambda x: cusp(x[0]) + (x[1] - 1) ** 2, [0.0, 0.0], **options)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, np.array([0, 1]), 1e-5)


def test_the_value_is_that_of_x():
    for problem, args in [(PROBLEM, ()), (squares, (A, B)), (bj.LeastSquares(A[:5], B[:5]), ())]:
        runs = bj.sweep(problem, X0, args=args, seeds=2, noise=0.3, max_steps=33)
        rows = 5 if problem not in (PROBLEM, squares) else 30
        assert_close(runs.value, [np.sum((A[:rows] @ x - B[:rows]) ** 2) / 2 for x in runs.x[0]])
    assert np.isnan(bj.solve(bj.GradientOracle(lambda x, key: x), X0).value)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_rtol_alone_has_no_absolute_tolerance(scale):
    problem, first = bj.LeastSquares(A * scale**0.5, B * scale**0.5), scale * np.linalg.norm(GRADIENT(X0))
    sol = bj.solve(problem, X0, rtol=1e-4, method=bj.AutoBAdag(), history=True)
    assert sol.status == bj.Status.CONVERGED and sol.optimality <= 1e-4 * first < sol.history.optimality[:-1].min()


def test_either_tolerance_suffices():
    def steps(**tolerances):
        return bj.solve(PROBLEM, X0, **tolerances).steps

    assert steps(tol=1e-1, rtol=1e-9) == steps(tol=1e-1) < steps(rtol=1e-6) == steps(tol=1e-9, rtol=1e-6)
    assert steps(rtol=0, max_steps=5000) == 5000


def test_rtol_stays_relative_to_the_first_point(tmp_path):
    whole = bj.solve(PROBLEM, X0, rtol=1e-6)
    bj.save(tmp_path / "state", bj.solve(PROBLEM, X0, rtol=1e-6, max_steps=100).state)
    assert bj.resume(PROBLEM, bj.load(tmp_path / "state")).steps == whole.steps
    assert bj.resume(PROBLEM, bj.solve(PROBLEM, X0, tol=1.0).state, rtol=1e-6).steps == whole.steps
    assert bj.resume(PROBLEM, whole.state, tol=1e-9).optimality <= 1e-9
    for max_steps in (100, 10_000):
        continued = bj.solve(PROBLEM, X0, rtol=1e-6, max_steps=max_steps, checkpoint=tmp_path / "run")
    assert continued.steps == whole.steps
    for other in ({"rtol": 1e-5}, {"tol": 0}):
        with pytest.raises(ValueError, match="different `tol` or `rtol`"):
            bj.solve(PROBLEM, X0, checkpoint=tmp_path / "run", **other)


@pytest.mark.xla_defaults
@pytest.mark.everyday
def test_noisy_least_squares_ends_well_in_float32(without_x64):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1000, 500))
    b = A @ rng.standard_normal(500) + rng.standard_normal(1000)
    sol = bj.solve(bj.LeastSquares(A, b), np.zeros(500), rtol=1e-6)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, np.linalg.lstsq(A, b)[0], 1e-3)
    assert "rounding floor of float32" in repr(bj.solve(bj.LeastSquares(A, b), np.zeros(500), tol=1e-5))
    sol = bj.solve(bj.LeastSquares(A, b), np.zeros(500))
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, np.linalg.lstsq(A, b)[0], 1e-3)


def test_a_history_takes_only_the_room_that_it_uses():
    def run(max_steps):
        return bj.solve(bowl, np.full(10, 21.0), tol=1e-2, history=True, max_steps=max_steps, check_every=3)

    short = run(20_000)
    tracemalloc.start()
    with compilations() as compiled:
        long = run(10**7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not compiled and peak < 2**20 and len(long.history.step) > 3000
    assert_identical(long.history, short.history)
    assert long.history.step.tolist() == list(range(0, long.steps + 1, 3))


@pytest.mark.parametrize("driver", [bj.solve, bj.sweep])
def test_under_jit_a_history_is_written_in_place(driver):
    lowered = jax.jit(lambda x0: driver(PROBLEM, x0, history=True, max_steps=20 * 7775).history).lower(X0)
    program = lowered.compile({"xla_disable_hlo_passes": ""})
    computations = program.as_text().split("\nENTRY")[0]
    assert re.search(r"7777\]", computations) and not re.search(r"7777\]\S* copy\(", computations)
    assert_close(program(X0).value.ravel()[:3], bj.solve(PROBLEM, X0, history=True).history.value[:3])

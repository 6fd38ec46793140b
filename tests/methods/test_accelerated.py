import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import badag_jax as bj
from badag_jax import experiments as ex
from tests import reference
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

FAST = bj.Accelerated()
PROBLEM = bj.LeastSquares(A, B)


def solve(*args, **options):
    return bj.solve(*args, method=FAST, **options)


def quadratic(x, curvatures):
    return jnp.sum(curvatures * (x - 1) ** 2) / 2


@pytest.mark.parametrize("noise", [0, 0.3])
def test_steps_grow_with_the_root_of_the_condition_number(noise):
    for condition in (1e2, 1e4, 1e6):
        args = (np.geomspace(1 / condition, 1, 50),)
        sol = solve(quadratic, np.zeros(50), args=args, noise=noise, tol=1e-4 / condition, max_steps=50_000)
        assert sol.status == bj.Status.CONVERGED and sol.steps < 40 * condition**0.5
        assert_close(sol.x, np.ones(50), 1e-3)


@pytest.mark.parametrize("blocks", [None, pytest.param(4, marks=pytest.mark.quick)])
@pytest.mark.parametrize("kind", ["dense", "sparse", "tree", "cached"])
@pytest.mark.xla_defaults
def test_bounded_least_squares_in_every_form(kind, blocks):
    problem, x0, args = {
        "dense": (PROBLEM, X0, ()),
        "sparse": (bj.LeastSquares(sparse.csr_array(A), B), X0, ()),
        "tree": (squares, as_tree(X0), (A, B)),
        "cached": (Cached(A, B), X0, ()),
    }[kind]
    sol = solve(problem, x0, args=args, blocks=blocks, bounds=(0, 0.5), noise=0.3, tol=1e-9, history=True)
    assert sol.status == bj.Status.CONVERGED and sol.counts == (0, sol.steps, 0)
    assert sol.state.settings.partition.count == (blocks or (10 if kind == "cached" else 1))
    expected = optimize.lsq_linear(A, B, (0, 0.5), tol=1e-15, method="bvls")
    assert_close((sol.x, sol.value, sol.history.value[-1]), (expected.x, expected.cost, expected.cost), 1e-8)


@pytest.mark.parametrize("blocks", [1, 3])
def test_an_own_loop_takes_the_same_steps_and_may_be_given_a_block_again(blocks):
    state, order = bj.init(X0, method=FAST, blocks=blocks), []
    for _ in range(70):
        block, state = bj.select_block(state)
        state = bj.update(state, block, A.T @ (A @ state.x - B))
        order.append(int(block))
    assert_close(state.x, solve(squares, X0, args=(A, B), blocks=blocks, tol=0, max_steps=70).state.x, 1e-7)
    visits = [block for block, before in zip(order, [None, *order], strict=False) if block != before]
    assert visits[:6] == ([0, 1, 2, 1, 0, 1] if blocks == 3 else [0])
    assert_close(bj.resume(PROBLEM, state, tol=1e-9).x, MINIMISER, 1e-8)


@pytest.mark.parametrize("blocks", [None, 4])
def test_sweeps_resume_and_checkpoints_give_the_same_runs(blocks, tmp_path):
    options = {"method": FAST, "blocks": blocks, "tol": 0}
    runs = bj.sweep(PROBLEM, X0, seeds=3, noise=[0, 0.4], max_steps=45, **options)
    alone = bj.solve(PROBLEM, X0, key=2, noise=0.4, max_steps=45, **options)
    assert_close(pick(runs, 1, 2).x, alone.x, 1e-7)
    first = bj.solve(PROBLEM, X0, key=2, noise=0.4, max_steps=13, checkpoint=tmp_path / "run", **options)
    assert_close(bj.resume(PROBLEM, first.state, max_steps=32).x, alone.x, 1e-7)
    assert_close(
        bj.solve(PROBLEM, X0, key=2, noise=0.4, max_steps=45, checkpoint=tmp_path / "run", **options).x, alone.x
    )


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_the_units_of_a_feature_do_not_matter(convert):
    units = 2.0 ** np.arange(-20, 24, 4)
    for build in (lambda A: bj.LeastSquares(A, B), lambda A: bj.LogisticLSP(A, LABELS, lam=0)):
        plain, scaled = (solve(build(convert(A * u)), X0 / u, tol=0, max_steps=40).x * u for u in (1, units))
        assert_close(scaled, plain, 1e-7)


def test_the_scales_of_x_and_f_cost_less_than_a_factor_of_two():
    A, b, _ = ex.least_squares_problem("gaussian_tall", seed=3)

    def steps(x_scale, f_scale):
        return solve(squares, np.zeros(500), args=(A * f_scale**0.5, b * x_scale * f_scale**0.5), rtol=1e-6).steps

    assert max(steps(x, f) for x in (1e-4, 1e4) for f in (1e-6, 1e6)) <= 2 * steps(1, 1) <= 200


HARD = {
    "a huge first gradient": (lambda x: jnp.sum(jnp.cosh(x)), [30.0, -20.0], None, 0),
    "near a maximum": (lambda x: jnp.sum(x**4 / 4e4 - x**2 / 2), [1e-3, 1e-3], None, 100),
    "rosenbrock": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], None, 1),
    "undefined below 0": (lambda x: jnp.sum(x - 2 * jnp.sqrt(x)), [1e3, 50.0], None, 1),
    "a pole": (lambda x: jnp.sum(x + 1 / x), [15.0, 15.0], (1e-6, None), 1),
    "linear": (lambda x: -jnp.sum(x), [0.0, 1.0], (None, 1e3), 1e3),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_functions(name, either_precision):
    _, x0, bounds, minimiser = HARD[name]
    sol = solve(**among(HARD, name), x0=x0, bounds=bounds, tol=1e-4)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, np.full(2, minimiser), 2e-3)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.xla_defaults
@pytest.mark.everyday
def test_gradients_whose_squares_are_out_of_range(scale, without_x64):
    assert_close(solve(lambda x: scale * bowl(x), [3.0, -2.0], rtol=1e-4).x, np.ones(2), 1e-3)


def test_mixed_dtypes_keep_them():
    x0 = {"half": jnp.zeros(3, jnp.bfloat16), "single": np.zeros(2, np.float32), "double": np.zeros(2)}
    sol = solve(bowl, x0, blocks=2, tol=2e-2)
    assert sol.status == bj.Status.CONVERGED
    assert jax.tree.map(lambda a: a.dtype, sol.x) == jax.tree.map(lambda a: a.dtype, x0)


def test_nmf_has_a_block_per_factor():
    rng = np.random.default_rng(0)
    X = rng.random((20, 2)) @ rng.random((2, 12))
    problem = bj.HuberNMF(X)
    sol = solve(problem, problem.random_start(0, 2), rtol=1e-4)
    assert sol.status == bj.Status.CONVERGED and "2 blocks" in repr(sol)
    assert_close(sol.x[0] @ sol.x[1], X, 1e-2)


@pytest.mark.parametrize("blocks", [None, 4])
@pytest.mark.xla_defaults
def test_it_stops_where_rounding_stops_it(blocks, either_precision):
    problem = bj.LeastSquares(A, B)
    sol = solve(problem, X0, blocks=blocks, tol=1e-30, max_steps=10**6)
    assert sol.status == bj.Status.STALLED and sol.steps < 10_000 and "rounding" in repr(sol)
    assert_close(sol.x, MINIMISER, 200 * np.finfo(sol.x.dtype).eps)
    endless = solve(problem, X0, blocks=blocks, tol=0, max_steps=20_000)
    assert (endless.status, endless.steps) == (bj.Status.MAX_STEPS, 20_000)
    assert_close(endless.x, MINIMISER, 200 * np.finfo(sol.x.dtype).eps)


def test_a_start_at_the_minimum_stays_there():
    assert_identical(solve(bowl, np.ones(3), tol=0, max_steps=500).x, jnp.ones(3))


@pytest.mark.parametrize("blocks", [None, 10])
@pytest.mark.parametrize("batch", [1, 32])
def test_under_minibatch_noise_it_never_ends_above_its_start(batch, blocks):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 20)) + 1
    y = np.where(X @ rng.standard_normal(20) + 3 * rng.standard_normal(2000) > 0, 1.0, -1.0)
    value = reference.logistic(X, y, 0, 1)[0]

    def minibatch(x, key, X, y, weights):
        rows = jax.random.randint(key, (32,), 0, len(y))
        return -(weights * y[rows] * jax.nn.sigmoid(-y[rows] * (X[rows] @ x))) @ X[rows]

    args = X, y, (np.arange(32) < batch) / batch
    for steps in (300, 1000, 5000):
        options = {"args": args, "method": FAST, "blocks": blocks, "tol": 0, "max_steps": steps}
        runs = bj.sweep(bj.GradientOracle(minibatch), np.zeros(20), seeds=10, **options)
        assert max(map(value, np.asarray(runs.x[0]))) <= value(np.zeros(20)) + 1e-3
    assert "bj.Stochastic()" in repr(runs)


def test_what_it_cannot_use_is_refused():
    for rule in ("uniform", "shuffled", "gauss_southwell"):
        with pytest.raises(ValueError, match=f"`rule` '{rule}' cannot be used with Accelerated"):
            solve(bowl, X0, rule=rule)
    with pytest.raises(ValueError, match="`block` must be the one from `select_block`"):
        bj.update(bj.init(X0, method=FAST, blocks=2), 1, X0)


def test_a_spike_of_the_gradient_beside_a_barrier_throws_no_block(without_x64):
    def poisson(factors, counts):
        mean = factors[0] @ factors[1].T + 1e-3
        return jnp.sum(mean - counts * jnp.log(mean))

    for rng in map(np.random.default_rng, range(100, 130)):
        counts = rng.poisson(rng.gamma(2, 1, (30, 3)) @ rng.gamma(2, 1, (3, 40))).astype(float)
        call = {"x0": (2 * rng.random((30, 3)), 2 * rng.random((40, 3))), "args": (counts,), "bounds": (0, None)}
        by_blocks = bj.solve(poisson, **call, method=bj.Accelerated(), blocks=2, rtol=1e-5, max_steps=3000)
        assert_close(by_blocks.value / bj.solve(poisson, **call, method=bj.LBFGS(), rtol=1e-6).value, 1, 1e-3)

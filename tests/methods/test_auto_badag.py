import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from badag_jax import experiments as ex
from tests.helpers import MINIMISER, RULES, X0, A, B, among, assert_close

AUTO = bj.AutoBAdag()


def relative_run(A, b, x0, method, **options):
    problem = bj.LeastSquares(A, b)
    return bj.solve(problem, x0, method=method, tol=1e-6 * np.linalg.norm(A.T @ (A @ x0 - b)), **options)


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.xla_defaults
def test_any_scale_within_five_times_badags_steps(start, noise):
    A, b, _ = ex.least_squares_problem("gaussian_tall", seed=3)
    x0 = start * np.asarray(ex.unit_start(3, 500))
    limit = 5 * int(relative_run(A, b, x0, bj.BAdag(), noise=noise).steps)
    for x_scale, f_scale in [(1e-4, 1), (1e-2, 1e6), (1, 1e-6), (1e2, 1), (1e4, 1e6)]:
        sol = relative_run(A * f_scale**0.5, b * x_scale * f_scale**0.5, x0, AUTO, noise=noise, max_steps=limit)
        assert sol.status == bj.Status.CONVERGED


@pytest.mark.xla_defaults
def test_iterates_do_not_depend_on_units(either_precision):
    def run(x_unit, f_unit):
        problem = bj.LeastSquares(A * f_unit / x_unit, B * f_unit)
        return bj.solve(problem, X0 * x_unit, method=bj.AutoBAdag(0.5), noise=0.2, tol=0, max_steps=300).x / x_unit

    assert_close(run(2.0**-20, 2.0**10), run(1, 1), 1e-6)
    assert_close(run(2.0**10, 2.0**-20), run(1, 1), 1e-6)


@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize("rule", RULES)
def test_every_rule_with_and_without_bounds(rule, boxed):
    bounds = (-100.0, 100.0) if boxed else None
    sol = bj.solve(bj.LeastSquares(A, 1e3 * B), np.zeros(11), method=AUTO, blocks=4, rule=rule, bounds=bounds)
    assert_close(sol.x, optimize.lsq_linear(A, 1e3 * B, bounds, tol=1e-14).x if boxed else 1e3 * MINIMISER, 1e-4)


HARD = {
    "features finer than the start": (lambda x: jnp.sum(jnp.hypot(1e-5, x - 0.3)), np.linspace(1, 5, 20), 0.3),
    "a huge first gradient": (lambda x: jnp.sum(jnp.cosh(x)), np.full(2, 30.0), 0),
    "near a maximum": (lambda x: jnp.sum(x**4 / 4e4 - x**2 / 2), np.full(2, 1e-3), 100),
    "rosenbrock": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, np.array([-1.2, 1]), 1),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_functions(name):
    _, x0, minimiser = HARD[name]
    sol = bj.solve(**among(HARD, name), x0=x0, method=AUTO, max_steps=30_000)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, np.full(len(x0), minimiser), 1e-4)


@pytest.mark.parametrize(("name", "blocks"), [("bernoulli", 2), ("bernoulli", 10), ("gaussian_wide", 10)])
def test_coupled_blocks_do_not_drive_each_other_apart(name, blocks):
    A, b, solution = ex.least_squares_problem(name)
    for momentum in (0, 0.8):
        sol = relative_run(
            A, b, np.asarray(ex.unit_start(0, 1000)), bj.AutoBAdag(momentum), blocks=blocks, max_steps=3000
        )
        assert np.linalg.norm(sol.x) < 100 * np.linalg.norm(solution)
        assert np.linalg.norm(A @ sol.x - b) < np.linalg.norm(b)


def test_additive_noise_does_not_freeze_it():
    oracle = bj.GradientOracle(lambda x, key: x - 3 + 5 * jax.random.normal(key, x.shape))
    runs = bj.sweep(oracle, [1.0], method=AUTO, seeds=20, tol=0, max_steps=20_000)
    assert np.abs(runs.x - 3).max() < 0.5


def test_a_start_at_the_minimum_stays_there():
    assert (bj.solve(lambda x: jnp.sum(x**2), np.zeros(3), method=AUTO, tol=0, max_steps=50).x == 0).all()


@pytest.mark.xla_defaults
def test_faces(real_data):
    clean = 255 * ex.load_faces().T.astype(np.float32)
    problem = bj.HuberNMF(ex.whiten_pixels(clean, white=255))
    W, H = bj.solve(problem, problem.random_start(0, 49), method=bj.AutoBAdag(0.9), tol=0, max_steps=1000).x
    assert np.linalg.norm(W @ H - clean) / np.linalg.norm(clean) <= 0.147


@pytest.mark.parametrize("lowest", [1e-6, 1e-12])
def test_it_recovers_from_one_huge_gradient(lowest, either_precision):
    sol = bj.solve(lambda x: (x + 1 / x).sum(), [15.0], bounds=(lowest, None), method=AUTO)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, 1, 1e-4)


def test_a_block_that_starts_at_zero_late_catches_up():
    sol = bj.solve(bj.LeastSquares(A, B), X0, bounds=(0, None), method=AUTO)
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, optimize.nnls(A, B)[0], 1e-5)

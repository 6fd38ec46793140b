"""`method="auto"`, and what it means for x to have settled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from sklearn.linear_model import PoissonRegressor

import badag_jax as bj
from badag_jax._src import solve
from badag_jax.penalties import L1
from tests.helpers import MINIMISER, X0, A, B, assert_close, bowl, compilations
from tests.stopping.runs import rosenbrock

pytestmark = pytest.mark.usefixtures("without_x64")
ACCELERATED = {"method": bj.Accelerated(), "rtol": 1e-5}
SAMPLED = bj.GradientOracle(lambda x, key: x + jax.random.normal(key, x.shape))

rng = np.random.default_rng(0)
YEARS, TIMES = np.arange(2000.0, 2021), np.linspace(0, 5e-3, 60)
RAW = np.c_[rng.normal(5e4, 1.5e4, 500), rng.integers(0, 2, 500), np.ones(500)]
COUNTS = rng.poisson(np.exp(RAW @ [2e-5, 0.5, -0.3]))
TREND = bj.LeastSquares(np.float32(np.c_[YEARS, np.ones(21)]), np.float32(100 + (YEARS - 2000) / 2))
WIDE, SPARSE = rng.standard_normal((60, 120)), np.r_[rng.standard_normal(5), np.zeros(115)]


def poisson_weights():
    units = np.array([1e-4, 1, 1])
    return units * PoissonRegressor(alpha=0, fit_intercept=False, tol=1e-10).fit(RAW * units, COUNTS).coef_


def two_atoms(x):
    inverse = jnp.sum((x[0] - x[1]) ** 2) ** -3
    return 4 * (inverse**2 - inverse)


def decay(p):
    return jnp.mean((p[0] * jnp.exp(-TIMES / p[1]) + p[2] - 2000 * np.exp(-TIMES / 1e-3) - 50) ** 2)


# One steep direction makes the first gradient so large that any share of it is reached far from the answer.
STEEP = {
    "years": (TREND, [0, 0], lambda: [0.5, -900]),
    "poisson": (lambda x: jnp.mean(jnp.exp(RAW @ x) - COUNTS * (RAW @ x)), [0, 0, 0], poisson_weights),
    "atoms": (two_atoms, [[0], [0.3]], lambda: 0.15 + np.array([[-0.5], [0.5]]) * 2 ** (1 / 6)),
    "decay": (decay, [1000, 2e-3, 0], lambda: [2000, 1e-3, 50]),
}


@pytest.mark.parametrize("name", STEEP)
def test_one_call_ends_at_the_answer_and_so_does_a_second_from_there(name):
    problem, x0, answer = STEEP[name]
    for _ in range(2):
        sol = bj.solve(problem, x0, method="auto")
        assert sol.status == bj.Status.CONVERGED and sol.steps < 150
        x0, determined = sol.x, np.ptp if name == "atoms" else np.asarray
        np.testing.assert_allclose(determined(x0), determined(answer()), rtol=1e-3)


@pytest.mark.parametrize("name", STEEP)
def test_accelerated_is_right_or_says_that_x_has_not_settled(name):
    problem, x0, answer = STEEP[name]
    sol = bj.solve(problem, x0, **ACCELERATED)
    if not np.allclose(sol.x, answer(), rtol=1e-2, atol=0):
        assert "x has not settled" in repr(sol) and name in ("poisson", "decay", "years")


def test_a_lasso_with_a_tiny_penalty():
    problem, x0 = bj.LeastSquares(WIDE, WIDE @ SPARSE), np.zeros(120)
    for options in (ACCELERATED, {"method": "auto"}, {"method": "auto"}):
        sol = bj.solve(problem, x0, penalty=L1(1e-4), **options)
        assert sol.status != bj.Status.CONVERGED or sol.value <= 1.0001e-4 * np.abs(SPARSE).sum()
        x0 = sol.x
    assert sol.status == bj.Status.CONVERGED


@pytest.mark.parametrize("options", [{"method": "auto"}, ACCELERATED], ids=["auto", "Accelerated"])
def test_a_minimum_at_infinity_ends_the_run_with_a_word(options):
    sol = bj.solve(bj.LogisticLSP(A, A @ X0 > 0, lam=0), np.zeros(11), max_steps=10**6, **options)
    assert sol.status == bj.Status.STALLED
    assert sol.steps < 3000 and "may lie at infinity" in repr(sol)


@pytest.mark.parametrize("noise", [0, 0.1], ids=["LBFGS", "Accelerated"])
@pytest.mark.xla_defaults
def test_a_kink_is_not_the_floor(noise):
    sol = bj.solve(lambda x: jnp.abs(x - B[:3]).sum(), np.zeros(3), method="auto", noise=noise)
    assert sol.status == bj.Status.STALLED and "f has a kink" in repr(sol) and "floor" not in repr(sol)
    assert_close(sol.x, B[:3], 1e-2)


@pytest.mark.parametrize("rule", ["uniform", "shuffled", "gauss_southwell"])
def test_a_rule_gets_the_method_that_takes_one(rule):
    sol = bj.solve(bj.LeastSquares(A, B), X0, method="auto", rule=rule)
    assert sol.status == bj.Status.CONVERGED and f"AutoBAdag, {rule}, 10 blocks" in repr(sol)
    assert_close(sol.x, MINIMISER, 1e-4)
    assert f"AutoBAdag, {rule}, 3 blocks" in repr(
        bj.solve(SAMPLED, X0, method="auto", rule=rule, blocks=3, max_steps=0)
    )


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("target", [1.0, 1.2345])
def test_each_leaf_is_judged_at_its_own_precision(dtype, target):
    def objective(x, target):
        return rosenbrock(x["single"]) + jnp.sum((x["half"].astype(np.float32) - target) ** 2)

    sol = bj.solve(
        objective, {"single": np.array([-1.2, 1]), "half": jnp.zeros(30, dtype)}, args=(target,), method="auto"
    )
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x["single"], [1, 1], 1e-4)
    assert_close(np.float32(sol.x["half"]), np.full(30, target), float(jnp.finfo(dtype).eps))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_narrow_valley_in_16_bits_ends_near_its_minimum_or_unconverged(dtype):
    for x0 in ([-1.2, 1], [2, 2], [-1, -1]):
        sol = bj.solve(rosenbrock, jnp.array(x0, dtype), method="auto")
        assert jnp.dtype(dtype).name in repr(sol) and "pass x0 in float32" in repr(sol)
        assert sol.status == bj.Status.STALLED or np.allclose(np.float32(sol.x), 1, atol=0.15)


@pytest.mark.parametrize(("points", "noise"), [(100, 0.01), (50, 0.001)])
def test_a_gradient_that_is_mostly_rounding_error_ends_the_run_early(points, noise):
    times = np.linspace(0, 10, points)

    def evidence(p, y, xp=jnp):
        kernel = xp.exp(2 * p[0] - (times[:, None] - times) ** 2 / 2 / xp.exp(2 * p[1]))
        factor = xp.linalg.cholesky(kernel + xp.exp(2 * p[2]) * np.eye(points))
        return xp.sum(xp.linalg.solve(factor, y) ** 2 / 2 + xp.log(xp.diag(factor)))

    good = 0
    for seed in range(30):
        y = np.sin(times) + noise * np.random.default_rng(seed).standard_normal(points)
        sol = bj.solve(evidence, np.zeros(3), args=(y,), method="auto")
        least = optimize.minimize(evidence, np.float64(sol.x), (y, np), method="Nelder-Mead").fun
        excess = (evidence(np.float64(sol.x), y, np) - least) / abs(least)
        assert sol.steps < 1000 and excess < 0.1, seed
        good += sol.steps < 400 and excess < 0.03 and "rounding" in repr(sol) and "jax_enable_x64" in repr(sol)
    # One or two runs in a hundred take longer, or blame flatness or a kink. LAPACK's rounding decides which.
    assert good >= 27


def test_a_run_that_ends_above_its_start_says_so():
    def wells(x):
        return (x**2 - 1) ** 2 + x / 2

    assert "above the -0.4064 at the start" in repr(bj.solve(wells, -1.2, method=bj.BAdag(2.2), tol=1e-4))
    assert "above" not in repr(bj.solve(wells, -1.2, method=bj.BAdag(0.1), tol=1e-4))


@pytest.mark.parametrize(
    ("problem", "options", "expected"),
    [
        (bowl, {"blocks": 1, "noise": 0}, "LBFGS"),
        (bj.GradientOracle(lambda x, key: (jax.random.split(key), x)[1]), {}, "LBFGS"),
        (bowl, {"penalty": L1(1)}, "Accelerated"),
        (bowl, {"noise": 0.1}, "Accelerated"),
        (bowl, {"blocks": 2}, "Accelerated"),
        (bj.HuberNMF(A * A), {"x0": (A[:, :2], A[:2])}, "Accelerated"),
        (bowl, {"average": True}, "Stochastic"),
        (SAMPLED, {"blocks": 2}, "Stochastic"),
        (SAMPLED, {"penalty": L1(1)}, "AutoBAdag"),
        (SAMPLED, {"x0": np.zeros(10**4)}, "AutoBAdag"),
    ],
)
def test_the_choice(problem, options, expected, monkeypatch):
    monkeypatch.setattr(solve, "run", lambda call, prepared, start: start.state.settings)
    settings = bj.solve(problem, method="auto", **{"x0": X0} | options)
    assert type(settings.method) is getattr(bj, expected)
    assert settings.average == (expected == "AutoBAdag") and (
        settings.partition.count == 1 or expected == "Accelerated"
    )


@pytest.mark.quick
def test_it_is_named_and_compiles_what_the_chosen_method_would():
    explicit = bj.solve(bowl, X0, method=bj.LBFGS())
    with compilations() as later:
        sol = bj.solve(bowl, X0, method="auto")
    assert not later and "(LBFGS, 1 block, until x settles)" in repr(sol)
    assert_close(sol.x, explicit.x, 1e-5)
    assert "Accelerated" in repr(bj.sweep(bowl, X0, method="auto", seeds=1, noise=[0, 0.1]))
    with pytest.raises(TypeError, match="`init` has none to look at"):
        bj.init(X0, method="auto")
    with pytest.raises(TypeError, match='`method` must be "auto"'):
        bj.solve(bowl, X0, method="automatic")

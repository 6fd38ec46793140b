import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions, infer
from scipy import optimize
from sklearn.datasets import load_diabetes

import badag_jax as bj
from badag_jax.penalties import L1
from benchmarks.problems import sampled
from tests.helpers import MINIMISER, X0, A, B, as_tree, assert_close, assert_identical, bowl, flatten, pick

pytestmark = pytest.mark.usefixtures("without_x64")
METHOD = bj.Stochastic()
UNITS = np.logspace(-3, 3, 11)


def minibatch(x, key, units, keyed, batch_share):
    """Least squares in other `units`, on 8 rows with a `batch_share` of 1, and on all with 0."""
    key = jax.random.fold_in(key, jnp.where(keyed, 0, x.view(np.uint32).sum(dtype=np.uint32)))
    weights = 1 + batch_share * (jnp.zeros(30).at[jax.random.choice(key, 30, (8,))].add(30 / 8) - 1)
    return units * ((weights * (A @ (units * x) - B)) @ A)


def fit(units=1.0, keyed=1.0, batch_share=1.0, x0=X0, driver=bj.solve, **options):
    args = (np.ones(11) * units, keyed, batch_share)
    return driver(bj.GradientOracle(minibatch), x0 / units, args=args, method=METHOD, **{"tol": 0} | options)


def excess(x):
    return np.sum((A @ (np.asarray(x, float) - MINIMISER)) ** 2) / 2


RESIDUALS = (A @ MINIMISER - B)[:, None] * A
LIMIT = np.trace(np.linalg.solve(A.T @ A, RESIDUALS.T @ RESIDUALS * 30 / 8)) / (2 * 10_000)


@pytest.mark.parametrize(
    ("units", "keyed", "factor"), [(1.0, 1.0, 4), (UNITS, 1.0, 6), (1.0, 0.0, 10)], ids=["plain", "raw", "unkeyed"]
)
@pytest.mark.xla_defaults
def test_it_ends_near_the_statistical_limit(units, keyed, factor):
    assert np.median([excess(fit(units, keyed, key=key).x * units) for key in range(5)]) < factor * LIMIT


def test_without_noise_it_converges_and_stops():
    sol = fit(UNITS, batch_share=0.0, tol=None, rtol=1e-5)
    assert sol.status == bj.Status.CONVERGED and sol.steps < 5000
    assert_close(sol.x * UNITS, MINIMISER, 1e-3)
    sol = bj.solve(bowl, as_tree(X0), method=METHOD, noise=0.3, tol=1e-4)
    assert sol.status == bj.Status.CONVERGED and np.linalg.norm(flatten(sol.x) - 1) <= 1e-4


@pytest.mark.parametrize("blocks", [11, np.arange(11) % 3], ids=["of one", "scattered"])
def test_blocks_say_which_coordinates_share_a_matrix(blocks):
    sol = fit(blocks=blocks, bounds=(0, 0.5))
    assert_close(sol.x, optimize.lsq_linear(A, B, (0, 0.5)).x, 0.03)
    assert sol.state.memory.shared["factor"].shape == ((3, 4, 4) if np.ndim(blocks) else (11, 1, 1))
    assert f"{3 if np.ndim(blocks) else 11} blocks" in repr(sol)


def test_default_blocks_keep_memory_in_proportion_and_huge_ones_are_refused():
    def numbers(size, **options):
        return sum(
            a.size
            for a in jax.tree.leaves(jax.eval_shape(lambda x: bj.init(x, method=METHOD, **options), np.zeros(size)))
        )

    assert numbers(10**6) / 10**6 <= numbers(10**4) / 10**4 <= numbers(256) / 256
    with pytest.raises(ValueError, match="`blocks`.* 1 matrix of 1,000,000 × 1,000,000, and needs about"):
        numbers(10**6, blocks=1)
    with pytest.raises(ValueError, match="`penalty` cannot be used with Stochastic.*AutoBAdag"):
        bj.init(X0, method=METHOD, penalty=L1(1))


@pytest.mark.parametrize("obeys", [True, False])
def test_an_own_loop_with_and_without_the_sample(obeys):
    def step(state, _):
        key = jax.random.fold_in(jax.random.key(0), state.sample if obeys else state.steps)
        block, state = bj.select_block(state)
        return bj.update(state, block, minibatch(state.x, key, 1, 1, 1)), state.sample

    state, samples = jax.lax.scan(step, bj.init(X0, method=METHOD), length=10_000)
    assert excess(bj.resume(bowl, state, max_steps=0).x) < 20 * LIMIT
    assert set(np.diff(samples).tolist()) == {0, 1} and bj.init(X0).sample == 0


def test_a_sweep_resume_and_a_checkpoint_give_the_same_run(tmp_path):
    whole, first = fit(key=1, max_steps=90), fit(key=1, max_steps=33, checkpoint=tmp_path / "run")
    resumed = bj.resume(bj.GradientOracle(minibatch), first.state, args=(np.ones(11), 1.0, 1.0), max_steps=57)
    assert_identical([resumed.x, fit(key=1, max_steps=90, checkpoint=tmp_path / "run").x], [whole.x] * 2)
    assert_close(pick(fit(driver=bj.sweep, seeds=2, max_steps=90), 0, 1).x, whole.x, 1e-2)


def test_with_rtol_it_stops_once_x_has_settled_and_not_before():
    early, late = (fit(tol=None, rtol=rtol, max_steps=10**5) for rtol in (3e-2, 3e-3))
    assert early.status == late.status == bj.Status.CONVERGED and 200 <= early.steps < late.steps / 4
    assert_close(late.x, MINIMISER, 0.05)
    # Here the gradient is within rtol at once, since one direction is a million times steeper than another.
    assert_close(fit(UNITS, tol=None, rtol=1e-2, max_steps=10**5).x * UNITS, MINIMISER, 0.15)


def test_its_optimality_is_near_the_true_one_and_a_lucky_draw_ends_nothing():
    sol = fit()
    assert 0.3 < sol.optimality / np.linalg.norm(A.T @ (A @ sol.x - B)) < 3
    mostly_zero = bj.GradientOracle(lambda x, key: (x - 1) * (jax.random.uniform(key) < 0.1))
    assert_close(bj.solve(mostly_zero, [0.0], method=METHOD, tol=1e-3).x, 1, 0.05)


def test_the_summary_tells_a_run_on_its_way_from_one_that_has_arrived():
    far = [fit(x0=1e4 * X0, max_steps=steps) for steps in (150, 10_000)]
    assert "still on its way" in repr(far[0]) and excess(far[0].x) > 100 * LIMIT * 10_000 / 150
    assert "has arrived" in repr(far[1]) and excess(far[1].x) < 20 * LIMIT
    # What it says that more steps would buy: half the error in x, which is a quarter of the excess.
    short, long = (np.mean([excess(fit(key=key, max_steps=steps).x) for key in range(12)]) for steps in (2500, 10_000))
    assert 2.5 < short / long < 7


def test_draws_that_are_not_finite_are_skipped_and_counted():
    def flawed(x, key, share):
        return jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < share, jnp.nan, minibatch(x, key, 1, 1, 1))

    sol, always, never = (
        bj.solve(bj.GradientOracle(flawed), X0, args=(share,), method="auto") for share in (1 / 200, 1.0, 0.0)
    )
    skipped = int(repr(sol).split("Skipped ")[1].split()[0])
    assert sol.status == bj.Status.MAX_STEPS and 25 < skipped < 65 and excess(sol.x) < 10 * LIMIT
    assert always.status == bj.Status.NOT_FINITE and always.steps <= 100 and "Skipped" not in repr(never)


def test_a_numpyro_model_of_unscaled_data():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X = np.c_[X, np.ones(len(X))]

    def model():
        weights = numpyro.sample("w", distributions.Normal(jnp.zeros(11), 300).to_event(1))
        numpyro.sample("y", distributions.Normal(X @ weights, 54), obs=y)

    guide = infer.autoguide.AutoDiagonalNormal(model)
    svi = infer.SVI(model, guide, numpyro.optim.SGD(0), infer.Trace_ELBO())
    x0 = svi.optim.get_params(svi.init(jax.random.key(0)).optim_state)
    oracle = bj.GradientOracle(jax.grad(lambda x, key: svi.loss.loss(key, svi.constrain_fn(x), model, guide)))
    covariance = np.linalg.inv(X.T @ X / 54**2 + np.eye(11) / 300**2)
    errors = (bj.solve(oracle, x0, method="auto").x["auto_loc"] - covariance @ X.T @ y / 54**2) / np.diag(
        covariance
    ) ** 0.5
    assert np.abs(errors).max() < 0.05


def test_eight_schools():
    problem = sampled.vi_schools()
    sol = bj.solve(bj.GradientOracle(problem.gradient), problem.x0, method="auto")
    assert problem.value(sol.x) - problem.minimum_near(sol.x).fun < 0.01


@pytest.mark.parametrize("keyed", [True, False])
def test_an_icosahedron_of_atoms_holds_together_wherever_the_origin_is(keyed):
    def energy(x):
        inverse = jnp.sum((x[:, None] - x)[np.triu_indices(13, 1)] ** 2, axis=1) ** -3
        return 4 * jnp.sum(inverse**2 - inverse)

    def forces(x, key):
        return jax.grad(energy)(x) + 0.1 * jax.random.normal(key, x.shape)

    corners = [np.roll([0, a, b * (1 + 5**0.5) / 2], turn) for a in (-1, 1) for b in (-1, 1) for turn in range(3)]
    oracle = bj.GradientOracle(forces if keyed else sampled.unkeyed(forces))
    for centre in (0, 50):
        assert_close(
            energy(bj.solve(oracle, centre + 0.6 * np.array([[0, 0, 0], *corners]), method="auto").x), -44.327, 1e-4
        )


@pytest.mark.parametrize("options", [{"method": METHOD}, {"method": bj.BAdag(), "average": True}], ids=str)
@pytest.mark.xla_defaults
def test_a_long_average_does_not_round_away(options):
    oracle = bj.GradientOracle(lambda x, key: x - 1000 + jax.random.normal(key, x.shape))
    sol = bj.solve(oracle, np.full(8, 997.0), tol=0, max_steps=10**6, blocks=1, **options)
    # No estimate from a million draws has an error below 0.001.
    assert np.sqrt(np.mean((np.float64(sol.x) - 1000) ** 2)) < 0.0025


def far_mean(p, key):
    s = jnp.exp(p[1])
    x = p[0] + s * jax.random.normal(key)
    return x**2 / 2 + (1e4 - x) ** 2 / 2 - jnp.log(s)


@pytest.mark.xla_defaults
def test_a_log_scale_far_from_its_mean_ends_right_on_every_key():
    oracle = bj.GradientOracle(jax.grad(far_mean))
    x = np.array([bj.solve(oracle, np.zeros(2), method="auto", key=key).x for key in range(20)])
    np.testing.assert_allclose(np.c_[x[:, 0], np.exp(x[:, 1])], [[5000, 0.5**0.5]] * 20, rtol=0, atol=0.1)


def test_a_run_that_has_just_started_again_is_not_converged():
    runs = bj.sweep(bj.GradientOracle(jax.grad(far_mean)), np.zeros(2), method="auto", seeds=400, max_steps=2000)
    unfinished = np.abs(runs.x[..., 0] - 5000) > 50
    assert unfinished.sum() >= 10 and np.all(runs.status[unfinished] == bj.Status.MAX_STEPS)


@pytest.mark.xla_defaults
def test_a_hundred_log_scales_come_back():
    y = np.linspace(-100, 100, 100)

    def bound(p, key):
        x = p[0] + jnp.exp(p[1]) * jax.random.normal(key, (100,))
        return jnp.sum((x / 100) ** 2 / 2 + (y - x) ** 2 / 2 - p[1])

    for key in range(3):
        sol = bj.solve(bj.GradientOracle(jax.grad(bound)), np.zeros((2, 100)), method="auto", key=key)
        np.testing.assert_allclose(sol.x, [y, 0 * y], rtol=0, atol=0.1)


def test_it_does_not_claim_to_have_arrived_before_it_has_found_a_small_column():
    rng = np.random.default_rng(0)
    X = np.c_[rng.standard_normal(200), 0.01 * rng.standard_normal(200), rng.normal(300, 100, 200)]
    y = X @ [2, 150, 0.03] + rng.standard_normal(200)

    def gradient(w, key, X, y):
        rows = jax.random.randint(key, (16,), 0, 200)
        return (X[rows] @ w - y[rows]) @ X[rows] / 16

    claims = []
    for key in range(5):
        for steps in (500, 1000, 2000, 10_000):
            sol = bj.solve(
                bj.GradientOracle(gradient), np.zeros(3), args=(X, y), method="auto", key=key, max_steps=steps
            )
            claims += [sol.x[1]] * ("has arrived" in repr(sol))
    assert len(claims) >= 3
    np.testing.assert_allclose(claims, np.linalg.lstsq(X, y)[0][1], rtol=0.1)


def test_a_gradient_that_pushes_against_a_bound_does_not_keep_it_from_arriving():
    assert "has arrived" in repr(fit(bounds=(0, 0.5)))

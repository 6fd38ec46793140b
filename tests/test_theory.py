import jax
import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from badag_jax import theory
from tests import reference
from tests.helpers import LABELS, X0, A, B

BLOCKS, VARSIGMA = reference.split(11, 3), 0.25


def curvature(columns):
    return np.linalg.norm(A[:, columns], 2) ** 2


# The problem, and the Lipschitz constant of its gradient on some columns. Both objectives are at least 0.
PROBLEMS = {
    "least squares": (bj.LeastSquares(A, B), curvature),
    "logistic": (bj.LogisticLSP(A, LABELS, 0.1, 10.0), lambda columns: curvature(columns) / (4 * len(A)) + 2),
}


def trajectories(problem, rule, bounds):
    """For 20 keys and 150 steps: the block, and f before and after, and the direction g or v."""

    def step(state, _):
        x, grad = state.x, problem.gradient(state.x)
        block, state = bj.select_block(state, grad)
        state = bj.update(state, block, grad)
        direction = grad if bounds is None else jnp.clip(x - grad, *bounds) - x
        return state, (block, problem.value(x), problem.value(state.x), direction)

    def run(key):
        state = bj.init(X0, method=bj.BAdag(varsigma=VARSIGMA), blocks=3, rule=rule, bounds=bounds, key=key)
        return jax.lax.scan(step, state, length=150)[1]

    return jax.device_get(jax.vmap(run)(jnp.arange(20)))


@pytest.mark.parametrize("bounds", [None, (-0.5, 0.3)])
@pytest.mark.parametrize("rule", ["cyclic", "uniform", "gauss_southwell"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_descent_lemmas_and_rate_bounds_along_real_runs(name, rule, bounds):
    problem, lipschitz = PROBLEMS[name]
    constants = np.array([lipschitz(block) for block in BLOCKS])
    block, before, after, direction = trajectories(problem, rule, bounds)
    squares = direction**2 * (np.repeat(range(3), [4, 4, 3]) == block[..., None])
    weights = np.sqrt(VARSIGMA + squares.cumsum(axis=1))
    gain = (1 if bounds is None else VARSIGMA) * np.sum(squares / weights, axis=-1)
    # The lemmas hold for every draw of the block, and so in expectation too.
    assert np.all(after <= before - gain + constants[block] / 2 * np.sum(squares / weights**2, axis=-1) + 1e-12)

    known = {"gap": before[0, 0], "size": 11, "block_lipschitz": constants, "varsigma": VARSIGMA}
    assert np.sqrt(squares.sum(axis=(1, 2))).max() <= (theory.theta if bounds is None else theory.theta_c)(**known)
    norms = np.linalg.norm(direction, axis=-1).mean(axis=0)[:: 3 if rule == "cyclic" else 1]
    count = np.arange(1, len(norms) + 1)
    bound = theory.rate_bound(
        rule, count, blocks=3, lipschitz=lipschitz(slice(None)), boxed=bounds is not None, **known
    )
    assert np.all(norms.cumsum() / count <= bound)


def test_the_formulas_by_hand():
    # With Γ₀ = 3, N = 2, L̄ = 5, ς = 1/4, d = 9 and L = 7.
    theta, theta_c = 6 + 1 + 20 * (np.log(40) - 1), 25 + 80 * (np.log(160) - 1)
    assert (theory.theta(3, 2, [1, 5], 0.25), theory.theta_c(3, 2, 5, 0.25)) == pytest.approx((theta, theta_c))
    known = {"gap": 3, "size": 2, "block_lipschitz": 5, "varsigma": 0.25, "blocks": 9, "lipschitz": 7}
    found = [
        theory.rate_bound(r, 4, boxed=b, **known)
        for b in (False, True)
        for r in ("gauss_southwell", "uniform", "cyclic")
    ]
    expected = [3 * theta, 9 * theta, 14114**0.5 * theta, 3 * theta_c, 9 * theta_c, 58178**0.5 * theta_c]
    assert found == pytest.approx(np.divide(expected, 2))


@pytest.mark.parametrize(
    ("rule", "extra", "name"),
    [("shuffled", {}, "rule"), ("cyclic", {}, "lipschitz"), ("uniform", {"varsigma": 2}, "varsigma")],
)
def test_what_the_theorems_do_not_cover(rule, extra, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        theory.rate_bound(rule, 1, gap=1, size=2, blocks=2, block_lipschitz=1, **extra)

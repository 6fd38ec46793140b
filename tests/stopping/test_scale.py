"""Under `rtol`, neither the verdict nor the answer depends on the units of f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from sklearn.datasets import load_diabetes

import badag_jax as bj
from badag_jax.penalties import L1, MCP, GroupL1, Simplex
from tests.helpers import A, B, assert_close, squares
from tests.penalties.test_solving import OwnSimplex

pytestmark = pytest.mark.usefixtures("either_precision", "cpu_form_only")
SCALES = np.r_[1, 1e-8, 1e8, 10 ** np.random.default_rng(0).uniform(-8, 8, 9)]
CONSTRAINTS = {
    "box": lambda c: {"bounds": (0, 0.2)},
    "lasso": lambda c: {"penalty": L1(3 * c), "bounds": (-0.1, None)},
    "mcp": lambda c: {"penalty": MCP(3 * c, 2 / c)},
    "group": lambda c: {"penalty": GroupL1(5 * c)},
    "simplex": lambda c: {"penalty": Simplex()},
    "own": lambda c: {"penalty": OwnSimplex()},
}
FREE_OF_SCALE = [(bj.Accelerated(), name) for name in CONSTRAINTS] + [(bj.AutoBAdag(), n) for n in ("box", "lasso")]


def at_all_scales(method, constraint, rtol=1e-5):
    def run(c):
        options = {"method": method, "rtol": rtol, "max_steps": 3000, **CONSTRAINTS[constraint](c)}
        return bj.solve(lambda x, c: c * squares(x, A, B), np.full(11, 0.1), args=(c,), **options)

    return jax.tree.map(lambda *runs: np.stack(runs), *map(run, SCALES))


@pytest.mark.parametrize("either_precision", ["x32"], indirect=True)
@pytest.mark.parametrize(("method", "constraint"), FREE_OF_SCALE, ids=str)
def test_random_scalings_leave_the_status_and_x_alone(method, constraint):
    runs = at_all_scales(method, constraint)
    assert (runs.status == bj.Status.CONVERGED).all()
    assert_close(runs.x, [runs.x[0]] * len(SCALES), 1e-4)


@pytest.mark.parametrize("method", [bj.BAdag(0.02), bj.LineSearch()], ids=str)
def test_a_method_that_has_a_scale_converges_only_at_the_answer(method):
    runs = at_all_scales(method, "box", 1e-3)
    converged = np.asarray(runs.x)[runs.status == bj.Status.CONVERGED]
    assert 0 < len(converged) < len(SCALES)
    assert_close(converged, [optimize.lsq_linear(A, B, (0, 0.2), method="bvls").x] * len(converged), 1e-3)


def test_an_iterate_that_only_approaches_its_bound_converges():
    for options in ({}, {"method": bj.AutoBAdag(), "average": True}):
        sol = bj.solve(lambda x: (x + 1) ** 2, 3.0, bounds=(0, None), rtol=1e-4, **options)
        assert sol.status == bj.Status.CONVERGED and sol.x < 1e-3


def test_a_large_penalty():
    assert_close(bj.solve(lambda x: 1e6 * (x - 1) ** 2 / 2, 10.0, penalty=L1(0.9e6), rtol=1e-5).x, 0.1, 2e-4)
    X, y = load_diabetes(return_X_y=True)
    options = {"penalty": L1(5e8), "method": bj.AutoBAdag(), "rtol": 1e-5}
    assert np.count_nonzero(bj.solve(bj.LeastSquares(1e3 * X, 1e3 * y), np.zeros(10), **options).x) == 2


def test_a_small_objective_on_a_simplex():
    d, c = np.array([1, 1, 0.01, 0.01]), np.array([0.6, 0.3, 0.1, 0])
    for scale in (1e-6, 1e-8):
        options = {"args": (scale,), "penalty": Simplex(), "method": bj.Accelerated(), "rtol": 1e-5}
        assert_close(bj.solve(lambda x, s: s * jnp.sum(d * (x - c) ** 2) / 2, np.full(4, 0.25), **options).x, c, 1e-3)


@pytest.mark.parametrize("constraint", [{"penalty": Simplex()}, {"bounds": (0, 1)}], ids=["simplex", "box"])
def test_a_large_objective_converges_and_has_its_derivative(constraint):
    rng = np.random.default_rng(0)
    X = rng.uniform(0.5, 1.5, (50, 4))

    @jax.jit
    @jax.jacrev
    def derivative(b, scale):
        sol = bj.solve(
            bj.LeastSquares(scale * X, scale * b), np.zeros(4), method=bj.Accelerated(), rtol=1e-5, **constraint
        )
        return jnp.where(sol.status == bj.Status.CONVERGED, 1, jnp.nan) * sol.x

    b = X @ [0.1, 0.2, 0.3, 0.4] + 0.1 * rng.standard_normal(50)
    assert_close(derivative(b, 100.0), derivative(b, 1.0), 1e-4)

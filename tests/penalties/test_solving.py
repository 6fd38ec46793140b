import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, sparse
from sklearn import datasets, linear_model
from sklearn.preprocessing import scale

import badag_jax as bj
from badag_jax.penalties import L1, MCP, ElasticNet, GroupL1, Simplex
from tests.helpers import X0, A, B, as_tree, assert_close, assert_identical, bowl, compilations, flatten, squares
from tests.optax.common import train

METHODS = [bj.BAdag(), bj.AutoBAdag(), bj.Accelerated()]
FAST = {"method": bj.Accelerated()}
TIGHT = {"tol": 1e-10, "max_steps": 400_000}
EXACT = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**6}
DIABETES = [scale(a) for a in datasets.load_diabetes(return_X_y=True)]
PROBLEM = bj.LeastSquares(A, B)


def assert_same_fit(sol, expected, zeros=True):
    assert sol.status == bj.Status.CONVERGED
    assert_close(sol.x, expected, 1e-6)
    assert np.array_equal(flatten(sol.x) == 0, np.ravel(expected) == 0) and np.any(expected == 0) == zeros


def lasso(lam, **options):
    return linear_model.Lasso(lam / len(B), **EXACT, **options).fit(A, B).coef_


def mean_squares(z, y):
    return jnp.sum((z - y) ** 2) / (2 * len(y))


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(("ratio", "positive"), [(1, False), (0.5, False), (1, True)])
def test_lasso_and_elastic_net_on_diabetes(ratio, positive, method):
    X, y = DIABETES
    penalty = L1(0.02 * len(y)) if ratio == 1 else ElasticNet(0.01 * len(y), 0.01 * len(y))
    bounds = (0, None) if positive else None
    sol = bj.solve(bj.LeastSquares(X, y), np.zeros(10), penalty=penalty, bounds=bounds, method=method, **TIGHT)
    expected = linear_model.ElasticNet(0.02, l1_ratio=ratio, positive=positive, **EXACT).fit(X, y).coef_
    assert_same_fit(sol, expected)
    shrinkage = 0.02 * len(y) * np.sum(ratio * np.abs(expected) + (1 - ratio) * expected**2 / 2)
    assert_close(sol.value, np.sum((X @ expected - y) ** 2) / 2 + shrinkage)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_multi_task_lasso_on_wine(method):
    data = scale(datasets.load_wine().data)
    X, Y = data[:, 3:] * np.linspace(0.5, 2, 10), data[:, :3]
    problem = bj.GeneralizedLinear(X, mean_squares, args=(Y,))
    sol = bj.solve(problem, np.zeros((10, 3)), penalty=GroupL1(0.2), method=method, **TIGHT)
    assert_same_fit(sol, linear_model.MultiTaskLasso(0.2, **EXACT).fit(X, Y).coef_.T)


@pytest.mark.filterwarnings("ignore")
def test_l1_logistic_regression_with_a_free_intercept():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = scale(X[:, :10])
    problem = bj.GeneralizedLinear(np.c_[X, np.ones(len(y))], lambda z: jnp.mean(jnp.logaddexp(0, z) - y * z))
    sol = bj.solve(problem, np.zeros(11), penalty=L1(0.02 * (np.arange(11) < 10)), **FAST, **TIGHT)
    kind = {"penalty": "l1"} if linear_model.LogisticRegression().l1_ratio is None else {"l1_ratio": 1}
    theirs = linear_model.LogisticRegression(solver="saga", tol=1e-13, max_iter=10**5, **kind)
    theirs.fit(X, y, sample_weight=np.full(len(y), 50 / len(y)))
    assert_same_fit(sol, np.append(theirs.coef_, theirs.intercept_))


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_poisson_regression_on_diabetes(convert):
    X, y = DIABETES[0], datasets.load_diabetes().target / 100
    problem = bj.GeneralizedLinear(convert(X), lambda z, y: jnp.mean(jnp.exp(z) - y * z), args=(y,))
    sol = bj.solve(problem, np.zeros(10), penalty=ElasticNet(0, 0.1), method=bj.AutoBAdag(), **TIGHT)
    theirs = linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", **EXACT | {"tol": 1e-12})
    assert_same_fit(sol, theirs.fit(X, y).coef_, zeros=False)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_mcp_ends_at_a_stationary_point(method):
    X, y = DIABETES
    sol = bj.solve(bj.GeneralizedLinear(X, mean_squares, (y,)), np.zeros(10), penalty=MCP(0.05), method=method, **TIGHT)
    x = np.asarray(sol.x)
    grad = X.T @ (X @ x - y) / len(y)
    assert sol.status == bj.Status.CONVERGED and 0 < np.count_nonzero(x) < 10 and np.abs(grad[x == 0]).max() <= 0.05
    assert_close((grad + np.sign(x) * np.maximum(0.05 - np.abs(x) / 3, 0))[x != 0], 0 * x[x != 0], 1e-9)


class OwnSimplex:
    """By sorting, for one step."""

    def __init__(self, total=1.0):
        self.total = total

    def value(self, x):
        return 0.0

    def prox(self, x, step):
        shifts = (jnp.cumsum(-jnp.sort(-x)) - self.total) / jnp.arange(1.0, len(x) + 1)
        return jnp.maximum(x - shifts.max(), 0)


@pytest.mark.parametrize("method", [*METHODS, bj.AutoBAdag(0.5), bj.BAdag(extrapolation=0.3)], ids=repr)
@pytest.mark.parametrize("penalty", [Simplex(), OwnSimplex()], ids=["built in", "own"])
def test_a_simplex_with_columns_of_uneven_size(penalty, method):
    uneven = A * np.geomspace(0.3, 3, 11)
    sol = bj.solve(bj.LeastSquares(uneven, B), X0, penalty=penalty, method=method, **TIGHT)
    expected = optimize.nnls(np.vstack([uneven, np.full(11, 1e5)]), np.append(B, 1e5))[0]
    assert_same_fit(sol, expected)


def test_a_non_negative_group_lasso():
    target = np.array([[3.0, -1, 4], [0.5, -9, 0.5]])
    sol = bj.solve(lambda x: bowl(x + 1 - target), np.ones((2, 3)), penalty=GroupL1(1), bounds=(0, None), **TIGHT)
    assert_same_fit(sol, np.array([[2.4, 0, 3.2], [0, 0, 0]]))


@pytest.mark.parametrize("method", [pytest.param(bj.BAdag(), marks=pytest.mark.quick), bj.Accelerated()], ids=repr)
def test_a_penalty_per_subtree(method, either_flags):
    target = {"a": np.array([3.0, -0.5]), "b": {"u": np.array([[3.0, 4], [0.1, 0]])}, "c": np.array([0.2])}

    def fun(x):
        return bowl(jax.tree.map(lambda a, b: a + 1 - b, x, target))

    penalty = {"a": L1(1.0), "b": GroupL1(1.0), "c": None}
    blocks = {"a": np.array([0, 1]), "b": np.array([[1], [2]]), "c": 2}
    sol = bj.solve(fun, jax.tree.map(np.ones_like, target), penalty=penalty, blocks=blocks, method=method, **TIGHT)
    assert_same_fit(sol, np.array([2, 0, 2.4, 3.2, 0, 0, 0.2]))


def test_gauss_southwell_and_optimality_use_the_proximal_gradient():
    state = bj.init([0.0, 0.0], penalty=L1([9.0, 0.5]), rule="gauss_southwell")
    assert bj.select_block(state, [5.0, 1.0])[0] == 1
    sol = bj.solve(PROBLEM, X0, penalty=L1(2.0), rule="gauss_southwell", max_steps=5)
    point = sol.x - A.T @ (A @ sol.x - B)
    assert_close(sol.optimality, np.linalg.norm(np.sign(point) * np.maximum(np.abs(point) - 2, 0) - sol.x))
    assert_same_fit(bj.resume(PROBLEM, sol.state, **TIGHT), lasso(2))


@pytest.mark.everyday
def test_a_small_gradient_is_not_lost_beside_a_large_x(without_x64):
    sol = bj.solve(lambda x: 1e-3 * x.sum(), [1e6], penalty=L1(1e-3), max_steps=0)
    assert_close(sol.optimality, 2e-3, 1e-8)


@pytest.mark.parametrize("auto", [False, True])
def test_optax_and_an_own_loop_take_the_same_steps_and_reach_exact_zeros(auto):
    method, make = (bj.AutoBAdag(), bj.auto_badag) if auto else (bj.BAdag(), bj.badag)
    start, gradient = as_tree(jnp.asarray(X0)), jax.jit(lambda x: jax.grad(squares)(x, A, B))
    (final, _), iterates = train(make(penalty=L1(2.0)), start, gradient, 3000)
    state = bj.init(start, method=method, penalty=L1(2.0))
    for _ in range(20):
        block, state = bj.select_block(state)
        state = bj.update(state, block, gradient(state.x))
    sol = bj.solve(squares, start, args=(A, B), method=method, penalty=L1(2.0), max_steps=20)
    assert_close(([leaf[19] for leaf in iterates.values()], state.x), (sol.x, sol.x))
    assert_close(final, lasso(2), 1e-6)
    assert np.array_equal(flatten(final) == 0, lasso(2) == 0)


def test_zeros_survive_weight_decay_and_narrow_gradients():
    params, tx = jnp.array([0.123456, 30.0], np.float32), bj.badag(1.0, blocks=1, penalty=L1(9.0), weight_decay=0.1)
    updates, _ = tx.update(jnp.full(2, 0.01, jnp.bfloat16), tx.init(params), params)
    after = optax.apply_updates(params, updates)
    assert after[0] == 0 and 0 < after[1] < 27


def test_a_path_is_a_vmap_that_compiles_once():
    path = jax.vmap(lambda lam: bj.solve(PROBLEM, np.zeros(11), penalty=L1(lam), **FAST, **TIGHT).x)
    path(np.array([3.0, 2.0, 1.0]))
    with compilations() as compiled:
        found = path(np.array([8.0, 4.0, 0.5]))
    assert not compiled
    assert_close(found, [lasso(lam) for lam in (8, 4, 0.5)], 1e-8)


@pytest.mark.parametrize("penalty", [GroupL1(3.0, 0), MCP(np.arange(11.0)), OwnSimplex(2.0)], ids=type)
def test_files_hold_the_penalty_and_the_average(penalty, tmp_path):
    call = {"penalty": penalty, "average": True, "seeds": 2, "noise": 0.2, "tol": 0}
    whole = bj.sweep(PROBLEM, X0, max_steps=50, **call)
    first = bj.sweep(PROBLEM, X0, max_steps=20, checkpoint=tmp_path / "run", **call)
    own = isinstance(penalty, OwnSimplex)
    if own:
        with pytest.raises(ValueError, match="OwnSimplex.*`like=bj.init"):
            bj.load(tmp_path / "run", like=X0)
    loaded = bj.load(tmp_path / "run", like=bj.init(X0, penalty=penalty) if own else None)
    assert_identical(loaded, first)
    assert_close(bj.resume(PROBLEM, loaded, max_steps=30).x, whole.x)
    assert_close(bj.sweep(PROBLEM, X0, max_steps=50, checkpoint=tmp_path / "run", **call).x, whole.x)
    for change in ({"penalty": OwnSimplex(3.0) if own else L1(3.0)}, {"average": False}):
        with pytest.raises(ValueError, match=f"different .*`{next(iter(change))}`"):
            bj.sweep(PROBLEM, X0, max_steps=50, checkpoint=tmp_path / "run", **call | change)


def test_a_changed_penalty_of_ones_own_is_seen():
    penalty = OwnSimplex(2.0)
    for penalty.total in (2.0, 5.0):
        assert_close(bj.solve(PROBLEM, X0, penalty=penalty, max_steps=5).x.sum(), penalty.total)


class Flattening(OwnSimplex):
    def prox(self, x, step):
        return x.ravel()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda: {"penalty": L1(-1)}, ValueError, "`lam` must be at least 0"),
        (lambda: {"penalty": ElasticNet(1, [1, -1])}, ValueError, "`l2` must not be negative"),
        (lambda: {"penalty": L1([1, np.nan])}, ValueError, "`lam` contains NaN"),
        (lambda: {"penalty": MCP(1, 0)}, ValueError, "`gamma`"),
        (lambda: {"penalty": L1(np.ones(4))}, ValueError, "`penalty` weights `lam` of shape .* do not broadcast"),
        (lambda: {"penalty": GroupL1(np.ones(3))}, ValueError, "`lam`.* do not broadcast to the groups"),
        (lambda: {"penalty": Simplex(2)}, ValueError, "`penalty` has `axis` 2"),
        (lambda: {"penalty": GroupL1(1), "blocks": 3}, ValueError, "`blocks` cut a group"),
        (lambda: {"penalty": Simplex(0), "blocks": np.arange(4)[:, None]}, ValueError, "`blocks` cut a group"),
        (lambda: {"penalty": GroupL1(1), "bounds": (-1, 1)}, ValueError, "`bounds` have no joint prox"),
        (lambda: {"penalty": Simplex(), "bounds": (0, 0.5)}, ValueError, "`bounds` have no joint prox"),
        (lambda: {"penalty": L1(1), "method": bj.LineSearch()}, TypeError, "`penalty` cannot be used with LineSearch"),
        (lambda: {"penalty": Flattening()}, ValueError, "`penalty.prox.*must keep the shape"),
        (lambda: {"penalty": 0.1}, TypeError, "`penalty` must be one of"),
        (lambda: {"penalty": L1}, TypeError, "`penalty` must be one of"),
        (lambda: {"penalty": {"w": L1(1)}}, ValueError, "`penalty` must be a pytree prefix"),
        (lambda: {"average": 0.9}, TypeError, "`average`"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        bj.solve(bowl, np.ones((4, 3)), **options())

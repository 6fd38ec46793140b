import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import optimize, sparse

import badag_jax as bj
from badag_jax import experiments as ex
from tests import reference
from tests.helpers import LABELS, MINIMISER, X0, A, B, assert_close, flatten, pick

rng = np.random.default_rng(1)
IMAGES, FACTORS = rng.random((6, 5)) * 2, (rng.random((6, 2)), rng.random((2, 5)))
HOLES = np.where(rng.random(A.shape) < 0.4, A, 0) * (np.arange(11) != 4)
# Large enough for a panel per block.
LONG, LONG_TARGET = rng.standard_normal((1500, 11)) / 7, rng.standard_normal(1500)

PROBLEMS = {
    "gram": lambda: (bj.LeastSquares(A, B), X0, reference.least_squares(A, B)),
    "wide": lambda: (bj.LeastSquares(A[:3], B[:3]), X0, reference.least_squares(A[:3], B[:3])),
    "sparse": lambda: (bj.LeastSquares(sparse.csr_array(HOLES), B), X0, reference.least_squares(HOLES, B)),
    "logistic": lambda: (bj.LogisticLSP(A, LABELS, 0.01, 1.0), X0, reference.logistic(A, LABELS, 0.01, 1.0)),
    "panels": lambda: (
        bj.LogisticLSP(LONG, LONG_TARGET > 0),
        X0,
        reference.logistic(LONG, np.sign(LONG_TARGET), 0.1, 10),
    ),
    "nmf": lambda: (bj.HuberNMF(IMAGES), FACTORS, reference.huber_nmf(IMAGES, 2, IMAGES.mean())),
}


@pytest.mark.parametrize(("rule", "boxed"), [(r, b) for r in ("cyclic", "gauss_southwell") for b in (False, True)])
@pytest.mark.parametrize(
    ("name", "plain"),
    [
        *[(name, False) for name in PROBLEMS],
        *[(name, True) for name in ("gram", "logistic", "nmf")],
    ],
)
def test_iterates_equal_the_papers_algorithms(name, plain, rule, boxed):
    problem, x0, (_, gradient) = PROBLEMS[name]()
    bounds = (-0.3, 0.8) if boxed else None
    blocks, indices = 4, reference.split(11, 4)
    if name == "nmf":
        bounds, blocks, indices = (0, 0.8 if boxed else np.inf), None, [np.arange(12), np.arange(12, 22)]
    given = problem.value if plain else problem
    sol = bj.solve(given, x0, blocks=blocks, rule=rule, bounds=bounds, tol=0, max_steps=100)
    assert_close(sol.x, reference.badag(gradient, np.asarray(flatten(x0)), indices, rule, 100, bounds))


@pytest.mark.parametrize("name", PROBLEMS)
def test_value_and_gradient(name):
    problem, x0, (value, gradient) = PROBLEMS[name]()
    flat = np.asarray(flatten(x0))
    assert_close(problem.value(x0), value(flat))
    assert_close(problem.gradient(x0), gradient(flat))
    assert_close(gradient(flat), optimize.approx_fprime(flat, value, 1e-7), 1e-4)
    assert isinstance(problem, bj.Problem)


@pytest.mark.parametrize("name", PROBLEMS)
def test_any_partition(name):
    problem, x0, (_, gradient) = PROBLEMS[name]()
    flat = np.asarray(flatten(x0))
    labels = np.resize([2, 0, 2, 1, 2, 2, 0], len(flat))
    blocks = (labels[:12].reshape(6, 2), labels[12:].reshape(2, 5)) if name == "nmf" else labels
    bounds = (0, np.inf) if name == "nmf" else (np.linspace(-1, 0, 11), 9)
    expected = reference.badag(gradient, flat, [np.flatnonzero(labels == b) for b in range(3)], "cyclic", 50, bounds)
    assert_close(bj.solve(problem, x0, blocks=blocks, bounds=bounds, tol=0, max_steps=50).x, expected)


@pytest.mark.parametrize(("name", "blocks"), [("gram", 1), ("logistic", 11), ("sparse", 11), ("nmf", 3), ("nmf", 22)])
def test_extreme_numbers_of_blocks(name, blocks):
    problem, x0, (_, gradient) = PROBLEMS[name]()
    flat, bounds = np.asarray(flatten(x0)), (0, np.inf) if name == "nmf" else None
    expected = reference.badag(gradient, flat, reference.split(len(flat), blocks), "cyclic", 50, bounds)
    assert_close(bj.solve(problem, x0, blocks=blocks, tol=0, max_steps=50).x, expected)


@pytest.mark.parametrize("name", ["panels", "sparse", "nmf", "many blocks"])
def test_runs_on_different_blocks_equal_single_runs(name):
    problem, x0, blocks = (bj.LeastSquares(A.T, X0), B, 20) if name == "many blocks" else (*PROBLEMS[name]()[:2], 4)
    options = {"rule": "uniform", "blocks": blocks, "noise": 0.2, "tol": 0, "max_steps": 40}
    assert_close(pick(bj.sweep(problem, x0, seeds=3, **options), 0, 2).x, bj.solve(problem, x0, key=2, **options).x)


@pytest.mark.parametrize(
    "convert", [sparse.coo_matrix, sparse.lil_array, BCSR.fromdense, lambda a: BCOO.fromdense(a, nse=300)]
)
def test_sparse_formats(convert):
    dense, other = (bj.LogisticLSP(X, LABELS, intercept=True) for X in (HOLES, convert(HOLES)))
    start = np.append(X0, 0.3)
    assert_close((other.value(start), other.gradient(start)), (dense.value(start), dense.gradient(start)))


def test_a_sparse_matrix_too_large_to_densify_with_a_few_full_columns():
    size, index = 200_000, np.arange(200_000)
    rows, columns = np.tile(index, 3), np.concatenate([index, np.full(size, 7), np.full(size, 150_000)])
    matrix = sparse.coo_array((rng.standard_normal(3 * size), (rows, columns)), (size, size))
    b, x0 = rng.standard_normal((2, size))
    gradient = reference.least_squares(matrix.tocsr(), b)[1]
    sol = bj.solve(bj.LeastSquares(matrix, b), x0, blocks=3, tol=0, max_steps=7)
    assert_close(sol.x, reference.badag(gradient, x0, reference.split(size, 3), "cyclic", 7))


def test_problems_can_be_built_from_traced_data():
    def fit(X, y):
        return bj.solve(bj.LogisticLSP(X, y), X0, tol=0, max_steps=30).x

    assert_close(jax.jit(fit)(BCOO.fromdense(HOLES), LABELS + 3), fit(HOLES, LABELS))


def test_logistic_is_stable_at_huge_margins(either_precision):
    problem = bj.LogisticLSP([[1.0], [1.0]], [0, 1], lam=0)
    for x in (1000.0, -1000.0):
        assert problem.value([x]) == 500 and problem.gradient([x]) == np.sign(x) / 2


@pytest.mark.parametrize("rows", [30, 8])
def test_integer_weights_equal_repeated_rows(rows):
    counts = np.arange(rows) % 3
    for build, target in ((bj.LeastSquares, B[:rows]), (bj.LogisticLSP, LABELS[:rows])):
        weighted = build(A[:rows], target, sample_weight=counts)
        repeated = build(A[:rows].repeat(counts, 0), target.repeat(counts))
        assert_close(weighted.value(X0), repeated.value(X0))
        assert_close(*(bj.solve(problem, X0, blocks=2, max_steps=30).x for problem in (weighted, repeated)))


def test_the_intercept_is_not_penalised():
    problem = bj.LogisticLSP(A, np.arange(30) < 24, lam=1e6, alpha=1.0, intercept=True)
    sol = bj.solve(problem, np.zeros(12), blocks=np.array([1] * 11 + [0]), method=bj.BAdag(0.5), tol=1e-7)
    assert sol.x[-1] == pytest.approx(np.log(24 / 6), abs=1e-4)


def test_nmf_with_missing_entries_and_weights():
    X, weights = np.where(IMAGES > 1.6, np.nan, IMAGES), rng.random(5)
    rho = np.nansum(weights * X) / np.sum(weights * ~np.isnan(X))
    problem, flat = bj.HuberNMF(X, lam_w=0.1, lam_h=0.2, weights=weights), np.asarray(flatten(FACTORS))
    value, gradient = reference.huber_nmf(X, 2, rho, 0.1, 0.2, weights)
    assert_close((problem.value(FACTORS), problem.gradient(FACTORS)), (value(flat), gradient(flat)))


def test_nmf_stays_non_negative_whatever_the_users_bounds_and_its_start_is_balanced():
    problem = bj.HuberNMF(IMAGES)
    x = flatten(bj.solve(problem, (FACTORS[0] - 1, FACTORS[1]), bounds=(None, 0.5), max_steps=0).x)
    assert x.min() == 0 and x.max() == 0.5
    assert_close([jnp.linalg.norm(factor) ** 2 for factor in problem.random_start(3, 4)], [np.linalg.norm(IMAGES)] * 2)


@pytest.mark.everyday
def test_float32_reports_the_true_gradient_and_not_the_drifting_cache(without_x64):
    problem = bj.LeastSquares(A, B)
    for tol in (1e-4, 1e-9):
        sol = bj.solve(problem, 30 * X0, method=bj.BAdag(30), tol=tol, max_steps=3010)
        assert sol.status == (bj.Status.CONVERGED if tol == 1e-4 else bj.Status.MAX_STEPS)
        assert sol.optimality == pytest.approx(np.linalg.norm(problem.gradient(sol.x)), rel=0.5)
        assert_close(sol.x, MINIMISER, 1e-4)


@pytest.mark.parametrize("rule", ["cyclic", "uniform", "shuffled", "gauss_southwell"])
def test_mushrooms(real_data, rule):
    X, y, _, _ = ex.scale_and_split(*ex.load_classification("mushrooms"))
    problem = bj.LogisticLSP(X, y, lam=0.01, alpha=1.0)
    runs = bj.sweep(problem, ex.unit_start(0, 112), seeds=1, noise=[0, 0.3], rule=rule, max_steps=3000)
    assert [float(problem.value(x)) for x in runs.x[:, 0]] == pytest.approx([0.167, 0.167], abs=0.003)

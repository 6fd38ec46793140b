"""The stored forms of a sparse matrix, and the sums by block, against SciPy and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import badag_jax as bj
from badag_jax._src.blocks.layouts import Flat, Leaves
from badag_jax._src.blocks.partition import make_partition
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.problems.arranged import in_form
from badag_jax._src.problems.sparse.buckets import bucketed
from badag_jax._src.problems.sparse.choice import sparse_columns
from badag_jax._src.problems.sparse.matrix import as_sparse
from badag_jax._src.problems.sparse.tiles import tiled
from tests.helpers import assert_close, compilations


def text_like(height, width, entries, skewed=True):
    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, width + 1) if skewed else np.ones(width)
    places = rng.integers(height, size=entries), rng.choice(width, entries, p=popularity / popularity.sum())
    return sparse.coo_array((rng.standard_normal(entries), places), (height, width)).tocsc()


@pytest.mark.parametrize("form", Form)
@pytest.mark.parametrize("store", [bucketed, tiled])
def test_products_with_a_full_column_a_full_row_and_an_empty_block(store, form):
    rng, matrix = np.random.default_rng(1), text_like(5000, 900, 60_000).tolil()
    matrix[:, 0], matrix[7] = 1.5, -0.5
    labels = np.where(np.arange(900) < 300, 1, rng.choice([0, 1, 3], 900))
    labels = np.where(np.arange(900) >= 890, 2, labels)
    matrix[:, 890:] = 0
    matrix, layout = matrix.tocsc(), Flat(make_partition(labels, np.zeros(900)))
    order, stored = layout.partition.order, in_form(store(as_sparse(matrix, "A"), layout), form)
    x, r = rng.standard_normal(900), rng.standard_normal(5000)
    vector = jnp.asarray(r)
    assert_close(
        jax.jit(lambda m: (m.times(jnp.asarray(x[order])), m.transposed_times(vector)))(stored),
        (matrix @ x, (r @ matrix)[order]),
    )

    @jax.jit
    def on_block(stored, block, change):
        view = layout.view(block, False)
        pull = view.put([np.zeros(900)], [stored.block_transposed_times(view, vector) * view.masks[0]])[0]
        return stored.block_times(view, view.take([change])[0]), pull

    for block in range(4):
        own = labels == block
        assert_close(on_block(stored, block, (x * own)[order]), (matrix @ (x * own), (own * (r @ matrix))[order]))


def test_padding_brings_in_no_nan():
    matrix = text_like(300, 40, 500)
    x = np.where(np.arange(40) == 0, np.nan, 1)
    found = sparse_columns(as_sparse(matrix, "A"), Flat(make_partition(3, x))).times(jnp.asarray(x))
    np.testing.assert_allclose(found, matrix @ x, atol=1e-12)


@pytest.mark.parametrize("blocks", [1, 10, 30, 2000])
@pytest.mark.parametrize("skewed", [False, True])
def test_the_stored_form_is_within_three_times_the_non_zeros(skewed, blocks):
    matrix = text_like(8000, 20_000, 400_000, skewed)
    stored = sparse_columns(as_sparse(matrix, "A"), Flat(make_partition(blocks, np.zeros(20_000))))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(stored)) < 3 * 12 * matrix.nnz


SHAPES = [(4, 30), (), (0, 2), (3, 5, 2), (90,)]
SCATTERED = np.random.default_rng(2).zipf(1.2, 400) % 50


@pytest.mark.parametrize(
    "blocks",
    [
        None,
        7,
        241,
        [np.arange(4)[:, None], 1, 0, np.array([4, 0, 2, 2, 1])[:, None], 3],
        [np.arange(4)[:, None], 3, 3, 4, 4 + np.arange(90) // 7],
        [np.arange(120).reshape(4, 30) % 50, 9, 0, SCATTERED[:30].reshape(3, 5, 2), SCATTERED[30:120]],
    ],
)
def test_sums_by_block(blocks):
    rng = np.random.default_rng(3)
    leaves = [rng.standard_normal(shape) for shape in SHAPES]
    partition = make_partition(blocks, leaves)
    labels = [np.broadcast_to(partition.leaf_labels(leaf), shape).ravel() for leaf, shape in enumerate(SHAPES)]
    expected = np.bincount(np.concatenate(labels), np.concatenate([leaf.ravel() for leaf in leaves]))
    for layout in (Leaves(partition), Flat(partition)):
        assert_close(jax.jit(lambda leaves, layout=layout: layout.sums(layout.pack(leaves)))(leaves), expected)


def test_a_known_pattern_with_traced_values():
    matrix = BCOO.from_scipy_sparse(text_like(300, 12, 900))
    b = np.cos(np.arange(300))

    def fit(scale):
        scaled = BCOO((scale * matrix.data, matrix.indices), shape=matrix.shape)
        return bj.solve(bj.LeastSquares(scaled, b), np.zeros(12), method=bj.Accelerated(), rtol=1e-10).x

    expected = np.linalg.lstsq(np.asarray(matrix.todense()), b)[0]
    assert_close(jax.vmap(fit)(np.array([1.0, 2.0])), [expected, expected / 2], 1e-7)


@pytest.mark.parametrize("traced", [False, True])
def test_a_negative_index_counts_from_the_end_and_one_out_of_range_is_padding(traced, either_precision):
    def fit(indices):
        matrix = BCOO((jnp.array([1.0, 2, 3, 4, 5]), indices), shape=(3, 3))
        return bj.solve(bj.LeastSquares(matrix, [1, 2, 3]), np.zeros(3), tol=1e-5).x

    indices = jnp.array([[0, 0], [1, -2], [-1, 2], [3, 3], [-4, 0]])
    assert_close((jax.jit(fit) if traced else fit)(indices), np.ones(3), 1e-4)


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (sparse.csr_array, {}),
        (sparse.csr_array, {"blocks": 100}),
        (BCOO.from_scipy_sparse, {"method": bj.Accelerated()}),
    ],
    ids=["buckets", "tiles", "BCOO, one block"],
)
def test_new_patterns_of_about_the_same_size_compile_nothing(convert, options, either_precision):
    b, x0 = np.cos(np.arange(2000)), np.zeros(300)
    densities = 0.02 * np.r_[1, np.random.default_rng(0).uniform(0.95, 1.05, 7)]
    matrices = [sparse.random(2000, 300, density, random_state=seed) for seed, density in enumerate(densities)]
    given = list(map(convert, matrices))
    bj.solve(bj.LeastSquares(given[0], b), x0, tol=1e-3, **options)
    with compilations() as compiled:
        solutions = [bj.solve(bj.LeastSquares(matrix, b), x0, tol=1e-3, **options) for matrix in given[1:]]
    assert not compiled
    for matrix, sol in zip(matrices[1:], solutions, strict=True):
        assert_close(sol.x, sparse.linalg.lsqr(matrix, b, atol=1e-9, btol=1e-9)[0], 1e-3)


@pytest.mark.parametrize("form", Form)
def test_patterns_of_any_kind_are_right_after_each_other(form):
    layout, x = Flat(make_partition(3, np.zeros(200))), np.cos(np.arange(200))
    product = jax.jit(lambda stored: stored.transposed_times(stored.times(jnp.asarray(x))))
    skewed = text_like(3000, 200, 40_000)
    for matrix in (skewed, text_like(3000, 200, 27_000, skewed=False), skewed[:, ::-1], text_like(3000, 200, 30_000)):
        assert_close(product(in_form(bucketed(as_sparse(matrix, "A"), layout), form)), matrix.T @ (matrix @ x))

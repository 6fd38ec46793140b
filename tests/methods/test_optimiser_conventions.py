"""An optax optimiser does here what it does in a loop of one's own, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import assert_close, bowl, pick
from tests.optax.common import train

pytestmark = pytest.mark.usefixtures("without_x64")
GRADIENT = jax.grad(bowl)
X0 = jnp.cos(jnp.arange(1, 7, dtype=np.float32))


def by_hand(tx, steps, x0=X0):
    return train(tx, x0, GRADIENT, steps)[0]


@pytest.mark.parametrize(
    ("factory", "grid"),
    [
        (lambda e: optax.sgd(10**e), {"e": [-3, -2, -1]}),
        (lambda n: optax.sgd(1e9 / (n * n)), {"n": [50_000, 100_000]}),
        (lambda peak: optax.sgd(optax.warmup_cosine_decay_schedule(0, peak, 3, 20)), {"peak": [0.3, 0.1]}),
        (lambda k, rate: optax.MultiSteps(optax.adam(rate), k), {"k": [2, 3], "rate": [0.1, 0.2]}),
    ],
)
def test_each_cell_of_a_grid_is_what_its_python_numbers_give(factory, grid):
    early = bj.sweep(bowl, X0, method=factory, grid=grid, seeds=1, tol=0, max_steps=7)
    runs = bj.resume(bowl, early.state, method=factory, max_steps=5)
    for cell in np.ndindex(runs.status.shape[:-2]):
        numbers = {name: values[index] for (name, values), index in zip(grid.items(), cell, strict=True)}
        assert_close(runs.x[*cell, 0, 0], by_hand(factory(**numbers), 12)[0], 1e-5)


def test_resume_replaces_injected_hyperparameters():
    sgd = optax.inject_hyperparams(optax.sgd)
    for driver in (bj.solve, bj.sweep):
        first = driver(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(4), method=sgd(0.1), max_steps=1)
        later = bj.resume(lambda x: jnp.sum((x - 2) ** 2), first.state, method=sgd(1e-4), max_steps=5)
        assert np.allclose(later.x, 2 - 1.6 * (1 - 2e-4) ** 5, atol=1e-5)


@pytest.mark.parametrize("blocks", [None, np.array([1, 0, 1, 0, 0, 1])], ids=["whole", "blocks"])
def test_a_schedule_free_run_reports_its_evaluation_point(blocks):
    tx = optax.contrib.schedule_free_adamw(0.1)
    x, state = by_hand(tx, 10)
    expected = optax.contrib.schedule_free_eval_params(state, x)
    sol = bj.solve(bowl, X0, method=tx, blocks=blocks, tol=0, max_steps=10 if blocks is None else 20, history=jnp.sum)
    assert_close((sol.x, sol.state.x, sol.value), (expected, x, bowl(expected)), 1e-5)
    assert_close(sol.table()["metric"], expected.sum(), 1e-5)


def test_sam_reports_its_outer_point():
    tx = optax.contrib.sam(optax.sgd(0.1), optax.chain(optax.contrib.normalize(), optax.sgd(0.5)))
    for steps in (4, 5):
        assert_close(bj.solve(bowl, X0, method=tx, max_steps=steps).x, by_hand(tx, 4)[0], 1e-6)
    in_blocks = [bj.solve(bowl, X0, method=tx, blocks=2, max_steps=steps).x for steps in (4, 5, 6, 7)]
    assert_close(in_blocks[1:3], in_blocks[:1] * 2, 1e-6)
    assert np.all((in_blocks[3] != in_blocks[0]) == (np.arange(6) < 3))


def test_each_block_and_seed_has_noise_of_its_own():
    tx = optax.noisy_sgd(0.1, eta=1.0, key=0)
    x0 = jnp.zeros(8)
    runs = bj.sweep(bowl, x0, method=tx, blocks=4, seeds=3, max_steps=8)
    assert len(np.unique(runs.x)) == 24
    assert_close(pick(runs.x, 0, 2), bj.solve(bowl, x0, method=tx, blocks=4, key=2, max_steps=8).x, 1e-6)
    assert_close(train(bj.blockwise(tx, blocks=4, key=2), x0, GRADIENT, 8)[0][0], pick(runs.x, 0, 2), 1e-6)
    assert_close(bj.solve(bowl, x0, method=tx, max_steps=8).x, by_hand(tx, 8, x0)[0], 1e-6)


@pytest.mark.parametrize("rule", ["uniform", "shuffled", "cyclic"])
def test_each_seed_has_its_own_blocks_within_a_transformation(rule):
    tx = bj.badag(0.1, blocks=30, rule=rule)
    runs = bj.sweep(bowl, jnp.zeros(30), method=tx, seeds=4, max_steps=10)
    assert len(np.unique(runs.x[0], axis=0)) == (1 if rule == "cyclic" else 4)
    assert_close(runs.x[0, 0], by_hand(tx, 10, jnp.zeros(30))[0], 1e-6)


def test_blocks_are_not_cut_twice():
    with pytest.raises(ValueError, match="`method` has blocks of its own"):
        bj.solve(bowl, jnp.zeros(30), method=bj.badag(0.1), blocks=3)
    with pytest.raises(ValueError, match="`method` has blocks of its own"):
        bj.update(bj.init(X0, method=bj.auto_badag(), blocks=2), 0, X0)
    with pytest.raises(ValueError, match="`tx` has blocks of its own"):
        bj.blockwise(bj.badag(0.1), blocks=3).init(jnp.zeros(30))


OF_MATRICES = {
    "muon": optax.contrib.muon(0.1),
    "adafactor": optax.adafactor(0.1, min_dim_size_to_factor=2),
    "masked decay": optax.adamw(0.1, weight_decay=0.5, mask=lambda tree: jax.tree.map(lambda a: a.ndim > 1, tree)),
}
STACK = {"w": np.float32(np.cos(np.arange(36) ** 2)).reshape(3, 4, 3), "b": np.float32(np.eye(3))}


@pytest.mark.parametrize("name", OF_MATRICES)
def test_a_layer_of_a_stack_keeps_its_shape(name):
    tx = OF_MATRICES[name]
    layers = [by_hand(tx, 2, jax.tree.map(lambda leaf, index=index: leaf[index], STACK))[0] for index in range(3)]
    expected = jax.tree.map(lambda *leaves: jnp.stack(leaves), *layers)
    assert_close(bj.solve(bowl, STACK, method=tx, blocks="stacked", max_steps=6).x, expected, 1e-4)
    assert_close(by_hand(bj.blockwise(tx, blocks="stacked"), 6, STACK)[0], expected, 1e-4)


def test_a_matrix_is_cut_into_vectors_only_for_an_optimiser_that_does_not_mind():
    for tx in OF_MATRICES.values():
        with pytest.raises(ValueError, match="cut the leaf x of shape .4, 3. into vectors"):
            bj.solve(bowl, STACK["w"][0], method=tx, blocks=2)
    clipped = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(0.1))
    for tx in (clipped, optax.lamb(0.1), optax.contrib.prodigy(), optax.noisy_sgd(0.1, key=0), optax.adafactor(0.1)):
        jax.eval_shape(bj.blockwise(tx, blocks=2).init, STACK["w"][0])


def test_a_function_of_all_the_parameters_is_ignored_by_a_block_or_refused():
    tx = optax.chain(bj.blockwise(optax.adam(0.1), blocks=2), optax.scale_by_backtracking_linesearch(10))
    updates, _ = tx.update(GRADIENT(X0), tx.init(X0), X0, value=bowl(X0), grad=GRADIENT(X0), value_fn=bowl)
    assert bowl(X0 + updates) < bowl(X0) and np.all(updates[3:] == 0)
    tx = bj.blockwise(optax.contrib.sophia(0.1), blocks=2)
    with pytest.raises(TypeError, match="cannot hand `obj_fn`"):
        tx.update(GRADIENT(X0), tx.init(X0), X0, obj_fn=bowl)


def test_an_array_that_the_optimiser_closes_over_is_held_once(tmp_path):
    rates = np.linspace(0.1, 0.01, 100_000, dtype=np.float32)
    tx = optax.sgd(lambda count: jnp.asarray(rates)[count])
    bj.save(tmp_path / "run", bj.sweep(bowl, X0, method=tx, seeds=50, max_steps=3).state)
    runs = bj.resume(bowl, bj.load(tmp_path / "run", like=bj.init(X0, method=tx)), max_steps=4)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(runs)) < rates.nbytes
    assert_close(runs.x[0, 49], by_hand(tx, 7)[0], 1e-6)

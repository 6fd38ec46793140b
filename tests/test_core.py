import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import badag_jax as bj
from tests import reference
from tests.helpers import RULES, X0, A, B, as_tree, assert_close, flatten, squares


def own_loop(state, gradient, steps):
    def step(state, _):
        grad = gradient(state.x)
        block, state = bj.select_block(state, grad)
        state = bj.update(state, block, grad)
        return state, (block, state.x)

    return jax.lax.scan(step, state, length=steps)


@pytest.mark.quick
def test_first_step_by_hand():
    state = bj.update(bj.init([1.0, 1.0, 1.0], method=bj.BAdag(2.0, varsigma=16.0), blocks=2), 0, [3.0, -3.0, 9.0])
    assert_close(state.x, np.array([1 - 2 * 3 / 5, 1 + 2 * 3 / 5, 1]))


@pytest.mark.parametrize("bounds", [None, (-0.3, 0.4)])
@pytest.mark.parametrize("rule", ["cyclic", "gauss_southwell"])
@pytest.mark.xla_defaults
def test_own_loop_is_the_papers_algorithm(rule, bounds):
    state = bj.init(as_tree(X0), method=bj.BAdag(0.5, extrapolation=0.3), blocks=4, rule=rule, bounds=bounds)
    state, _ = own_loop(state, lambda x: jax.grad(squares)(x, A, B), 100)
    gradient = reference.least_squares(A, B)[1]
    assert_close(state.x, reference.badag(gradient, X0, reference.split(11, 4), rule, 100, bounds, 0.5, 0.3))
    assert state.steps == 100


@pytest.mark.parametrize("method", [bj.BAdag(extrapolation=0.9), bj.AutoBAdag(0.5)])
@given(labels=st.sampled_from([[0] * 11, list(range(11)), [2, 0, 1, 1, 0, 2, 2, 2, 0, 1, 2]]), seed=st.integers(0, 99))
def test_other_blocks_stay_bit_identical_even_beside_nan(method, labels, seed):
    rng, labels = np.random.default_rng(seed), np.array(labels)
    state = bj.init(as_tree(rng.standard_normal(11)), method=method, blocks=as_tree(labels))
    for block in rng.integers(labels.max() + 1, size=4):
        before = np.asarray(flatten(state.x))
        state = bj.update(state, block, as_tree(np.where(labels == block, rng.standard_normal(11), np.nan)))
        after = np.asarray(flatten(state.x))
        assert after[labels != block].tobytes() == before[labels != block].tobytes()
        assert np.all(after[labels == block] != before[labels == block]) and np.isfinite(after).all()


_iterates = jax.jit(lambda state, target: own_loop(state, lambda x: (50 * (x - target)).astype(x.dtype), 40)[1][1])


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float32, np.float64])
@given(
    box=st.sampled_from([(0.1, 0.7), (0.7, 1.1), (-5.3, 0.1), (0.1, np.inf)]),
    rate=st.floats(0.1, 100),
    seed=st.integers(0, 99),
)
@pytest.mark.xla_defaults
def test_every_iterate_is_exactly_inside_the_box(dtype, box, rate, seed):
    start, target = 4 * np.random.default_rng(seed).standard_normal((2, 50))
    state = bj.init(start.astype(dtype), method=bj.BAdag(rate, extrapolation=0.5), blocks=2, bounds=box)
    iterates = _iterates(state, target)
    assert iterates.dtype == dtype
    exact = np.asarray(iterates, np.float64)
    assert box[0] <= exact.min() and exact.max() <= box[1] and np.abs(exact[-1, :, None] - box).min() < 0.04


_choices = jax.jit(lambda state: jax.lax.scan(lambda s, _: bj.select_block(s)[::-1], state, length=14_000)[1])


@given(seed=st.integers(0, 2**40))
def test_uniform_is_uniform_and_independent(seed):
    blocks = np.asarray(_choices(bj.init(X0, blocks=7, rule="uniform", key=seed)))
    assert stats.chisquare(np.bincount(blocks, minlength=7)).pvalue > 1e-4
    for lag in (1, 7):
        assert stats.chisquare(np.bincount(7 * blocks[:-lag] + blocks[lag:], minlength=49)).pvalue > 1e-5


def test_shuffled_is_a_new_permutation_each_cycle():
    cycles = np.asarray(_choices(bj.init(X0, blocks=4, rule="shuffled"))).reshape(-1, 4)
    assert (np.sort(cycles) == np.arange(4)).all()
    counts = np.unique(cycles, axis=0, return_counts=True)[1]
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 1e-4


def test_gauss_southwell_takes_the_first_of_a_tie_and_looks_at_v_in_a_box():
    assert bj.select_block(bj.init(np.zeros(3), rule="gauss_southwell"), [1.0, -2.0, 2.0])[0] == 1
    assert bj.select_block(bj.init(np.zeros(3), rule="gauss_southwell", bounds=(0, None)), [9.0, -1.0, -2.0])[0] == 2


@pytest.mark.quick
def test_all_kinds_of_key_agree():
    orders = [
        _choices(bj.init(X0, blocks=7, rule="uniform", key=k)) for k in (5, jax.random.key(5), jax.random.PRNGKey(5))
    ]
    chex.assert_trees_all_equal(*orders)
    assert (_choices(bj.init(X0, blocks=7, rule="uniform", key=jax.random.key(5, impl="rbg"))) != orders[0]).any()


@pytest.mark.parametrize("rule", RULES)
def test_vmap_over_keys_equals_a_loop(rule):
    def run(key):
        return own_loop(bj.init(X0, blocks=3, rule=rule, key=key), lambda x: jax.grad(squares)(x, A, B), 20)[0].x

    assert_close(jax.vmap(run)(jnp.arange(3))[2], run(2))


@pytest.mark.quick
def test_the_states_types_never_change(either_precision):
    state = bj.init({"s": 1.0, "h": np.ones(3, np.float16), "w": jnp.asarray(2.0)}, bounds=(0, 5))
    after = bj.update(state, 0, state.x)
    assert [*map(jax.typeof, jax.tree.leaves(after))] == [*map(jax.typeof, jax.tree.leaves(state))]
    assert not any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(after))


@pytest.mark.xla_defaults
def test_a_small_gradient_is_not_lost_beside_a_large_x():
    state = bj.init(np.float32([1e8, 0]), rule="gauss_southwell", bounds=(-np.inf, np.inf))
    assert bj.select_block(state, np.float32([1e-2, 1e-3]))[0] == 0
    assert bj.select_block(state, np.float32([1e-3, 1e-2]))[0] == 1


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        (None, [0] * 3 + [1] * 6 + [2] * 2),
        (1, [0] * 11),
        (4, [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3]),
        (11, list(range(11))),
        ({"a": "z", "b": "m", "c": "z"}, [1] * 3 + [0] * 6 + [1] * 2),
        ({"a": 10, "b": 9, "c": -4}, [2] * 3 + [1] * 6 + [0] * 2),
        ({"a": [7, 3, 7], "b": 5, "c": np.array([3, 5])}, [2, 0, 2] + [1] * 6 + [0, 1]),
    ],
)
def test_forms_of_blocks(blocks, expected):
    state = bj.init(as_tree(X0), blocks=blocks)
    for block in range(max(expected) + 1):
        moved = flatten(bj.update(state, block, as_tree(np.ones(11))).x) != X0
        np.testing.assert_array_equal(moved, np.equal(expected, block))
    with pytest.raises(ValueError, match="`block`"):
        bj.update(state, max(expected) + 1, state.x)


@pytest.mark.parametrize(("size", "first"), [(3, 1), (25, 3)])
def test_one_array_has_ten_blocks_at_most(size, first):
    assert np.count_nonzero(bj.update(bj.init(np.zeros(size)), 0, np.ones(size)).x) == first


def test_bounds_are_prefixes_that_broadcast():
    state = bj.init(
        as_tree(np.arange(11.0)), bounds=({"a": 1, "b": None, "c": None}, {"a": None, "b": [3, 6, 6], "c": 0})
    )
    assert_close(state.x, np.array([1, 1, 2, 3, 4, 5, 3, 6, 6, 0, 0]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: bj.update(s, 0, np.ones(4)), ValueError, r"`grad` has shape \(4,\)"),
        (lambda s: bj.update(s, 0, {"x": X0}), ValueError, "`grad` must have the tree"),
        (lambda s: bj.update(s, 0.5, X0), TypeError, "`block`"),
        (lambda s: bj.select_block(s), ValueError, "`grad` is required"),
        (lambda s: bj.select_block(X0), TypeError, "`state`"),
        (lambda s: bj.init(X0, method=bj.LineSearch()), TypeError, "needs function values"),
    ],
)
def test_bad_calls(call, error, message):
    with pytest.raises(error, match=message):
        call(bj.init(X0, rule="gauss_southwell"))


@pytest.mark.parametrize("method", [bj.LBFGS(), bj.Stochastic()], ids=str)
def test_forward_mode_follows_an_own_loop_of_a_full_gradient_method(method):
    def end(shift):
        def step(state, _):
            return bj.update(state, 0, A.T @ (A @ state.x - B - shift)), None

        return jax.lax.scan(step, bj.init(X0, method=method), length=6)[0].x

    push = jax.jit(lambda shift: jax.jvp(end, (shift,), (1.0,)))
    derivative = push(0.0)[1]
    np.testing.assert_allclose(derivative, (push(1e-5)[0] - push(-1e-5)[0]) / 2e-5, atol=1e-4 * abs(derivative).max())


def test_a_misspelt_field_of_a_record_is_refused():
    with pytest.raises(ValueError, match="State has no field 'stpes'"):
        bj.init([1.0])._replace(stpes=1)

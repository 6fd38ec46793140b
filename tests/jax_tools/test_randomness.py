import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import badag_jax as bj
from badag_jax._src.jax_tools import randomness

WORD = st.integers(0, 2**32 - 1)


@given(key=st.tuples(WORD, WORD), counter=st.tuples(WORD, WORD))
@pytest.mark.quick
def test_the_generator_is_jaxs_threefry(key, counter):
    key, counter = np.uint32(key), np.uint32(counter)
    np.testing.assert_array_equal(randomness.threefry(key, *counter), jax.extend.random.threefry_2x32(key, counter))


def slope(x):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x))


def drawn(x0, steps, **options):
    """With a unit gradient and a huge ς, -x is the sum of the noise factors so far."""
    method = bj.BAdag(1e8, varsigma=1e16)
    return jax.tree.map(
        lambda x: -np.asarray(x), bj.solve(slope, x0, method=method, tol=0, max_steps=steps, **options).x
    )


@given(noise=st.floats(0.05, 1), key=st.integers(0, 999))
def test_noise_is_normal_with_the_stated_variance_and_new_at_each_step(noise, key):
    first, both = (drawn(np.zeros(20_000), steps, blocks=1, noise=noise, key=key) for steps in (1, 2))
    assert stats.kstest((first - 1) / noise, "norm").pvalue > 1e-4
    assert first.var() == pytest.approx(noise**2, rel=0.05)
    assert abs(np.corrcoef(first, both - first)[0, 1]) < 0.03
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.03


@pytest.mark.parametrize("rule", ["cyclic", "gauss_southwell"])
def test_leaves_of_one_block_get_their_own_noise(rule):
    x = drawn({name: np.zeros(5000) for name in "abc"}, 1, blocks={"a": 0, "b": 0, "c": 1}, noise=0.3, rule=rule)
    assert x["a"].std() == pytest.approx(0.3, rel=0.05) and abs(np.corrcoef(x["a"], x["b"])[0, 1]) < 0.06


def test_gauss_southwell_steps_with_the_draw_that_it_chose_from():
    method = bj.BAdag(1e8, varsigma=1e16)
    runs = bj.sweep(
        slope, np.zeros(2), method=method, rule="gauss_southwell", noise=0.1, seeds=4000, tol=0, max_steps=1
    )
    # The larger of two normal draws has mean 1 / √π. A second, independent draw would have mean 0.
    assert (-np.sum(runs.x, axis=-1).mean() - 1) / 0.1 == pytest.approx(np.pi**-0.5, abs=0.05)

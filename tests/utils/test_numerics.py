import jax
import jax.numpy as jnp
import numpy as np
import pytest

from badag_jax._src.jax_tools.batching import given_any_run
from badag_jax._src.utils.numerics import SHORT_VECTOR, all_finite, sums_and_maxima

pytestmark = [pytest.mark.quick, pytest.mark.xla_defaults]


@pytest.mark.parametrize("size", [1, SHORT_VECTOR, SHORT_VECTOR + 1])
def test_sums_and_maxima_of_short_and_long_vectors(size):
    a, b, c = np.random.default_rng(0).standard_normal((3, size))
    found = jax.jit(sums_and_maxima)([a, b], [np.abs(c), np.where(c == c[0], np.nan, 1)])
    np.testing.assert_allclose(found, [a.sum(), b.sum(), np.abs(c).max(), np.nan], rtol=1e-12)


@pytest.mark.parametrize("size", [3, 50_000])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float32, np.complex128])
def test_one_entry_that_is_not_finite_is_found(dtype, size):
    largest = jnp.full(size, jnp.finfo(dtype).max, dtype)
    trees = [(largest.at[1].set(entry), np.arange(3)) for entry in (0, np.inf, -np.inf, np.nan)]
    assert [bool(jax.jit(all_finite)(tree)) for tree in trees] == [True, False, False, False]


def test_a_flag_within_its_own_branch_is_true_unless_runs_differ():
    flags = np.array([[True, False], [False, False]])
    assert given_any_run(np.False_) and (jax.vmap(jax.vmap(given_any_run))(flags) == flags).all()
    assert jax.vmap(lambda flag: jax.vmap(lambda _: given_any_run(flag))(flags))(flags[0]).tolist() == [[1, 1], [0, 0]]

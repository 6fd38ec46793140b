import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import badag_jax as bj
from tests import reference
from tests.helpers import MINIMISER, X0, A, B, as_tree, assert_close, compilations, flatten, squares


@dataclasses.dataclass
class Uncached:
    A: np.ndarray
    b: np.ndarray

    def value(self, x):
        return squares(x, self.A, self.b)

    def gradient(self, x):
        return jax.grad(self.value)(x)


class Cached(Uncached):
    def make_cache(self, x):
        return self.A @ flatten(x) - self.b

    def block_gradient(self, x, cache, indices):
        return cache @ self.A[:, indices]

    def move_cache(self, x, cache, indices, step):
        return cache + self.A[:, indices] @ step


@pytest.mark.parametrize("rule", ["cyclic", "gauss_southwell"])
@pytest.mark.parametrize("kind", [Uncached, Cached])
def test_a_users_class(kind, rule):
    labels = np.array([2, 0, 1, 1, 0, 2, 2, 2, 0, 1, 2])
    sol = bj.solve(kind(A, B), as_tree(X0), blocks=as_tree(labels), rule=rule, tol=0, max_steps=100)
    blocks = [np.flatnonzero(labels == label) for label in range(3)]
    assert_close(sol.x, reference.badag(reference.least_squares(A, B)[1], X0, blocks, rule, 100))


def test_changing_an_objects_data_changes_the_answer_and_compiles_nothing():
    problem = Cached(A, B)
    bj.solve(problem, X0)
    problem.b = 2 * B
    with compilations() as compiled:
        sol = bj.solve(problem, X0)
    assert not compiled
    assert_close(sol.x, 2 * MINIMISER, 1e-4)


def test_a_wrong_cache_cannot_fake_convergence():
    class Forgetful(Cached):
        def move_cache(self, x, cache, indices, step):
            return 0 * cache

    sol = bj.solve(Forgetful(A, B), X0, max_steps=100)
    assert sol.status == bj.Status.MAX_STEPS
    assert_close(sol.optimality, np.linalg.norm(A.T @ (A @ sol.x - B)))


def test_a_pytree_with_its_own_bounds():
    class Shifted(NamedTuple):
        centre: np.ndarray
        bounds = (0, None)

        def value(self, x):
            return jnp.sum((x - self.centre) ** 2)

        def gradient(self, x):
            return 2 * (x - self.centre)

    assert_close(bj.solve(Shifted(X0), np.ones(11)).x, np.maximum(X0, 0), 1e-4)


def test_half_a_cache_is_refused():
    class Half(Uncached):
        make_cache = Cached.make_cache

    with pytest.raises(TypeError, match="lacks `block_gradient` and `move_cache`"):
        bj.solve(Half(A, B), X0)


@pytest.mark.quick
def test_an_oracle_gets_a_new_key_at_each_step():
    def minibatch(x, key, A, b):
        rows = jax.random.choice(key, len(b), (5,))
        return A[rows].T @ (A[rows] @ x - b[rows])

    # Five rows cannot determine eleven unknowns, so this converges only if the batches differ.
    sol = bj.solve(bj.GradientOracle(minibatch), X0, args=(A, A @ MINIMISER), tol=1e-8, history=True)
    assert sol.status == bj.Status.CONVERGED and np.isnan(sol.history.value).all()
    assert_close(sol.x, MINIMISER, 1e-6)


def test_many_leaves():
    x0 = [np.full(1 + leaf % 2, float(leaf)) for leaf in range(70)]
    runs = bj.sweep(lambda x: jnp.sum(flatten(x) ** 2) / 2, x0, seeds=2, tol=0, max_steps=100)
    blocks = np.split(np.arange(105), np.cumsum([len(leaf) for leaf in x0])[:-1])
    assert_close(
        [leaf[0, 1] for leaf in runs.x], reference.badag(lambda x: x, np.concatenate(x0), blocks, "cyclic", 100)
    )

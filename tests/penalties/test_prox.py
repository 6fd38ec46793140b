"""Each prox against a minimiser that knows nothing of it."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from badag_jax import penalties
from tests.helpers import assert_close

SEEDS = st.integers(0, 10**6)


def mcp(x, lam, gamma):
    return np.where(np.abs(x) <= gamma * lam, lam * np.abs(x) - x**2 / (2 * gamma), gamma * lam**2 / 2)


SEPARABLE = {
    penalties.L1: (1, lambda x, lam: lam * np.abs(x)),
    penalties.ElasticNet: (2, lambda x, l1, l2: l1 * np.abs(x) + l2 * x**2 / 2),
    penalties.MCP: (2, mcp),
}


@pytest.mark.parametrize("kind", SEPARABLE)
@settings(max_examples=40)
@given(seed=SEEDS, boxed=st.booleans())
def test_separable_penalties_on_a_grid(kind, seed, boxed):
    rng, (count, formula) = np.random.default_rng(seed), SEPARABLE[kind]
    numbers, x, steps = rng.uniform(0.1, 3, count), rng.uniform(-6, 6, 8), 10 ** rng.uniform(-1, 1, 8)
    lo, hi = np.sort(rng.uniform(-6, 6, (2, 8)), axis=0) if boxed else (np.full(8, -7), np.full(8, 7))
    penalty = kind(*numbers)
    p = np.asarray(penalty._prox_within(x, steps, (lo, hi)) if boxed else penalty.prox(x, steps))
    grid = np.vstack([np.linspace(lo, hi, 20_001), np.clip(np.zeros(8), lo, hi)])
    ours, best = (np.min(formula(q, *numbers) + (q - x) ** 2 / (2 * steps), axis=0) for q in (p[None], grid))
    assert np.all((lo <= p) & (p <= hi) & (ours <= best + 1e-12))
    assert_close(penalty.value(x), formula(x, *numbers).sum())


@settings(max_examples=40)
@given(seed=SEEDS, spread=st.sampled_from([0, 1, 4]), axis=st.sampled_from([0, -1]))
def test_groups_with_uneven_steps(seed, spread, axis):
    rng = np.random.default_rng(seed)
    x, steps, lam = rng.standard_normal((3, 3)), 10 ** (spread * rng.uniform(-1, 1, (3, 3))), rng.uniform(0, 2, 3)
    penalty = penalties.GroupL1(lam, axis)
    found = np.asarray(penalty.prox(x, steps if spread else 1.0))
    for p, w, t, weight in zip(*(np.moveaxis(a, axis, -1) for a in (found, x, steps)), lam, strict=True):

        def objective(q, w=w, t=t, weight=weight):
            return weight * np.linalg.norm(q) + np.sum((q - w) ** 2 / (2 * t))

        best = min(optimize.minimize(objective, start, method="Nelder-Mead", tol=1e-12).fun for start in (w, p + 1e-3))
        assert objective(p) <= min(best, objective(0 * w)) + 1e-10
        assert (not p.any()) == (np.linalg.norm(w / t) <= weight)
    assert_close(penalty.value(x), lam @ np.linalg.norm(x, axis=axis))


@settings(max_examples=40)
@given(seed=SEEDS, spread=st.sampled_from([0, 2]), size=st.sampled_from([0.3, 1e3]))
def test_the_simplex_over_all_its_faces(seed, spread, size):
    rng = np.random.default_rng(seed)
    x, steps = size * rng.standard_normal(5), 10 ** (spread * rng.uniform(-1, 1, 5))
    faces = [np.array(face) for face in itertools.product([0, 1], repeat=5) if any(face)]
    points = [face * (x - steps * (face @ x - 1) / (face @ steps)) for face in faces]
    best = min((p for p in points if p.min() >= 0), key=lambda p: np.sum((p - x) ** 2 / steps))
    found = penalties.Simplex(0).prox(x[:, None], steps[:, None])[:, 0]
    assert_close(found, best, 1e-8)
    assert np.array_equal(found == 0, best == 0)
    assert (penalties.Simplex().value(found), penalties.Simplex().value(2 * found)) == (0, np.inf)

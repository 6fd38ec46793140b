"""`BAdag` with an optax schedule as its learning rate."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import X0, A, B, as_tree, assert_close, compilations, squares

LABELS = np.array([0, 0, 0, 1, 1, 1, 1, 1, 1, 2, 2])
PROBLEM = bj.LeastSquares(A, B)


def scheduled(peak=0.5, warmup=5):
    return bj.BAdag(optax.warmup_cosine_decay_schedule(0.0, peak, warmup, 50))


def by_hand(steps, peak=0.5, warmup=5):
    x, total = X0.copy(), np.full(11, 1e-4)
    for step in range(steps):
        share = step / warmup if step < warmup else (1 + np.cos(np.pi * min(1, (step - warmup) / (50 - warmup)))) / 2
        gradient = A.T @ (A @ x - B) * (step % 3 == LABELS)
        total += gradient**2
        x -= peak * share * gradient / np.sqrt(total)
    return x


@pytest.mark.quick
def test_the_schedule_counts_steps_in_every_driver():
    early = bj.solve(squares, as_tree(X0), args=(A, B), method=scheduled(), max_steps=17)
    assert_close(early.x, by_hand(17), 1e-6)
    assert_close(bj.resume(squares, early.state, args=(A, B), max_steps=13).x, by_hand(30), 1e-6)
    traced = jax.jit(lambda x0: bj.solve(PROBLEM, x0, method=scheduled(), blocks=LABELS, max_steps=30).x)
    assert_close(traced(X0), by_hand(30), 1e-6)
    state = bj.init(X0, method=scheduled(), blocks=LABELS)
    for _ in range(30):
        block, state = bj.select_block(state)
        state = bj.update(state, block, A.T @ (A @ state.x - B))
    assert_close(state.x, by_hand(30), 1e-6)


def test_a_grid_varies_any_number_of_a_schedule_and_new_ones_compile_nothing():
    def sweep(peaks):
        grid = {"peak": peaks, "warmup": [1, 8]}
        return bj.sweep(PROBLEM, X0, method=scheduled, grid=grid, blocks=LABELS, seeds=2, tol=0, max_steps=30)

    sweep([0.2, 0.3])
    with compilations() as compiled:
        runs = sweep([0.1, 1.0])
    assert not compiled
    assert_close(runs.x[:, :, 0, 1], [by_hand(30, peak, warmup) for peak in (0.1, 1.0) for warmup in (1, 8)], 1e-6)
    assert "peak 0.1, warmup 8" in repr(runs)


@pytest.mark.parametrize("more", [{}, {"bounds": (-9, 9)}, {"penalty": bj.penalties.L1(0.1)}])
def test_a_rate_that_has_fallen_to_zero_is_no_convergence(more):
    sol = bj.solve(PROBLEM, X0, method=scheduled(0.01), max_steps=200, **more)
    assert sol.status == bj.Status.MAX_STEPS and "too short" in repr(sol)


def test_files_know_the_schedule(tmp_path):
    call = {"blocks": LABELS, "tol": 0, "seeds": 2, "checkpoint": tmp_path / "run"}
    early = bj.sweep(PROBLEM, X0, method=scheduled(), max_steps=10, **call)
    state = bj.load(tmp_path / "run", like=bj.init(X0, method=scheduled(), blocks=LABELS))
    assert_close(bj.resume(PROBLEM, copy.deepcopy(state), max_steps=20).x[0, 1], by_hand(30), 1e-6)
    for other in (scheduled(0.6), scheduled(warmup=6), bj.BAdag()):
        with pytest.raises(ValueError, match="different `method`"):
            bj.sweep(PROBLEM, X0, method=other, max_steps=30, **call)
        with pytest.raises(ValueError, match="`method` of `like`|made with a schedule"):
            bj.load(tmp_path / "run", like=bj.init(X0, method=other, blocks=LABELS))
    assert_close(bj.sweep(PROBLEM, X0, method=scheduled(), max_steps=30, **call).x[0, 1], by_hand(30), 1e-6)
    with pytest.raises(TypeError, match="Use `bj.save`"):
        pickle.dumps(early)


def test_a_bad_schedule():
    with pytest.raises(TypeError, match="branch with `jnp.where`"):
        bj.init(X0, method=bj.BAdag(lambda step: 1.0 if step < 5 else 0.1))
    with pytest.raises(TypeError, match=r"`learning_rate\(step\)` must return one real number"):
        bj.init(X0, method=bj.BAdag(lambda step: jnp.ones(2)))
    sol = bj.solve(PROBLEM, X0, method=bj.BAdag(optax.linear_schedule(1.0, -1.0, 60)))
    assert sol.status == bj.Status.NOT_FINITE and sol.steps == 20 and "must not be negative" in repr(sol)

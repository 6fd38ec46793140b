"""A checkpointed sweep that is repeated with more runs."""

import jax
import numpy as np
import optax
import pytest

import badag_jax as bj
from badag_jax._src.host import chunks
from tests.helpers import X0, A, B, squares
from tests.problems.test_minibatches import NETWORK, START

PROBLEM = bj.LeastSquares(A, B)


def start(key):
    return jax.random.normal(key, (11,))


def scheduled(learning_rate):
    return bj.BAdag(optax.linear_schedule(learning_rate, 0.01, 100))


KINDS = {
    "badag": {"problem": PROBLEM, "x0": start, "method": bj.BAdag, "rule": "uniform", "history": True},
    "schedule": {"problem": squares, "args": (A, B), "x0": X0, "method": scheduled, "tol": 1.0, "bounds": (-9, 9)},
    "training": {"problem": NETWORK, "x0": START, "method": optax.adam, "history": lambda x, state: state["mean"][0]},
    "oracle": {"problem": bj.GradientOracle(lambda x, rng: x - rng.normal(), host=True), "x0": X0, "method": bj.BAdag},
}


def sweep(kind, rates, **call):
    return bj.sweep(grid={"learning_rate": rates}, **KINDS[kind] | {"max_steps": 50} | call)


def assert_alike(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9, strict=True)


@pytest.fixture
def stepped(monkeypatch):
    """The steps that the compiled loop has taken, counted for each run of its batch."""
    counts, advance = [], chunks.Chunks.advance

    def counting(self, watch):
        counts.append((steps := advance(self, watch)) * len(self._limit))
        return steps

    monkeypatch.setattr(chunks.Chunks, "advance", counting)
    return counts


@pytest.mark.parametrize("kind", KINDS)
def test_a_grown_sweep_equals_the_whole_one_and_makes_only_the_new_runs(kind, tmp_path, stepped):
    larger = {"rates": [0.03, 0.3, 0.1], "noise": [0.2, 0.0], "seeds": [4, 0, 1]}
    sweep(kind, [0.1, 0.3], noise=0.0, seeds=2, checkpoint=tmp_path / "run")
    stepped.clear()
    grown = sweep(kind, **larger, checkpoint=tmp_path / "run")
    assert sum(stepped) <= (18 - 4) * 50
    assert_alike(grown, sweep(kind, **larger))
    stepped.clear()
    assert_alike(sweep(kind, **larger, checkpoint=tmp_path / "run"), grown)
    assert sum(stepped) == 0


def test_growth_that_is_cut_short_goes_on_and_steps_can_grow_too(tmp_path, stepped):
    call = {"noise": 0.1, "tol": 0, "checkpoint": tmp_path / "run"}
    sweep("badag", [0.1], seeds=2, **call)
    assert (sweep("badag", [0.1], seeds=4, time_limit=0, **call).steps[..., 2:] < 50).all()
    stepped.clear()
    found = sweep("badag", [0.1], seeds=6, max_steps=80, **call)
    assert sum(stepped) <= 2 * 30 + 4 * 80
    assert_alike(found, sweep("badag", [0.1], seeds=6, max_steps=80, **call | {"checkpoint": None}))


@pytest.mark.parametrize(
    ("change", "blamed"),
    [
        ({"seeds": [1, 2, 3]}, "`key` or `seeds`"),
        ({"seeds": 1}, "`key` or `seeds`"),
        ({"rates": [0.2, 0.3]}, "`grid`"),
        ({"seeds": 3, "x0": X0}, "`x0`"),
        ({"seeds": 3, "problem": bj.LeastSquares(A, -B)}, "`problem` or `args`"),
    ],
)
def test_a_call_that_would_lose_or_change_a_run_is_refused(change, blamed, tmp_path):
    call = {"rates": [0.1], "seeds": 2, "checkpoint": tmp_path / "run"}
    sweep("badag", **call)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=f"different {blamed}\\."):
        sweep("badag", **call | change)
    assert (tmp_path / "run").read_bytes() == before

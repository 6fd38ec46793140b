"""`save` and `load` of a whole solution."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from badag_jax import experiments as ex
from tests.blocks.test_own_rule import REMEMBERING
from tests.helpers import X0, A, B, assert_close, assert_identical, squares
from tests.problems.test_minibatches import NETWORK, START


class Ridge:
    def value(self, x):
        return 0.3 * jnp.sum(x**2)

    def prox(self, x, step):
        return x / (1 + 0.6 * step)


class Weights(eqx.Module):
    second: jax.Array
    first: jax.Array


def scheduled(learning_rate):
    return bj.BAdag(optax.linear_schedule(learning_rate, 0.01, 100))


def fit(x):
    return squares(x, A, B)


CASES = {
    "plain": (fit, X0, {"method": bj.BAdag, "average": True}),
    "training": (NETWORK, START, {"method": optax.adam, "history": lambda x, state: {"b": 1, "a/b": state["mean"][0]}}),
    "module": (fit, Weights(X0[:4], X0[4:]), {"method": optax.contrib.schedule_free_sgd, "blocks": 2}),
    "own code": (fit, X0, {"method": scheduled, "rule": REMEMBERING, "penalty": Ridge(), "blocks": 1}),
}


def results(sol):
    return jax.tree.leaves((sol.x, sol.value, sol.status, sol.counts, sol.history, sol.metrics, sol.model_state))


@pytest.mark.parametrize("name", CASES)
def test_a_solution_loads_whole_without_code_and_goes_on_with_it(name, tmp_path):
    problem, x0, call = CASES[name]
    call = {"grid": {"learning_rate": [0.001, 0.01]}, "noise": [0, 0.1], "seeds": 2, "history": True} | call
    runs = bj.sweep(problem, x0, max_steps=30, **call)
    bj.save(tmp_path / "first", runs)
    bj.save(tmp_path / "runs", bj.load(tmp_path / "first"))
    loaded = bj.load(tmp_path / "runs")
    assert_identical(results(loaded), results(runs))
    assert repr(loaded) == repr(runs) and repr(ex.summary(loaded.tuned())) == repr(ex.summary(runs.tuned()))
    np.testing.assert_equal(loaded.table(), runs.table())
    seconds = [ex.plot_convergence(sol, against="seconds").axes[0].lines[0].get_xdata() for sol in (loaded, runs)]
    assert_identical(*seconds)
    if name != "plain":
        with pytest.raises(ValueError, match="loaded without the code.*like="):
            bj.resume(problem, loaded.state)
    like = bj.sweep(problem, x0, max_steps=0, **call)
    assert_identical(bj.load(tmp_path / "runs", like), runs)
    bj.save(tmp_path / "tuned", runs.tuned())
    resumed = [bj.resume(problem, sol.state, max_steps=10) for sol in (bj.load(tmp_path / "tuned", like), runs.tuned())]
    assert_close(resumed[0].x, resumed[1].x)
    assert (resumed[0].steps == 40).all()


def test_a_tree_of_the_users_classes_comes_back_by_its_paths(tmp_path):
    sol = bj.solve(fit, Weights(X0[:4], X0[4:]), max_steps=3)
    bj.save(tmp_path / "sol", sol)
    loaded = pickle.loads(pickle.dumps(bj.load(tmp_path / "sol")))
    assert list(loaded.x) == ["second", "first"] and loaded.history is loaded.metrics is None
    assert_identical(loaded.x["first"], sol.x.first)
    assert_identical(bj.load(tmp_path / "sol", like=sol.x), sol)


def test_a_checkpoint_does_not_write_over_a_saved_solution(tmp_path):
    bj.save(tmp_path / "sol", bj.solve(fit, X0, max_steps=3))
    with pytest.raises(ValueError, match=r"written by `bj.save`.*\)\)"):
        bj.solve(fit, X0, checkpoint=tmp_path / "sol")

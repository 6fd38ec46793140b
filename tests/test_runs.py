"""Only runs that differ in nothing but their seed are pooled, in print and in plots."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from badag_jax import experiments as ex
from tests.helpers import X0, A, B, squares

RULES = ("cyclic", "gauss_southwell")
CALL = {"args": (A, B), "seeds": 3, "noise": [0, 0.3], "history": True, "tol": 0, "max_steps": 40}


def labels(runs):
    return [line.split(": ")[0].strip() for line in repr(runs).splitlines() if "MAX_STEPS" in line]


@pytest.mark.parametrize(
    ("varied", "names"),
    [
        (lambda a: {"method": bj.BAdag(a)}, ["learning_rate 0.5", "learning_rate 2"]),
        (lambda a: {"args": (A, a * B), "noise": 0.3}, ["runs [0, 0, :]", "runs [1, 0, :]"]),
    ],
)
def test_an_axis_of_a_vmap_is_not_taken_for_seeds(varied, names):
    runs = jax.vmap(lambda a: bj.sweep(squares, X0, **CALL | varied(a)))(jnp.array([0.5, 2.0]))
    assert [label for label in labels(runs) if "0.3" in label] == [f"{name}, noise 0.3" for name in names]
    lines = ex.plot_convergence(runs).axes[-1].lines
    assert [line.get_label() for line in lines] == names
    np.testing.assert_allclose([line.get_ydata() for line in lines], np.median(runs.history.optimality[:, -1], axis=1))


def test_keys_in_a_vmap_are_seeds_and_many_starts_are_not_all_listed():
    options = {"args": (A, B), "tol": 0, "max_steps": 3}
    assert labels(jax.vmap(lambda key: bj.solve(squares, X0, key=key, **options))(jnp.arange(4))) == ["noise 0"]
    starts = jax.vmap(lambda x0: bj.solve(squares, x0, **options))(np.outer(np.arange(100), X0))
    assert len(labels(starts)) == 31 and "all others: 70 MAX_STEPS" in repr(starts)


def test_a_plot_of_a_grid_shows_a_metric_against_work():
    call = CALL | {"history": lambda x: {"size": jnp.sum(x**2)}, "blocks": 4, "method": optax.adam}
    named = {rule: bj.sweep(squares, X0, grid={"learning_rate": [0.01, 0.1]}, rule=rule, **call) for rule in RULES}
    lines = ex.plot_convergence(named, quantity="size", against="full_gradients").axes[1].lines
    assert [line.get_label() for line in lines] == [f"{a}, learning_rate {b}" for a in RULES for b in (0.01, 0.1)]
    assert [line.get_xdata().tolist() for line in lines[::2]] == [[0, 5, 10], [0, 20, 40]]
    np.testing.assert_allclose(lines[1].get_ydata(), np.median(named["cyclic"].metrics["size"][1, 1], axis=0))
    own_rates = jax.tree.map(lambda leaf: leaf[[1, 0], [0, 1]], named["cyclic"])
    assert labels(own_rates) == ["learning_rate 0.1, noise 0", "learning_rate 0.01, noise 0.3"]
    assert {axes.lines[0].get_label() for axes in ex.plot_convergence({"Adam": own_rates}).axes} == {"Adam"}
    with pytest.raises(ValueError, match="`quantity` must be one of 'optimality', 'value', 'size'"):
        ex.plot_convergence(named, quantity="error")
    with pytest.raises(ValueError, match="`against`"):
        ex.plot_convergence(named, against="time")


def test_the_table_has_the_seeds_as_given():
    seeds = [0, -3, 2**40 + 1]
    assert bj.sweep(squares, X0, **CALL | {"seeds": seeds}).table()["seed"].tolist() == seeds * 2
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x0: bj.solve(squares, x0, args=(A, B)).table())(X0)

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import badag_jax as bj
from tests.helpers import X0, A, B, as_tree, assert_close, compilations, pick, squares

CALL = {"args": (A, B), "blocks": 3, "rule": "uniform", "tol": 0, "max_steps": 40}
GRIDS = {
    "adam": (optax.adam, {"learning_rate": [0.01, 0.1, 0.3], "b1": [0, 0.9]}),
    "schedule": (
        lambda rate, every: optax.sgd(lambda count: rate / (1 + count // every)),
        {"rate": [0.01], "every": [2, 5]},
    ),
    "BAdag": (bj.BAdag, {"varsigma": [1e-4, 1.0], "learning_rate": [0.1, 1]}),
    "AutoBAdag": (bj.AutoBAdag, {"momentum": [0.0, 0.5]}),
}


def start(key):
    return as_tree(jax.random.normal(key, (11,)))


@pytest.mark.parametrize("name", GRIDS)
def test_each_cell_equals_its_own_solve(name):
    factory, grid = GRIDS[name]
    runs = bj.sweep(squares, start, method=factory, grid=grid, noise=[0, 0.3], seeds=[5, 9], **CALL)
    assert runs.x["b"].shape == (*map(len, grid.values()), 2, 2, 2, 3)
    table = runs.table()
    for row, (*numbers, noise, seed) in enumerate(itertools.product(*grid.values(), [0, 0.3], [5, 9])):
        method = factory(**dict(zip(grid, numbers, strict=True)))
        alone = bj.solve(squares, start(jax.random.key(seed)), method=method, noise=noise, key=seed, **CALL)
        assert_close(pick(runs.x, *np.unravel_index(row, runs.status.shape)), alone.x)
        assert [table[column][row] for column in (*grid, "noise", "seed")] == [*numbers, noise, seed]
        assert_close(table["value"][row], alone.value)


def adam_sweep(rates, **options):
    return bj.sweep(squares, X0, method=optax.adam, grid={"learning_rate": rates}, seeds=2, **CALL | options)


@pytest.mark.usefixtures("four_devices")
def test_other_numbers_compile_nothing_and_batches_devices_and_jit_change_nothing():
    adam_sweep([0.5, 0.6, 0.7])
    with compilations() as compiled:
        runs = adam_sweep(np.array([0.1, 0.2, 0.3]))
    assert not compiled
    assert_close(adam_sweep([0.1, 0.2, 0.3], batch_size=4, mesh=jax.make_mesh((2,), ("runs",))).x, runs.x)
    assert_close(jax.jit(adam_sweep)(jnp.array([0.1, 0.2, 0.3])).x, runs.x)


def test_a_grid_is_resumed_whole_or_by_its_best_run():
    early, whole = adam_sweep([0.01, 0.1]), adam_sweep([0.01, 0.1], max_steps=80)
    more = {"args": (A, B), "max_steps": 40}
    assert_close(bj.resume(squares, early.state, **more).x, whole.x)
    assert_close(bj.resume(squares, early.state, method=optax.adam, **more).x, whole.x)
    assert_close(bj.resume(squares, early.best().state, **more).x, whole.x[1, 0, np.argmin(early.value[1, 0])])
    with pytest.raises(TypeError, match="`method` must be a function that takes learning_rate"):
        bj.resume(squares, early.state, method=optax.adam(0.1), **more)


@pytest.mark.everyday
def test_a_cell_that_diverges_leaves_the_others_alone(without_x64):
    grid = {"learning_rate": [0.001, 0.01, 100.0]}
    runs = bj.sweep(squares, X0, args=(A, B), method=optax.sgd, grid=grid, seeds=2, noise=0.3, tol=1e-3, max_steps=400)
    table = runs.table()
    assert list(table) == ["learning_rate", "noise", "seed", "status", "steps", "seconds", "value", "optimality"]
    assert table["status"].tolist() == ["MAX_STEPS"] * 2 + ["CONVERGED"] * 2 + ["NOT_FINITE"] * 2
    assert table["learning_rate"].tolist() == [0.001, 0.001, 0.01, 0.01, 100, 100] and set(table["noise"]) == {0.3}
    assert "learning_rate 0.01, noise 0.3: 2 CONVERGED; median" in repr(runs)
    assert "learning_rate 0.01)" in repr(runs.best())


@pytest.mark.parametrize(
    ("method", "grid", "error", "cause"),
    [
        (optax.adam, [0.1], TypeError, "`grid` must be a dict"),
        (optax.adam, {}, ValueError, "`grid` is empty"),
        (optax.adam, {"learning_rate": []}, ValueError, r"`grid\['learning_rate'\]` is empty"),
        (optax.adam, {"learning_rate": 0.1}, TypeError, "must be a list of real numbers"),
        (optax.adam, {"learning_rate": ["0.1"]}, TypeError, r"`grid\['learning_rate'\]` must hold numbers"),
        (optax.adam, {"learning_rate": [0.1, None]}, TypeError, "must be a list of real numbers"),
        (optax.adam, {"learning_rate": [optax.constant_schedule(1)]}, TypeError, r"`grid\['learning_rate'\]`"),
        (optax.adam, {"learning_rate": [0.1], "nesterov": [True, False]}, TypeError, "list of real numbers"),
        (optax.adam, {"learning_rate": [np.nan]}, ValueError, "contains NaN"),
        (optax.adam, {"lr": [0.1]}, TypeError, r"`grid` has the names \['lr'\], but `method` takes \(learning_rate"),
        (bj.BAdag, {"lr": [0.1]}, TypeError, r"`grid` has the names \['lr'\]"),
        (bj.BAdag, {"learning_rate": [1, -1]}, ValueError, "`learning_rate` must be"),
        (bj.LBFGS, {"memory": [3, 5]}, ValueError, "share one compiled loop"),
        (optax.adam(0.1), {"learning_rate": [0.1]}, TypeError, "without parentheses"),
        (bj.BAdag(), {"learning_rate": [0.1]}, TypeError, "without parentheses"),
        (lambda rate: rate, {"rate": [0.1]}, TypeError, "`method` must return a method or an optax optimiser"),
        (lambda noise: optax.sgd(noise), {"noise": [0.1]}, ValueError, "already uses"),
        (
            lambda a: optax.sgd(a) if a > 1 else optax.adam(a),
            {"a": [1, 2]},
            TypeError,
            "cannot change the kind or the shapes",
        ),
        (optax.adam, dict.fromkeys(["learning_rate", "b1", "b2", "eps"], np.ones(999)), ValueError, "a smaller `grid`"),
    ],
)
def test_a_bad_grid_is_refused(method, grid, error, cause):
    with pytest.raises(error, match=cause):
        bj.sweep(squares, X0, args=(A, B), method=method, grid=grid)


def test_no_mean_of_the_table_prefers_a_cell_whose_runs_died(without_x64):
    call = {"method": optax.adam, "grid": {"learning_rate": [0.01, 1.0]}, "seeds": 3, "history": jnp.sum}
    table = bj.sweep(lambda x: jnp.sum(x - jnp.log(x)), [30.0], max_steps=200, **call).table()
    assert table["status"].tolist() == ["MAX_STEPS"] * 3 + ["NOT_FINITE"] * 3
    assert np.isposinf([table["value"][3:], table["optimality"][3:]]).all() and np.isnan(table["metric"][3:]).all()
    assert np.isfinite([table[name][:3] for name in ("value", "optimality", "metric")]).all()


def test_the_table_has_the_numbers_as_they_were_given(without_x64, tmp_path):
    for rates in (np.logspace(-3, -1, 5), np.logspace(-2, 0.1, 5)):
        call = {"args": (A, B), "max_steps": 1}
        runs = bj.sweep(squares, X0, method=bj.BAdag, grid={"learning_rate": rates}, noise=1 / 3, seeds=1, **call)
        bj.save(tmp_path / "run", runs.state)
        for table in (runs.table(), bj.resume(squares, bj.load(tmp_path / "run"), **call).table()):
            assert table["learning_rate"].tolist() == rates.tolist() and set(table["noise"]) == {1 / 3}
        assert pick(runs, 1).table()["learning_rate"] == rates[1] and runs.best().table()["noise"] == 1 / 3


def test_the_best_by_a_metric_must_be_told_which_way_is_better():
    runs = adam_sweep([0.01, 0.1], history=lambda x: {"accuracy": -squares(x, A, B)})
    with pytest.raises(ValueError, match="`maximize` must be given"):
        runs.best(by="accuracy")
    assert runs.best("accuracy", maximize=True).value == runs.value.min()
    assert runs.best("accuracy", maximize=False).value == runs.value.max()
